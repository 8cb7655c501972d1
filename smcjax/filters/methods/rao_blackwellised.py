"""The Rao-Blackwellised particle filter, for conditionally Gaussian models."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from smcjax.core.capabilities import HasInitialLatent
from smcjax.core.linear import ConditionallyGaussian
from smcjax.core.model import StateSpaceModel, Step
from smcjax.filters import mixture
from smcjax.filters.method import StepInfo
from smcjax.filters.mixture import Mixture
from smcjax.filters.particle import ParticleMethod
from smcjax.filters.weights import Weights
from smcjax.numerics.gaussian import as_moments


class RaoBlackwellised(ParticleMethod[ConditionallyGaussian]):
    """Particles draw only the latent variable; each runs a Kalman filter for the state.

    Attributes:
        proposal: "tail" uses the model's weighted proposal if it has one, which for Levy
            models finds large jumps. "prior" draws from the model itself.
    """

    proposal: str = eqx.field(static=True, default="tail", kw_only=True)

    def check(self, model: StateSpaceModel) -> None:
        mixture.check_conditionally_gaussian(model, "RaoBlackwellised", self.proposal)

    def move(
        self, model: ConditionallyGaussian, parents: PyTree, y: Array, step: Step, key: PRNGKeyArray
    ) -> tuple[PyTree, Array]:
        if parents is None:
            z, log_weights = None, jnp.zeros(self.n)
            if isinstance(model, HasInitialLatent):
                z, log_weights = self.draw(lambda _: model.initial_latent(step), None, key)
            prior = as_moments(model.initial_moments(step))
            start = jax.vmap(
                lambda z: mixture.condition(model, z, prior, y, step), axis_size=self.n
            )
            components, log_likelihoods = start(z)
            return (components, z, None), log_weights + log_likelihoods

        (z, log_ratios), log_weights = self.draw(
            lambda parent: mixture.latent_law(model, parent, y, step, self.proposal, True),
            parents,
            key,
        )
        components, log_likelihoods, moves = jax.vmap(
            lambda z, before: mixture.advance(model, z, before, y, step)
        )(z, parents.moments)
        return (components, z, moves), log_weights + log_ratios + log_likelihoods

    def weigh(
        self,
        model: ConditionallyGaussian,
        particles: PyTree,
        log_weights: Array,
        ancestors: Array,
        step: Step,
    ) -> tuple[Mixture, StepInfo]:
        components, z, moves = particles
        weights = Weights.of(log_weights)
        reports = jax.vmap(lambda z: model.report_latent(z), axis_size=self.n)(z)
        info = StepInfo(weights.log_total, weights.ess, ancestors, weights.average(reports), moves)
        scalar = jnp.ndim(model.initial_moments(step)[0]) == 0
        return Mixture(components, weights, scalar), info
