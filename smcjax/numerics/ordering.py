"""Putting points in a row, so that neighbours in the row are neighbours in space."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, UInt32

_FINEST = 24  # bits of a position on the curve; single precision tells no more cells apart


def hilbert_position(cells: list[UInt32[Array, " n"]], bits: int) -> UInt32[Array, " n"]:
    """How far along Hilbert's curve each cell is, in a grid of 2^bits cells a side.

    From the coarsest level down, each bit reflects or exchanges the finer ones, which leaves
    the position's Gray code (Skilling 2004).
    """
    if len(cells) == 1:
        return cells[0]
    axes, code = list(cells), jnp.zeros_like(cells[0])
    for level in reversed(range(bits)):
        finer = jnp.uint32(2**level - 1)
        for k in range(len(axes)):
            bit = (axes[k] >> level) & 1
            exchanged = (axes[0] ^ axes[k]) & finer & (bit - 1)
            axes[0] ^= exchanged | (finer * bit)
            axes[k] ^= exchanged
            code = (code << 1) | bit
    for shift in (1, 2, 4, 8, 16):
        code ^= code >> shift
    return code


def curve_order(points: Float[Array, "n d"]) -> Int[Array, " n"]:
    """The permutation that puts points of about unit spread along Hilbert's curve.

    It is a permutation whatever they hold, NaN included.
    """
    n, dimensions = points.shape
    index, index_bits = jnp.arange(n, dtype=jnp.uint32), (n - 1).bit_length()
    # XLA's CPU backend sorts one array five times as fast as a pair, so a word holds both
    # position and index, as long as that leaves as many cells as points.
    packed = index_bits <= 16
    bits = min(32 - index_bits if packed else 32, _FINEST) // dimensions
    # This squashing has heavy tails, so that far points still fall in different cells.
    unit = (1 + points / jnp.sqrt(2 + points**2)) / 2
    cells = jnp.clip((unit * 2**bits).astype(jnp.int32), 0, 2**bits - 1).astype(jnp.uint32)
    position = hilbert_position([cells[:, k] for k in range(dimensions)], bits)
    if not packed:
        return jnp.argsort(position).astype(jnp.int32)
    words = jax.lax.sort((position << index_bits) | index, is_stable=False)
    return (words & (2**index_bits - 1)).astype(jnp.int32)
