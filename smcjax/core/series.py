"""Checking a user's observations, times and inputs, and moving them to the device."""

import datetime
from collections.abc import Sequence
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from smcjax.core.frames import Frame
from smcjax.core.model import Step
from smcjax.numerics.arrays import Numbers, concrete, real, take

Times: TypeAlias = Numbers | Sequence[datetime.datetime] | None
"""The time of each step, as numbers or dates."""


class Clock(eqx.Module):
    """Times, with their differences taken before any rounding.

    `first` and `last` are sums of three numbers of the working precision, so that the
    gap between two pieces of a series is exact too.
    """

    time: Float[Array, " t"]
    gaps: Float[Array, " t-1"]
    first: Float[Array, "3"]
    last: Float[Array, "3"]


class Position(eqx.Module):
    """How far a run has come: all that the next `Step` is built from."""

    count: Array
    time: Float[Array, "3"]
    observation: Array
    shared: PyTree
    timed: bool = eqx.field(static=True)


class Schedule(eqx.Module):
    """When a series is observed, and with what inputs."""

    length: int = eqx.field(static=True)
    clock: Clock | None
    inputs: PyTree

    def steps(self, after: Position | None) -> Step:
        """All the steps, stacked, without `previous` and `shared`."""
        index = jnp.arange(self.length, dtype=jnp.int32) + (0 if after is None else after.count)
        if self.clock is None:
            time = real(index) if after is None else after.time.sum() + real(index - index[0] + 1)
            return Step(index, time, real(index > 0), self.inputs)
        lead = real(0.0)
        if after is not None:
            parts = self.clock.first - after.time
            lead = (parts[0] + parts[1]) + parts[2]
        return Step(index, self.clock.time, jnp.append(lead, self.clock.gaps), self.inputs)

    def end(self, steps: Step, observation: Array, shared: PyTree) -> Position:
        """The position after the last of `steps`."""
        time = jnp.pad(steps.time[-1:], (0, 2)) if self.clock is None else self.clock.last
        return Position(steps.index[-1] + 1, time, observation, shared, self.clock is not None)


def split_number(value: Numbers) -> Array:
    """Three numbers of the working precision that sum to a double, along a new first axis."""
    parts, rest = [], np.asarray(value, np.float64)
    for _ in range(3):
        parts.append(rest.astype(jnp.result_type(float)))
        rest = rest - parts[-1]
    return jnp.asarray(np.stack(parts))


def _without_zone(time: Any) -> Any:
    if getattr(time, "tzinfo", None) is None:
        return time
    return time.astimezone(datetime.UTC).replace(tzinfo=None)


def _numeric_times(times: Any) -> tuple[np.ndarray, np.ndarray]:
    """Times and their differences as doubles; dates become seconds since 1970."""
    kind = getattr(getattr(times, "dtype", None), "kind", "")
    values = np.asarray(times, "datetime64[ns]") if kind == "M" else np.asarray(times)
    if values.dtype.kind == "O":
        values = np.array([_without_zone(time) for time in values], "datetime64[ns]")
    if values.dtype.kind in "Mm":
        second = np.timedelta64(1, "s")
        since = values - np.datetime64(0, "s") if values.dtype.kind == "M" else values
        return since / second, np.diff(np.ravel(values)) / second
    values = values.astype(np.int64 if values.dtype.kind in "iu" else np.float64)
    return values.astype(np.float64), np.diff(np.ravel(values)).astype(np.float64)


def _clock(times: Any, length: int, after: Position | None) -> Clock:
    if np.shape(times) != (length,):
        raise ValueError(f"times must have shape ({length},), one a step, got {np.shape(times)}")
    if isinstance(times, jax.core.Tracer):
        time = real(times)
        first, last = jnp.pad(time[:1], (0, 2)), jnp.pad(time[-1:], (0, 2))
        return Clock(time, real(jnp.diff(times)), first, last)
    try:
        values, gaps = _numeric_times(times)
    except (TypeError, ValueError) as error:
        raise TypeError(f"times must be numbers or dates: {error}") from None
    if not np.isfinite(values).all():
        raise ValueError(
            f"times must be finite, but times[{np.argmin(np.isfinite(values))}] is not"
        )
    if (gaps < 0).any():
        at = np.argmax(gaps < 0) + 1
        raise ValueError(
            f"times must not go backwards, but times[{at}] is {-gaps[at - 1]:g} "
            f"before times[{at - 1}]"
        )
    ended = None if after is None else concrete(after.time)
    if ended is not None and values[0] < ended.astype(np.float64).sum():
        raise ValueError("times must not go backwards, but times[0] is before the last time seen")
    return Clock(real(values), real(gaps), split_number(values[0]), split_number(values[-1]))


def check_schedule(
    length: int, times: Times, inputs: PyTree, after: Position | None = None
) -> Schedule:
    """Check `times` and `inputs` against the number of steps."""

    def is_column(node: Any) -> bool:
        return isinstance(node, list) and not any(isinstance(item, dict) for item in node)

    def column(leaf: Any) -> Array:
        array = jnp.asarray(leaf if isinstance(leaf, jax.Array | list) else np.asarray(leaf))
        if array.shape[:1] != (length,):
            raise ValueError(f"inputs must have {length} rows, one a step, got shape {array.shape}")
        return array

    clock = None if times is None else _clock(times, length, after)
    return Schedule(length, clock, jax.tree.map(column, inputs, is_leaf=is_column))


def check_observations(y: Numbers) -> Array | np.ndarray:
    """`y` as a host array of doubles, or as it is while traced."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(y)):
        values: Array | np.ndarray = real(y)
    else:
        try:
            plain = y.to_numpy(float, na_value=np.nan) if isinstance(y, Frame) else y
            values = np.ma.filled(np.ma.asarray(plain, np.float64), np.nan)
        except (TypeError, ValueError) as error:
            raise TypeError(f"y must be an array of numbers: {error}") from None
        huge = np.abs(values) > jnp.finfo(jnp.result_type(float)).max
        if huge.any() and values.ndim:
            raise ValueError(
                f"y must be finite, or NaN where missing, but y[{np.argwhere(huge)[0, 0]}] "
                "is infinite in the working precision"
            )
    if values.ndim == 0 or values.size == 0:
        raise ValueError(
            f"y must hold one observation a step and not be empty, got shape {values.shape}"
        )
    return values


def first_step(schedule: Schedule, previous: Array) -> Step:
    """The first step of a fresh run, without `shared`."""
    step = take(schedule.steps(None), 0)
    return Step(step.index, step.time, step.dt, step.inputs, previous)
