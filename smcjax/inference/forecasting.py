"""`forecast`: draws of the future, from where a filter ended."""

import jax
from jaxtyping import PRNGKeyArray, PyTree

from smcjax.core.centring import at_origin, uncentre
from smcjax.core.model import StateSpaceModel, check_model, check_resumes
from smcjax.core.series import Schedule, Times, check_schedule
from smcjax.core.simulation import Simulation, continue_path
from smcjax.filters.results import FilterResult, FilterState
from smcjax.filters.run import blank_failed
from smcjax.numerics import random
from smcjax.numerics.arrays import check_count, concrete
from smcjax.numerics.compiling import compiled, standard_promotion


@compiled
def _forecast(
    model: StateSpaceModel, state: FilterState, schedule: Schedule, key: PRNGKeyArray, draws: int
) -> Simulation:
    model, position = at_origin(model.prepare(schedule.length, draws), state.origin), state.position
    keys, steps = random.split(key, 2), schedule.steps(position)

    def path(x: PyTree, keys: PRNGKeyArray) -> Simulation:
        return continue_path(model, x, position.observation, position.shared, steps, keys)

    starts = state.belief.sample(model, keys[0], draws)
    future = jax.vmap(path)(starts, random.split(keys[1], (draws, schedule.length)))
    future = Simulation(future.states, uncentre(future.observations, state.origin))
    ok = (state.failed_at < 0) & model.resumes(position.shared)
    return blank_failed(~ok, future)


@standard_promotion
def forecast(
    model: StateSpaceModel,
    result: FilterResult,
    horizon: int,
    *,
    key: PRNGKeyArray,
    draws: int = 1000,
    times: Times = None,
    inputs: PyTree = None,
) -> Simulation:
    """Draw the next `horizon` states and observations, of shape (draw, step, ...).

    Args:
        model: the model that was filtered.
        result: what `run_filter` returned.
        times: the future times, on the clock of the filtered ones; one unit apart by default.
        inputs: the future inputs, one row a step.
    """
    check_model(model)
    if not isinstance(result, FilterResult):
        raise TypeError(
            f"result must come from run_filter or a bank's member(k), got {type(result).__name__}"
        )
    if concrete(result.ok) is not None and not result.ok:
        raise ValueError(f"result is of a run that failed at step {result.failed_at}")
    check_resumes(model, result.state.position.shared)
    schedule = check_schedule(check_count("horizon", horizon), times, inputs, result.state.position)
    return _forecast(model, result.state, schedule, random.as_key(key), check_count("draws", draws))
