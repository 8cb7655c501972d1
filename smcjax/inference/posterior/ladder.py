"""Choosing the filter of a population as it goes: a small grid, a finer one, or particles.

Under a vague prior no small grid may suit the first steps, and yet suit all the later ones.
"""

import dataclasses
from collections.abc import Iterable

import jax
import numpy as np

from smcjax.filters.method import Method
from smcjax.filters.methods.grid import LEAK, LIMITS
from smcjax.filters.scaled_grid import ScaledGrid
from smcjax.inference.posterior.gridded import SIZES, agree, mostly_sound
from smcjax.inference.posterior.importance import normalised
from smcjax.inference.posterior.population import Population, RejuvenationKernel, systematic
from smcjax.numerics.arrays import take
from smcjax.numerics.compilation.control import on_host

_CHECKED = 128  # vectors at which a grid is checked; they show a fault in 2% of the weight
_PATIENCE = 2  # times as many steps as at a failure, before a cheaper filter is tried again
_FEW_STEPS = 40  # which cost particles less than another grid would take to compile
_FINEST = 256  # nodes; as slow as 400 particles, which could not follow a crash


def _some(
    kernel: RejuvenationKernel, now: Population, log_weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The vectors, with NaN for all but a few that are drawn by weight; and their new weights."""
    drawn = systematic(normalised(log_weights), kernel.rng, _CHECKED)
    weights = np.bincount(drawn, minlength=len(log_weights)) / _CHECKED
    return np.where(weights[:, None] > 0, now.vectors, np.nan), weights


def _refiltered(kernel: RejuvenationKernel, vectors: np.ndarray, end: int) -> Population:
    return kernel.fresh(vectors, end, kernel.blank(len(vectors)))[0]


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Ladder:
    """The filters that a kernel may use, from the cheapest.

    Attributes:
        particles: the last resort.
        centre: of new grids, where the latest one found the state.
        failed_at: the step at which a grid last failed.
    """

    particles: Method
    centre: float = np.nan
    failed_at: int = 0

    def _grids(self, sizes: Iterable[int]) -> list[ScaledGrid]:
        return [ScaledGrid(n).about(self.centre) for n in sizes]

    def vouches_for(
        self, kernel: RejuvenationKernel, now: Population, log_weights: np.ndarray, end: int
    ) -> bool:
        """Whether the kernel's grid, if any, has served the vectors that have weight so far."""
        if kernel.grid is None:
            return True
        if not mostly_sound(log_weights, on_host(now.filters.record)):
            return False
        return self._passes(kernel, now, *_some(kernel, now, log_weights), end)

    def _passes(
        self,
        kernel: RejuvenationKernel,
        now: Population,
        vectors: np.ndarray,
        weights: np.ndarray,
        end: int,
    ) -> bool:
        """The kernel's grid against its rival, at the `vectors` that `_some` has left."""
        assert kernel.grid is not None
        counted = weights > 0
        weights, own = weights[counted], now.log_likelihood[counted]
        record = take(on_host(now.filters.record), counted)
        if not np.isfinite(own).all():
            return False
        self.centre = weights @ record.middle
        grid = kernel.grid.about(self.centre)
        kernel.objective = kernel.objective.using(grid)
        rival = _refiltered(kernel.using(grid.rival()), vectors, end).log_likelihood[counted]
        contained = weights @ record.leak < LIMITS[LEAK]
        return contained and agree(np.log(weights) - own, own, rival)

    def climb(self, kernel: RejuvenationKernel, end: int) -> None:
        """Give the kernel the next stronger filter than its grid, which failed by step `end`."""
        assert kernel.grid is not None
        self.failed_at = end
        sizes = (*SIZES, _FINEST) if end >= _FEW_STEPS else ()
        finer = [grid for grid in self._grids(sizes) if grid.size > kernel.grid.size]
        kernel.objective = kernel.objective.using([*finer, self.particles][0])

    def _due(self, end: int) -> bool:
        """Whether a grid is worth another try."""
        return end >= max(_PATIENCE * self.failed_at, _FEW_STEPS)

    def rescue(self, kernel: RejuvenationKernel, end: int) -> None:
        """Before a collapsed population is grown anew: particles give way to the finest grid."""
        if kernel.grid is None and self._due(end):
            self.particles = kernel.objective.method
            kernel.objective = kernel.objective.using(ScaledGrid(_FINEST).about(self.centre))

    def descend(self, kernel: RejuvenationKernel, now: Population, end: int) -> Population:
        """Give the kernel a cheaper filter if one now suits, and an unweighted population too."""
        if not self._due(end):
            return now
        cheaper = [
            g for g in self._grids(SIZES) if kernel.grid is None or g.size < kernel.grid.size
        ]
        for grid in cheaper:
            vectors, weights = _some(kernel, now, np.zeros(len(now.vectors)))
            trial = kernel.using(grid)
            some = _refiltered(trial, vectors, end)
            sound = mostly_sound(np.log(weights), on_host(some.filters.record))
            if sound and self._passes(trial, some, vectors, weights, end):
                if kernel.grid is None:
                    self.particles = kernel.objective.method  # whose number may have grown
                kernel.objective = trial.objective
                return _refiltered(kernel, now.vectors, end)
        return now
