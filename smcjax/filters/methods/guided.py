"""The particle filter with a model's own proposal."""

from typing import cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from smcjax.core.capabilities import HasInitialProposal, HasProposal, require
from smcjax.core.model import StateSpaceModel, Step
from smcjax.distributions.adapter import log_prob
from smcjax.distributions.base import Law
from smcjax.filters.particle import ParticleMethod, log_likelihoods, state_law


class Guided(ParticleMethod):
    """Draw from q = `model.proposal`, and weight by f(x_t | x_{t-1}) g(y_t | x_t) / q.

    A proposal never sees a NaN: where any of `y` is missing, the transition is used.
    """

    def check(self, model: StateSpaceModel) -> None:
        require(model, HasProposal, "proposal(x, y, step)", "Guided", "Bootstrap")

    def move(
        self, model: StateSpaceModel, parents: PyTree, y: Array, step: Step, key: PRNGKeyArray
    ) -> tuple[PyTree, Array]:
        prior = state_law(model, step)
        seen = jnp.nan_to_num(y)

        def proposal(x: PyTree) -> Law:
            if x is None:
                return cast(HasInitialProposal, model).initial_proposal(seen, step)
            return cast(HasProposal, model).proposal(x, seen, step)

        def log_ratio(x: PyTree, new: PyTree) -> Array:
            return log_prob(prior(x), new) - log_prob(proposal(x), new)

        def guided() -> tuple[PyTree, Array]:
            particles, log_weights = self.draw(proposal, parents, key)
            return particles, log_weights + jax.vmap(log_ratio)(parents, particles)

        def blind() -> tuple[PyTree, Array]:
            return self.draw(prior, parents, key)

        if isinstance(model, HasInitialProposal if parents is None else HasProposal):
            particles, log_weights = jax.lax.cond(jnp.isnan(y).any(), blind, guided)
        else:
            particles, log_weights = blind()
        return particles, log_weights + log_likelihoods(model, particles, y, step)
