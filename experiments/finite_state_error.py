"""How far the single-precision finite-state predictor is from exact fractional noise.

The Kullback-Leibler divergence of whole paths is the sum, over steps, of that between
the two one-step predictions, averaged over exact paths.
"""

import jax
import numpy as np

import smcjax as sj
from smcjax.processes.noise.prediction import colour, predictions


def divergence(hurst: float, length: int, paths: int = 4) -> np.ndarray:
    """The divergence in nats, up to each step."""
    hurst = float(np.float32(hurst))
    white = np.random.default_rng(0).normal(size=(paths, length))
    with jax.enable_x64(True):
        exact = sj.FractionalNoise(hurst, prediction="exact").predictor(length)
        values = np.asarray(jax.vmap(colour, (None, 0))(exact, white))
        variance = np.asarray(predictions(exact, np.zeros(length))[1])
    finite = sj.FractionalNoise(hurst).predictor(length)
    mean, ours = map(np.asarray, jax.vmap(predictions, (None, 0))(finite, values))
    shift, ratio = values - white * np.sqrt(variance) - mean, variance / ours
    return np.cumsum(np.mean(shift**2 / ours + ratio - 1 - np.log(ratio), axis=0)) / 2


def main() -> None:
    print("| H | 3,000 steps | 20,000 steps |\n| --- | --- | --- |")
    for hurst in (0.01, 0.05, 0.1, 0.3, 0.7, 0.9, 0.99):
        nats = divergence(hurst, 20_000)
        print(f"| {hurst} | {nats[2999]:.0e} | {nats[-1]:.0e} |", flush=True)


if __name__ == "__main__":
    main()
