"""Laws of counts."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax.scipy import stats
from jaxtyping import Array, PRNGKeyArray

from smcjax.distributions.base import Distribution
from smcjax.numerics import random
from smcjax.numerics.arrays import Numbers, real
from smcjax.numerics.random import Shape


class _Count(Distribution):
    """Drawn by JAX's rejection samplers, which take one key a particle."""

    reparameterised: ClassVar[bool] = False

    def noise(self, key: PRNGKeyArray, batch: Shape) -> PRNGKeyArray:
        return random.split(key, batch)


class Poisson(_Count):
    """Counts with mean `rate`."""

    rate: Array

    def __init__(self, rate: Numbers) -> None:
        self.rate = real(rate)

    def transform(self, noise: PRNGKeyArray) -> Array:
        return jax.random.poisson(noise, jax.lax.stop_gradient(self.rate))

    def log_prob(self, x: Numbers) -> Array:
        return stats.poisson.logpmf(real(x), self.rate)


class Binomial(_Count):
    """Successes in `total_count` trials, each with probability `probs`."""

    total_count: Array
    probs: Array

    def __init__(self, total_count: Numbers, probs: Numbers) -> None:
        self.total_count, self.probs = real(total_count), real(probs)

    def transform(self, noise: PRNGKeyArray) -> Array:
        count, probs = jax.lax.stop_gradient((self.total_count, self.probs))
        return jax.random.binomial(noise, count, probs).astype(int)

    def log_prob(self, x: Numbers) -> Array:
        x = real(x)
        value = stats.binom.logpmf(x, self.total_count, self.probs)
        return jnp.where(x == jnp.round(x), value, -jnp.inf)
