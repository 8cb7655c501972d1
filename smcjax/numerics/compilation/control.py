"""Code that runs in NumPy while values are concrete, and in XLA once they are traced."""

from collections.abc import Callable
from types import ModuleType
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from smcjax.numerics.arrays import each, take
from smcjax.numerics.compilation.jax_internals import is_traced
from smcjax.numerics.compilation.threads import lanes, side_by_side


def namespace(tree: PyTree) -> ModuleType:
    """NumPy, or JAX's NumPy if `tree` is traced."""
    return jnp if is_traced(tree) else np


def zeros_among(tree: PyTree, size: int) -> Array:
    """Zeros that are traced if any of `tree` is, and otherwise NumPy's."""
    for leaf in jax.tree.leaves(tree):
        if is_traced(leaf) and leaf.size:
            return jnp.where(False, (leaf == leaf).any(), jnp.zeros(size))
    return cast(Array, np.zeros(size))


def on_host(tree: PyTree) -> PyTree:
    """Concrete arrays as NumPy's, with floats as doubles. Traced ones stay as they are."""
    if is_traced(tree):
        return tree
    return jax.tree.map(lambda a: np.asarray(a, float if eqx.is_inexact_array(a) else None), tree)


def to_device(tree: PyTree) -> PyTree:
    """Arrays in the working precision, by a route that compiles nothing."""

    def put(leaf: ArrayLike) -> Array:
        return leaf if isinstance(leaf, jax.Array) else jax.device_put(np.asarray(leaf))

    return jax.tree.map(put, tree)


def over(function: Callable[[PyTree], PyTree], stack: PyTree, brief: bool = False) -> PyTree:
    """Map a compiled function over the rows of `stack`.

    NumPy rows are shared among the cores, unless each call is too `brief` to repay a thread.
    """
    if is_traced(stack):
        return each(function, stack)
    rows = [take(stack, k) for k in range(len(jax.tree.leaves(stack)[0]))]
    if brief:
        results = on_host([function(row) for row in rows])
    else:
        results = side_by_side(lambda row: on_host(function(row)), rows, lanes())
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


def in_batches(function: Callable[[PyTree], PyTree], stack: PyTree, size: int) -> PyTree:
    """Map a compiled function of `size` rows over NumPy rows. The last batch is padded."""
    count = len(jax.tree.leaves(stack)[0])
    rows = np.minimum(np.arange(count + -count % size), count - 1).reshape(-1, size)
    results = over(lambda batch: function(to_device(batch)), take(stack, rows))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], results)
