"""The log-likelihood of one or several series, as a function of a parameter vector."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from smcjax.core.coordinates import Coordinates
from smcjax.core.model import StateSpaceModel
from smcjax.core.series import Times, check_observations
from smcjax.filters.defaults import Job
from smcjax.filters.engine import Problem
from smcjax.filters.method import Method
from smcjax.filters.methods.twisted import Twisted
from smcjax.filters.run import pose
from smcjax.filters.twisting.doubts import find_doubt
from smcjax.filters.twisting.estimate import checked, twist_of
from smcjax.filters.twisting.learning import FINE, Learnt, cold_start, learn, lower_bound
from smcjax.filters.twisting.sampling import sample
from smcjax.filters.twisting.tails import choose_tails
from smcjax.inference.likelihood import evidence
from smcjax.numerics import random
from smcjax.numerics.arrays import Numbers, each, exact_sum, replace
from smcjax.numerics.control import namespace
from smcjax.numerics.gaussian import Moments


class Point(NamedTuple):
    """A smooth objective at one vector, and the policies that it learnt there, if any."""

    evidence: Float[Array, "2"]
    gradient: Float[Array, " p"]
    learnt: Learnt | None


def _total(parts: Float[Array, "... 2"]) -> Float[Array, "2"]:
    if parts.ndim == 1:
        return parts
    return jnp.where(jnp.isfinite(parts).all(), exact_sum(parts.ravel()), parts.sum(axis=0))


class Objective(eqx.Module):
    """Checked problems that share a model. If `pooled`, their data are stacked.

    Log-likelihoods come as a value and its rounding error, and are minus infinity if a run fails.
    """

    coordinates: Coordinates
    method: Method
    data: Problem  # without its model and method
    pooled: bool = eqx.field(static=True)

    @classmethod
    def of(cls, coordinates: Coordinates, problem: Problem, pooled: bool = False) -> Self:
        return cls(coordinates, problem.method, replace(problem, model=None, method=None), pooled)

    def using(self, method: Method) -> Self:
        return replace(self, method=method)

    @property
    def steps(self) -> int:
        """The number of steps over all series."""
        return int(np.prod(self.data.y.shape[: 1 + self.pooled]))

    def by_series(
        self,
        function: Callable[[Problem, PyTree], PyTree],
        vector: Array,
        key: PRNGKeyArray | None = None,
        own: PyTree = None,
    ) -> PyTree:
        """`function` of each series' problem at `vector`, and of its part of `own`."""
        model, data = self.coordinates.model(vector), self.data
        if key is not None:
            data = replace(data, key=random.split(key, len(data.y)) if self.pooled else key)

        def one(pair: tuple[Problem, PyTree]) -> PyTree:
            return function(replace(pair[0], model=model, method=self.method), pair[1])

        return each(one, (data, own)) if self.pooled else one((data, own))

    def __call__(self, vector: Array, key: PRNGKeyArray) -> Float[Array, "2"]:
        return _total(self.by_series(lambda problem, _: evidence(problem)[0], vector, key))

    @eqx.filter_jit
    def sample(self, vector: Array, key: PRNGKeyArray, number: Array) -> Float[Array, "2"]:
        """The compiled objective, with the key of this number."""
        return self(vector, random.fold_in(key, number[None])[0])

    @eqx.filter_jit
    def cold(self, vector: Array) -> Moments | None:
        """What `point` starts from when there are no marginals from nearby."""
        if self.method.causal:
            return None
        return self.by_series(lambda problem, _: cold_start(twist_of(problem)), vector)

    @eqx.filter_jit
    def point(self, vector: Array, marginals: Moments | None) -> Point:
        """The exact log-likelihood, or else the variational one, with its gradient.

        The bound is stationary in the policy, so the gradient can hold that fixed.
        """

        def bound(problem: Problem, marginals: Moments) -> tuple[Array, Learnt | None]:
            if self.method.causal:
                return evidence(problem)[0], None
            learnt = learn(twist := twist_of(problem), marginals, FINE)
            value = lower_bound(twist, learnt.policy, learnt.course.marginals)
            return checked(problem, twist, value + jnp.where(learnt.settled, 0.0, jnp.nan)), learnt

        def value(vector: Array) -> tuple[Array, tuple]:
            parts, learnt = self.by_series(bound, vector, None, marginals)
            return (total := _total(parts))[0], (total, learnt)

        gradient, (total, learnt) = jax.grad(value, has_aux=True)(vector)
        return Point(total, gradient, learnt)

    @eqx.filter_jit
    def twisted(self, vector: Array, learnt: Learnt, key: PRNGKeyArray, number: Array) -> Array:
        """A twisted run under the policies that `point` learnt at `vector`."""

        def run(problem: Problem, learnt: Learnt) -> Array:
            twist, method = twist_of(problem), cast(Twisted, self.method)
            heaviness = choose_tails(twist, learnt).heaviness
            terms, _ = sample(twist, learnt.policy, heaviness, method, problem.key)
            return checked(problem, twist, exact_sum(terms))

        return _total(self.by_series(run, vector, random.fold_in(key, number[None])[0], learnt))

    @eqx.filter_jit
    def doubt(self, vector: Array, learnt: Learnt) -> Array:
        """Any doubt about those policies."""

        def check(problem: Problem, learnt: Learnt) -> Array:
            return find_doubt(twist := twist_of(problem), learnt, choose_tails(twist, learnt))

        return self.by_series(check, vector, None, learnt).max()


