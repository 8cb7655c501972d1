"""A small grid that follows the parameters, for filtering one series under thousands of them.

The transition must be the same at every step, as in `homogeneous.py`. Each run notes whether its
nodes were plainly too few or too narrow. For lesser errors, its caller compares it with a run on a
`rival` grid.
"""

import math
from typing import Any, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from smcjax.core.capabilities import has_one_mode
from smcjax.core.model import StateSpaceModel, Step
from smcjax.distributions.gaussian_form import flatten
from smcjax.filters import engine
from smcjax.filters.beliefs import Finite
from smcjax.filters.engine import Problem, Stage
from smcjax.filters.homogeneous import (
    SHARPEST,
    forward_sums,
    log_chain,
    log_fits_at,
    predictions,
    scaled_rows,
    waves,
)
from smcjax.filters.methods.grid import Grid, state_moments
from smcjax.filters.weights import Weights
from smcjax.numerics.arrays import exact_sum, gather, real, replace, select, take
from smcjax.numerics.compilation import loops
from smcjax.numerics.compilation.control import to_device

_USUAL_NODES = 64  # for which the next two hold; more nodes improve each by the same factor
_REACH = 7.0  # standard deviations of the first state, each way
_SPACING = 1.25  # the most, in standard deviations of a transition, whose sums then err by 1e-5
_STRETCH = 1.1  # of the usual rival, which is thus both wider and coarser
_FLOOR = 1e-30  # under the rival's probabilities, so that it keeps the paths that underflow loses
_WINDOW = 1024  # steps whose observation densities are computed at once; they stay in the cache
_ROUNDED = 1e-3  # a row's total this near to 1 is the error of the sum, and no loss from the range
_LOST = 0.01  # the most by which the masses of a start or of a transition may miss a total of 1
_STRAYED = 5e-3  # the most filtered mass, on average, at the outermost nodes and those that miss it


class ScaledGrid(Grid):
    """Its nodes span the first state's distribution, unless a transition needs them closer.

    Attributes:
        centre: where the data put the state, or NaN. The nodes move towards it as far as they can
            without covering less of the first state's distribution.
        stretch: the factor by which it is wider and coarser, as the rival of another.
    """

    centre: Float[Array, ""]
    stretch: Float[Array, ""]

    def __init__(self, n: int) -> None:
        super().__init__(n)
        self.centre, self.stretch = to_device((np.nan, 1.0))

    def about(self, centre: float) -> Self:
        return replace(self, centre=to_device(np.float64(centre)))

    def rival(self, stretch: float = _STRETCH) -> Self:
        return replace(self, stretch=to_device(stretch))

    def span(self, model: StateSpaceModel, step: Step) -> Float[Array, "2"]:
        if self.bounds is not None:
            return self.bounds
        mean, deviation = state_moments(model, None, step)
        move = self.move_from(model, mean, step)
        gain = (self.size / _USUAL_NODES) ** 0.5
        wanted = gain * _REACH * deviation
        half = jnp.minimum(wanted, _SPACING / gain * move * (self.size - 1) / 2)
        shift = jnp.clip(self.centre - mean, half - wanted, wanted - half)
        middle = mean + jnp.where(jnp.isnan(shift), 0.0, shift)
        return middle + self.stretch * half * np.array([-1, 1])


class Record(NamedTuple):
    """What a run has seen of its own nodes.

    Attributes:
        extremes: the greatest so far of minus the filtered mean, of that mean, of the filtered
            density's sharpness, and of the mass beyond the nodes at an unobserved step.
        strayed: the sum over steps of the filtered mass at nodes that cannot be trusted.
        steps: their number.
        covered: the share of the first state's distribution that the nodes hold.
        overlooked: whether the rest of it might hold another mode.
    """

    extremes: Float[Any, "... 4"]
    strayed: Float[Any, "..."]
    steps: Float[Any, "..."]
    covered: Float[Any, "..."]
    overlooked: Float[Any, "..."]

    @property
    def middle(self) -> Float[Any, "..."]:
        """Of the range that the filtered mean has covered."""
        return (self.extremes[..., 1] - self.extremes[..., 0]) / 2

    @property
    def leak(self) -> Float[Any, "..."]:
        return self.extremes[..., 3]

    @property
    def sound(self) -> Bool[Any, "..."]:
        """If not, the log-likelihood may be wrong by any amount, whatever a rival gives."""
        resolved = self.extremes[..., 2] < SHARPEST
        return resolved & (self.strayed < _STRAYED * self.steps) & (self.overlooked == 0)


class Filter(NamedTuple):
    """Where a run has got to: its range, and the nodes' masses before the next observation."""

    bounds: Float[Array, "... 2"]
    predicted: Float[Array, "... k"]
    record: Record

    @classmethod
    def room(cls, count: int, grid: ScaledGrid) -> Self:
        """Zeros in the shape of so many."""
        record = Record(np.zeros((count, 4)), *np.zeros((4, count)))
        return cls(*to_device((np.zeros((count, 2)), np.zeros((count, grid.size)), record)))


