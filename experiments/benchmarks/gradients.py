"""The cost of a value and gradient, in filter runs and in memory."""

from experiments.benchmarks.bootstrap import MU, PHI, SIGMA, returns
from experiments.benchmarks.harness import Contender, Work, race, table


def gradient(n: int, length: int = 1000) -> Work:
    import jax

    import smcjax as sj

    model, y, key = sj.StochasticVolatility(MU, PHI, SIGMA), returns(length), jax.random.key(0)
    run = jax.jit(
        jax.value_and_grad(
            lambda m, y, key: sj.run_filter(m, y, sj.Bootstrap(n), key=key).log_likelihood
        )
    )
    return lambda: float(run(model, y, key)[1].phi)


def main() -> None:
    rows = []
    for n, length, rounds in [(1000, 1000, 15), (10_000, 1000, 7), (1000, 50_000, 2)]:
        size = {"n": n, "length": length}
        cases = {
            "run": Contender("bootstrap:ours", size),
            "both": Contender("gradients:gradient", size),
        }
        run, both = race(cases, rounds).values()
        figures = (
            f"{n:,} {length:,} {both.warm:.3f} {both.warm / run.warm:.1f} {both.peak_memory:.0f}"
        )
        rows.append(figures.split())
    table("Value and gradient", ["Particles", "Steps", "Seconds", "Filter runs", "Peak, MB"], rows)
