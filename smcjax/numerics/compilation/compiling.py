"""Compiled entry points that work whatever JAX's settings are around the call."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, Protocol, TypeVar, cast, runtime_checkable

import equinox as eqx
import jax
from jax.sharding import PartitionSpec
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from smcjax.numerics.compilation import loops
from smcjax.numerics.compilation.jax_internals import (
    is_traced,
    jit_quickly,
    outside_transformations,
)

Function = TypeVar("Function", bound=Callable[..., PyTree])
Answer = TypeVar("Answer")
Compiler = Callable[[Callable, bool], Callable]
"""From a function, and whether to compile it quickly, to what stands in for it."""
_COMPILER: ContextVar[Compiler | None] = ContextVar("compiler", default=None)
_MOST_ANSWERS = 256  # that are kept for one question; each holds on to a model's class
_QUICK_FORMS: dict[Callable, Callable[[], Callable]] = {}


@runtime_checkable
class _Lowerable(Protocol):
    def lower(self, *arguments: PyTree) -> Any: ...


def standard_promotion(function: Function) -> Function:
    """Run under JAX's usual promotion of ranks and types, whichever the caller has chosen.

    Matrix products, a model's included, get the full working precision unless they ask for
    another. By default a GPU would round their factors to ten bits.
    """

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        with (
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
            jax.default_matmul_precision("highest"),
        ):
            return function(*arguments, **options)

    return cast(Function, call)


@contextlib.contextmanager
def compiling_with(compiler: Compiler) -> Iterator[None]:
    """Pass the `compiled` functions through `compiler`, as the command line does to store them."""
    token = _COMPILER.set(functools.cache(compiler))
    try:
        yield
    finally:
        _COMPILER.reset(token)


def _under_mesh(function: Callable[..., PyTree], arguments: tuple) -> PyTree:
    """Leave explicit mesh axes to the compiler, and tell the loops of manual ones."""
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
    with loops.varying_like(arrays):
        return eqx.combine(call(arrays), others[0])


def compiled(function: Function) -> Function:
    """`eqx.filter_jit`, for a function at the top level of a module."""
    return _compiled(function, quickly=False)


def _compiled(function: Function, quickly: bool) -> Function:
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
        if compiler is None or is_traced(arguments):
            return jitted(*arguments)
        return compiler(jitted, quickly)(*arguments)

    return cast(Function, call)


def is_plain_call() -> bool:
    """Whether the caller is under no transformation and no mesh."""
    return jax.sharding.get_abstract_mesh().empty and outside_transformations()


def compiled_quickly(function: Function) -> Function:
    """`compiled`, for what runs for less time than it compiles.

    On the CPU it compiles sooner, and its code is a little slower. Only an outermost call can
    choose that.
    """
    usual = _compiled(function, quickly=True)

    @functools.cache
    def quick() -> Callable[..., PyTree]:  # put off, as finding XLA's options starts its backend
        return jit_quickly(function) or usual

    @standard_promotion
    @functools.wraps(function)
    def call(*arguments: PyTree) -> PyTree:
        chosen = quick() if _COMPILER.get() is None and is_plain_call() else usual
        return chosen(*arguments)

    _QUICK_FORMS[call] = quick
    return cast(Function, call)


@standard_promotion
def compile_ahead(function: Callable[..., PyTree], *arguments: PyTree) -> None:
    """Make a `compiled_quickly` function ready for arguments of these shapes.

    That needs no run, except where its program is stored or has no quick form.
    """
    jitted = _QUICK_FORMS[function]() if function in _QUICK_FORMS else None
    if (
        _COMPILER.get() is None
        and is_plain_call()
        and isinstance(jitted, _Lowerable)
        and not jax.config.values["jax_disable_jit"]
    ):
        jitted.lower(*arguments).compile()
    else:
        function(*arguments)


def by_shapes(question: Callable[[PyTree], Answer]) -> Callable[[PyTree], Answer]:
    """For a question about a pytree that its shapes decide. It is traced once, and never run."""

    @functools.lru_cache(maxsize=_MOST_ANSWERS)
    @standard_promotion
    def answer(structure: PyTreeDef, shapes: tuple) -> Answer:
        return eqx.filter_eval_shape(question, structure.unflatten(shapes))

    @functools.wraps(question)
    def ask(tree: PyTree) -> Answer:
        leaves, structure = jax.tree.flatten(tree)
        shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype) if eqx.is_array(a) else a for a in leaves]
        return answer(structure, tuple(shapes))

    return ask
