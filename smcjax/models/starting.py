"""Rough parameter values from the moments of a series, to filter with or to fit from."""

import numpy as np


def _log_variance_moments(returns: np.ndarray) -> tuple[float, float, np.ndarray]:
    """The mean, variance and first 20 autocovariances of a Gaussian log-variance x.

    With y = exp(x / 2) eps, E y^2 = exp(m + v/2), E|y| = sqrt(2/pi) exp(m/2 + v/8),
    and E|y_t y_{t+k}| = (E|y|)^2 exp(c_k / 4). Unlike log y^2, these bear zero returns.
    """
    size = np.abs(returns[~np.isnan(returns)])
    if not size.any():
        raise ValueError("the returns are all the same, so there is no volatility to estimate")
    size = np.minimum(size, 10 * size.mean())  # one outlier must not set the scale
    first, second = size.mean(), np.mean(size**2)
    variance = np.clip(4 * np.log(2 / np.pi * second / first**2), 0.05, 4.0)
    products = [np.mean(size[k:] * size[:-k]) if k < len(size) else first**2 for k in range(1, 21)]
    covariances = 4 * np.log(np.maximum(np.array(products) / first**2, 1.0))
    return float(np.log(second) - variance / 2), float(variance), covariances


def volatility_start(returns: np.ndarray) -> dict[str, float]:
    """`mu`, `phi` and `sigma` of `StochasticVolatility`, for returns of zero mean."""
    mean, variance, covariances = _log_variance_moments(returns)
    near, far = covariances[:10].sum(), covariances[10:].sum()
    phi = float(np.clip((far / near) ** 0.1 if near > 0 else 0, 0.8, 0.98))
    return {"mu": mean, "phi": phi, "sigma": (variance * (1 - phi**2)) ** 0.5}
