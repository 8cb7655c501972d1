"""The particle filter with a model's own proposal."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from smcjax.core.model import StateSpaceModel, Step, require
from smcjax.distributions.adapter import log_prob
from smcjax.filters.particle import ParticleMethod, log_likelihoods, state_law


class Guided(ParticleMethod):
    """Draw from q = `model.proposal`, and weight by f(x_t | x_{t-1}) g(y_t | x_t) / q.

    A proposal never sees a NaN: where any of `y` is missing, the transition is used.
    """

    def check(self, model: StateSpaceModel) -> None:
        require(model, "proposal(x, y, step)", "Guided", "Bootstrap")

    def move(
        self, model: Any, parents: PyTree, y: Array, step: Step, key: PRNGKeyArray
    ) -> tuple[PyTree, Array]:
        prior = state_law(model, step)
        seen = jnp.nan_to_num(y)

        def proposal(x: PyTree) -> Any:
            return (
                model.initial_proposal(seen, step) if x is None else model.proposal(x, seen, step)
            )

        def log_ratio(x: PyTree, new: PyTree) -> Array:
            return log_prob(prior(x), new) - log_prob(proposal(x), new)

        def guided() -> tuple[PyTree, Array]:
            particles, log_weights = self.draw(proposal, parents, key)
            return particles, log_weights + jax.vmap(log_ratio)(parents, particles)

        def blind() -> tuple[PyTree, Array]:
            return self.draw(prior, parents, key)

        if hasattr(model, "initial_proposal" if parents is None else "proposal"):
            particles, log_weights = jax.lax.cond(jnp.isnan(y).any(), blind, guided)
        else:
            particles, log_weights = blind()
        return particles, log_weights + log_likelihoods(model, particles, y, step)
