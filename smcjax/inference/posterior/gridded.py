"""Posteriors by a `ScaledGrid`, for a scalar state whose transition never changes.

No small grid suits every parameter vector. It need only suit those that have weight.
"""

from collections.abc import Iterator
from typing import Self, cast

import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from smcjax.core.accuracy import Accuracy
from smcjax.filters.homogeneous import is_homogeneous
from smcjax.filters.scaled_grid import Record, ScaledGrid, whole_run
from smcjax.inference.fitting.estimators.deterministic import Deterministic
from smcjax.inference.fitting.hessian import Vector
from smcjax.inference.objective import Objective
from smcjax.inference.posterior.importance import Learner, normalised
from smcjax.inference.posterior.proposal import Points, Proposal
from smcjax.inference.posterior.target import BATCH, Target, find_mode, start_from, summed
from smcjax.inference.surrogate import Point
from smcjax.numerics.arrays import each, take
from smcjax.numerics.compilation.compiling import compiled_quickly
from smcjax.numerics.compilation.control import in_batches

SIZES = (64, 128)  # nodes; with more, particles are the faster
_MOST_COORDINATES = 10  # with more, independent proposals may not serve, and NUTS needs a gradient
_CHECKED = 512  # draws, which show a fault in 2% of the posterior
_AGREEMENT = 0.02  # nats between a grid and its rival, on average over the posterior
_UNSOUND = 0.01  # the most of the posterior at which a grid may be plainly wrong
_GROSS = 1.0  # nats; a greater difference can do no more than spoil that vector's weight


def suits_scaled_grid(objective: Objective) -> bool:
    """Whether one is worth trying in place of the objective's default method."""
    coordinates = objective.coordinates
    worthwhile = objective.method.random and coordinates.size <= _MOST_COORDINATES
    return worthwhile and is_homogeneous(objective.problem_of(coordinates.template))


def mostly_sound(log_weights: np.ndarray, record: Record) -> bool:
    """Whether the vectors at which a grid was plainly wrong have next to no weight.

    Their own likelihoods may be far too low. So each is weighted as if the part of the first
    state's distribution that its nodes left out had fitted the data as well as the rest.
    """
    left_out = np.nan_to_num(-np.log(record.covered), posinf=0.0).clip(min=0)
    weights = normalised(np.where(record.sound, log_weights, log_weights + left_out))
    return bool(weights @ ~record.sound < _UNSOUND)


def agree(log_weights: np.ndarray, own: np.ndarray, rival: np.ndarray) -> bool:
    """Whether two grids' log-likelihoods agree at some vectors, weighted by each in turn.

    `log_weights` leave out the likelihood. A vector that one grid underrates still counts.
    """
    gaps = np.where(own == rival, 0.0, np.minimum(abs(own - rival), _GROSS))
    return all(normalised(log_weights + values) @ gaps < _AGREEMENT for values in (own, rival))


@compiled_quickly
def _runs(objective: Objective, vectors: Array) -> tuple[Float[Array, "n 2"], Record]:
    return each(lambda v: objective.by_series(lambda one, _: whole_run(one), v), vectors)


class GridTarget(Target):
    """Its objective's method is a `ScaledGrid`."""

    @property
    def grid(self) -> ScaledGrid:
        return cast(ScaledGrid, self.objective.method)

    def runs(self, points: Points) -> tuple[np.ndarray, Record]:
        """The search for the mode has few points at a time, so a batch's spare rows are NaN."""
        rows = np.pad(points, ((0, -len(points) % BATCH), (0, 0)), constant_values=np.nan)
        found = in_batches(lambda batch: _runs(self.objective, batch), rows, BATCH)
        return take(found, slice(len(points)))

    def log_likelihoods(self, points: Points, rng: np.random.Generator | None = None) -> np.ndarray:
        return summed(self.runs(points)[0])

    def log_posteriors(self, points: Points) -> np.ndarray:
        return self.prior.at(points).sum(axis=1) + self.log_likelihoods(points)

    def centred(self, vector: Vector) -> Self:
        """With its nodes about where the state goes under `vector`."""
        return self.using(self.grid.about(self.runs(vector[None])[1].middle[0]))

    def suits(self, points: Points, log_drawn: np.ndarray) -> bool:
        """Whether the grid serves the posterior, by draws whose log-density was `log_drawn`."""
        log_weights = self.prior.at(points).sum(axis=1) - log_drawn
        parts, record = self.runs(points)
        own = summed(parts)
        if not mostly_sound(log_weights + own, record):
            return False
        return agree(log_weights, own, self.using(self.grid.rival()).log_likelihoods(points))

    def suits_mode(self, proposal: Proposal) -> bool:
        """A rough check, before any work is spent on this grid."""
        return self.suits(proposal.centre[None], np.zeros(1))

    def suits_warm_up(self, learner: Learner) -> bool:
        """The check that counts, at the last draws of the warm-up."""
        return self.suits(learner.points[-_CHECKED:], learner.log_drawn[-_CHECKED:])


class _Values(Deterministic):
    """Has no gradient to compile. `Deterministic.along` then takes differences of values."""

    def __init__(self, target: GridTarget, key: PRNGKeyArray) -> None:
        super().__init__(target.objective, key)
        self.target = target

    def values_and_gradients(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        return self.target.log_posteriors(points), np.full(points.shape, np.nan)

    def evaluate(self, vector: Vector) -> Point:
        values, gradients = self.values_and_gradients(vector[None])
        return Point(cast(Array, values), cast(Array, gradients[0]), None, Accuracy.exact())


def grid_targets(objective: Objective) -> Iterator[tuple[GridTarget, Proposal]]:
    """Ever finer grids, each with a proposal at the mode that it finds."""
    if not suits_scaled_grid(objective):
        return
    start = np.zeros(objective.coordinates.size)
    for n in SIZES:
        target = GridTarget(objective.using(ScaledGrid(n)), smooth=True).centred(start)
        found = find_mode(_Values(target, objective.data.key))
        if found.finite:
            yield target.centred(found.vector), start_from(found, objective)
