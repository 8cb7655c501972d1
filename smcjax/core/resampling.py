"""Resampling: choosing N ancestors so that particle i has N W_i offspring on average.

All four schemes lay the particles along [0, N], particle i taking a length N W_i, and
differ in where they put the N points. A floating-point running sum would misplace the
boundaries by 0.06 of an offspring at a million particles, and need not be monotone.
So lengths are rounded to a fixed-point grid, on which the sum is exact: a particle of
zero weight has no length, and no point can fall on it.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from smcjax.core import random
from smcjax.core.arrays import total

Weights = Float[Array, " n"]
Ancestors = Int[Array, " n"]
Scheme = Callable[[PRNGKeyArray, Weights], Ancestors]

_BLOCK = 32
MOST_PARTICLES = 2**24
"""Single precision counts exactly up to here."""


def _block_sums(values: Array) -> Array:
    """Running sums within blocks of the last axis, zero-padded: (..., blocks, _BLOCK)."""
    padding = [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % _BLOCK)]
    blocks = jnp.pad(values, padding).reshape(*values.shape[:-1], -1, _BLOCK)
    ones = np.triu(np.ones((_BLOCK, _BLOCK), values.dtype))
    # On the CPU the product is three times as fast; a GPU might round it to fewer bits.
    return jax.lax.platform_dependent(
        blocks, cpu=lambda x: x @ ones, default=lambda x: jnp.cumsum(x, axis=-1)
    )


def _running_count(counts: Array) -> Array:
    """The running sum of whole numbers."""
    sums = _block_sums(counts)
    if len(sums) > 1:
        sums += (_running_count(sums[:, -1]) - sums[:, -1])[:, None]
    return sums.reshape(-1)[: len(counts)]


def _carry(whole: Array, fraction: Array) -> tuple[Array, Array]:
    excess = jnp.floor(fraction)
    return whole + excess, fraction - excess


def _running_sum(whole: Array, fraction: Array) -> tuple[Array, Array]:
    """The exact running sum of fixed-point numbers."""
    size = len(whole)
    whole, fraction = _carry(_block_sums(whole), _block_sums(fraction))
    if len(whole) > 1:
        ends = _running_sum(whole[:, -1], fraction[:, -1])
        whole, fraction = _carry(
            whole + (ends[0] - whole[:, -1])[:, None],
            fraction + (ends[1] - fraction[:, -1])[:, None],
        )
    return whole.reshape(-1)[:size], fraction.reshape(-1)[:size]


def _lengths(weights: Weights) -> tuple[Array, Array]:
    """N W as a whole part and a fraction, coarse enough for a block of them to sum exactly."""
    grid = 2.0 ** (jnp.finfo(weights.dtype).nmant + 1) / _BLOCK
    lengths = weights * (len(weights) / total(weights))
    whole = jnp.floor(lengths)
    return _carry(whole, jnp.round((lengths - whole) * grid) / grid)


def _boundaries(weights: Weights) -> tuple[Array, Array]:
    """Where each particle's stretch ends; the last ends at exactly N."""
    n = len(weights)
    whole, fraction = _running_sum(*_lengths(weights))
    at_end = (whole == whole[-1]) & (fraction == fraction[-1])
    excess = (whole[-1] - n + fraction[-1]) / n  # from rounding; spread it evenly
    whole, fraction = _carry(whole, fraction - whole * excess)
    return jnp.where(at_end, n, whole), jnp.where(at_end, 0.0, fraction)


def _ancestors(points_below: Array) -> Ancestors:
    """From cumulative offspring counts: point j's ancestor is how many are at most j."""
    marks = jnp.zeros_like(points_below).at[points_below.astype(jnp.int32)]
    counts = marks.add(1.0, mode="drop", wrap_negative_indices=False)
    return jnp.minimum(_running_count(counts).astype(jnp.int32), len(counts) - 1)


def _independent_draws(key: PRNGKeyArray, whole: Array, fraction: Array) -> Ancestors:
    """Locate independent uniform points among boundaries, all packed into integers."""
    shift = 30 - len(whole).bit_length()
    edges = (whole.astype(jnp.int32) << shift) + (fraction * 2**shift).astype(jnp.int32)
    # randint reduces 32 random bits modulo the range. For a range this wide that would
    # favour low values, so scale two independent parts instead.
    keys = random.split(key)
    coarse = jnp.floor(random.uniform(keys[0], whole.shape) * 4096)
    span = edges[-1].astype(fraction.dtype) / 4096
    fine = random.uniform(keys[1], whole.shape) * span
    low, high = edges[-1] & 4095, edges[-1] >> 12
    points = coarse.astype(jnp.int32) * high + (coarse * low / 4096 + fine).astype(jnp.int32)
    found = jnp.searchsorted(edges, jnp.minimum(points, edges[-1] - 1), side="right")
    return jnp.minimum(found, len(whole) - 1).astype(jnp.int32)


def systematic(key: PRNGKeyArray, weights: Weights) -> Ancestors:
    """Points at j + U, with one uniform U. O(N); offspring are N W rounded up or down."""
    whole, fraction = _boundaries(weights)
    return _ancestors(whole + (random.uniform(key) < fraction))


def stratified(key: PRNGKeyArray, weights: Weights) -> Ancestors:
    """Points at j + U_j, with independent uniforms. O(N)."""
    whole, fraction = _boundaries(weights)
    offsets = jnp.take(random.uniform(key, weights.shape), whole.astype(jnp.int32), mode="clip")
    return _ancestors(whole + (offsets < fraction))


def multinomial(key: PRNGKeyArray, weights: Weights) -> Ancestors:
    """Independent points. O(N log N)."""
    return _independent_draws(key, *_boundaries(weights))


def residual(key: PRNGKeyArray, weights: Weights) -> Ancestors:
    """floor(N W) offspring for certain, and the rest by multinomial draws. O(N log N)."""
    n = len(weights)
    certain, left_over = _lengths(weights)
    drawn = _independent_draws(key, *_running_sum(jnp.zeros_like(certain), left_over))
    wanted = (jnp.arange(n) < n - certain.sum()) & (weights[drawn] > 0)
    points_below = _running_count(certain.at[drawn].add(wanted.astype(certain.dtype)))
    return _ancestors(jnp.where(points_below == points_below[-1], n, points_below))


SCHEMES: dict[str, Scheme] = {
    scheme.__name__: scheme for scheme in (systematic, stratified, multinomial, residual)
}
