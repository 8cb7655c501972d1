"""Compiled programs that a later command finds without tracing them.

JAX names a cache entry after the lowered program, so a hit still costs the tracing and
lowering. An entry here is named after all that those depend on.
"""

import contextlib
import functools
import hashlib
import math
import os
import pickle
import platform
import sys
import threading
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import equinox as eqx
import jax

from smcjax.cli import cache
from smcjax.io.writer import replacing
from smcjax.numerics.compilation.jax_internals import (
    backend_version,
    deserialise,
    lower,
    serialise,
)
from smcjax.numerics.compilation.threads import cores

Result = TypeVar("Result")
Program = tuple[jax.stages.Compiled, Any]
"""Code from a list of arrays to a list of arrays, and the rest of its result."""

_LIBRARIES = ("jax", "jaxlib", "equinox", "numpy", "scipy", "optax", "blackjax")
_THRESHOLD = "jax_persistent_cache_min_compile_time_secs"
_THRESHOLDS: list[float] = []
_LOCK = threading.Lock()


def _processor() -> list[str]:
    """What tells this processor from another that shares the folder."""
    with contextlib.suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        if found := {x for x in lines if x.startswith(("model name", "flags", "Features"))}:
            return sorted(found)
    return [platform.node(), platform.machine()]


@functools.cache
def _installation() -> str:
    """A digest of this package's source, the libraries' versions, and the hardware."""
    from importlib.metadata import version

    digest = hashlib.sha256(repr([sys.version, *map(version, _LIBRARIES)]).encode())
    digest.update(repr([_processor(), cores()]).encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
        if path.stat().st_ctime > cache.STARTED:  # what is running may be its earlier text
            digest.update(os.urandom(16))
    return digest.hexdigest()


def _name(function: Callable[..., Any], arrays: list[Any], rest: Any) -> str:
    device = jax.devices()[0]
    facts = [
        _installation(),
        (function.__module__, function.__qualname__),
        (device.device_kind, backend_version(), jax.device_count()),
        sorted(item for item in jax.config.values.items() if "cache" not in item[0]),
        sorted(item for item in os.environ.items() if item[0].startswith(("XLA_", "EQX_"))),
        [jax.typeof(array) for array in arrays],
    ]
    digest = hashlib.sha256(repr(facts).encode() + pickle.dumps(rest))
    return f"{function.__name__}-{digest.hexdigest()}-program"


def _split(tree: Any) -> tuple[list[Any], Any]:
    """The arrays of a pytree, and the pytree with an ellipsis in the place of each."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if eqx.is_array(leaf)]
    return arrays, jax.tree.map(lambda leaf: ... if eqx.is_array(leaf) else leaf, tree)


def _combine(arrays: list[Any], rest: Any) -> Any:
    supply = iter(arrays)
    return jax.tree.map(lambda leaf: next(supply) if leaf is ... else leaf, rest)


def _seal(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _load(path: Path) -> Program | None:
    """The program in a file, or None if it is missing or damaged."""
    with contextlib.suppress(Exception):
        stored = path.read_bytes()
        if stored[:32] == _seal(path, stored[32:]):
            code, rest = pickle.loads(zlib.decompress(stored[32:]))
            if (compiled := deserialise(code)) is not None:
                return compiled, rest
    return None


@contextlib.contextmanager
def _uncached() -> Iterator[None]:
    """Keep code out of JAX's own cache, as what comes out of that cannot be stored again.

    Threads compile side by side, so the last to leave restores the setting.
    """
    with _LOCK:
        _THRESHOLDS.append(jax.config.values[_THRESHOLD])
        jax.config.update(_THRESHOLD, math.inf)
    try:
        yield
    finally:
        with _LOCK:
            jax.config.update(_THRESHOLD, _THRESHOLDS.pop())


def _build(
    path: Path, function: Callable[..., Any], arrays: list[Any], rest: Any, quickly: bool
) -> Program:
    """Compile a program, and store it if that can be done."""
    results = []

    def program(arrays: list[Any]) -> list[Any]:
        outputs, others = _split(function(*_combine(arrays, rest)))
        results.append(others)
        return outputs

    lowered = lower(program, arrays, quickly)
    if "@lapack_" in lowered.as_text():  # only lowering loads these routines
        return lowered.compile(), results[0]
    with _uncached():
        compiled = lowered.compile()
    with contextlib.suppress(Exception):
        if (code := serialise(compiled)) is not None:
            content = zlib.compress(pickle.dumps((code, results[0])))
            path.parent.mkdir(parents=True, exist_ok=True)
            with replacing(path) as draft:
                draft.write_bytes(_seal(path, content) + content)
    return compiled, results[0]


def kept(function: Callable[..., Result], quickly: bool = False) -> Callable[..., Result]:
    """`function`, compiled as by `eqx.filter_jit`, and stored in the cache's folder.

    It must be a pure function at the top level of a module. Only this package's source is
    watched for changes, so it and the classes and functions in its arguments must be ours.
    """
    folder = cache.folder()
    if folder is None or not jax.config.values["jax_enable_compilation_cache"]:
        return function
    programs: dict[str, Program] = {}
    locks: dict[str, threading.Lock] = {}

    def call(*arguments: Any) -> Result:
        if jax.config.values["jax_disable_jit"]:
            return function(*arguments)
        arrays, rest = _split(arguments)
        try:
            name = _name(function, arrays, rest)
        except (pickle.PicklingError, AttributeError, TypeError, ImportError):
            return function(*arguments)  # a closure, say, has no name that outlasts the process
        with locks.setdefault(name, threading.Lock()):
            if name not in programs:
                path = folder / name
                programs[name] = _load(path) or _build(path, function, arrays, rest, quickly)
        compiled, others = programs[name]
        return _combine(compiled(arrays), others)

    return call