class _Chain(NamedTuple):
    """The states at the nodes, their first masses, their transitions, and which to distrust."""

    states: PyTree
    initial: Float[Array, " k"]
    matrix: Float[Array, "k k"]
    distrusted: Bool[Array, " k"]

    @classmethod
    def of(cls, stage: Stage) -> Self:
        states, log_initial, log_transitions = log_chain(stage)
        floor = jnp.where(cast(ScaledGrid, stage.method).stretch > 1, _FLOOR, 0.0)
        matrix = jnp.exp(log_transitions)
        totals = matrix.sum(axis=1)
        matrix /= jnp.where(totals > 1 - _ROUNDED, totals, 1.0)[:, None]
        outermost = np.isin(np.arange(len(totals)), (0, len(totals) - 1))
        distrusted = ~(abs(totals - 1) < _LOST) | outermost
        return cls(states, jnp.exp(log_initial) + floor, matrix + floor, distrusted)

    def probes(self) -> Float[Array, "k 4"]:
        """Functions of a node whose filtered means the `Record` needs."""
        return jnp.column_stack(
            [flatten(self.states), real(self.distrusted), waves(len(self.initial))]
        )

    def record(self, model: StateSpaceModel) -> Record:
        """Before the first step."""
        covered, zero = self.initial.sum(), jnp.zeros(())
        overlooked = ~(abs(covered - 1) < _LOST) & (not has_one_mode(model))
        return Record(jnp.full(4, real(-np.inf)), zero, zero, covered, real(overlooked))


def predictive(stage: Stage) -> tuple[PyTree, Float[Array, "t k"], Float[Array, " t"]]:
    """The states at the nodes, their masses before each observation, and its log-density."""
    states, initial, matrix, _ = _Chain.of(stage)
    largest, fits = scaled_rows(log_fits_at(stage, states))
    sums = forward_sums(initial, matrix, fits)
    return states, predictions(initial, sums), largest + jnp.log(sums[:, -1])


def stretch(
    problem: Problem, carry: Filter | None, begin: Array | int, end: Array | int, window: int
) -> tuple[Filter, Array, Array, PyTree]:
    """`engine.stretch` on the problem's `ScaledGrid`, a `window` of steps at a time.

    The increments and moments reach back only to the start of the last such window. A run whose
    nodes cannot be placed, as under parameters that are NaN, fails at once and at no cost.
    """
    stage = engine.stage(problem)
    model, grid = stage.model, stage.method
    assert isinstance(grid, ScaledGrid)
    bounds = grid.span(model, take(stage.steps, 0))
    bounds = bounds if carry is None else jnp.where(begin == 0, bounds, carry.bounds)
    chain = _Chain.of(stage._replace(method=replace(grid, bounds=bounds)))
    states, size = chain.states, grid.size
    columns = jnp.hstack([chain.matrix, chain.probes()])
    first = Filter(bounds, chain.initial, chain.record(model))

    def through_window(number: Array, now: tuple) -> tuple:
        before, total, *_ = now
        opening = begin + number * window
        count = jnp.minimum(end - opening, window)
        y, steps = gather((stage.y, stage.steps), opening + jnp.arange(window))
        largest, fits = scaled_rows(log_fits_at(stage._replace(y=y, steps=steps), states))
        sums = forward_sums(before.predicted, columns, fits)
        masses = sums[:, -1]
        means, strayed, *components = sums[:, size:-1].T / masses

        used, observed = jnp.arange(window) < count, ~engine.unobserved(y)
        increments = largest + jnp.log(masses)
        possible = engine.admissible(problem, steps) & (increments < np.inf)
        increments = jnp.where(used, jnp.where(possible, increments, -np.inf), 0.0)
        leak = jnp.where(observed, 0.0, abs(1 - masses))
        extremes = jnp.stack([-means, means, jnp.hypot(*components), leak])
        extremes = extremes.max(axis=1, where=used, initial=-np.inf)
        record = before.record._replace(
            extremes=jnp.maximum(before.record.extremes, extremes),
            strayed=before.record.strayed + strayed.sum(where=used),
            steps=before.record.steps + count,
        )
        after = Filter(bounds, sums[count - 1, :size] / masses[count - 1], record)
        rows = (
            jnp.where(observed | ~possible, increments, 0.0),
            predictions(before.predicted, sums) * fits,
        )
        latest = gather(rows, jnp.arange(window) + count - window)
        return after, exact_sum(jnp.append(total, increments)), *latest

    start = first if carry is None else select(begin == 0, first, carry)
    placed = jnp.isfinite(bounds).all()
    nothing = jnp.where(placed, 0.0, real(-np.inf))
    rows = jnp.full(window, nothing), jnp.zeros((window, size))
    blank = (start, jnp.append(nothing, 0.0), *rows)
    windows = jnp.where(placed, (end - begin + window - 1) // window, 0)
    last, total, increments, joint = loops.fori_loop(0, windows, through_window, blank)
    moments = jax.vmap(lambda row: Finite(states, Weights.of(jnp.log(row))).moments(model))(joint)
    return last, total, increments, moments


def whole_run(problem: Problem) -> tuple[Float[Array, "2"], Record]:
    """The log-likelihood with its rounding error, and the record of the nodes."""
    length = len(problem.y)
    window = math.ceil(length / math.ceil(length / _WINDOW))
    last, total = stretch(problem, None, 0, length, window)[:2]
    return total, last.record
