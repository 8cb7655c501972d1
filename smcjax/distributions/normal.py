"""The normal laws."""

import jax
import jax.numpy as jnp
from jax.scipy import stats
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from smcjax.distributions.base import Distribution, joint_shape
from smcjax.numerics import gaussian, random
from smcjax.numerics.arrays import Numbers, real
from smcjax.numerics.linalg import cholesky, matmul, solve_lower
from smcjax.numerics.random import Shape


class Normal(Distribution):
    """Normal with mean `loc` and standard deviation `scale`."""

    loc: Array
    scale: Array

    def __init__(self, loc: Numbers = 0.0, scale: Numbers = 1.0) -> None:
        self.loc, self.scale = real(loc), real(scale)

    def noise(self, key: PRNGKeyArray, batch: Shape) -> Array:
        return random.normal(key, batch + joint_shape(self.loc, self.scale))

    def transform(self, noise: Array) -> Array:
        return self.loc + self.scale * noise

    def log_prob(self, x: ArrayLike) -> Array:
        # In this form XLA cancels the logarithm against a scale written as exp(...).
        return stats.norm.logpdf((x - self.loc) / self.scale) - jnp.log(self.scale)


class MultivariateNormal(Distribution):
    """Normal vector with mean `loc` and covariance `cov`, which may be singular."""

    loc: Array
    cov: Array

    def __init__(self, loc: Numbers, cov: Numbers) -> None:
        loc, self.cov = real(loc), real(cov)
        size = self.cov.shape[-1] if self.cov.ndim else 0
        if self.cov.shape != (size, size) or loc.shape not in ((), (size,)):
            raise ValueError(
                f"loc and cov must have shapes (d,) and (d, d), got {loc.shape}, {self.cov.shape}"
            )
        self.loc = jnp.broadcast_to(loc, size)

    def noise(self, key: PRNGKeyArray, batch: Shape) -> Array:
        return random.normal(key, batch + self.loc.shape)

    def transform(self, noise: Array) -> Array:
        return self.loc + matmul(cholesky(self.cov), noise)

    def log_prob(self, x: ArrayLike) -> Array:
        return jnp.vectorize(lambda x: _log_normal(x, self.loc, self.cov), signature="(d)->()")(x)

    def log_observed(self, y: Array) -> Array:
        seen = ~jnp.isnan(y)
        residual = jnp.where(seen, y - self.loc, 0.0)
        return gaussian.log_density(residual, cholesky(gaussian.hide(self.cov, seen)), seen)


def _log_normal(x: Array, loc: Array, cov: Array) -> Array:
    """The density on the subspace that a covariance spans, and minus infinity off it."""
    factor = cholesky(cov)
    free = jnp.diagonal(factor) != 0
    unexplained = x - loc - matmul(factor, solve_lower(factor, x - loc))
    slack = 64 * jnp.finfo(loc.dtype).eps * (jnp.abs(x) + jnp.abs(loc))
    slack += 4 * jnp.sqrt(jnp.finfo(loc.dtype).eps * jax.lax.stop_gradient(jnp.diagonal(cov)))
    off = jnp.any(~free & (jnp.abs(unexplained) > slack))
    return jnp.where(off, -jnp.inf, gaussian.log_density(x - loc, factor, free))
