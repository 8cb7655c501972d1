"""Weighted Gaussians, and the Kalman step that moves one given a latent draw."""

from collections.abc import Callable
from operator import itemgetter
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, PRNGKeyArray, PyTree

from smcjax.core.capabilities import HasWeightedLatent
from smcjax.core.linear import ConditionallyGaussian, Switching, next_latent, normal_law
from smcjax.core.model import StateSpaceModel, Step
from smcjax.distributions.adapter import draw_each
from smcjax.distributions.base import Distribution
from smcjax.distributions.composite import Extended
from smcjax.filters.beliefs import Particles, invert_cdf, normal_expectation
from smcjax.numerics import gaussian, random
from smcjax.numerics.arrays import gather, safe_sqrt
from smcjax.numerics.gaussian import Affine, Moments, as_affine
from smcjax.numerics.linalg import diagonal


class Component(NamedTuple):
    """One particle: its latent variable if that has a memory, and the state given its past."""

    latent: PyTree
    moments: Moments


class Mixture(Particles):
    """Particles that are each a `Component`."""

    scalar: bool = eqx.field(static=True)

    def _parts(self) -> tuple[Array, Array]:
        mean, cov = self.particles.moments
        variance = jax.vmap(diagonal)(cov)
        return (mean[:, 0], variance[:, 0]) if self.scalar else (mean, variance)

    def moments(self, model: StateSpaceModel) -> tuple[Array, Array]:
        means, variances = self._parts()
        mean = self.weights.average(means)
        return model.summary(mean), self.weights.average(variances + (means - mean) ** 2)

    def quantiles(self, model: StateSpaceModel, levels: Array) -> Array:
        weights, (means, variances) = jax.lax.stop_gradient((self.weights, self._parts()))
        scales = jnp.maximum(safe_sqrt(variances), jnp.finfo(means.dtype).tiny)
        found = invert_cdf(
            lambda x: weights.average(ndtr((x - means) / scales)), levels, means.shape[1:]
        )
        return jax.vmap(model.summary)(found)

    def expectation(self, model: StateSpaceModel, function: Callable[[PyTree], PyTree]) -> PyTree:
        def within(moments: Moments) -> PyTree:
            return normal_expectation(
                moments, self.scalar, lambda x: function(model.summary(x)), 64
            )

        return self.weights.average(jax.vmap(within)(self.particles.moments))

    def sample(self, model: StateSpaceModel, key: PRNGKeyArray, count: int) -> PyTree:
        keys = random.streams(random.as_key(key))
        latent, moments = gather(self.particles, self.choose(keys[0], count))
        x = draw_each(lambda m: normal_law(m, self.scalar), moments, keys[1], count)[0]
        return x if latent is None else Switching(latent, x)


def check_conditionally_gaussian(model: StateSpaceModel, user: str, proposal: str) -> None:
    if proposal not in ("tail", "prior"):
        raise ValueError(f"proposal must be 'tail' or 'prior', got {proposal!r}")
    if not isinstance(model, ConditionallyGaussian):
        raise TypeError(
            f"{user} needs a ConditionallyGaussian model, which {type(model).__name__} is not "
            "(it has no linear_transition); use Bootstrap instead"
        )
    if not model.has_latent:
        raise TypeError(
            f"{user} needs jumps or another latent variable, which this {type(model).__name__} "
            "lacks; use Kalman, which is exact, instead"
        )


def latent_law(
    model: ConditionallyGaussian,
    parent: Component,
    y: Array,
    step: Step,
    proposal: str,
    stratified: bool,
) -> Distribution:
    """The law of the next latent variable paired with its importance log-weight."""
    if proposal == "tail" and isinstance(model, HasWeightedLatent):
        before = jax.lax.stop_gradient(parent.moments)
        return model.weighted_latent(parent.latent, before, y, step, stratified)
    return Extended(
        next_latent(model, parent.latent, step), lambda z: (z, jnp.zeros(())), itemgetter(0)
    )


def condition(
    model: ConditionallyGaussian, z: PyTree, prior: Moments, y: Array, step: Step
) -> tuple[Component, Array]:
    """The Kalman update given z, and the likelihood of `y` (Eqs. 21 to 24)."""
    kept = z if model.remembers_latent else None
    posterior, log_likelihood = gaussian.update(
        prior, as_affine(model.linear_observation(kept, step)), y
    )
    return Component(kept, posterior), log_likelihood


def advance(
    model: ConditionallyGaussian, z: PyTree, before: Moments, y: Array, step: Step
) -> tuple[Component, Array, Affine]:
    """The Kalman prediction and update given z (Eqs. 19 to 24), and the transition used."""
    move = as_affine(model.linear_transition(z, step))
    return *condition(model, z, gaussian.predict(before, move), y, step), move
