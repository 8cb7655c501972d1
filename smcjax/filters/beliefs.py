"""The two kinds of belief: weighted particles, and a Gaussian."""

import itertools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from smcjax.core.linear import normal_law
from smcjax.core.model import StateSpaceModel
from smcjax.distributions.adapter import draw_each
from smcjax.filters.method import Belief
from smcjax.filters.weights import Weights
from smcjax.numerics import random
from smcjax.numerics.arrays import gather, real, safe_sqrt
from smcjax.numerics.gaussian import Moments
from smcjax.numerics.linalg import cholesky, matmul


def invert_cdf(cdf: Callable[[Array], Array], levels: Array, shape: tuple[int, ...]) -> Array:
    """For each level, the least number at which a componentwise `cdf` reaches it.

    Floats of one sign are ordered as their bit patterns are, so fixing one bit at a
    time finds it exactly. On the CPU that is several times faster than sorting.
    """
    dtype = jnp.result_type(float)
    bits = jnp.finfo(dtype).bits
    integer = jnp.dtype(f"int{bits}")

    def solve(level: Array) -> Array:
        negative = cdf(jnp.zeros(shape)) >= level

        def number(pattern: Array) -> Array:
            size = jax.lax.bitcast_convert_type(pattern, dtype)
            return jnp.where(negative, -size, size)

        def fix_bit(k: Array, pattern: Array) -> Array:
            trial = pattern | (jnp.ones((), integer) << (bits - 2 - k).astype(integer))
            reached = cdf(number(trial)) >= level
            return jnp.where(jnp.isfinite(number(trial)) & (reached == negative), trial, pattern)

        pattern = jax.lax.fori_loop(0, bits - 1, fix_bit, jnp.zeros(shape, integer))
        found = number(pattern + ~negative)
        return jnp.where(jnp.abs(found) <= jnp.finfo(dtype).tiny, 0.0, found)

    return jax.lax.stop_gradient(jax.lax.map(solve, levels))


class Particles(Belief):
    """Weighted states. Every leaf of `particles` has the particles on its first axis."""

    particles: PyTree
    weights: Weights

    @property
    def log_weights(self) -> Float[Array, " n"]:
        """Normalised log-weights."""
        return self.weights.log_normalised

    def summaries(self, model: StateSpaceModel) -> PyTree:
        """`model.summary` of each particle."""
        return jax.vmap(model.summary)(self.particles)

    def moments(self, model: StateSpaceModel) -> tuple[PyTree, PyTree]:
        values = self.summaries(model)
        mean = self.weights.average(values)
        return mean, self.weights.average(jax.tree.map(lambda x, m: (x - m) ** 2, values, mean))

    def quantiles(self, model: StateSpaceModel, levels: Array) -> PyTree:
        weights = jax.lax.stop_gradient(self.weights)

        def of_leaf(values: Array) -> Array:
            return invert_cdf(lambda x: weights.average(values <= x), levels, values.shape[1:])

        return jax.tree.map(of_leaf, self.summaries(model))

    def expectation(self, model: StateSpaceModel, function: Callable[[PyTree], PyTree]) -> PyTree:
        return self.weights.average(jax.vmap(function)(self.summaries(model)))

    def choose(self, key: PRNGKeyArray, count: int) -> Array:
        """`count` independent indices, drawn by weight."""
        scaled = jax.lax.stop_gradient(self.weights.scaled)
        return jax.random.choice(key, len(scaled), (count,), p=scaled)

    def sample(self, model: StateSpaceModel, key: PRNGKeyArray, count: int) -> PyTree:
        return gather(self.particles, self.choose(key, count))


def normal_expectation(
    moments: Moments, scalar: bool, function: Callable[[Array], PyTree], budget: int
) -> PyTree:
    """The mean of `function` under a Gaussian, by a Gauss-Hermite grid of about `budget` nodes."""
    size = len(moments.mean)
    if size > 8:
        raise ValueError(
            f"save.function needs a Gaussian state of at most 8 components, not {size}"
        )
    nodes, weights = np.polynomial.hermite_e.hermegauss(int(np.clip(budget ** (1 / size), 3, 32)))
    grid = np.array(list(itertools.product(range(len(nodes)), repeat=size)))
    points = moments.mean + matmul(real(nodes[grid]), cholesky(moments.cov).T)
    values = jax.vmap(function)(points[:, 0] if scalar else points)
    return Weights.of(real(np.log(weights[grid]).sum(axis=1))).average(values)


class Gaussian(Belief):
    """A Gaussian state vector, reported as a scalar if the model's state is one."""

    mean: Float[Array, " d"]
    cov: Float[Array, "d d"]
    scalar: bool = eqx.field(static=True)

    def moments(self, model: StateSpaceModel) -> tuple[Array, Array]:
        mean, variance = self.mean, jnp.diagonal(self.cov)
        mean, variance = (mean[0], variance[0]) if self.scalar else (mean, variance)
        return model.summary(mean), variance

    def quantiles(self, model: StateSpaceModel, levels: Array) -> Array:
        mean, variance = self.moments(model)
        return jax.vmap(lambda level: mean + ndtri(level) * safe_sqrt(variance))(levels)

    def expectation(self, model: StateSpaceModel, function: Callable[[PyTree], PyTree]) -> PyTree:
        moments = Moments(self.mean, self.cov)
        return normal_expectation(moments, self.scalar, lambda x: function(model.summary(x)), 4096)

    def sample(self, model: StateSpaceModel, key: PRNGKeyArray, count: int) -> Array:
        law = normal_law(Moments(self.mean, self.cov), self.scalar)
        return draw_each(lambda _: law, None, random.as_key(key), count)[0]
