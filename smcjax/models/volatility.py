"""Stochastic volatility with an autoregressive log-variance."""

import jax.numpy as jnp
from jaxtyping import Array

from smcjax.core.capabilities import inherits
from smcjax.core.constraints import Interval, Positive
from smcjax.core.model import StateSpaceModel, Step
from smcjax.core.parameters import Parameterised, parameter
from smcjax.distributions.base import Distribution
from smcjax.distributions.normal import Normal
from smcjax.distributions.skew_student import SkewStudentT
from smcjax.distributions.student import StudentT

_LOWEST = -55.0
_FINITE_VARIANCE = Interval(2, float("inf"))


class ReturnDistribution(Parameterised):
    """From a log-variance x to the distribution of the return exp(x / 2) eps.

    eps has unit variance. It is normal, or with `df` Student's t; `skew` makes either lopsided.
    """

    df: Array | None = parameter(_FINITE_VARIANCE, ndim=0, default=None)
    skew: Array | None = parameter(Interval(-1, 1), ndim=0, default=None)

    def __call__(self, x: Array) -> Distribution:
        # A heavy-tailed x can reach values whose density would overflow, and spoil gradients.
        scale = jnp.exp(jnp.maximum(x, _LOWEST) / 2)
        if self.skew is not None:
            return SkewStudentT(jnp.inf if self.df is None else self.df, self.skew, 0.0, scale)
        if self.df is None:
            return Normal(0.0, scale)
        return StudentT(self.df, 0.0, scale * jnp.sqrt(1 - 2 / self.df))


ReturnLaw = ReturnDistribution  # its name in the pickles of earlier releases


class StochasticVolatility(StateSpaceModel):
    """x_t = mu + phi (x_{t-1} - mu) + sigma eta_t and y_t = exp(x_t / 2) eps_t.

    The start is stationary. Catania's omega is mu (1 - phi), and his tau is sigma.

    Attributes:
        df: makes eps Student's t, scaled to unit variance.
        rho: leverage, the correlation of eps_{t-1} with eta_t.
        skew: makes eps a `SkewStudentT`, with a longer left tail if it is negative.
    """

    mu: Array = parameter(ndim=0)
    phi: Array = parameter(Interval(-1, 1), ndim=0)
    sigma: Array = parameter(Positive(), ndim=0)
    df: Array | None = parameter(_FINITE_VARIANCE, ndim=0, default=None)
    rho: Array | None = parameter(Interval(-1, 1), ndim=0, default=None)
    skew: Array | None = parameter(Interval(-1, 1), ndim=0, default=None)

    @property
    def unimodal(self) -> bool:
        """Linear transitions and a log-concave likelihood leave one mode."""
        distributions = inherits(self, StochasticVolatility, "initial", "transition", "observation")
        return distributions and self.rho is None and self.skew is None

    def initial(self, step: Step) -> Normal:
        return Normal(self.mu, self.sigma / jnp.sqrt((1 - self.phi) * (1 + self.phi)))

    def transition(self, x: Array, step: Step) -> Normal:
        mean = self.mu + self.phi * (x - self.mu)
        if self.rho is None:
            return Normal(mean, self.sigma)
        rho = jnp.where(jnp.isnan(step.previous), 0.0, self.rho)  # an unseen shock says nothing
        shock = jnp.nan_to_num(step.previous) * jnp.exp(-jnp.maximum(x, _LOWEST) / 2)
        return Normal(mean + self.sigma * rho * shock, self.sigma * jnp.sqrt(1 - rho**2))

    def observation(self, x: Array, step: Step) -> Distribution:
        return ReturnDistribution(self.df, self.skew)(x)

    def initial_proposal(self, y: Array, step: Step) -> Normal:
        """A Laplace approximation of p(x_0 | y_0)."""
        return self._laplace(self.initial(step), y)

    def proposal(self, x: Array, y: Array, step: Step) -> Normal:
        """A Laplace approximation of p(x_t | x_{t-1}, y_t)."""
        return self._laplace(self.transition(x, step), y)

    def lookahead(self, x: Array, y: Array, step: Step) -> Array:
        """The Laplace approximation of log p(y_t | x_{t-1})."""
        prior = self.transition(x, step)
        laplace = self._laplace(prior, y)
        joint = prior.log_prob(laplace.loc) + self.observation(laplace.loc, step).log_prob(y)
        return joint - laplace.log_prob(laplace.loc)

    def _laplace(self, prior: Normal, y: Array) -> Normal:
        # With prior Normal(m, v), the mode is m - v/2 + W(v y^2 exp(v/2 - m) / 2), and
        # the curvature there is (1 + W) / v. Winitzki's formula gives Lambert's W within
        # 2% at any argument, where Newton's method would crawl after an outlier.
        variance = prior.scale**2
        base = prior.loc - variance / 2
        pull = y**2 * jnp.exp(-base)
        if self.df is not None:  # Student's t discounts a large return
            pull *= (self.df + 1) / (self.df - 2 + pull)
        soft = jnp.log1p(variance * pull / 2)
        lambert = soft * (1 - jnp.log1p(soft) / (2 + soft))
        # The target's right tail is the prior's, so weights have finite variance only if
        # the proposal keeps more than half of the prior variance.
        return Normal(base + lambert, prior.scale / jnp.sqrt(1 + jnp.minimum(lambert, 0.5)))
