"""Using whatever a model's method returns as a distribution, for many particles at once."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from smcjax.distributions.base import Distribution, Drawable, HasDensity, Law
from smcjax.distributions.composite import Known, Product
from smcjax.distributions.normal import MultivariateNormal, Normal
from smcjax.numerics import random
from smcjax.numerics.arrays import take
from smcjax.numerics.random import Shape


def _is_law(value: object) -> bool:
    return isinstance(value, Drawable | HasDensity)


class Foreign(Distribution):
    """Any object with `sample(key)` and `log_prob(x)`, drawn with one key a particle."""

    law: Any

    def noise(self, key: PRNGKeyArray, batch: Shape) -> PRNGKeyArray:
        return random.split(key, batch)

    def transform(self, noise: PRNGKeyArray) -> PyTree:
        return self.law.sample(noise)

    def log_prob(self, x: PyTree) -> Array:
        return jnp.asarray(self.law.log_prob(x))

    def draw(self, noise: PRNGKeyArray, pathwise: bool) -> tuple[PyTree, Array]:
        leaves = jax.tree.leaves(jax.eval_shape(lambda: self.transform(noise)))
        smooth = all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in leaves)
        return super().draw(noise, pathwise and smooth and getattr(self.law, "has_rsample", True))

    def built_in(self) -> Distribution:
        """Our own form of one of NumPyro's normal laws; for any other law, itself."""
        law, name = self.law, type(self.law).__name__
        if not type(law).__module__.startswith("numpyro."):
            return self
        if name == "Independent" and isinstance(base := Foreign(law.base_dist).built_in(), Normal):
            return base
        if name == "MultivariateNormal" and not law.batch_shape:
            return MultivariateNormal(law.loc, law.covariance_matrix)
        return Normal(law.loc, law.scale) if name == "Normal" else self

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


def adapt(law: Law) -> Distribution:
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


def log_prob(law: Law, x: PyTree) -> Array:
    """The joint log-density of one value."""
    return jnp.sum(adapt(law).log_prob(x))


def supports(law: HasDensity, x: Array) -> Array | bool:
    """Whether `x` is a possible value. NumPyro's densities need not vanish where it is not."""
    support = getattr(law, "support", None)
    return jnp.all(support(x)) if callable(support) else True


def draw_each(
    law_of: Callable[[PyTree], Law],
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
