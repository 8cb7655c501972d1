"""Each day's forecast of a return from the days before it, under one volatility model.

A forecast, and the sizes of the arrays and the random numbers behind it, depend on no later day.
"""

import math
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from smcjax.core.capabilities import HasLinearMemory
from smcjax.core.faults import Fault
from smcjax.core.model import StateSpaceModel, Step
from smcjax.distributions.normal import Normal
from smcjax.distributions.skew_student import SkewStudentT
from smcjax.distributions.student import StudentT
from smcjax.filters import engine
from smcjax.filters.beliefs import Particles
from smcjax.filters.engine import Event, Problem
from smcjax.filters.grids import search_grids
from smcjax.filters.homogeneous import is_homogeneous
from smcjax.filters.method import Method
from smcjax.filters.methods.bootstrap import Bootstrap
from smcjax.filters.methods.grid import Grid
from smcjax.filters.results import Save
from smcjax.filters.run import check_request, solve
from smcjax.filters.scaled_grid import ScaledGrid, predictive
from smcjax.inference.checks.risk import Losses, Shocks
from smcjax.numerics.arrays import replace, take
from smcjax.numerics.compilation.compiling import compiled_quickly
from smcjax.numerics.compilation.control import on_host

_PIECE = 256  # steps that are filtered in one call
_SETTLING = 4 * _PIECE  # after which a Markov model's filter has forgotten its start
_CRASH = 50  # standard deviations; a grid is made ready for a return this large
_NODES = 128  # of a `ScaledGrid`, which then reaches ten standard deviations each way
_AGREEMENT = 0.01  # nats between it and its rival, over all the days so far
_MOST_LEAK = 1e-4  # of a prediction beyond the nodes: a hundredth of the usual tail


def _scales(model: StateSpaceModel, states: PyTree, step: Step) -> dict[str, Array]:
    """The distribution of a return given each state, as its scale and the shape that all share."""
    laws = jax.vmap(lambda x: model.observation(x, step))(states)
    assert isinstance(laws, Normal | StudentT | SkewStudentT)
    df = jnp.array(jnp.inf) if isinstance(laws, Normal) else laws.df[0]
    skew = laws.skew[0] if isinstance(laws, SkewStudentT) else jnp.array(0.0)
    deviations = laws.scale / jnp.sqrt(1 - 2 / df) if isinstance(laws, StudentT) else laws.scale
    return {"log_scales": jnp.log(deviations), "df": df, "skew": skew}


def _prediction(event: Event) -> dict[str, Array]:
    """The particles or nodes of this step, with weights that have not seen y."""
    found = _scales(event.model, cast(Particles, event.after).particles, event.step)
    before = event.info.selected
    weights = jnp.ones_like(found["log_scales"]) if before is None else jnp.exp(before)
    return found | {"weights": weights}


def _problem(model: StateSpaceModel, y: np.ndarray) -> Problem:
    """With a method that only holds a grid's place."""
    return check_request(model, y, Bootstrap(1), jax.random.key(0))


def _grid_after(model: StateSpaceModel, past: np.ndarray) -> Grid | None:
    """A grid chosen from the past alone, if one suffices."""
    recent = np.append(np.full(_SETTLING, np.nan), [*past, _CRASH * np.nanstd(past)])[-_SETTLING:]
    found = search_grids(_problem(model, recent), Grid())
    return None if found.log_likelihood is None else found.grid


class Forecasts(NamedTuple):
    """Of some days: their losses and log scores, and whether the filter was reliable."""

    losses: list[Losses]
    log_scores: np.ndarray
    reliable: bool


