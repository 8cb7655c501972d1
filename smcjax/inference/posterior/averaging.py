"""Forecasts and smoothed states that carry the uncertainty of the parameters."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from smcjax.core.accuracy import (
    Accuracy,
    Cause,
    judged,
    warn_unless_reliable,
)
from smcjax.core.alignment import check_future_rows
from smcjax.core.frames import Tabular
from smcjax.core.series import Schedule, Times, check_schedule
from smcjax.core.simulation import Simulation
from smcjax.distributions.base import check_drawn
from smcjax.filters import engine
from smcjax.filters.defaults import default_method
from smcjax.filters.engine import Problem
from smcjax.filters.methods.grid import Grid
from smcjax.filters.scaled_grid import ScaledGrid
from smcjax.inference.fitting.estimators.base import UNRELIABLE_SHARE
from smcjax.inference.forecasting import Forecast, draw_future
from smcjax.inference.objective import Objective, run_at
from smcjax.inference.posterior.prior import Prior, judge_priors
from smcjax.inference.posterior.traced import rows_for_mapping
from smcjax.inference.smoothing.smooth import SmoothResult, check_smoothable, solve_smoothing
from smcjax.numerics.arrays import check_count, replace
from smcjax.numerics.compilation.compiling import compiled, standard_promotion
from smcjax.numerics.compilation.control import over, to_device
from smcjax.numerics.draws import random

_MEMBERS = 200  # their mean is out by a fourteenth of what the parameters add to the spread
_CHECKED = 6  # draws at which a particle filter's accuracy is checked
_SMOOTHING_PARTICLES = 256  # twisted; each member gives only a few paths


class Held(eqx.Module):
    """A pytree whose leaves that are no arrays are static, so that it can leave a plain `jit`."""

    arrays: PyTree
    rest: tuple = eqx.field(static=True)

    def __init__(self, tree: PyTree) -> None:
        self.arrays, rest = eqx.partition(tree, eqx.is_array)
        leaves, structure = jax.tree.flatten(rest)
        self.rest = structure, tuple(leaves)

    def __call__(self) -> Any:
        return eqx.combine(self.arrays, jax.tree.unflatten(*self.rest))


@compiled
def _forecast(
    objective: Objective, schedule: Schedule, count: int, vector: Array, key: PRNGKeyArray
) -> tuple[Simulation, Accuracy]:
    def run(problem: Problem, _: None) -> tuple[Simulation, Accuracy]:
        run = engine.run(problem, engine.keep_nothing)
        future = draw_future(problem.model, run.state, schedule, random.streams(key)[1], count)
        return future, run.accuracy

    return objective.by_series(run, vector, random.streams(key)[0])


@compiled
def _smooth(objective: Objective, count: int, vector: Array, key: PRNGKeyArray) -> SmoothResult:
    return objective.by_series(
        lambda problem, _: solve_smoothing(problem, None, None, count)[0], vector, key
    )


def _pooled(tree: PyTree, count: int) -> PyTree:
    """The members' draws, taken from each in turn, so that any first few are a fair sample."""
    return jax.tree.map(lambda a: a.swapaxes(0, 1).reshape(-1, *a.shape[2:])[:count], tree)


