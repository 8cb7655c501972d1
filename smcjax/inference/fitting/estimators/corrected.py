"""The ELBO or Laplace's approximation, corrected to the log-likelihood by twisted particle filters.

The gap between the two changes slowly with the parameters. So its gradient and Hessian can be
regressed on runs about two standard errors out, where they stand well clear of the runs' noise.
"""

from collections.abc import Callable
from typing import Any, ClassVar, Self, cast

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from smcjax.core.accuracy import Accuracy
from smcjax.filters.methods.twisted import Approximation
from smcjax.filters.twisting.diagnostics import SUITED, needs_pilot_run
from smcjax.filters.twisting.tails import Tails
from smcjax.filters.twisting.twist import Learnt
from smcjax.inference.fitting.estimators.base import Estimate, Estimator, Limits
from smcjax.inference.fitting.estimators.deterministic import Deterministic, value_of
from smcjax.inference.fitting.hessian import (
    Basis,
    Points,
    Quadratic,
    Vector,
    either_side,
    orthogonal_frames,
    probe_lengths,
    regress,
)
from smcjax.inference.objective import Objective
from smcjax.inference.surrogate import (
    cold_marginals,
    diagnostic_at,
    pilot_run_at,
    tails_at,
    twisted_at,
)
from smcjax.numerics.compilation.compiling import compile_ahead
from smcjax.numerics.compilation.control import over, to_device
from smcjax.numerics.compilation.threads import interruptibly

REPLICATES = 4  # runs at one point, whose spread measures the noise
_PROBE = 2.0  # standard errors from the centre to a run
_LONGEST_PROBE = 0.75  # in a bounded coordinate; beyond it the gap is far from quadratic
STEEPEST = 8.0  # nats; a probe whose ELBO falls further has left a curved ridge, and comes closer
_MOST_HALVINGS = 4
_PRIOR_SD = (0.5, 0.2)  # the usual sizes of the gap's gradient and curvature
_MOST_FRAMES = 8
_LOSS = 0.005  # nats that noise in the gap's gradient may cost the maximum
_INFORMATION_ERROR = 0.07  # a little below what the Newton loop accepts
_TOLERANCE = 0.25  # a last Newton step, as a share of the probes' distance
_CURVED = 0.25  # a gap this curved could flatten a direction between the axes
_REPORTED_ERROR = 0.045  # nats, at which to stop averaging runs for the reported value
_MOST_RUNS = 32


def gap_lengths(basis: Basis, bounded: np.ndarray) -> Vector:
    return probe_lengths(basis, bounded, _PROBE, _LONGEST_PROBE)


def corrected_model(
    elbo: Quadratic, z: Points, gaps: Any, used: Any, noise: Any, number: Any
) -> Quadratic:
    """Add to the ELBO's model a regression of the gap's changes at `z`, whose first row is zero.

    The first round expects a gap of the usual small size. A second is taken only if it was not, so
    later ones expect nothing, and must measure the curvature precisely.
    """
    gradient, information, _ = regress(z, gaps, used, noise * (number == 0), _PRIOR_SD)
    error = noise * regress(z, gaps, used, 1.0)[2] * (number > 0)
    nearest = ((z[1:] ** 2).sum(axis=1) ** 0.5).min()
    tolerance = nearest * _TOLERANCE
    return Quadratic(
        elbo.gradient + gradient, elbo.information + information, error, tolerance, nearest
    )


