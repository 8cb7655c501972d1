"""Stochastic volatility with an autoregressive log-variance."""

import jax.numpy as jnp
from jaxtyping import Array

from smcjax.core.constraints import Interval, Positive
from smcjax.core.distributions import Distribution, Normal
from smcjax.core.model import StateSpaceModel, Step
from smcjax.core.parameters import Parameterised, parameter

_LOWEST = -55.0


class ReturnLaw(Parameterised):
    """From a log-variance x to the law of the return exp(x / 2) eps."""

    def __call__(self, x: Array) -> Distribution:
        # A heavy-tailed x can reach values whose density would overflow, and spoil gradients.
        return Normal(0.0, jnp.exp(jnp.maximum(x, _LOWEST) / 2))


class StochasticVolatility(StateSpaceModel):
    """x_t = mu + phi (x_{t-1} - mu) + sigma eta_t and y_t = exp(x_t / 2) eps_t.

    The start is stationary. Catania's omega is mu (1 - phi), and his tau is sigma.
    """

    mu: Array = parameter(ndim=0)
    phi: Array = parameter(Interval(-1, 1), ndim=0)
    sigma: Array = parameter(Positive(), ndim=0)

    def initial(self, step: Step) -> Normal:
        return Normal(self.mu, self.sigma / jnp.sqrt((1 - self.phi) * (1 + self.phi)))

    def transition(self, x: Array, step: Step) -> Normal:
        return Normal(self.mu + self.phi * (x - self.mu), self.sigma)

    def observation(self, x: Array, step: Step) -> Distribution:
        return ReturnLaw()(x)

    def initial_proposal(self, y: Array, step: Step) -> Normal:
        """A Laplace approximation of p(x_0 | y_0)."""
        return self._laplace(self.initial(step), y)

    def proposal(self, x: Array, y: Array, step: Step) -> Normal:
        """A Laplace approximation of p(x_t | x_{t-1}, y_t)."""
        return self._laplace(self.transition(x, step), y)

    def lookahead(self, x: Array, y: Array, step: Step) -> Array:
        """The Laplace approximation of log p(y_t | x_{t-1})."""
        prior = self.transition(x, step)
        peak = self._laplace(prior, y)
        joint = prior.log_prob(peak.loc) + self.observation(peak.loc, step).log_prob(y)
        return joint - peak.log_prob(peak.loc)

    def _laplace(self, prior: Normal, y: Array) -> Normal:
        # With prior Normal(m, v), the mode is m - v/2 + W(v y^2 exp(v/2 - m) / 2), and
        # the curvature there is (1 + W) / v. Winitzki's formula gives Lambert's W within
        # 2% at any argument, where Newton's method would crawl after an outlier.
        variance = prior.scale**2
        base = prior.loc - variance / 2
        soft = jnp.log1p(variance * y**2 / 2 * jnp.exp(-base))
        lambert = soft * (1 - jnp.log1p(soft) / (2 + soft))
        # The target's right tail is the prior's, so weights have finite variance only if
        # the proposal keeps more than half of the prior variance.
        return Normal(base + lambert, prior.scale / jnp.sqrt(1 + jnp.minimum(lambert, 0.5)))
