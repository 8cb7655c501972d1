"""Choosing the nodes of a `Grid`, by trial runs."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from smcjax.core.simulation import enter
from smcjax.filters import engine
from smcjax.filters.engine import Event, Problem
from smcjax.filters.methods.grid import (
    HIGH,
    LEAK,
    LIMITS,
    LOW,
    SPACING,
    Grid,
    NotScalar,
    PointMasses,
    guess_bounds,
)
from smcjax.filters.results import FilterState
from smcjax.numerics.arrays import replace, take
from smcjax.numerics.compilation.compiling import compiled, compiled_quickly
from smcjax.numerics.compilation.control import is_traced, on_host

_FIRST_NODES, _MOST_NODES = 128, 2048  # each doubling between them compiles again
_SHARP_STARTS = (192, 256)  # for narrow transitions; if too few, the range is likely too wide
_NARROWING = 0.9  # of a transition's density, as it is multiplied by a filtered one
_MOST_WORK = 5e9  # steps times nodes squared, in one run: several seconds
_MOST_TRIALS = 30
_OCCUPIED = -25.0  # the log-weight above which a node is in use
_MARGIN = 2  # spacings to leave beyond the nodes in use
_WORTHWHILE = 0.75  # the range is narrowed only to this share of itself, or less
_OUTWARD = np.array([-1, 1])


class Trial(NamedTuple):
    """A run's log-likelihood and rounding error, its checks over their limits, and its range."""

    value: Float[Array, "2"]
    measures: Float[Array, "4"]
    used: Float[Array, "2"]

    @classmethod
    def of(cls, state: FilterState, extras: dict[str, Array]) -> Self:
        """From a run's last state, and what `nodes_in_use` made of its steps."""
        assert isinstance(state.belief, PointMasses)
        return cls(state.evidence, state.belief.checks.worst, widest(extras["nodes_in_use"]))


def range_in_use(nodes: Float[Array, " k"], used: Bool[Array, " k"]) -> Float[Array, "2"]:
    return jnp.where(used, jnp.stack([-nodes, nodes]), -jnp.inf).max(axis=1) * _OUTWARD


def widest(ranges: Float[Any, "n 2"]) -> Float[Array, "2"]:
    return (ranges * _OUTWARD).max(axis=0) * _OUTWARD


def nodes_in_use(event: Event) -> dict[str, Array]:
    assert isinstance(event.after, PointMasses)
    return {"nodes_in_use": range_in_use(event.after.nodes, event.after.log_weights > _OCCUPIED)}


@compiled_quickly
def first_guess(problem: Problem) -> tuple[Float[Array, "2"], Float[Array, ""]]:
    """A range, and the standard deviation of a transition from its middle."""
    model, grid, _, steps, _ = engine.stage(problem)
    step = enter(model, None, take(steps, 0))
    bounds = guess_bounds(model, step)
    return bounds, cast(Grid, grid).move_from(model, bounds.mean(), step)


def _first_size(width: float, move: float, length: int) -> int:
    """Enough nodes that every second one should pass the check of the spacing, if that is few.

    Each of `length` sums errs by about 2 exp(-2 pi^2 s^2 / h^2), at scale s and spacing h.
    """
    spacing = math.pi * _NARROWING * move * (2 / math.log(2 * length / LIMITS[SPACING])) ** 0.5
    enough = (n for n in (_FIRST_NODES, *_SHARP_STARTS) if n / 2 * spacing >= width)
    return next(enough, _FIRST_NODES)


@compiled
def _trial(problem: Problem) -> Trial:
    run = engine.run(problem, lambda memory, event: (None, nodes_in_use(event)))
    return Trial.of(run.state, run.rows)


def suits_grid(problem: Problem) -> bool:
    """Whether the state is a real scalar with a transition density. Nothing is computed."""
    try:
        jax.eval_shape(lambda: _trial(replace(problem, method=Grid(_FIRST_NODES, (0, 1)))))
    except NotScalar:
        return False
    return True


class Search(NamedTuple):
    """The last grid tried, and its log-likelihood if it passed its checks."""

    grid: Grid
    log_likelihood: float | None


def choose_grid(problem: Problem, asked: Grid) -> Grid:
    """Fill in what `asked` leaves open, if trial runs are possible."""
    if (asked.n and asked.bounds is not None) or problem.start or is_traced((problem, asked)):
        return asked
    return search_grids(problem, asked).grid


def search_grids(
    problem: Problem, asked: Grid, trial: Callable[[Problem], Trial] = _trial
) -> Search:
    """A grid on which the problem's filter passes its checks. Its `trial` is the last one made."""
    problem, movable = replace(problem, method=asked), asked.bounds is None
    bounds, move = on_host(first_guess(problem) if movable else (asked.bounds, np.nan))
    if not (np.isfinite(bounds).all() and bounds[0] < bounds[1]):
        return Search(asked, None)  # whose run will say what is wrong with the model
    most = asked.n or min(_MOST_NODES, int((_MOST_WORK / len(problem.y)) ** 0.5))
    size = _first_size(bounds[1] - bounds[0], float(move), len(problem.y))
    first = Grid(asked.n or (size if size <= most else _FIRST_NODES), bounds)
    return refine_grid(lambda grid: trial(replace(problem, method=grid)), first, most, movable)


def refine_grid(trial: Callable[[Grid], Trial], grid: Grid, most: int, movable: bool) -> Search:
    """Run until a grid of at `most` so many nodes passes, or nothing more can be changed.

    A range that the state has reached the end of is widened. If the spacing is too coarse, the
    range is narrowed to the part in use, or else the nodes rise to the next power of two.
    """
    n, bounds = cast(int, grid.n), np.array(grid.bounds, float)
    narrowed, may_narrow = False, movable
    for _ in range(_MOST_TRIALS):
        grid = Grid(n, bounds)
        parts, measures, used = jax.device_get(trial(grid))
        value = parts.sum(dtype=float)
        over, width = measures > 1, bounds[1] - bounds[0]
        sides = over[[LOW, HIGH]] | (over[LEAK] & ~over[SPACING])
        used = used + _MARGIN * width / n * _OUTWARD
        if not np.isfinite(value):
            break
        if movable and sides.any():
            bounds = bounds + sides * width / 2 * _OUTWARD
            may_narrow &= not narrowed  # or the two might alternate
        elif not over[SPACING]:
            break
        elif may_narrow and used[1] - used[0] < _WORTHWHILE * width:
            bounds, narrowed = used, True
        elif (more := 2 ** n.bit_length()) <= most:
            n = more
        else:
            break
    return Search(grid, float(value) if np.isfinite(value) and not over.any() else None)