def marginals_of(point: Point) -> Moments | None:
    """Where to start learning at a vector near this point's."""
    return None if point.learnt is None else point.learnt.course.marginals


def log_mean(values: Array) -> Array:
    """Unbiased likelihoods are averaged as they are, not as logarithms."""
    xp = namespace(values)
    peak = xp.nan_to_num(values.max(), neginf=0.0)
    return peak + xp.log(xp.exp(values - peak).mean())


def gain(evidence: Array, base: Array) -> Array:
    """A difference of log-likelihoods that keeps the digits of their rounding errors."""
    return (evidence[..., 0] - base[..., 0]) + (evidence[..., 1] - base[..., 1])


def _lengthened(values: Any, length: int) -> Any:
    """Repeat the last row, up to `length` rows."""
    values = values if hasattr(values, "take") else np.asarray(values)
    return values.take(np.minimum(np.arange(length), len(values) - 1), axis=0)


def pose_pool(
    model: StateSpaceModel,
    ys: Sequence[Numbers],
    method: Method | None,
    key: PRNGKeyArray | None,
    times: Sequence[Times] | None,
    inputs: PyTree,
    *,
    job: Job,
) -> Problem:
    """Stack several series, the shorter ones padded with missing observations."""
    ys = [check_observations(y) for y in ys]
    for name, value in {"times": times, "inputs": inputs}.items():
        if value is not None and len(value) != len(ys):
            raise ValueError(f"{name} must have one entry for each of the {len(ys)} series")
    if not ys or len({y.shape[1:] for y in ys}) != 1:
        raise ValueError("y must be a list of series whose observations have one shape")
    length, problems = max(map(len, ys)), []
    for k, y in enumerate(ys):
        when, given = (None if value is None else value[k] for value in (times, inputs))
        given = pose(
            model, y, method, key, when, given, job=job
        ).schedule.inputs  # check before padding
        when = None if when is None else _lengthened(when, length)
        given = jax.tree.map(lambda leaf: _lengthened(leaf, length), given)
        padding = np.where(np.arange(length) < len(y), 0, np.nan).reshape(-1, *[1] * (y.ndim - 1))
        problem = pose(model, _lengthened(y, length) + padding, method, key, when, given, job=job)
        problems.append(replace(problem, model=None, method=None))
    return replace(
        jax.tree.map(lambda *leaves: jnp.stack(leaves), *problems), method=problem.method
    )
