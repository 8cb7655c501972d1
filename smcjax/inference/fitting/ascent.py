"""Stochastic gradient ascent on Optax, in windows of steps whose iterates are averaged."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PRNGKeyArray

from smcjax.inference.objective import Objective, repeat
from smcjax.numerics import random
from smcjax.numerics.arrays import select

WINDOW = 15
_NEGLIGIBLE = 0.02  # nats gained over a window


class Ascent(NamedTuple):
    """The state of the ascent. `values` and `path` are NaN beyond `steps`."""

    vector: Array
    optimizer_state: Any
    average: Array
    level: Array
    plateaus: Array
    steps: Array
    skipped: Array
    values: Array
    path: Array


@eqx.filter_jit
def _window(
    objective: Objective, optimizer: optax.GradientTransformation, state: Ascent, key: PRNGKeyArray
) -> Ascent:
    """`WINDOW` steps. A plateau is a window no better than the last, given the noise."""
    update = optax.with_extra_args_support(optimizer).update

    def step(carry: tuple, inputs: tuple[Array, PRNGKeyArray]) -> tuple[tuple, tuple]:
        (vector, inner, last_good), (index, key) = carry, inputs

        def loss(vector: Array) -> Array:
            return -objective(vector, key)[0] / objective.steps

        value, gradient = jax.value_and_grad(loss)(vector)
        change, new = update(gradient, inner, vector, value=value, grad=gradient, value_fn=loss)
        moved = vector + change * 0.5**state.plateaus  # type: ignore[operator]
        good = jnp.isfinite(value) & jnp.isfinite(gradient).all() & jnp.isfinite(moved).all()
        after = select(good, (moved, new, vector), ((vector + last_good) / 2, inner, last_good))
        wanted = index < len(state.values)
        row = (jnp.where(good & wanted, -value * objective.steps, jnp.nan), vector, wanted & ~good)
        return select(wanted, after, carry), row

    indices = state.steps + jnp.arange(WINDOW)
    start = (state.vector, state.optimizer_state, state.average)
    (vector, inner, _), (values, path, bad) = jax.lax.scan(
        step, start, (indices, random.fold_in(key, indices))
    )
    good = ~jnp.isnan(values)
    level = jnp.nanmean(values)
    # Successive differences measure the noise without the trend.
    error = jnp.sqrt(jnp.nanmean(jnp.diff(values, 2) ** 2) / 3 / WINDOW)
    flat = (level - state.level < jnp.fmax(error, _NEGLIGIBLE)) & (indices[-1] < len(state.values))
    average = jnp.where(good.any(), jnp.mean(path, axis=0, where=good[:, None]), state.average)
    return Ascent(
        vector,
        inner,
        average,
        level,
        state.plateaus + flat,
        jnp.minimum(state.steps + WINDOW, len(state.values)),
        state.skipped + bad.sum(dtype=jnp.int32),
        state.values.at[indices].set(values, mode="drop"),
        state.path.at[indices].set(path[:, : state.path.shape[1]], mode="drop"),
    )


@eqx.filter_jit
def _start(
    size: int, traced: int, optimizer: optax.GradientTransformation, max_steps: int
) -> Ascent:
    zero, count = jnp.zeros(size), jnp.zeros((), jnp.int32)
    blank = jnp.full((max_steps, traced), jnp.nan, zero.dtype)
    level = jnp.full((), -jnp.inf, zero.dtype)
    return Ascent(
        zero,
        optimizer.init(zero),
        zero,
        level,
        count,
        count,
        count,
        jnp.full(max_steps, jnp.nan, zero.dtype),
        blank,
    )


@eqx.filter_jit
def _unfinished(state: Ascent, plateaus: int) -> Array:
    return (state.plateaus < plateaus) & (state.steps < len(state.values)) & ~jnp.isnan(state.level)


def ascend(
    objective: Objective,
    optimizer: optax.GradientTransformation,
    key: PRNGKeyArray,
    max_steps: int,
    plateaus: int,
    traced: int,
    report: Callable[[Array], None],
) -> Ascent:
    """Climb, halving the step at each plateau, until there have been `plateaus` of them.

    The first `traced` coordinates are recorded. A window with no usable step ends it too.
    """

    def advance(state: Ascent) -> Ascent:
        state = _window(objective, optimizer, state, key)
        report(state.steps)
        return state

    start = _start(objective.coordinates.size, traced, optimizer, max_steps)
    return repeat(lambda state: _unfinished(state, plateaus), advance, start)
