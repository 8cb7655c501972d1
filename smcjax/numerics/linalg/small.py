"""Linear algebra for the small matrices of a filter's step.

Up to `SMALL` rows the loops are unrolled into elementwise code, which fuses under
`vmap` where a library call per particle would not. Covariances may be singular.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from smcjax.numerics.arrays import safe_sqrt
from smcjax.numerics.compilation import loops
from smcjax.numerics.compilation.device import accelerated

SMALL = 6
_UNROLLED_ON_ACCELERATOR = 16  # there a turn of a loop costs launches; beyond, compiling costs more
T = TypeVar("T")


@jax.jit  # here and elsewhere, so that a much-used function is traced once for each shape
def matmul(a: Float[Array, "i k"], b: Float[Array, "k ..."]) -> Array:
    """`a @ b`, in full precision on every device."""
    if not 0 < a.shape[1] <= SMALL:
        return jnp.matmul(a, b, precision="highest")
    columns = a if b.ndim == 1 else a[:, :, None]
    return functools.reduce(jnp.add, (columns[:, k] * b[k : k + 1] for k in range(a.shape[1])))


def diagonal(matrix: Float[Array, "d d"]) -> Float[Array, " d"]:
    """`jnp.diagonal` as a strided slice, where JAX's would be a gather."""
    return jax.lax.slice(matrix.reshape(-1), (0,), (matrix.size,), (len(matrix) + 1,))


def gram(a: Float[Array, "i k"]) -> Float[Array, "i i"]:
    """`a @ a.T`, which is symmetric and has no negative variance whatever the rounding."""
    return matmul(a, a.T)


def row_sums(a: Float[Array, "... k"]) -> Array:
    """The sum over the last axis."""
    if not 0 < a.shape[-1] <= SMALL:
        return a.sum(axis=-1)
    return functools.reduce(jnp.add, (a[..., k] for k in range(a.shape[-1])))


def vector(*entries: Array | float) -> Array:
    """`jnp.stack` of a few scalars, by selection, which fuses where a concatenation does not."""
    places, last = np.arange(len(entries)), jnp.broadcast_to(entries[-1], len(entries))
    return functools.reduce(
        lambda rest, k: jnp.where(places == k, entries[k], rest), range(len(entries) - 1), last
    )


def stored(x: Array) -> Array:
    """`x`, as a quotient, which XLA computes once rather than in each kernel that reads it."""
    return x / jnp.where(jnp.isnan(x), 2.0, 1.0)


def repeat(count: int, body: Callable[[Any, T], T], value: T, unrolled: int = SMALL) -> T:
    """`body(k, value)` for each k below `count`, as a loop if there are more than `unrolled`."""
    if count > (_UNROLLED_ON_ACCELERATOR if accelerated() else unrolled):
        return loops.fori_loop(0, count, body, value)
    return functools.reduce(lambda carry, k: body(k, carry), range(count), value)


def reciprocal(x: Array) -> Array:
    """1 / x, and 0 where x is 0."""
    return jnp.where(x == 0, 0.0, 1 / jnp.where(x == 0, 1.0, x))


def cholesky(cov: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """The lower factor of a positive semidefinite matrix.

    A pivot lost in rounding gives a zero column, where the usual factor gives NaN.
    """
    rows = jnp.arange(cov.shape[0])
    floor = 4 * jnp.finfo(cov.dtype).eps * diagonal(cov)

    def add_column(k: Any, factor: Array) -> Array:
        rest = cov[:, k] - matmul(factor, factor[k])
        pivot = safe_sqrt(jnp.where(rest[k] <= floor[k], 0.0, rest[k]))
        column = jnp.where(rows >= k, rest * reciprocal(pivot), 0.0)
        return jnp.where(rows == k, column[:, None], factor)

    return repeat(cov.shape[0], add_column, jnp.zeros_like(cov))


@functools.partial(jax.jit, static_argnames="indefinite")
def whiten(cov: Float[Array, "d d"], *, indefinite: bool = False) -> tuple[Array, Array]:
    """`cholesky` and its inverse, by one loop, which compiles faster than unrolled code.

    If the matrix may be `indefinite`, pivots are raised so that no entry of the factor passes
    the root of the largest variance (Gill and Murray). That leaves a semidefinite one as it is.
    """
    size, rows = len(cov), jnp.arange(len(cov))[:, None]
    if size == 1:
        root = safe_sqrt(cov)
        return root, reciprocal(root)
    floor, largest = 4 * jnp.finfo(cov.dtype).eps * jnp.abs(diagonal(cov)), diagonal(cov).max()

    def eliminate(k: Any, both: Array) -> Array:
        row = both[k][None]
        column = jnp.where(rows > k, row[:, :size].T, 0.0)
        lost, pivot = row[0, k] <= floor[k], row[0, k]
        if indefinite:
            pivot = jnp.maximum(pivot, jnp.max(column**2) * reciprocal(largest))
            row = jnp.where(jnp.arange(2 * size)[None] == k, pivot, row)
        scale = jnp.where(lost, 0.0, jax.lax.rsqrt(jnp.where(lost, 1.0, pivot)))
        return jnp.where(rows == k, row * scale, both - column * scale * (row * scale))

    both = repeat(size, eliminate, jnp.hstack([cov, jnp.eye(size, dtype=cov.dtype)]), 0)
    return jnp.triu(both[:, :size]).T, both[:, size:]


def solve_lower(factor: Float[Array, "d d"], b: Float[Array, "d ..."]) -> Array:
    """Forward substitution. Rows with a zero pivot come out as zero."""
    if b.ndim == 2:
        return jax.vmap(solve_lower, (None, 1), 1)(factor, b)
    rows = jnp.arange(factor.shape[0])

    def eliminate(k: Any, x: Array) -> Array:
        value = x[k] * reciprocal(factor[k, k])
        return jnp.where(rows == k, value, x - factor[:, k] * value)

    return repeat(factor.shape[0], eliminate, b)
