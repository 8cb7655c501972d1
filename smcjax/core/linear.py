"""Models whose state and observation are linear and Gaussian."""

import abc
from collections.abc import Callable
from typing import NamedTuple, cast

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from smcjax.core.capabilities import HasInitialLatent, HasLatent
from smcjax.core.model import StateSpaceModel, Step
from smcjax.distributions.adapter import adapt
from smcjax.distributions.base import Distribution
from smcjax.distributions.normal import MultivariateNormal, Normal
from smcjax.numerics import gaussian, random
from smcjax.numerics.arrays import safe_sqrt
from smcjax.numerics.gaussian import Moments, as_affine, as_moments
from smcjax.numerics.linalg import matmul
from smcjax.numerics.random import Shape


def normal_law(moments: Moments, scalar: bool) -> Distribution:
    """The distribution with these moments, of a scalar or of a vector."""
    if scalar:
        return Normal(moments.mean[0], safe_sqrt(moments.cov[0, 0]))
    return MultivariateNormal(*moments)


def _given(x: Array, triple: tuple) -> Moments:
    move = as_affine(triple)
    return Moments(matmul(move.matrix, jnp.atleast_1d(x)) + move.offset, move.cov)


class Switching(NamedTuple):
    """The state of a model whose latent variable has a memory."""

    latent: PyTree
    x: Array


class Compound(Distribution):
    """z from `latent`, then x from `law_of(z)`. The value is `Switching`, or x alone."""

    latent: Distribution
    law_of: Callable[[PyTree], Distribution]
    shape: Shape
    keep_latent: bool

    def noise(self, key: PRNGKeyArray, batch: Shape) -> tuple[PyTree, Array]:
        keys = random.streams(key)
        return self.latent.noise(keys[0], batch), random.normal(keys[1], batch + self.shape)

    def transform(self, noise: tuple[PyTree, Array]) -> PyTree:
        return self.draw(noise, pathwise=True)[0]

    def draw(self, noise: tuple[PyTree, Array], pathwise: bool) -> tuple[PyTree, Array]:
        z, score = self.latent.draw(noise[0], pathwise)
        x, more = self.law_of(z).draw(noise[1], pathwise)
        return Switching(z, x) if self.keep_latent else x, score + more

    def log_prob(self, x: PyTree) -> Array:
        if not self.keep_latent:
            raise NotImplementedError("this transition has no density")
        return jnp.sum(self.latent.log_prob(x.latent)) + self.law_of(x.latent).log_prob(x.x)


class ConditionallyGaussian(StateSpaceModel):
    """A model that is linear and Gaussian, given a latent variable z if it has one.

        x_t ~ Normal(F x_{t-1} + b, Q)        y_t ~ Normal(H x_t + d, R)

    A scalar initial mean makes the state a scalar, and a scalar R the observation.
    To have a z, define `latent(previous, step)`, its distribution. If z has a memory, or
    enters the observation, also define `initial_latent(step)`; otherwise `previous`,
    and the z that `linear_observation` gets, are None.
    """

    @property
    def has_latent(self) -> bool:
        return isinstance(self, HasLatent)

    @property
    def remembers_latent(self) -> bool:
        return isinstance(self, HasInitialLatent)

    @abc.abstractmethod
    def initial_moments(self, step: Step) -> tuple[ArrayLike, ArrayLike]:
        """The mean and covariance of the first state."""

    @abc.abstractmethod
    def linear_transition(self, z: PyTree, step: Step) -> tuple[ArrayLike, ArrayLike, ArrayLike]:
        """F, b and Q."""

    @abc.abstractmethod
    def linear_observation(self, z: PyTree, step: Step) -> tuple[ArrayLike, ArrayLike, ArrayLike]:
        """H, d and R."""

    def report_latent(self, z: PyTree) -> dict[str, Array]:
        """Functions of z (None at a first step without one), to average into `extras`."""
        return {}

    def initial(self, step: Step) -> Distribution:
        pair = self.initial_moments(step)
        law = normal_law(as_moments(pair), jnp.ndim(pair[0]) == 0)
        if not isinstance(self, HasInitialLatent):
            return law
        return Compound(adapt(self.initial_latent(step)), lambda z: law, jnp.shape(pair[0]), True)

    def transition(self, x: PyTree, step: Step) -> Distribution:
        previous, x = x if self.remembers_latent else (None, x)

        def law_of(z: PyTree) -> Distribution:
            return normal_law(_given(x, self.linear_transition(z, step)), x.ndim == 0)

        if not self.has_latent:
            return law_of(None)
        return Compound(next_latent(self, previous, step), law_of, x.shape, self.remembers_latent)

    def observation(self, x: PyTree, step: Step) -> Distribution:
        z, x = x if self.remembers_latent else (None, x)
        triple = self.linear_observation(z, step)
        return normal_law(_given(x, triple), jnp.ndim(triple[2]) == 0)

    def summary(self, x: PyTree) -> Array:
        """The Gaussian part of the state. An override may shift it, and no more."""
        return x.x if isinstance(x, Switching) else x


def next_latent(model: ConditionallyGaussian, previous: PyTree, step: Step) -> Distribution:
    """The law of z, for a model that `has_latent`."""
    return adapt(cast(HasLatent, model).latent(previous, step))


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
