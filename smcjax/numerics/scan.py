"""A scan whose reverse mode needs memory for about 2 sqrt(T) steps, not T."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from smcjax.numerics import loops
from smcjax.numerics.arrays import take

Body = Callable[[PyTree, PyTree], tuple[PyTree, PyTree]]
_SMALL = 2**22  # numbers carried over all steps, below which keeping them is faster


def checkpointed_scan(body: Body, carry: PyTree, rows: PyTree) -> tuple[PyTree, PyTree]:
    """`lax.scan`, whose derivative keeps the carry between blocks and recomputes within them.

    A custom derivative could spare the plain run its blocks, but JAX cannot then transpose a
    `cond` that `vmap` has batched.
    """
    length = len(jax.tree.leaves(rows)[0])
    if length < 4 or length * sum(jnp.size(leaf) for leaf in jax.tree.leaves(carry)) <= _SMALL:
        return loops.scan(lambda carry, row: body(carry, row), carry, rows)
    root = math.isqrt(length)
    size = min(
        range(-(-root // 2), 2 * root + 1), key=lambda size: (-length % size > 0, abs(size - root))
    )
    places, once = (
        jnp.arange(-(-length // size) * size).reshape(-1, size),
        jax.jit(body, inline=True),
    )

    def step(carry: PyTree, row: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        if places.size == length:
            return body(carry, row[1])
        output = jax.tree.map(jnp.zeros_like, jax.eval_shape(once, carry, row[1])[1])
        return loops.cond(row[0], once, lambda carry, _: (carry, output), carry, row[1])

    # The last block is filled with repeats of the last row, which are skipped.
    blocks = (places < length, take(rows, jnp.minimum(places, length - 1)))
    block = jax.checkpoint(lambda carry, rows: loops.scan(step, carry, rows), prevent_cse=False)
    carry, outputs = loops.scan(block, carry, blocks)
    return carry, jax.tree.map(
        lambda leaf: leaf.reshape(places.size, *leaf.shape[2:])[:length], outputs
    )
