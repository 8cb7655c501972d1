"""Student's t."""

import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from smcjax.distributions.base import Distribution, joint_shape
from smcjax.numerics import random
from smcjax.numerics.arrays import Numbers, real
from smcjax.numerics.random import Shape


def _log_gamma_ratio(a: Array) -> Array:
    """log(Gamma(a + 1/2) / Gamma(a) / sqrt(a)); the direct form cancels at large `a`."""
    small = jnp.minimum(a, 8.0)
    direct = special.gammaln(small + 0.5) - special.gammaln(small) - jnp.log(small) / 2
    return jnp.where(a < 8, direct, -1 / (8 * a) + 1 / (192 * a**3) - 1 / (640 * a**5))


class StudentT(Distribution):
    """Student's t with `df` degrees of freedom, shifted by `loc` and stretched by `scale`."""

    df: Array
    loc: Array
    scale: Array

    def __init__(self, df: Numbers, loc: Numbers = 0.0, scale: Numbers = 1.0) -> None:
        self.df, self.loc, self.scale = real(df), real(loc), real(scale)

    def noise(self, key: PRNGKeyArray, batch: Shape) -> tuple[Array, ...]:
        return jnp.unstack(
            random.normal(key, (2, *batch, *joint_shape(self.df, self.loc, self.scale)))
        )

    def transform(self, noise: tuple[Array, ...]) -> Array:
        # Bailey's polar method: stretch the radius of a normal pair. It needs no
        # rejection, and is differentiable in df.
        square = jnp.maximum(noise[0] ** 2 + noise[1] ** 2, 1e-12) / self.df
        square = jnp.minimum(square, 30.0)  # only df near or below 1 gets here, and would overflow
        return self.loc + self.scale * noise[0] * jnp.sqrt(jnp.expm1(square) / square)

    def log_prob(self, x: ArrayLike) -> Array:
        z = (x - self.loc) / self.scale
        constant = _log_gamma_ratio(self.df / 2) - jnp.log(2 * jnp.pi) / 2
        return constant - (self.df + 1) / 2 * jnp.log1p(z**2 / self.df) - jnp.log(self.scale)
