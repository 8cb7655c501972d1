"""Running one fit of a batch.

A fit is driven from Python, as a user's own call is. Under `vmap` it would be one large program
that compiles for longer, cannot be stopped, and makes every series wait for the slowest.
"""

import contextlib
import itertools
import threading
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import jax
import numpy as np

from smcjax.batch.chunks import Chunk, Outcome, keys_at
from smcjax.batch.points import Fit
from smcjax.core.frames import flat_columns
from smcjax.core.simulation import simulate
from smcjax.inference.fitting.fit import fit


class _Listener:
    """Gives each thread its own warnings, which `catch_warnings` alone would mix up."""

    def __init__(self) -> None:
        self.lock, self.users, self.hook = threading.Lock(), 0, contextlib.ExitStack()
        self.heard: ContextVar[list[str] | None] = ContextVar("heard", default=None)

    def _attach(self) -> None:
        usual = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *rest: Any) -> None:
            heard = self.heard.get()
            if heard is not None and issubclass(category, RuntimeWarning):
                heard.append(str(message))
            else:
                usual(message, category, *rest)

        self.hook.enter_context(warnings.catch_warnings(action="always", category=RuntimeWarning))
        warnings.showwarning = show  # type: ignore[assignment]

    @contextlib.contextmanager
    def listening(self) -> Iterator[list[str]]:
        heard: list[str] = []
        token = self.heard.set(heard)
        with self.lock:
            if not self.users:
                self._attach()
            self.users += 1
        try:
            yield heard
        finally:
            self.heard.reset(token)
            with self.lock:
                self.users -= 1
                if not self.users:
                    self.hook.close()


_LISTENER, _THREAD, _TURNS = _Listener(), threading.local(), itertools.count()


def _own_device() -> Any:
    """Threads take the local devices in turn."""
    if not hasattr(_THREAD, "device"):
        _THREAD.device = jax.local_devices()[next(_TURNS) % jax.local_device_count()]
    return _THREAD.device


def _row(task: Fit, place: np.ndarray, check: Callable[[], None]) -> dict[str, Any]:
    (series_key, key), y = keys_at(place), task.y
    if task.truth is not None:
        y = np.asarray(simulate(task.truth, len(y), key=series_key, times=task.times).observations)
        if not np.isfinite(y).all():  # which must not pass for a missing observation
            raise ValueError("the truth gave an observation that is not finite")
    found = fit(
        task.model,
        y,
        task.method,
        key=key,
        times=task.times,
        fixed=task.fixed,
        free=task.free,
        progress=lambda stage, count: check(),
    )
    return {
        "converged": found.converged,
        "log_likelihood": found.log_likelihood,
        **{f"estimate.{name}": value for name, value in found.parameters.items()},
        **{f"standard_error.{name}": value for name, value in found.standard_errors.items()},
    }


def run_fit(chunk: Chunk, check: Callable[[], None]) -> Outcome:
    """The outcome of a chunk of one fit. `check` is called as it goes, and raises to stop it."""
    (task,), (place,), device = chunk.tasks, chunk.places, _own_device()
    with jax.enable_x64(chunk.x64), jax.default_device(device), _LISTENER.listening() as heard:
        row = _row(task, np.array(place, np.uint32), check)
    columns = flat_columns({name: np.asarray(value)[None] for name, value in row.items()})
    results = {"run": chunk.runs} | {name: values.tolist() for name, values in columns.items()}
    results["warning"] = ["; ".join(dict.fromkeys(heard))]
    return Outcome(results, {"run": []}, f"{jax.local_device_count()} x {device.device_kind}")
