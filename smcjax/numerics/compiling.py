"""Compiled entry points that work whatever JAX's settings are around the call."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
from jax.sharding import PartitionSpec
from jaxtyping import Array, PyTree

from smcjax.numerics.control import is_traced

Function = TypeVar("Function", bound=Callable[..., PyTree])
_COMPILER: ContextVar[Callable[[Callable], Callable] | None] = ContextVar("compiler", default=None)


def standard_promotion(function: Function) -> Function:
    """Run under JAX's usual promotion of ranks and types, whichever the caller has chosen."""

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*arguments, **options)

    return cast(Function, call)


@contextlib.contextmanager
def compiling_with(compiler: Callable[[Callable], Callable]) -> Iterator[None]:
    """Pass the `compiled` functions through `compiler`, as the command line does to store them."""
    token = _COMPILER.set(functools.cache(compiler))
    try:
        yield
    finally:
        _COMPILER.reset(token)


def _axes(x: Array) -> frozenset[str]:
    return jax.typeof(x).manual_axis_type.varying


def _retype(x: Array, axes: frozenset[str]) -> Array:
    """The same values on every device, marked as varying over just these axes."""
    if _axes(x):
        same = PartitionSpec()
        x = jax.shard_map(lambda x: x, in_specs=same, out_specs=same, check_vma=False)(x)
    return jax.lax.pcast(x, tuple(sorted(axes)), to="varying") if axes else x


def _marked(tree: PyTree, before: frozenset[str], after: frozenset[str]) -> PyTree:
    """Change the axes that values are marked as varying over, with no exchange between devices."""
    retype = jax.custom_vjp(lambda x: _retype(x, after))
    retype.defvjp(lambda x: (retype(x), None), lambda _, slope: (_retype(slope, before),))

    def mark(x: Array) -> Array:
        if missing := before - _axes(x):
            x = jax.lax.pcast(x, tuple(sorted(missing)), to="varying")
        return retype(x) if eqx.is_inexact_array(x) else _retype(x, after)

    return jax.tree.map(mark, tree)


def _under_mesh(function: Callable[..., PyTree], arguments: tuple) -> PyTree:
    """Call a function whose loops do not say how their values are laid out over devices.

    Explicit axes are left to the compiler. Under `shard_map` the work is all local, so it is
    done on unmarked values, and every result varies over the axes that any argument does.
    """
    mesh, (arrays, rest), others = (
        jax.sharding.get_abstract_mesh(),
        eqx.partition(arguments, eqx.is_array),
        [],
    )

    def on_arrays(arrays: PyTree) -> PyTree:
        results, other = eqx.partition(function(*eqx.combine(arrays, rest)), eqx.is_array)
        others.append(other)
        return results

    call: Callable[[PyTree], PyTree] = on_arrays
    if mesh.explicit_axes:
        call = jax.sharding.auto_axes(call, axes=mesh.explicit_axes, out_sharding=PartitionSpec())
    axes = (none := frozenset[str]()).union(*map(_axes, jax.tree.leaves(arrays)))
    results = _marked(call(_marked(arrays, axes, none)), none, axes) if axes else call(arrays)
    return eqx.combine(results, others[0])


def compiled(function: Function) -> Function:
    """`eqx.filter_jit`, for a function at the top level of a module."""
    jitted = eqx.filter_jit(function)

    @eqx.filter_jit
    def meshed(*arguments: PyTree) -> PyTree:
        return _under_mesh(function, arguments)

    @standard_promotion
    @functools.wraps(function)
    def call(*arguments: PyTree) -> PyTree:
        mesh, compiler = jax.sharding.get_abstract_mesh(), _COMPILER.get()
        if mesh.explicit_axes or mesh.manual_axes:
            return meshed(*arguments)
        return (jitted if compiler is None or is_traced(arguments) else compiler(jitted))(
            *arguments
        )

    return cast(Function, call)
