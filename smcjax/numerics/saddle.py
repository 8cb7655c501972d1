"""The pieces of Loader's saddle-point form, in which log-probabilities of counts do not cancel.

With R the `factorial_remainder` and D the `deviance`, a Poisson count has the log-probability
-D(x, mean) - R(x). Both are small near the mean, however large that is.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import digamma, gammaln
from jaxtyping import Array

_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)


def _single(x: Array) -> bool:
    return jnp.finfo(x.dtype).bits <= 32


def stirling_error(x: Array) -> Array:
    """log(x!) less Stirling's formula, for real x from 4 up (16 in double precision)."""
    inverse = 1 / x
    series: Any = 0.0
    for coefficient in reversed(_STIRLING):
        series = coefficient + series * inverse**2
    return series * inverse


@jax.jit
def factorial_remainder(count: Array) -> Array:
    """log(k!) - k log(k) + k, for whole k from 0 up."""
    least = 4 if _single(count) else 16
    large = jnp.maximum(count, least)
    value = stirling_error(large) + (jnp.log(large) + math.log(2 * math.pi)) / 2
    for k in range(least):
        value = jnp.where(count == k, math.lgamma(k + 1) - k * math.log(k or 1) + k, value)
    return value


def real_remainder(x: Array) -> Array:
    """`factorial_remainder` for any positive x."""
    least = 4 if _single(x) else 16
    small, large = jnp.minimum(x, least), jnp.maximum(x, least)
    direct = gammaln(small + 1) - small * jnp.log(small) + small
    series = stirling_error(large) + (jnp.log(large) + math.log(2 * math.pi)) / 2
    return jnp.where(x < least, direct, series)


@jax.jit
def deviance(x: Array, mean: Array, excess: Array) -> Array:
    """x log(x / mean) + mean - x, given `excess` = x - mean with all its digits."""
    v = excess / (x + mean)
    series: Any = 0.0
    for power in range(13 if _single(x) else 27, 1, -2):
        series = (2 / power + series) * v**2
    faint = mean < 2.0**-40  # where the quotient could overflow
    quotient = x / jnp.where(faint, mean * 2.0**64, mean)
    log = jnp.log(jnp.maximum(quotient, jnp.finfo(x.dtype).tiny))  # a vast mean underflows it
    far = x * jnp.where(faint, log + 64 * math.log(2), log) - excess
    return jnp.where(x == 0, mean, jnp.where(jnp.abs(v) < 0.25, v * (excess + x * series), far))


def less_product(x: Array, a: Array, b: Array) -> Array:
    """x - a b, without rounding the product first: products of half-length factors are exact."""
    floats = jnp.finfo(x.dtype)
    a_high, b_high = (
        jax.lax.reduce_precision(
            jax.lax.stop_gradient(factor), floats.nexp, (floats.nmant - 1) // 2
        )
        for factor in (a, b)
    )
    a_low, b_low = a - a_high, b - b_high
    return x - a_high * b_high - a_low * b_high - a_high * b_low - a_low * b_low


def log_less_digamma(mean: Array, x: Array, excess: Array) -> Array:
    """log(mean) - digamma(x), given `excess` = x - mean. A mean of 0 gives a finite placeholder."""
    near = jnp.abs(excess) < x / 2
    log_ratio = jnp.where(
        near,
        jnp.log1p(jnp.where(near, -excess / x, 0.0)),
        jnp.log(jnp.where(mean > 0, mean, 1.0)) - jnp.log(x),
    )
    small, r = jnp.minimum(x, 32.0), 1 / x
    series = r / 2 + r**2 * (1 / 12 - r**2 * (1 / 120 - r**2 * (1 / 252 - r**2 / 240)))
    return log_ratio + jnp.where(x < 32, jnp.log(small) - digamma(small), series)
