"""Gamma draws in SIMD code, from two random words each, by Marsaglia and Tsang's rejection."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from smcjax.numerics import random
from smcjax.numerics.rejection import Words, first_accepted, in_bulk
from smcjax.numerics.saddle import deviance


def _attempt(u: Array, v: Array, d: Array) -> tuple[Array, Array]:
    z = math.sqrt(2) * jax.lax.erf_inv(2 * u - 1)
    w = z * jax.lax.rsqrt(d) / 3
    cube, growth = (1 + w) ** 3, w * (3 + w * (3 + w))
    accept = jnp.log(v) < z**2 / 2 - d * deviance(jnp.ones_like(d), cube, -growth)
    return jnp.where(w > -0.1, d + d * growth, d * cube), accept & (w > -1)


@in_bulk
def gamma(words: Words, a: Array) -> Array:
    """A draw of unit rate for each positive, finite concentration. All have one shape."""
    d = jnp.where(a < 1, a + 1, a) - 1 / 3
    x = first_accepted(_attempt, jnp.full_like(d, jnp.nan), words, d)
    return jnp.where(a < 1, x * jnp.exp(jnp.log(random.uniform_at(words[0], 0)) / a), x)
