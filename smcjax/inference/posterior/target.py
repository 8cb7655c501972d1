"""The posterior density, estimated without bias, and made as cheap as the model allows.

A twisted estimate learns its policy from the marginals at the posterior's mode. That start never
changes, so the policy is a function of the parameters alone, and a chain on it stays exact.
"""

import dataclasses
import math
from typing import NamedTuple, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from smcjax.core.model import StateSpaceModel, Step
from smcjax.filters.beliefs import Particles
from smcjax.filters.engine import Problem
from smcjax.filters.method import Method
from smcjax.filters.methods.twisted import Approximation, Twisted
from smcjax.filters.particle import ParticleMethod
from smcjax.filters.twisting.diagnostics import SUITED, UNSETTLED
from smcjax.filters.twisting.estimate import total_of, twist_of
from smcjax.filters.twisting.sampling import sample
from smcjax.filters.twisting.twist import Learnt
from smcjax.inference.fitting.diagnosis import Findings
from smcjax.inference.fitting.estimators.deterministic import Deterministic
from smcjax.inference.fitting.estimators.particle import NO_GRADIENT
from smcjax.inference.fitting.optimisers.choice import optimise
from smcjax.inference.fitting.pipeline import refine
from smcjax.inference.fitting.scaling import typical_scale
from smcjax.inference.fitting.settings import Settings
from smcjax.inference.objective import Objective
from smcjax.inference.posterior.prior import Prior
from smcjax.inference.posterior.proposal import Points, Proposal
from smcjax.inference.surrogate import cold_marginals, diagnostic_at, point_at, tails_at
from smcjax.numerics.arrays import each, replace
from smcjax.numerics.compilation import loops
from smcjax.numerics.compilation.compiling import compiled, compiled_quickly
from smcjax.numerics.compilation.control import in_batches
from smcjax.numerics.compilation.threads import meanwhile
from smcjax.numerics.linalg.gaussian import Moments

BATCH = 32  # parameter vectors in one call
_NEAR = 0.5  # a policy serves once a round moves the marginals this little: squared, a step
_MOST_ROUNDS = 8  # of refining it; any policy leaves the estimate unbiased
_SHORT = 500  # steps; the posterior of a shorter series is wide, and its rounds cost little
_PERIOD = 8  # steps between chances to resample; twisted weights degenerate more slowly
_MOST_STEPS = 500  # towards the mode, which only has to start the proposal
_MOST_PARTICLES = 20_000  # beyond which a chain would take hours
_SPACINGS = 16  # of the floats that a policy must span, so that its neighbours' span one


class Anchor(NamedTuple):
    """What twisting found at the mode."""

    marginals: Moments
    heaviness: Float[Array, "t d"]


class _Sparing(Twisted):
    """Considers resampling at fixed steps only, so that `vmap` can skip it at the others."""

    def select(
        self, model: StateSpaceModel, belief: Particles, y: Array, step: Step, key: PRNGKeyArray
    ) -> tuple[PyTree, Array, Array]:
        return loops.cond(
            step.index % _PERIOD == _PERIOD - 1,
            lambda: Twisted.select(self, model, belief, y, step, key),
            lambda: (belief.particles, belief.log_weights, jnp.arange(self.n, dtype=jnp.int32)),
        )