def by_filter(
    model: StateSpaceModel,
    y: np.ndarray,
    days: slice,
    earlier: int,
    method: Method,
    key: PRNGKeyArray,
) -> Forecasts:
    """Of `days`, and of so many `earlier` ones, which must be fewer than `_SETTLING`."""
    lead = -days.start % _PIECE
    y = np.pad(y[: days.stop], (lead, -(lead + days.stop) % _PIECE), constant_values=np.nan)
    skipped = 0 if isinstance(model, HasLinearMemory) else max(lead + days.start - _SETTLING, 0)
    begin, end = lead + days.start - earlier, lead + days.stop
    state, losses, scores = None, [], []
    for first in range(skipped, len(y), _PIECE):
        piece = y[first : first + _PIECE]
        result = solve(check_request(model, piece, method, key, start=state), Save(), _prediction)
        state, wanted = result.state, slice(max(begin - first, 0), end - first)
        if not result.ok:
            where = int(result.failed_at) + skipped - lead + 1
            raise ValueError(Fault(int(result.reason)).describe(f"return {where}"))
        found = {name: np.asarray(rows, float) for name, rows in result.extras.items()}
        shocks = Shocks(found["df"][0], found["skew"][0])
        mixtures = zip(found["log_scales"][wanted], found["weights"][wanted], strict=True)
        losses += [Losses.of(*mixture, shocks) for mixture in mixtures]
        scores.append(np.asarray(result.log_increments)[wanted])
    return Forecasts(losses, np.concatenate(scores), bool(result.reliable))


@compiled_quickly
def _predictions(problem: Problem) -> tuple[dict[str, Array], Array, Array]:
    stage = engine.stage(problem)
    states, masses, increments = predictive(stage)
    return _scales(stage.model, states, take(stage.steps, 0)), masses, increments


def _by_small_grid(
    model: StateSpaceModel, y: np.ndarray, days: slice, earlier: int
) -> tuple[list[Losses], np.ndarray]:
    """Losses and log scores, each for as long as the grid passes its checks.

    There are none if the transition changes. `days` must be no more than `_SETTLING`.
    """
    recent = y[max(days.start - _SETTLING, 0) : days.stop]
    lead = max(_SETTLING - days.start, 0)
    recent = np.pad(recent, (lead, 2 * _SETTLING - lead - len(recent)), constant_values=np.nan)
    problem, grid = _problem(model, recent), ScaledGrid(_NODES)
    if not is_homogeneous(problem):
        return [], np.zeros(0)
    (scales, masses, scores), (_, _, others) = (
        on_host(_predictions(replace(problem, method=nodes))) for nodes in (grid, grid.rival())
    )
    agreed = np.logical_and.accumulate(abs(np.cumsum(scores - others)) < _AGREEMENT)
    contained = np.logical_and.accumulate(masses.sum(axis=1) > 1 - _MOST_LEAK)
    foreseen = np.append(True, agreed[:-1]) & contained  # which no day's own return can change
    wanted = slice(_SETTLING - earlier, _SETTLING + days.stop - days.start)
    shocks = Shocks(float(scales["df"]), float(scales["skew"]))
    # A product's rounding can depend on its shape, so that is not cut to the days that are there.
    rows = masses[wanted.start : _SETTLING + _PIECE * math.ceil((days.stop - days.start) / _PIECE)]
    placed = foreseen[wanted].any()
    losses = Losses.of_each(scales["log_scales"], rows, shocks) if placed else []
    scores = np.where(np.isnan(recent), 0.0, scores)
    return losses[: foreseen[wanted].sum()], scores[wanted][(foreseen & agreed)[wanted]]


def by_grid(
    model: StateSpaceModel,
    y: np.ndarray,
    days: slice,
    earlier: int,
    particles: int,
    key: PRNGKeyArray,
) -> Forecasts:
    """`by_filter` for a scalar state: a small grid until it fails, and then the general one."""
    nearest = slice(days.start, min(days.stop, days.start + _SETTLING))
    losses, scores = _by_small_grid(model, y, nearest, earlier)
    if len(scores) == earlier + days.stop - days.start:
        return Forecasts(losses, scores, True)
    method = _grid_after(model, y[: days.start]) or Bootstrap(particles)
    rest = by_filter(model, y, days, earlier, method, key)
    scores = np.append(scores, rest.log_scores[len(scores) :])
    return Forecasts(losses + rest.losses[len(losses) :], scores, rest.reliable)
