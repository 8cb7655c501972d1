"""Models whose state and observation are linear and Gaussian."""

import abc
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from smcjax.core import gaussian
from smcjax.core.arrays import safe_sqrt
from smcjax.core.distributions import Distribution, MultivariateNormal, Normal
from smcjax.core.gaussian import Moments, as_affine, as_moments
from smcjax.core.linalg import matmul
from smcjax.core.model import StateSpaceModel, Step


def normal_law(moments: Moments, scalar: bool) -> Distribution:
    """The distribution with these moments, of a scalar or of a vector."""
    if scalar:
        return Normal(moments.mean[0], safe_sqrt(moments.cov[0, 0]))
    return MultivariateNormal(*moments)


def _given(x: Array, triple: tuple) -> Moments:
    move = as_affine(triple)
    return Moments(matmul(move.matrix, jnp.atleast_1d(x)) + move.offset, move.cov)


class ConditionallyGaussian(StateSpaceModel):
    """A model that is linear and Gaussian, given a latent variable z if it has one.

        x_t ~ Normal(F x_{t-1} + b, Q)        y_t ~ Normal(H x_t + d, R)

    A scalar initial mean makes the state a scalar, and a scalar R the observation.
    """

    @abc.abstractmethod
    def initial_moments(self, step: Step) -> tuple[Any, Any]:
        """The mean and covariance of the first state."""

    @abc.abstractmethod
    def linear_transition(self, z: PyTree, step: Step) -> tuple[Any, Any, Any]:
        """F, b and Q."""

    @abc.abstractmethod
    def linear_observation(self, z: PyTree, step: Step) -> tuple[Any, Any, Any]:
        """H, d and R."""

    def initial(self, step: Step) -> Any:
        pair = self.initial_moments(step)
        return normal_law(as_moments(pair), jnp.ndim(pair[0]) == 0)

    def transition(self, x: PyTree, step: Step) -> Any:
        return normal_law(_given(x, self.linear_transition(None, step)), x.ndim == 0)

    def observation(self, x: PyTree, step: Step) -> Any:
        triple = self.linear_observation(None, step)
        return normal_law(_given(x, triple), jnp.ndim(triple[2]) == 0)


class OptimallyGuided(ConditionallyGaussian):
    """A model with no latent variable, whose optimal proposal is one Kalman update."""

    def _updated(self, prior: Moments, y: Array, step: Step) -> tuple[Moments, Array]:
        return gaussian.update(prior, as_affine(self.linear_observation(None, step)), y)

    def initial_proposal(self, y: Array, step: Step) -> Distribution:
        """p(x_0 | y_0)."""
        pair = self.initial_moments(step)
        return normal_law(self._updated(as_moments(pair), y, step)[0], jnp.ndim(pair[0]) == 0)

    def proposal(self, x: Array, y: Array, step: Step) -> Distribution:
        """p(x_t | x_{t-1}, y_t)."""
        prior = _given(x, self.linear_transition(None, step))
        return normal_law(self._updated(prior, y, step)[0], x.ndim == 0)

    def lookahead(self, x: Array, y: Array, step: Step) -> Array:
        """log p(y_t | x_{t-1}), exactly."""
        return self._updated(_given(x, self.linear_transition(None, step)), y, step)[1]
