"""A scan whose reverse mode needs memory for about 2 sqrt(T) steps, not T."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from smcjax.numerics.arrays import select, take

Body = Callable[[PyTree, PyTree], tuple[PyTree, PyTree]]
_SMALL = 2**19  # numbers carried over all steps, below which keeping them compiles faster


def _plain(body: Body, carry: PyTree, rows: PyTree) -> tuple[PyTree, PyTree]:
    return jax.lax.scan(lambda carry, row: body(carry, row), carry, rows)


def _in_blocks(body: Body, carry: PyTree, rows: PyTree) -> tuple[PyTree, PyTree]:
    """The same scan, keeping the carry only between blocks and recomputing within them."""
    length = len(jax.tree.leaves(rows)[0])
    if length * sum(leaf.size for leaf in jax.tree.leaves(carry)) <= _SMALL:
        return _plain(body, carry, rows)
    size = math.isqrt(length)
    places = jnp.arange(-(-length // size) * size).reshape(-1, size)

    def step(carry: PyTree, row: tuple[Any, PyTree]) -> tuple[PyTree, PyTree]:
        new, output = body(carry, row[1])
        return (new if places.size == length else select(row[0], new, carry)), output

    # The last block is filled with repeats of the last row, whose results are dropped.
    blocks = (places < length, take(rows, jnp.minimum(places, length - 1)))
    block = jax.checkpoint(lambda carry, rows: jax.lax.scan(step, carry, rows), prevent_cse=False)
    carry, outputs = jax.lax.scan(block, carry, blocks)
    return carry, jax.tree.map(
        lambda leaf: leaf.reshape(places.size, *leaf.shape[2:])[:length], outputs
    )


_scan = eqx.filter_custom_jvp(_plain)
_scan.def_jvp(lambda primals, tangents: eqx.filter_jvp(_in_blocks, primals, tangents))


def checkpointed_scan(body: Body, carry: PyTree, rows: PyTree) -> tuple[PyTree, PyTree]:
    """`lax.scan`, which runs in blocks only when it is differentiated."""
    if len(jax.tree.leaves(rows)[0]) < 4:
        return _plain(body, carry, rows)
    # A custom derivative sees only explicit arguments, and a user's model may close over tracers.
    carry = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), carry)
    return _scan(eqx.filter_closure_convert(body, carry, take(rows, 0)), carry, rows)
