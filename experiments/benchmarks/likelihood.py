"""The noise of a log-likelihood for its time, beside other libraries; and whole fits."""

import numpy as np

from experiments.benchmarks.bootstrap import MU, PHI, SIGMA, returns
from experiments.benchmarks.harness import PARTICLES_PYTHON, Contender, Work, race, table

RUNS = 60


def ours(method: str, n: int, hurst: float | None = None) -> Work:
    import jax

    import smcjax as sj

    model = (
        sj.StochasticVolatility(MU, PHI, SIGMA)
        if hurst is None
        else sj.LongMemoryVolatility(hurst, 1.2, MU)
    )
    y, chosen = returns(1000 if hurst is None else 6000), getattr(sj, method)(n)
    keys = iter([jax.random.key(seed) for seed in range(RUNS + 1)])
    return lambda: float(sj.log_likelihood(model, y, chosen, key=next(keys)))


def fitting(name: str) -> Work:
    import jax
    import jax.numpy as jnp

    import smcjax as sj
    from smcjax.core.matrices import Covariance

    class Volatilities(sj.StateSpaceModel):
        mu: jax.Array = sj.parameter()
        phi: jax.Array = sj.parameter(sj.Interval(-1, 1))
        cov: jax.Array = sj.parameter(Covariance())

        def initial(self, step: sj.Step) -> sj.MultivariateNormal:
            return sj.MultivariateNormal(self.mu, self.cov / (1 - jnp.outer(self.phi, self.phi)))

        def transition(self, x: jax.Array, step: sj.Step) -> sj.MultivariateNormal:
            return sj.MultivariateNormal(self.mu + self.phi * (x - self.mu), self.cov)

        def observation(self, x: jax.Array, step: sj.Step) -> sj.Normal:
            return sj.Normal(0.0, jnp.exp(x / 2))

    key, y = jax.random.key(0), returns()
    model = sj.StochasticVolatility(0.0, 0.9, 0.3)
    if name == "three":
        truth = Volatilities([-1, 0, -0.5], [0.95, 0.9, 0.97], 0.03 * (np.eye(3) + 1))
        y = sj.simulate(truth, 1000, key=key).observations
        model = Volatilities(np.zeros(3), np.full(3, 0.9), 0.1 * np.eye(3))
    elif name == "rough":
        model = sj.LongMemoryVolatility(0.3, 0.3, 0.0, ar=0.95)
    return lambda: float(sj.fit(model, y, key=key).log_likelihood)


def compare(title: str, cases: dict[str, Contender], runs: int) -> None:
    """A table whose last column is against the first row."""
    timings = race(cases, runs)
    costs = {name: timing.warm * np.var(timing.values, ddof=1) for name, timing in timings.items()}
    rows = [
        [
            name,
            f"{np.mean(t.values):.3f}",
            f"{np.var(t.values, ddof=1):.2g}",
            f"{t.warm:.3f}",
            f"{t.compiling:.1f}",
            f"{next(iter(costs.values())) / costs[name]:.3g}",
        ]
        for name, t in timings.items()
    ]
    table(title, ["Estimator", "Mean", "Variance", "Seconds", "Compile, s", "Gain"], rows)


def main() -> None:
    def own(method: str, n: int, **more: float) -> dict[str, Contender]:
        return {
            f"`{method}({n:_})`": Contender("likelihood:ours", {"method": method, "n": n, **more})
        }

    peers = {
        f"{name}, 10,000": Contender(f"bootstrap:{name}", {"n": 10_000})
        for name in ("smcx", "cuthbert")
    }
    peers["particles, 10,000"] = Contender("bootstrap:particles", {"n": 10_000}, PARTICLES_PYTHON)
    twisted = own("Twisted", 128) | own("Twisted", 1000)
    compare("Volatility, 1,000 steps", own("Bootstrap", 10_000) | peers | twisted, RUNS)
    cases = own("Bootstrap", 1000, hurst=0.95) | own("Twisted", 1000, hurst=0.95)
    compare("Long memory at H = 0.95, 6,000 steps", cases, RUNS // 3)

    labels = {
        "plain": "volatility, 3 parameters",
        "rough": "rough volatility, 4",
        "three": "three volatilities, 12",
    }
    timings = race(
        {label: Contender("likelihood:fitting", {"name": name}) for name, label in labels.items()},
        2,
    )
    rows = [[name, f"{t.warm + t.compiling:.1f}", f"{t.warm:.2f}"] for name, t in timings.items()]
    table("Fits to 1,000 steps", ["Model", "First call, s", "Warm, s"], rows)
