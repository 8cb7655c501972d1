"""Drawing paths from a model."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from smcjax.core.model import StateSpaceModel, Step, check_model, explaining_inputs
from smcjax.core.parameters import check_proper
from smcjax.core.series import Schedule, Times, check_schedule, first_step
from smcjax.distributions.adapter import adapt
from smcjax.numerics import random
from smcjax.numerics.arrays import check_count, join, real, take


class Simulation(eqx.Module):
    """Hidden states (as `model.summary` gives them) and observations, one row a step."""

    states: PyTree
    observations: Array


def enter(model: StateSpaceModel, shared: PyTree, step: Step) -> Step:
    """Complete a step with the model's shared quantities."""
    return dataclasses.replace(step, shared=model.advance(shared, step))


def conform(new: PyTree, old: PyTree) -> PyTree:
    """Check that a transition kept the state's shape, and keep its types too."""
    before, after = (jax.tree.map(jnp.shape, tree) for tree in (old, new))
    if before != after:
        raise ValueError(
            "transition must give states of the same structure and shape as initial, "
            f"but shapes {before} became {after}"
        )
    for a, b in zip(jax.tree.leaves(new), jax.tree.leaves(old), strict=True):
        if eqx.is_inexact_array(a) and not eqx.is_inexact_array(b):
            raise TypeError(f"initial gives a {b.dtype} state, but transition a {a.dtype} one")
    return jax.tree.map(lambda a, b: a.astype(b.dtype), new, old)


def _emit(
    model: StateSpaceModel, x: PyTree | None, step: Step, key: PRNGKeyArray
) -> tuple[PyTree, Array]:
    keys = random.streams(key)
    with explaining_inputs(step):
        if x is None:
            x = adapt(model.initial(step)).sample(keys[0])
        else:
            x = conform(adapt(model.transition(x, step)).sample(keys[0]), x)
        return x, adapt(model.observation(x, step)).sample(keys[1])


def observation_shape(
    model: StateSpaceModel, schedule: Schedule, guess: tuple[int, ...]
) -> tuple[int, ...]:
    """The shape of the model's observations, when `step.previous` has shape `guess`."""

    def first() -> Array:
        step = enter(model, None, first_step(schedule, jnp.full(guess, jnp.nan)))
        return _emit(model, None, step, jax.random.key(0))[1]

    return jax.eval_shape(first).shape


def _find_observation_shape(model: StateSpaceModel, schedule: Schedule) -> tuple[int, ...]:
    # The first step's `previous` has the very shape that we are after. A model that
    # indexes or multiplies it cannot take a scalar, so try vectors until one fits.
    errors = []
    for guess in [(), *((size,) for size in range(1, 33))]:
        try:
            return observation_shape(model, schedule, guess)
        except (TypeError, ValueError, IndexError) as error:
            errors.append(error)
    raise errors[0]


def continue_path(
    model: StateSpaceModel, x: PyTree, y: Array, shared: PyTree, steps: Step, keys: PRNGKeyArray
) -> Simulation:
    """Simulate `steps` onward from the state `x` and its observation `y`."""

    def advance(carry: tuple, inputs: tuple[Step, PRNGKeyArray]) -> tuple[tuple, Simulation]:
        x, y, shared = carry
        step = enter(model, shared, dataclasses.replace(inputs[0], previous=y))
        x, y = _emit(model, x, step, inputs[1])
        return (x, real(y), step.shared), Simulation(model.summary(x), y)

    return jax.lax.scan(advance, (x, real(y), shared), (steps, keys))[1]


@eqx.filter_jit
def draw_path(model: StateSpaceModel, schedule: Schedule, key: PRNGKeyArray) -> Simulation:
    """`simulate`, for checked arguments."""
    model = model.prepare(schedule.length, 1)
    nothing = jnp.full(_find_observation_shape(model, schedule), jnp.nan)
    step = enter(model, None, first_step(schedule, nothing))
    steps = schedule.steps(None)
    # A stream of its own, so that a filter given the same key cannot retrace the truth.
    keys = random.fold_in(jax.random.fold_in(key, 1), steps.index)
    x, y = _emit(model, None, step, keys[0])
    rest = continue_path(model, x, y, step.shared, take(steps, slice(1, None)), keys[1:])
    return join([take(Simulation(model.summary(x), y), None), rest])


def simulate(
    model: StateSpaceModel,
    length: int,
    *,
    key: PRNGKeyArray,
    times: Times = None,
    inputs: PyTree = None,
) -> Simulation:
    """Draw `length` states and observations.

    Args:
        model: any state-space model.
        length: the number of steps.
        key: a JAX random key.
        times: the time of each step, as numbers or dates; 0, 1, 2, ... by default.
        inputs: an array or a pytree of arrays, with one row a step.
    """
    check_model(model)
    check_proper(model, "simulate")
    schedule = check_schedule(check_count("length", length), times, inputs)
    return draw_path(model, schedule, random.as_key(key))
