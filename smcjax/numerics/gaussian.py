"""Gaussian moments, and the Kalman operations on them."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from smcjax.numerics.arrays import real
from smcjax.numerics.linalg import cholesky, diagonal, gram, matmul, solve_factored, solve_lower


class Moments(NamedTuple):
    """The mean and covariance of a Gaussian vector."""

    mean: Float[Array, " d"]
    cov: Float[Array, "d d"]


class Affine(NamedTuple):
    """The map x -> Normal(matrix @ x + offset, cov)."""

    matrix: Float[Array, "m d"]
    offset: Float[Array, " m"]
    cov: Float[Array, "m m"]


def as_moments(pair: tuple) -> Moments:
    """Read (mean, cov), where scalars stand for one dimension."""
    return Moments(jnp.atleast_1d(real(pair[0])), jnp.atleast_2d(real(pair[1])))


def as_affine(triple: tuple) -> Affine:
    """Read (matrix, offset, cov), where scalars stand for one dimension."""
    matrix, offset, cov = map(real, triple)
    cov = jnp.atleast_2d(cov)
    return Affine(matrix.reshape(len(cov), -1), jnp.broadcast_to(offset, len(cov)), cov)


def predict(prior: Moments, move: Affine) -> Moments:
    """Push moments through an affine map: F m + b and F P F' + Q."""
    spread = gram(matmul(move.matrix, cholesky(prior.cov)))
    return Moments(matmul(move.matrix, prior.mean) + move.offset, spread + move.cov)


def hide(cov: Float[Array, "m m"], seen: Bool[Array, " m"]) -> Float[Array, "m m"]:
    """Make the unseen components independent, with unit variance."""
    return jnp.where(seen[:, None] & seen, cov, jnp.eye(len(cov), dtype=cov.dtype))


def log_density(residual: Array, factor: Array, seen: Array) -> Array:
    """Gaussian log-density of the `seen` components, given a covariance's lower factor."""
    scales = jnp.where(seen, diagonal(factor), 1.0)
    terms = solve_lower(factor, residual) ** 2 / 2 + jnp.log(scales) + math.log(2 * math.pi) / 2
    return -sum(jnp.unstack(jnp.where(seen, terms, 0.0)), jnp.zeros(()))


def _invert(cov: Array, matrix: Array, noise: Array) -> tuple[Array, Array, Array]:
    """The Kalman gain, the posterior covariance, and the factor of the predicted one.

    The covariance takes Joseph's form, (I - K H) P (I - K H)' + K R K', as two Gram
    matrices. It stays positive in single precision when P dwarfs R, as after a long gap.
    """
    root = cholesky(cov)
    projected = matmul(matrix, root)
    factor = cholesky(gram(projected) + noise)
    gain = solve_factored(factor, matmul(projected, root.T)).T
    keep = jnp.eye(len(root), dtype=root.dtype) - matmul(gain, matrix)
    return gain, gram(matmul(keep, root)) + gram(matmul(gain, cholesky(noise))), factor


def update(prior: Moments, sensor: Affine, y: Array) -> tuple[Moments, Array]:
    """Condition on the components of `y` that are not NaN; also return their log-density."""
    y = y.reshape(-1)
    seen = ~jnp.isnan(y)
    matrix = jnp.where(seen[:, None], sensor.matrix, 0.0)
    residual = jnp.where(seen, y - sensor.offset, 0.0) - matmul(matrix, prior.mean)
    gain, cov, factor = _invert(prior.cov, matrix, hide(sensor.cov, seen))
    return Moments(prior.mean + matmul(gain, residual), cov), log_density(residual, factor, seen)


def reverse(prior: Moments, move: Affine) -> Affine:
    """The law of a state given the next one, for smoothing."""
    gain, cov, _ = _invert(prior.cov, move.matrix, move.cov)
    return Affine(
        gain, prior.mean - matmul(gain, matmul(move.matrix, prior.mean) + move.offset), cov
    )
