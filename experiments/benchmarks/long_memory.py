"""The long-memory filter: cost against length, against whole histories, and in a bank."""

import numpy as np

from experiments.benchmarks.bootstrap import returns
from experiments.benchmarks.harness import Contender, Work, race, table

HURST, MU, N = 0.9, -1.0, 1000


def ours(length: int, bank: bool = False) -> Work:
    import jax

    import smcjax as sj

    model, y, key = sj.LongMemoryVolatility(HURST, mu=MU), returns(length), jax.random.key(0)
    hursts, method = [0.5, 0.6, 0.7, 0.8, HURST, 0.95], sj.Bootstrap(N)
    if bank:
        return lambda: float(sj.hurst_bank(model, y, hursts, method, key=key).log_likelihood[4])
    return lambda: float(sj.run_filter(model, y, method, key=key).log_likelihood)


def whole_histories(length: int) -> Work:
    """NumPy, with Durbin-Levinson coefficients and systematic resampling at every step."""
    y, k = returns(length), np.arange(length + 1)
    rho = (abs(k - 1) ** (2 * HURST) - 2 * k ** (2 * HURST) + (k + 1) ** (2 * HURST)) / 2

    def work() -> float:
        rng, paths = np.random.default_rng(0), np.zeros((N, length))
        phi, variance, total = np.zeros(0), 1.0, 0.0  # phi weighs the oldest value first
        for t in range(length):
            paths[:, t] = paths[:, :t] @ phi + np.sqrt(variance) * rng.normal(size=N)
            x = MU + paths[:, t]
            weights = np.exp(-(y[t] ** 2 * np.exp(-x) + x) / 2) / np.sqrt(2 * np.pi)
            total += np.log(weights.mean())
            points = (np.arange(N) + rng.random()) / N * weights.sum()
            paths[:, : t + 1] = paths[np.searchsorted(weights.cumsum(), points), : t + 1]
            partial = (rho[t + 1] - phi @ rho[1 : t + 1]) / variance
            phi, variance = (
                np.append(partial, phi - partial * phi[::-1]),
                variance * (1 - partial**2),
            )
        return total

    return work


def main() -> None:
    cases = {
        f"{t:,} steps": Contender("long_memory:ours", {"length": t}) for t in (2000, 5000, 20_000)
    }
    cases["bank of six, 5,000 steps"] = Contender(
        "long_memory:ours", {"length": 5000, "bank": True}
    )
    plain = Contender("long_memory:whole_histories", {"length": 5000})
    timings = race(cases) | race({"NumPy, whole histories, 5,000 steps": plain}, rounds=1)
    rows = [[name, f"{t.warm:.3f}", f"{t.value:.1f}"] for name, t in timings.items()]
    table("Long memory, 1,000 particles", ["Case", "Seconds", "Log-likelihood"], rows)
