"""Building models and methods from a config's tables."""

import difflib
import functools
import importlib
import inspect
from collections.abc import Iterable
from typing import Any

import smcjax
from smcjax.batch.sources import meet


def check_keys(given: Iterable[str], known: Iterable[str], place: str) -> None:
    """Refuse an unknown key, suggesting the nearest."""
    known = list(known)
    for key in given:
        if key not in known:
            nearest = difflib.get_close_matches(str(key), known, n=1, cutoff=0.5)
            hint = (
                f"did you mean {nearest[0]!r}?"
                if nearest
                else f"it takes {', '.join(known) or 'none'}"
            )
            raise ValueError(f"{place}: unknown key {key!r}; {hint}")


def resolve(name: Any, place: str) -> Any:
    """One of smcjax's public names, or anything by "module:attribute"."""
    if not isinstance(name, str):
        raise ValueError(f"{place} needs a name, such as name = 'Bootstrap' or 'module:Class'")
    module, _, path = name.rpartition(":")
    if not module:
        check_keys(path.split(".")[:1], smcjax.__all__, f"{place}.name")
    try:
        found = importlib.import_module(module or "smcjax")
        meet(found.__name__)
        return functools.reduce(getattr, path.split("."), found)
    except (ImportError, AttributeError) as error:
        raise ValueError(f"{place}: cannot import {name!r}: {error}") from None


def build(value: Any, place: str) -> Any:
    """A table with a `name` is a call, and one with `import` is that object itself."""
    if isinstance(value, list):
        return [build(item, place) for item in value]
    if not isinstance(value, dict):
        return value
    if list(value) == ["import"]:
        return resolve(value["import"], place)
    arguments = dict(value)
    maker = resolve(arguments.pop("name", None), place)
    accepted = inspect.signature(maker).parameters
    if not any(p.kind is p.VAR_KEYWORD for p in accepted.values()):
        check_keys(arguments, accepted, place)
    arguments = {key: build(item, f"{place}.{key}") for key, item in arguments.items()}
    try:
        return maker(**arguments)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{place}: {error}") from None
