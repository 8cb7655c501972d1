"""The default for a scalar state whose transition never changes: a small grid.

A grid that suits one vector may not suit another far off. So this estimator vouches only for a
well-determined maximum inside the parameters' ranges, and leaves every other ending to particles.
"""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from smcjax.core.accuracy import Accuracy
from smcjax.filters.grids import Trial, first_guess, refine_grid, widest
from smcjax.filters.homogeneous import forward_backward, is_homogeneous
from smcjax.filters.methods.grid import SPACING, Grid
from smcjax.inference.fitting.diagnosis import Findings
from smcjax.inference.fitting.estimators.base import Estimator
from smcjax.inference.fitting.estimators.deterministic import Deterministic
from smcjax.inference.fitting.estimators.gridded import MOST_GRIDS
from smcjax.inference.fitting.hessian import Vector
from smcjax.inference.fitting.newton import WIDE
from smcjax.inference.objective import Objective, total
from smcjax.inference.surrogate import Point
from smcjax.numerics.compilation.compiling import compile_ahead, compiled_quickly
from smcjax.numerics.compilation.control import on_host
from smcjax.numerics.compilation.threads import interruptibly, meanwhile

_FIRST_NODES, _MOST_NODES = 64, 256  # with more, twisting is the faster
_BRIEF = 1e7  # steps times nodes squared, which take a few milliseconds
_NEAR = 0.2  # standard errors from where a grid has passed its checks, within which they hold
_STRETCH = 1.07  # of a second grid, which is thus both wider and coarser
_AGREEMENT = 0.01  # nats between the two


@compiled_quickly
def _trial_at(objective: Objective, vector: Vector) -> tuple[Array, Trial]:
    """The gradient, and the outcome over all the series."""

    def value_at(vector: Vector) -> tuple[Array, Trial]:
        parts, measures, used = objective.by_series(lambda one, _: forward_backward(one), vector)
        value, measures = total(parts), jnp.atleast_2d(measures).max(axis=0)
        return value[0], Trial(value, measures, widest(jnp.atleast_2d(used)))

    return jax.grad(value_at, has_aux=True)(vector)


class Homogeneous(Deterministic):
    """Its method is a `Grid`. `fallback` makes the estimator to use where none suits."""

    def __init__(
        self,
        objective: Objective,
        key: PRNGKeyArray,
        fallback: Callable[[], Estimator],
        number: int = 1,
    ) -> None:
        super().__init__(objective, key)
        self.fallback, self.number = fallback, number
        self.grid = cast(Grid, objective.method)
        self._trials: dict[bytes, tuple[Array, Trial]] = {}
        self._passed_at: Vector | None = None

    @property
    def brief(self) -> bool:
        return bool(self._trials) and self.length * self.grid.size**2 < _BRIEF

    def _trial(self, vector: Vector) -> tuple[Array, Trial]:
        """Remembered, as the checks come back to vectors that the search has tried."""
        if (name := vector.tobytes()) not in self._trials:
            self._trials[name] = _trial_at(self.objective, vector)
        return self._trials[name]

    def evaluate(self, vector: Vector) -> Point:
        gradient, trial = self._trial(vector)
        return Point(trial.value, gradient, None, Accuracy.exact())  # `overruled_by` checks it

    def _checked_trial(self, vector: Vector) -> Trial:
        """With the spacing judged by a second grid, which needs no second compilation."""
        bounds = np.asarray(self.grid.bounds, float)
        stretched = Grid(self.grid.n, bounds.mean() + _STRETCH * (bounds - bounds.mean()))

        def both() -> tuple[Trial, Trial]:
            return self._trial(vector)[1], _trial_at(self.objective.using(stretched), vector)[1]

        own, other = on_host(both() if self.brief else interruptibly(both))
        measures = np.array(own.measures)
        gap = abs(own.value.sum() - other.value.sum())
        measures[SPACING] = np.maximum(measures[SPACING], gap / _AGREEMENT)
        return own._replace(measures=np.nan_to_num(measures, nan=np.inf))

    def _suits(self, vector: Vector) -> bool:
        trial = self._checked_trial(vector)
        return bool(np.isfinite(trial.value).all() and (trial.measures <= 1).all())

    def refined(self, vector: Vector, number: int) -> "Homogeneous | None":
        """On a grid that is refined from this one until it passes its checks at `vector`."""
        tried: list[Homogeneous] = []

        def trial(grid: Grid) -> Trial:
            tried.append(Homogeneous(self.objective.using(grid), self.key, self.fallback, number))
            return tried[-1]._checked_trial(vector)

        found = refine_grid(trial, self.grid, _MOST_NODES, movable=True)
        return None if found.log_likelihood is None else tried[-1]

    def replacement(self, vector: Vector) -> Estimator | None:
        if self._suits(vector):
            self._passed_at = vector
            return None
        finer = self.refined(vector, self.number + 1) if self.number < MOST_GRIDS else None
        return finer or self.fallback()

    def overruled_by(self, found: Findings) -> Estimator | None:
        inside = found.at_maximum and not found.on_boundary.any()
        if not (inside and (found.standard_errors[self.bounded] < WIDE).all()):
            return self.fallback()
        moved = np.inf if self._passed_at is None else abs(found.vector - self._passed_at)
        near = (moved <= _NEAR * found.standard_errors).all()
        return None if near or self._suits(found.vector) else self.fallback()


def on_default_grid(
    objective: Objective, key: PRNGKeyArray, fallback: Callable[[], Estimator]
) -> Homogeneous | None:
    """If the objective's default method is random, and a grid suits the start."""
    coordinates = objective.coordinates
    if coordinates.has_network or not objective.method.random:
        return None
    problem = objective.using(Grid(_FIRST_NODES)).problem_of(coordinates.template)
    if not is_homogeneous(problem):
        return None
    start = np.zeros(coordinates.size)
    with meanwhile(
        lambda: compile_ahead(_trial_at, objective.using(Grid(_FIRST_NODES, (0, 1))), start)
    ):
        bounds = np.asarray(first_guess(problem)[0], float)
    if not -np.inf < bounds[0] < bounds[1] < np.inf:
        return None
    return Homogeneous(objective.using(Grid(_FIRST_NODES, bounds)), key, fallback).refined(start, 1)
