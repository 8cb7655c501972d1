"""Using whatever a model's method returns as a distribution, for many particles at once."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from smcjax.distributions.base import Distribution, MultivariateNormal
from smcjax.numerics import random
from smcjax.numerics.arrays import take
from smcjax.numerics.random import Shape


def _is_law(value: Any) -> bool:
    return hasattr(value, "sample") or hasattr(value, "log_prob")


class Foreign(Distribution):
    """Any object with `sample(key)` and `log_prob(x)`, drawn with one key a particle."""

    law: Any

    def noise(self, key: PRNGKeyArray, batch: Shape) -> PRNGKeyArray:
        return random.split(key, batch)

    def transform(self, noise: PRNGKeyArray) -> PyTree:
        return self.law.sample(noise)

    def log_prob(self, x: Any) -> Array:
        return jnp.asarray(self.law.log_prob(x))

    def draw(self, noise: PRNGKeyArray, pathwise: bool) -> tuple[PyTree, Array]:
        leaves = jax.tree.leaves(jax.eval_shape(lambda: self.transform(noise)))
        smooth = all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in leaves)
        return super().draw(noise, pathwise and smooth and getattr(self.law, "has_rsample", True))

    def log_observed(self, y: Array) -> Array:
        law = self.law
        if type(law).__name__ == "Independent":
            return Foreign(law.base_dist).log_observed(y)
        if type(law).__name__ == "MultivariateNormal" and hasattr(law, "covariance_matrix"):
            return MultivariateNormal(law.loc, law.covariance_matrix).log_observed(y)
        # A stand-in from the support keeps the gradient finite where y is missing.
        example = jax.lax.stop_gradient(law.sample(jax.random.key(0)))
        if hasattr(getattr(law, "support", None), "feasible_like"):
            example = law.support.feasible_like(example).astype(example.dtype)
        missing = jnp.isnan(y)
        terms = self.log_prob(jnp.where(missing, example, y).astype(example.dtype))
        if jnp.issubdtype(example.dtype, jnp.integer):
            whole = jnp.all(missing | (y == jnp.round(y)))
            terms = jnp.where(whole, terms, -jnp.inf)
        event = tuple(range(jnp.ndim(terms), y.ndim))
        # Part of a joint event has no marginal that we could know: report it as NaN.
        terms = jnp.where(missing.any(event), jnp.nan, terms)
        return jnp.sum(jnp.where(missing.all(event), 0.0, terms))


class Known(Distribution):
    """A part of a state that is set, not drawn."""

    value: Any

    def noise(self, key: PRNGKeyArray, batch: Shape) -> Array:
        return jnp.zeros(batch)

    def transform(self, noise: Array) -> Array:
        return jnp.asarray(self.value)

    def log_prob(self, x: Any) -> Array:
        return jnp.where(jnp.allclose(x, self.value, rtol=1e-6, atol=0), 0.0, -jnp.inf)

    def draw(self, noise: Array, pathwise: bool) -> tuple[Array, Array]:
        return self.transform(noise), jnp.zeros(())


class Product(Distribution):
    """A pytree of independent distributions, as the law of a pytree state."""

    parts: list[Distribution]
    structure: Any

    def noise(self, key: PRNGKeyArray, batch: Shape) -> list[PyTree]:
        keys = random.streams(key, len(self.parts))
        return [part.noise(keys[i], batch) for i, part in enumerate(self.parts)]

    def transform(self, noise: list[PyTree]) -> PyTree:
        return self.draw(noise, pathwise=True)[0]

    def log_prob(self, x: Any) -> Array:
        pairs = zip(self.parts, self.structure.flatten_up_to(x), strict=True)
        return sum((jnp.sum(part.log_prob(value)) for part, value in pairs), jnp.zeros(()))

    def draw(self, noise: list[PyTree], pathwise: bool) -> tuple[PyTree, Array]:
        drawn = [part.draw(e, pathwise) for part, e in zip(self.parts, noise, strict=True)]
        values, scores = zip(*drawn, strict=True)
        return self.structure.unflatten(values), sum(scores, jnp.zeros(()))


class Extended(Distribution):
    """A random `core`, completed into a state by `extend`; `core_of` undoes that.

    Its `log_prob` is the core's, and does not check the rest of the state.
    """

    core: Distribution
    extend: Callable[[Any], PyTree]
    core_of: Callable[[PyTree], Any]

    def noise(self, key: PRNGKeyArray, batch: Shape) -> PyTree:
        return self.core.noise(key, batch)

    def transform(self, noise: PyTree) -> PyTree:
        return self.extend(self.core.transform(noise))

    def log_prob(self, x: Any) -> Array:
        return self.core.log_prob(self.core_of(x))

    def draw(self, noise: PyTree, pathwise: bool) -> tuple[PyTree, Array]:
        value, score = self.core.draw(noise, pathwise)
        return self.extend(value), score


def adapt(law: Any) -> Distribution:
    """Give the engine's interface to a distribution, or to a pytree of them."""
    if isinstance(law, Distribution):
        return law
    if _is_law(law):
        return Foreign(law)
    leaves, structure = jax.tree.flatten(law, is_leaf=_is_law)
    if not any(map(_is_law, leaves)):
        raise TypeError(
            "a model's methods must return distributions, with sample(key) and log_prob(x); "
            f"got {type(law).__name__}"
        )
    return Product([adapt(leaf) if _is_law(leaf) else Known(leaf) for leaf in leaves], structure)


def log_prob(law: Any, x: PyTree) -> Array:
    """The joint log-density of one value."""
    return jnp.sum(adapt(law).log_prob(x))


def draw_each(
    law_of: Callable[[PyTree], Any],
    given: PyTree,
    key: PRNGKeyArray,
    count: int,
    pathwise: bool = True,
) -> tuple[PyTree, Array]:
    """Draw from `law_of(given[i])` for each of `count` particles; `given` may be None.

    Returns the values and, as `Distribution.draw` does, the score terms.
    """
    noise = adapt(law_of(take(given, 0))).noise(key, (count,))
    return jax.vmap(lambda x, e: adapt(law_of(x)).draw(e, pathwise))(given, noise)