class Target(eqx.Module):
    """An objective with its prior.

    Attributes:
        smooth: whether `point_at` gives a deterministic surrogate for it.
        refining: whether a policy takes rounds from the anchor, or only the first half of one.
    """

    objective: Objective
    anchor: Anchor | None = None
    smooth: bool = eqx.field(static=True, default=False)
    refining: bool = eqx.field(static=True, default=False)

    @property
    def prior(self) -> Prior:
        return cast(Prior, self.objective.prior)

    @property
    def surrogate(self) -> Objective:
        twisted = isinstance(self.objective.method, Twisted)
        return self.objective.using(Approximation()) if twisted else self.objective

    def estimate(self, vector: Array, key: PRNGKeyArray) -> Float[Array, "2"]:
        """The log-likelihood, and its rounding error."""
        if self.anchor is None:
            return self.objective(vector, key)

        def run(problem: Problem, anchor: Anchor) -> Array:
            twist, given = twist_of(problem), cast(Twisted, problem.method)
            if self.refining:
                policy = twist.learn(anchor.marginals, _NEAR * len(twist.y), _MOST_ROUNDS).policy
            else:
                policy = twist.fit(anchor.marginals)
            policy = policy.unless(~(policy.resolved() & jnp.isfinite(policy.slope).all()))
            method = _Sparing(given.n, given.resampler, given.ess_threshold)
            terms, *_ = sample(twist, policy, anchor.heaviness, method, problem.key)
            return total_of(problem, twist, terms)

        return self.objective.by_series(run, vector, key, self.anchor)

    def log_likelihoods(self, points: Points, rng: np.random.Generator) -> np.ndarray:
        """A fresh estimate at each point, on all cores."""
        rows = (points, fresh_seeds(rng, len(points)))
        run = _filtered if self.objective.method.particles_held and not self.anchor else _abreast
        return summed(in_batches(lambda batch: run(self, *batch), rows, BATCH))

    def weigh(self, points: Points, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The log-posterior, up to the evidence, and the log-likelihood in it."""
        priors, values = self.prior.at(points).sum(axis=1), np.full(len(points), -np.inf)
        if (possible := priors > -np.inf).any():
            values[possible] = self.log_likelihoods(points[possible], rng)
        return priors + values, values

    def diagnostic(self, vector: np.ndarray) -> Array:
        """`SUITED`, or why twisting does not suit at `vector`."""
        surrogate = self.surrogate
        point = point_at(surrogate, vector, cast(Anchor, self.anchor).marginals)
        if not jax.device_get(cast(Learnt, point.learnt).policy).resolved(_SPACINGS):
            return cast(Array, np.asarray(UNSETTLED))
        return diagnostic_at(surrogate, vector, point, tails_at(surrogate, vector, point.learnt))

    def economised(self, points: Points, rng: np.random.Generator) -> Self:
        """With as many particles as keep the estimates' variance in a useful range at `points`.

        A change compiles the run again, so the range is wide.
        """
        method = self.objective.method
        if not isinstance(method, ParticleMethod):
            return self
        twice = self.log_likelihoods(np.vstack([points, points]), rng)
        variance = noise_variance(twice[: len(points)], twice[len(points) :])
        aim = 0.6 if method.causal else 0.3  # a twist's particles cost little beside its policy
        if variance < 2 * aim and (variance > aim / 4 or method.n < 500):
            return self
        if self.anchor is not None and not self.refining:
            return replace(self, refining=True)
        n = math.ceil(method.n * np.clip(variance / aim, 0.25, 16))
        method = dataclasses.replace(method, n=min(n, max(_MOST_PARTICLES, method.n)))
        return self.using(method)

    def using(self, method: Method) -> Self:
        return replace(self, objective=self.objective.using(method))


def summed(parts: Float[np.ndarray, "n 2"]) -> Float[np.ndarray, " n"]:
    """Each log-likelihood plus its rounding error, or minus infinity for a run that failed."""
    values = parts.sum(axis=1)
    return np.where(values < np.inf, values, -np.inf)


def noise_variance(first: np.ndarray, second: np.ndarray) -> float:
    """Of a log-likelihood estimate, from two runs at each point. No wild pair counts for much."""
    return float(np.mean(np.nan_to_num(first - second).clip(-6, 6) ** 2) / 2)


def fresh_seeds(rng: np.random.Generator, count: int) -> np.ndarray:
    """The words of so many keys."""
    return rng.integers(2**32, size=(count, 2), dtype=np.uint32)


def as_keys(seeds: Array) -> PRNGKeyArray:
    return jax.random.wrap_key_data(seeds, impl="threefry2x32")


@compiled
def _filtered(target: Target, vectors: Array, seeds: Array) -> Array:
    return each(lambda row: target.estimate(*row), (vectors, as_keys(seeds)))


@compiled_quickly
def _abreast(target: Target, vectors: Array, seeds: Array) -> Array:
    """A scan over scalars, or over a few particles, would leave the vector units idle."""
    return jax.vmap(target.estimate)(vectors, as_keys(seeds))


def rough_start(objective: Objective, centre: np.ndarray | None = None) -> Proposal:
    """A proposal that knows only the length of the series."""
    centre = np.zeros(objective.coordinates.size) if centre is None else centre
    return Proposal.about(centre, typical_scale(objective.steps) ** 2 * np.eye(len(centre)))


def find_mode(estimator: Deterministic) -> Findings:
    settings = Settings(max_steps=_MOST_STEPS)
    return refine(estimator, Findings.after(optimise(estimator, settings)), settings)


def start_from(found: Findings, objective: Objective) -> Proposal:
    """Laplace's approximation, if the search ended at a maximum inside the parameters' ranges."""
    if found.at_maximum and not found.on_boundary.any():
        return Proposal.about(found.vector, found.root @ found.root.T)
    return rough_start(objective, found.vector)


def from_mode(objective: Objective, rng: np.random.Generator) -> tuple[Target, Proposal]:
    """The target, and a proposal at its mode if it has a deterministic surrogate to maximise."""
    plain, twisted = Target(objective), isinstance(objective.method, Twisted)
    if objective.method.random and not twisted:
        return plain, rough_start(objective)
    estimator = Deterministic(plain.surrogate, objective.data.key)
    zero = np.zeros(objective.coordinates.size)
    target = Target(objective, None, True, twisted and objective.steps < _SHORT)
    if twisted:
        cold = cast(Moments, cold_marginals(plain.surrogate, zero))
        target = replace(target, anchor=Anchor(cold, cast(Array, np.zeros(cold.mean.shape))))

    compiling = target
    with meanwhile(lambda: compiling.log_likelihoods(zero[None], np.random.default_rng(0))):
        try:
            found = find_mode(estimator)
        except NO_GRADIENT:
            return plain, rough_start(objective)
        if twisted:
            point = estimator.point(found.vector)
            tails = tails_at(plain.surrogate, found.vector, point.learnt)
            target = replace(target, anchor=Anchor(cast(Moments, point.marginals), tails.heaviness))
    return replace(target, smooth=bool(found.finite)), start_from(found, objective)


def diagnostic_among(target: Target, points: Points, allowed: int = 0) -> Array:
    """`SUITED`, or why twisting does not suit at more than `allowed` of the points."""
    if target.anchor is None:
        return cast(Array, np.asarray(SUITED))
    return np.sort([target.diagnostic(point) for point in points])[-1 - allowed]