class Averaged(Tabular):
    """Draws of the parameters, with the data that they came from."""

    columns: ClassVar[tuple[str, ...]] = ()
    _objective: Held = eqx.field(kw_only=True, repr=False)
    _vectors: Float[Array, "n p"] = eqx.field(kw_only=True, repr=False)

    def _members(self, function: Callable[..., PyTree], total: int, key: PRNGKeyArray) -> PyTree:
        """`function(count, vector, key)` for evenly spaced draws, whose counts reach `total`."""
        members = min(total, _MEMBERS, len(self._vectors))
        count = math.ceil(total / members)
        numbers = np.arange(members)
        keys = random.split(key, members)
        places = numbers * len(self._vectors) // members
        vectors = rows_for_mapping(self._vectors, places, (self, key))

        def run(row: tuple[Array, Array]) -> PyTree:
            vector, number = row
            return function(count, vector, keys[number])

        return over(run, (vectors, numbers))

    def _verdict(self, runs: Accuracy) -> Accuracy:
        """On what is made from these draws by a run for each member."""
        return self.accuracy.otherwise(runs.among(UNRELIABLE_SHARE))

    def _checked(self, prior: Prior, key: PRNGKeyArray, accuracy: Accuracy, remedy: str) -> Self:
        """With its verdict: on runs at a few of its draws, on its prior, or else `accuracy`.

        The checks of a twisted estimate or of a `ScaledGrid` have been applied while sampling.
        """
        objective = self._objective()
        if fault := judge_priors(prior, self._vectors):
            accuracy, remedy = Accuracy.unless(True, Cause.PRIOR), fault
        method = objective.method
        if (method.causal and method.random) or type(method) is Grid:
            runs = self._members(
                lambda _, vector, key: run_at(objective, vector, key, np.int32(0))[1], _CHECKED, key
            ).among(UNRELIABLE_SHARE)
            accuracy = runs.otherwise(accuracy)
            remedy = objective.advice(self._vectors[0], runs) or remedy
        return judged(self, accuracy, objective.method, remedy)

    @standard_promotion
    def forecast(
        self,
        horizon: int,
        *,
        key: PRNGKeyArray,
        draws: int = 1000,
        times: Times = None,
        inputs: PyTree = None,
    ) -> Forecast:
        """As `smcjax.forecast`, from the data's end, under up to 200 draws of the parameters."""
        draws = check_count("draws", draws)
        objective = self._objective()
        data = objective.data
        if not objective.method.causal or isinstance(objective.method, ScaledGrid):
            objective = objective.using(default_method(objective.coordinates.template))
        end = data.schedule.end(data.schedule.steps(None), data.y[-1], None)
        check_future_rows(self.labels, times, inputs)
        schedule = check_schedule(check_count("horizon", horizon), times, inputs, end)
        futures, runs = self._members(
            lambda *member: _forecast(objective, schedule, *member), draws, random.as_key(key)
        )
        future = check_drawn(to_device(_pooled(futures, draws)))
        source = judged(self, self._verdict(runs), objective.method)
        result = Forecast.of(future, source.accuracy, source, times)
        warn_unless_reliable("forecast", result)
        return result

    @standard_promotion
    def smooth(self, *, key: PRNGKeyArray, paths: int = 1000) -> SmoothResult:
        """As `smcjax.smooth`, under up to 200 draws of the parameters.

        `log_likelihood` is the mean of theirs, and `distinct_ancestors` the sum.
        """
        paths = check_count("paths", paths)
        objective = self._objective()
        model = objective.coordinates.template
        data = objective.data
        best = default_method(
            model,
            _SMOOTHING_PARTICLES,
            job="likelihood",
            data=replace(data, model=model, method=objective.method),
        )
        if not (best.random and best.causal) or isinstance(objective.method, ScaledGrid):
            objective = objective.using(best)
        check_smoothable(objective.method, len(data.y))
        found = self._members(
            lambda *member: _smooth(objective, *member), paths, random.as_key(key)
        )
        mean, extras = jax.tree.map(lambda a: a.mean(axis=0), (found.mean, found.extras))
        variance = jax.tree.map(
            lambda m, v: v.mean(axis=0) + m.var(axis=0), found.mean, found.variance
        )
        result = SmoothResult(
            mean,
            variance,
            _pooled(found.paths, paths),
            found.distinct_ancestors.sum(axis=0),
            found.log_likelihood.mean(),
            found.ok.all(),
            found.failed_at.max(),
            extras,
            labels=self.labels,
        )
        result = judged(to_device(result), self._verdict(found.accuracy), objective.method)
        warn_unless_reliable("smooth", result)
        return result
