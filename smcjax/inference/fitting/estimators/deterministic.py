"""A log-likelihood with no Monte Carlo error: an exact filter's, or the ELBO."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from smcjax.inference.fitting.diagnosis import Findings
from smcjax.inference.fitting.estimators.base import Estimate, Estimator, Limits
from smcjax.inference.fitting.hessian import (
    Basis,
    Points,
    Quadratic,
    Vector,
    central_differences,
    either_side,
    in_basis,
    information_from_gradients,
    probe_lengths,
)
from smcjax.inference.fitting.probes import find_spikes
from smcjax.inference.objective import Objective
from smcjax.inference.surrogate import Point, cold_marginals, point_at
from smcjax.numerics.compilation.control import over
from smcjax.numerics.compilation.threads import interruptibly

TOLERANCE = 0.06  # a Newton step, in standard errors, that would gain 0.002 nats
_PROBE = 0.2  # standard errors between a Hessian's gradients and its centre
_LONGEST_PROBE = 0.25  # in a bounded coordinate; over this a log-likelihood is near quadratic
_DIFFERENCE = 0.1  # standard errors, for a gradient by differences; well clear of rounding


def hessian_lengths(basis: Basis, bounded: np.ndarray, number: int) -> Vector:
    """They alternate between rounds, so a curved ridge, which is quartic, never settles."""
    return probe_lengths(basis, bounded, _PROBE, _LONGEST_PROBE) / (1 + number % 2)


def difference_lengths(basis: Basis, bounded: np.ndarray) -> Vector:
    return probe_lengths(basis, bounded, _DIFFERENCE, _DIFFERENCE)


def value_of(point: Point) -> float:
    """With its rounding error added, in double precision."""
    return float(np.sum(np.asarray(point.value), dtype=float))


class Deterministic(Estimator):
    """Gradients come from automatic differentiation, and the Hessian from their differences."""

    random: ClassVar[bool] = False
    limits: ClassVar[Limits] = Limits(
        least_rounds=2, rounds=60, idle_rounds=8, growth=10.0, widest=30.0
    )

    def __init__(self, objective: Objective, key: PRNGKeyArray) -> None:
        super().__init__(objective, key)
        self._latest: tuple[Vector, Point] | None = None
        self._best: Point | None = None  # the ELBO learns its policy from this one's marginals

    @property
    def brief(self) -> bool:
        """Whether `evaluate` is compiled, and so quick that a thread would only slow it."""
        return False

    def evaluate(self, vector: Vector) -> Point:
        """The compiled call alone, which any thread may make."""
        if self._best is None:
            return point_at(self.objective, vector, cold_marginals(self.objective, vector))
        return point_at(self.objective, vector, self._best.marginals)

    def point(self, vector: Vector) -> Point:
        """`evaluate`, remembered."""
        if self._latest is None or not np.array_equal(vector, self._latest[0]):
            point = self.evaluate(vector) if self.brief else interruptibly(self.evaluate, vector)
            if value_of(point) > (-np.inf if self._best is None else value_of(self._best)):
                self._best = point
            self._latest = vector.copy(), point
        return self._latest[1]

    def values_and_gradients(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = over(lambda vector: self.evaluate(vector)[:2], points, self.brief)
        return values.sum(axis=1), gradients

    def along(self, basis: Basis, vector: Vector, value: float, gradient: Vector) -> Vector:
        """The gradient along a basis, by differences of values if autodiff's is not finite.

        A model can have a NaN derivative at a finite value, as sqrt(rate * dt) has where dt is 0.
        """
        moving = basis.any(axis=1)
        gradient = np.asarray(gradient, float)[moving] @ basis[moving]
        if np.isfinite(gradient).all() or not np.isfinite(value):
            return gradient
        lengths = difference_lengths(basis, self.bounded)
        values, _ = self.values_and_gradients(either_side(vector, basis, lengths))
        return central_differences(values, lengths)

    def value_and_gradient(self, vector: Vector, scale: Vector) -> tuple[float, Vector]:
        point = self.point(vector)
        value, gradient = value_of(point), np.asarray(point.gradient) * scale
        if not np.isfinite(gradient).all():
            gradient = self.along(np.diag(scale), vector, value, point.gradient)
        return value, gradient

    def compare(self, centre: Vector, points: Points) -> tuple[np.ndarray, np.ndarray]:
        base = value_of(self.point(centre))
        values, _ = self.values_and_gradients(points)
        # Far from the maximum the terms are huge, and their rounding matters.
        rounding = jnp.finfo(jnp.result_type(float)).eps * abs(base) / self.length**0.5
        return values - base, np.full(len(points), rounding)

    def expand(self, centre: Vector, basis: Basis, number: int) -> Quadratic:
        point = self.point(centre)
        lengths = hessian_lengths(basis, self.bounded, number)
        probes = either_side(centre, basis, lengths)
        values, gradients = self.values_and_gradients(probes)
        along = [self.along(basis, *row) for row in zip(probes, values, gradients, strict=True)]
        information = information_from_gradients(np.array(along), lengths)
        if not np.isfinite(values).all():
            information *= np.nan
        gradient = self.along(basis, centre, value_of(point), point.gradient)
        if point.learnt is not None:  # with the policy held, autodiff's is not quite the ELBO's own
            gradient = central_differences(values, lengths)
        model = Quadratic(gradient, information, 0.0, TOLERANCE, np.inf)
        self._expansion = centre, basis, model
        return model

    def last_model(self, centre: Vector, basis: Basis) -> Quadratic:
        """The last quadratic model, about a nearby centre and along another basis."""
        old_centre, old_basis, model = self._expansion
        change = in_basis(old_basis, basis.T)
        shift = in_basis(old_basis, (centre - old_centre)[None])[0]
        return model._replace(
            gradient=change @ (model.gradient - model.information @ shift),
            information=change @ model.information @ change.T,
        )

    def confirmed(self, found: Findings) -> Findings:
        if not self.objective.method.causal:  # a posterior with one mode is no mixture's
            return found
        return found._replace(
            spikes=find_spikes(self.compare, found.vector, found.root, self.bounded)
        )

    def estimate(self, vector: Vector) -> Estimate:
        point = self.point(vector)
        return Estimate(value_of(point), 0.0, jax.device_get(point.accuracy))
