"""The law of one among finitely many values."""

from typing import ClassVar, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from smcjax.distributions.base import Distribution
from smcjax.numerics import random
from smcjax.numerics.arrays import Numbers, real
from smcjax.numerics.random import Shape


class Categorical(Distribution):
    """An index along the last axis of `probs` or of `logits`; neither need be normalised."""

    reparameterised: ClassVar[bool] = False
    log_probs: Array

    def __init__(self, probs: Numbers | None = None, *, logits: Numbers | None = None) -> None:
        if (probs is None) == (logits is None):
            raise ValueError("Categorical takes exactly one of probs and logits")
        if probs is not None:
            never = real(probs) == 0
            logits = jnp.where(never, -jnp.inf, jnp.log(jnp.where(never, 1.0, real(probs))))
        self.log_probs = jax.nn.log_softmax(real(cast(Numbers, logits)))

    def noise(self, key: PRNGKeyArray, batch: Shape) -> Array:
        return random.uniform(key, batch + self.log_probs.shape)

    def transform(self, noise: Array) -> Array:
        return jnp.argmax(self.log_probs - jnp.log(-jnp.log(noise)), axis=-1)

    def log_prob(self, x: Numbers) -> Array:
        chosen = jnp.asarray(x)[..., None] == jnp.arange(self.log_probs.shape[-1])
        value = jnp.sum(jnp.where(chosen, self.log_probs, 0.0), axis=-1)
        return jnp.where(chosen.any(axis=-1), value, -jnp.inf)
