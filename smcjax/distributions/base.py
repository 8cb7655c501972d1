"""What a distribution is.

Each splits a draw in two: `noise`, which depends only on shapes and is drawn for all
particles at once, and `transform`, which turns one particle's noise into its value.
The univariate ones broadcast over arrays as independent components, and their
`log_prob` is elementwise.
"""

import abc
from typing import ClassVar, Protocol, TypeAlias, runtime_checkable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from smcjax.numerics import random
from smcjax.numerics.random import Shape


@runtime_checkable
class Drawable(Protocol):
    """Anyone's distribution. Most also have `log_prob(x)`."""

    def sample(self, key: PRNGKeyArray) -> PyTree: ...


@runtime_checkable
class HasDensity(Protocol):
    """Anything that can serve as a prior."""

    def log_prob(self, x: PyTree) -> Array: ...


Law: TypeAlias = PyTree[Drawable | ArrayLike]
"""What a model's methods return: a distribution, or a pytree of them and of plain values."""


class Distribution(eqx.Module):
    """What the engine needs of a distribution; `adapter.py` adapts any other."""

    reparameterised: ClassVar[bool] = True

    @abc.abstractmethod
    def noise(self, key: PRNGKeyArray, batch: Shape) -> PyTree:
        """The randomness of `batch` draws."""

    @abc.abstractmethod
    def transform(self, noise: PyTree) -> PyTree:
        """Turn the randomness of one draw into its value."""

    @abc.abstractmethod
    def log_prob(self, x: PyTree) -> Array:
        """The log-density or log-probability of `x`."""

    def sample(self, key: PRNGKeyArray) -> PyTree:
        """One draw."""
        return self.transform(self.noise(random.as_key(key), ()))

    def draw(self, noise: PyTree, pathwise: bool) -> tuple[PyTree, Array]:
        """A value, and the log-density that carries whatever gradient the value does not."""
        x = self.transform(noise)
        if pathwise and self.reparameterised:
            return x, jnp.zeros(())
        x = jax.lax.stop_gradient(x)
        return x, jnp.sum(self.log_prob(x))

    def log_observed(self, y: Array) -> Array:
        """The joint log-density of the components of `y` that are not NaN."""
        missing = jnp.isnan(y)
        return jnp.sum(jnp.where(missing, 0.0, self.log_prob(jnp.where(missing, 0.0, y))))


def joint_shape(*parameters: Array) -> Shape:
    """The shape of one draw from a univariate law with these parameters."""
    return jnp.broadcast_shapes(*(p.shape for p in parameters))
