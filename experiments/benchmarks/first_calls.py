"""Each entry point's first call and warm time, for a model of each family and one of a user's."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import smcjax as sj
from experiments.benchmarks.harness import Contender, Work, race, table

STAGES = {
    "jaxpr_trace_duration": "tracing",
    "jaxpr_to_mlir_module_duration": "lowering",
    "backend_compile_duration": "compiling",
}
ENTRY_POINTS = ("run_filter", "log_likelihood", "smooth", "fit")
STEPS = {"volatility": 1000, "three states": 1000, "long memory": 1000, "Lévy": 200}
DRIVER = sj.GeneralisedHyperbolic(sj.GIG(lam=-0.8, delta=1.0, gamma=0.01))


class ThreeStates(sj.StateSpaceModel):
    """Counts whose log-rate is the sum of a slow, a middling and a fast autoregression."""

    level: jax.Array = sj.parameter()
    scale: jax.Array = sj.parameter(sj.Positive())
    persistence: jax.Array = sj.parameter(sj.Interval(0, 1))

    @property
    def phi(self) -> jax.Array:
        return self.persistence ** jnp.array([1.0, 4.0, 16.0])

    def initial(self, step: sj.Step) -> sj.Normal:
        return sj.Normal(jnp.zeros(3), self.scale / jnp.sqrt(1 - self.phi**2))

    def transition(self, x: jax.Array, step: sj.Step) -> sj.Normal:
        return sj.Normal(self.phi * x, self.scale)

    def observation(self, x: jax.Array, step: sj.Step) -> sj.Poisson:
        return sj.Poisson(jnp.exp(self.level + x.sum()))


MODELS: dict[str, Callable[[], sj.StateSpaceModel]] = {
    "volatility": lambda: sj.StochasticVolatility(-1.0, 0.97, 0.2),
    "three states": lambda: ThreeStates(1.0, 0.1, 0.97),
    "long memory": lambda: sj.LongMemoryVolatility(mu=-1.0, sigma=0.7, hurst=0.85),
    "Lévy": lambda: sj.Langevin(theta=-0.5, driver=DRIVER, noise_sd=0.1),
}


def call(entry: str, model: str, steps: int) -> Work:
    """The work gives the seconds that have gone on each stage of compiling."""
    truth, key = MODELS[model](), jax.random.key(0)
    y = np.asarray(sj.simulate(truth, steps, key=key).observations)
    spans: list[tuple[str, float, float]] = []

    def note(event: str, start: float, end: float, **_: Any) -> None:
        if stage := STAGES.get(event.rpartition("/")[2]):
            spans.append((stage, start, end))

    def work() -> Any:
        jax.block_until_ready(getattr(sj, entry)(truth, y, key=key))
        seconds: Counter[str] = Counter()
        for stage in STAGES.values():
            reached = 0.0  # traces nest, so overlapping spans count once
            for start, end in sorted(span[1:] for span in spans if span[0] == stage):
                seconds[stage] += max(end - max(start, reached), 0)
                reached = max(reached, end)
        return [seconds[stage] for stage in STAGES.values()]

    getattr(sj, entry)  # its imports are not timed
    jax.monitoring.register_event_time_span_listener(note)
    return work


def row(entry: str, model: str, steps: int) -> list[str]:
    arguments = {"entry": entry, "model": model, "steps": steps}
    rounds = 2 if steps < 10_000 else 1
    timing = race({"ours": Contender("first_calls:call", arguments)}, rounds)["ours"]
    seconds = (timing.warm + timing.compiling, *timing.value)
    return [model, f"{steps:,}", f"`{entry}`", *(f"{x:.1f}" for x in seconds), f"{timing.warm:.3f}"]


def main() -> None:
    header = ["Model", "Steps", "Call", "First, s", *STAGES.values(), "Warm, s"]
    cases = [(entry, model, steps) for model, steps in STEPS.items() for entry in ENTRY_POINTS]
    cases.remove(("fit", "Lévy", STEPS["Lévy"]))  # which takes a minute
    cases += [("fit", model, n) for model in ("volatility", "three states") for n in (5000, 50_000)]
    table("First calls", header, [row(*case) for case in cases])
