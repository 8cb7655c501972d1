"""Exact answers in double precision, sharing no code with the package."""

import functools

import jax
import numpy as np
from scipy import linalg, signal, special, stats


def assert_mean(samples, expected, errors=4.5, floor=0.0):
    """The mean over the first axis is within `errors` standard errors, plus rounding."""
    samples = np.asarray(samples, float)
    error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    gap = np.abs(samples.mean(axis=0) - expected)
    assert np.all(gap <= errors * error + floor), f"off by {gap}, standard error {error}"


def over_seeds(function, count):
    """`function(key)` for the keys 0, 1, ..., stacked."""
    keys = jax.vmap(jax.random.key)(np.arange(count))
    return jax.jit(lambda keys: jax.lax.map(function, keys))(keys)


def joint_gaussian(model, length):
    """The mean and covariance of all of a `LinearGaussian`'s states, and its H and R, stacked."""
    names = "transition_matrix transition_cov observation_matrix observation_cov initial_cov"
    f, q, h, r, p = (np.atleast_2d(np.asarray(getattr(model, n), float)) for n in names.split())
    d = len(f)
    lift = np.zeros((length, d, length, d))
    for lag in range(length):
        rows = np.arange(lag, length)
        lift[rows, :, rows - lag, :] = np.linalg.matrix_power(f, lag)
    lift = lift.reshape(length * d, -1)
    shocks = np.kron(np.eye(length), q)
    shocks[:d, :d] = p
    mean = lift[:, :d] @ np.atleast_1d(np.asarray(model.initial_mean, float))
    return mean, lift @ shocks @ lift.T, np.kron(np.eye(length), h), np.kron(np.eye(length), r)


def condition(mean, cov, h, r, y):
    """log p(y), and the mean and variance of x given y, for y = h x + noise with gaps."""
    y = np.asarray(y, float).ravel()
    seen = ~np.isnan(y)
    h, residual = h[seen], y[seen] - h[seen] @ mean
    total = h @ cov @ h.T + r[np.ix_(seen, seen)]
    factor = np.linalg.cholesky(total)
    white, gain = np.linalg.solve(factor, residual), np.linalg.solve(factor, h @ cov)
    log_likelihood = stats.norm.logpdf(white).sum() - np.log(np.diag(factor)).sum()
    return log_likelihood, mean + gain.T @ white, np.diag(cov) - (gain**2).sum(axis=0)


def linear_answer(model, y):
    """The log-likelihood, and smoothed means and variances of shape (T, d)."""
    log_likelihood, mean, variance = condition(*joint_gaussian(model, len(y)), y)
    return log_likelihood, mean.reshape(len(y), -1), variance.reshape(len(y), -1)


def forward(start, moves, likelihoods):
    """The log-likelihood and filtered probabilities of a finite chain; `moves(t)` is a matrix."""
    total, rows, belief = 0.0, [], start
    for t, likelihood in enumerate(likelihoods):
        belief = (belief @ moves(t) if t else belief) * np.nan_to_num(likelihood, nan=1.0)
        total += np.log(belief.sum())
        belief = belief / belief.sum()
        rows.append(belief)
    return total, np.array(rows)


def volatility_answer(mu, phi, sigma, y, points=200, reach=7):
    """Stochastic volatility by quadrature: the log-likelihood, the grid and its probabilities."""
    spread = sigma / np.sqrt(1 - phi**2)
    grid = mu + spread * np.linspace(-reach, reach, points)
    width = grid[1] - grid[0]
    moves = stats.norm.pdf(grid, mu + phi * (grid[:, None] - mu), sigma) * width
    likelihoods = stats.norm.pdf(np.asarray(y, float)[:, None], 0, np.exp(grid / 2))
    total, rows = forward(stats.norm.pdf(grid, mu, spread) * width, lambda t: moves, likelihoods)
    return total, grid, rows


def fractional_correlation(hurst, length):
    k = np.arange(length, dtype=np.longdouble)
    return ((abs(k - 1) ** (2 * hurst) - 2 * k ** (2 * hurst) + (k + 1) ** (2 * hurst)) / 2).astype(
        float
    )


def arma_covariance(rho, ar=(), ma=()):
    """Sigma = inv(A) B R B' inv(A)' (2017, Eq. 10), oldest first."""
    mix = signal.lfilter([1, *ma], [1, *np.negative(ar)], np.eye(len(rho)), axis=0)
    return mix @ linalg.toeplitz(rho) @ mix.T


def gaussian_answer(cov, mu, noise_sd, y):
    """`condition` for a latent path with this covariance, seen through white noise."""
    eye = np.eye(len(y))
    return condition(np.full(len(y), mu), cov, eye, noise_sd**2 * eye, y)


def gig_laplace(lam, delta, gamma, u, dt=1.0):
    """E exp(-u G(dt)) for the generalised inverse Gaussian subordinator."""
    r = np.sqrt(gamma**2 + 2 * np.asarray(u, float))
    if delta == 0:
        return (gamma / r) ** (2 * lam * dt)
    if gamma == 0:
        return (
            2 * (delta * r / 2) ** -lam * special.kv(lam, delta * r) / special.gamma(-lam)
        ) ** dt
    ratio = special.kve(lam, delta * r) / special.kve(lam, delta * gamma)
    return np.exp(dt * (lam * np.log(gamma / r) + np.log(ratio) - delta * (r - gamma)))


def slope(function, point, step=1e-5):
    """The gradient, by central differences."""
    point = np.asarray(point, float)
    moves = step * np.eye(len(point))
    return np.array([(function(point + e) - function(point - e)) / (2 * step) for e in moves])


def grid_answer(grid, first, move, see, y):
    """A scalar model by quadrature: the log-likelihood, and the smoothed means and variances.

    `first(x)`, `move(new, old, t)` and `see(y, x, t)` are densities.
    """
    width = grid[1] - grid[0]
    moves = functools.cache(lambda t: move(grid, grid[:, None], t) * width)
    likelihoods = [see(value, grid, t) for t, value in enumerate(y)]
    total, rows = forward(first(grid) * width, moves, likelihoods)
    for t in range(len(y) - 2, -1, -1):
        predicted = rows[t] @ moves(t + 1)
        rows[t] *= moves(t + 1) @ (rows[t + 1] / np.maximum(predicted, 1e-300))
    mean = rows @ grid
    return total, mean, rows @ grid**2 - mean**2