class Corrected(Estimator):
    """The objective's method is `Twisted`.

    Attributes:
        fallback: makes the estimator to use if twisting does not suit, given the diagnostic.
    """

    limits: ClassVar[Limits] = Limits(
        least_rounds=1, rounds=12, idle_rounds=4, growth=2.0, widest=3.0
    )

    def __init__(
        self,
        objective: Objective,
        key: PRNGKeyArray,
        approximation: Approximation,
        fallback: Callable[[int], Estimator],
    ) -> None:
        super().__init__(objective, key)
        self.fallback = fallback
        self.elbo = Deterministic(objective.using(approximation), key)
        self._tails: Tails | None = None

    @property
    def approximation(self) -> Deterministic:
        return self.elbo

    def stream(self, number: int) -> Self:
        other = super().stream(number)
        other.elbo = self.elbo.stream(number)
        return other

    def precompile(self) -> None:
        elbo, vector = self.elbo.objective, np.zeros(len(self.bounded))
        learnt = Learnt.nothing(jax.device_get(cold_marginals(elbo, vector)))
        if needs_pilot_run(elbo.coordinates.template):
            compile_ahead(pilot_run_at, elbo, vector)
        compile_ahead(tails_at, elbo, vector, learnt)
        tails = Tails(*to_device((learnt.policy.slope, learnt.policy.slope[..., 0])))
        compile_ahead(twisted_at, self.objective, vector, learnt, tails, self.key, np.int32(0))

    def replacement(self, vector: Vector) -> Estimator | None:
        elbo, point = self.elbo.objective, self.elbo.point(vector)
        self._tails = interruptibly(tails_at, elbo, vector, point.twist)
        diagnostic = int(interruptibly(diagnostic_at, elbo, vector, point, self._tails))
        return None if diagnostic == SUITED else self.fallback(diagnostic)

    def _runs_at(self, points: Points, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ELBO at each point, and the gap there with each key."""

        def run(vector: Vector) -> tuple[float, np.ndarray]:
            point = self.elbo.evaluate(vector)
            learnt, tails = point.twist, cast(Tails, self._tails)
            runs = [
                twisted_at(self.objective, vector, learnt, tails, self.key, k)[0] for k in numbers
            ]
            return value_of(point), np.array(runs, float).sum(axis=1)

        elbos, runs = over(run, points)
        return elbos, runs - elbos[:, None]

    def _checked_runs(self, vector: Vector, numbers: np.ndarray) -> tuple[np.ndarray, Accuracy]:
        learnt, tails = self.elbo.point(vector).twist, cast(Tails, self._tails)
        return over(
            lambda k: twisted_at(self.objective, vector, learnt, tails, self.key, k), numbers
        )

    def _runs_about(self, vector: Vector, numbers: np.ndarray) -> np.ndarray:
        """The log-likelihood at one point with each key."""
        return self._checked_runs(vector, numbers)[0].sum(axis=1)

    def compare(self, centre: Vector, points: Points) -> tuple[np.ndarray, np.ndarray]:
        numbers = self.run_numbers(REPLICATES)
        base = self._runs_about(centre, numbers)
        elbos, gaps = self._runs_at(points, numbers)
        gains = elbos[:, None] + gaps - base
        return gains.mean(axis=1), gains.std(axis=1, ddof=1) / REPLICATES**0.5

    def _frame(
        self, centre: Vector, basis: Basis, number: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The probes' lengths along each column, and the gaps on `either_side`, with one key."""
        lengths = gap_lengths(basis, self.bounded)
        lowest = value_of(self.elbo.point(centre)) - STEEPEST
        gaps, steep = np.zeros((2, len(lengths))), np.ones(len(lengths), bool)
        for halvings in range(_MOST_HALVINGS + 1):
            lengths[steep] /= 2 if halvings else 1
            probes = either_side(centre, basis[:, steep], lengths[steep])
            elbos, found = self._runs_at(probes, number)
            gaps[:, steep] = found.reshape(2, -1)
            steep[steep] = ~(elbos.reshape(2, -1).min(axis=0) > lowest)
            if not steep.any():
                break
        return lengths, gaps.ravel()

    def expand(self, centre: Vector, basis: Basis, number: int) -> Quadratic:
        size = basis.shape[1]
        # The first round starts where the ELBO's own Newton loop has just ended.
        elbo = self.elbo.expand(centre, basis, 0) if number else self.elbo.last_model(centre, basis)
        frames = orthogonal_frames(np.random.default_rng(number), _MOST_FRAMES, size)
        frames[0] = np.eye(size)
        z, changes, variances, precision = [np.zeros((1, size))], [np.zeros(1)], [], 0.0
        for count, frame in enumerate(frames, 1):
            # A frame's probes share their random numbers with the first run at the centre.
            numbers = self.run_numbers(REPLICATES)
            central = self._runs_about(centre, numbers) - value_of(self.elbo.point(centre))
            lengths, gaps = self._frame(centre, basis @ frame, numbers[:1])
            z.append(either_side(np.zeros(size), frame, lengths))
            changes.append(gaps - central[0])
            variances.append(central.var(ddof=1))

            values, noise = np.concatenate(changes), np.mean(variances) ** 0.5
            model = corrected_model(elbo, np.vstack(z), values, np.isfinite(values), noise, number)
            # A gradient that is out by e standard errors loses e^2 / 2 nats.
            precision += 1 / np.sum(1 / (4 * lengths**2))
            curved = np.abs(model.information - elbo.information).max() > _CURVED
            noisy = noise**2 / precision > _LOSS or model.information_error > _INFORMATION_ERROR
            if not (noisy or (curved and count < size)):
                break
        return model

    def estimate(self, vector: Vector) -> Estimate:
        runs = self._checked_runs(vector, self.run_numbers(REPLICATES))
        while Estimate.from_runs(*runs).error > _REPORTED_ERROR and len(runs[0]) < _MOST_RUNS:
            more = self._checked_runs(vector, self.run_numbers(REPLICATES))
            runs = jax.tree.map(lambda *parts: np.concatenate(parts), runs, more)
        return Estimate.from_runs(*runs)
