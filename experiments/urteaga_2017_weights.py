"""Three readings of the IS filter's weights in Urteaga, Bugallo and Djuric (2017), at H = 0.5.

A particle moves on from a resampled history, which the paper marks with a bar (Eqs. 48 to 50).
Eqs. 51 and 52 have no bar. `ImportanceSampled` weighs the resampled history all the same. They may
instead mean the one that stood in the particle's place before this step's resampling, or the
values drawn in that place at each step, which are never resampled.

This filter shares no code with the library's, but starts and rejects coefficients as that does.
"""

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import softmax

from experiments.study import with_error

PARTICLES, STEPS = 1000, 200
PROCESSES = {"AR": (0.85, 0.0), "MA": (0.0, 0.8), "ARMA": (0.85, 0.8)}
READINGS = ("resampled", "before resampling", "never resampled")
CASES = [*((reading, "multinomial", 20) for reading in READINGS), (READINGS[1], "systematic", 10)]


def replay(theta: np.ndarray, histories: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each history's next mean, and its sum of squared innovations, under (a, b) = theta."""
    (a, b), mean, squares = theta, np.zeros(PARTICLES), np.zeros(PARTICLES)
    for x in histories:
        innovation = x - mean
        mean, squares = a * x + b * innovation, squares + innovation**2
    return mean, squares


def ancestors(scheme: str, weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Multinomial ones come in random order. Systematic ones are sorted, so kin stay together."""
    if scheme == "multinomial":
        return rng.choice(PARTICLES, PARTICLES, p=weights)
    points = (np.arange(PARTICLES) + rng.random()) / PARTICLES
    return np.searchsorted(np.cumsum(weights)[:-1], points)


def run(process: str, reading: str, scheme: str, seed: int) -> tuple[float, float]:
    """The mean effective sample size, and the state's mean squared error, on one series."""
    rng, (a, b) = np.random.default_rng(seed), PROCESSES[process]
    states = lfilter([1, b], [1, -a], rng.normal(size=STEPS))
    y, free = np.exp(states / 2) * rng.normal(size=STEPS), np.flatnonzero([a, b])
    theta, histories = np.zeros((2, PARTICLES)), np.zeros((0, PARTICLES))
    theta[free] = rng.uniform(-1, 1, (len(free), PARTICLES))
    weights, drawn, rows = np.full(PARTICLES, 1 / PARTICLES), np.zeros((STEPS, PARTICLES)), []
    for t in range(STEPS):
        log_weights, before = np.zeros(PARTICLES), histories
        histories = histories.take(ancestors(scheme, weights, rng), axis=1)  # Eq. 48
        if t:
            centre, noise = theta @ weights, rng.normal(size=(len(free), PARTICLES))
            cov = np.atleast_2d(np.cov(theta[free], aweights=weights, bias=True))
            factor = np.linalg.cholesky(cov + 1e-14 * np.eye(len(free)))
            theta[free] = centre[free, None] + factor @ noise  # Eq. 46
            admitted = (abs(theta) < 1).all(axis=0)
            theta[:, ~admitted] = 0
            weighed = (histories, before, drawn[:t])[READINGS.index(reading)]
            ratio = replay(centre, weighed)[1] - replay(theta, weighed)[1]  # Eq. 51, with sigma = 1
            log_weights = np.where(admitted, (ratio + (noise**2).sum(axis=0)) / 2, -np.inf)
        x = drawn[t] = replay(theta, histories)[0] + rng.normal(size=PARTICLES)
        weights = softmax(log_weights - (x + y[t] ** 2 * np.exp(-x)) / 2)
        histories = np.vstack([histories, x])
        rows.append((1 / np.sum(weights**2), (weights @ x - states[t]) ** 2))
    return tuple(np.mean(rows, axis=0))


def row(reading: str, scheme: str, series: int) -> str:
    """For each process, the effective sample size and then the error."""
    cells = [reading, scheme, str(series)]
    for process in PROCESSES:
        runs = pd.DataFrame(run(process, reading, scheme, seed) for seed in range(series))
        cells.append(f"{with_error(runs[0], 0)}; {with_error(runs[1], 2)}")
    return f"| {' | '.join(cells)} |"


def main() -> None:
    print(
        f"| History weighed | Resampler | Series | {' | '.join(PROCESSES)} |\n" + "| --- " * 6 + "|"
    )
    for case in CASES:
        print(row(*case), flush=True)


if __name__ == "__main__":
    main()
