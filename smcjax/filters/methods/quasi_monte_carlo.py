"""Sequential quasi-Monte Carlo (Gerber and Chopin 2015).

A step of the bootstrap filter makes each particle from a uniform point: the first coordinate
picks its parent, and the others move it. Here the points are a lattice, and the parents are
sorted, so that nearby points make nearby particles. The first coordinates are (i + U) / n,
which is systematic resampling. The lattice's shift is independent of U and of the order, so
each move by itself has the model's law, and the likelihood stays unbiased.
"""

import math
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from smcjax.core.capabilities import HasLinearMemory
from smcjax.core.linear import ConditionallyGaussian
from smcjax.core.model import StateSpaceModel
from smcjax.distributions.adapter import Foreign, adapt
from smcjax.distributions.base import Distribution, Law
from smcjax.distributions.composite import Known, Product
from smcjax.distributions.gaussian_form import flatten
from smcjax.distributions.normal import MultivariateNormal, Normal
from smcjax.distributions.student import StudentT
from smcjax.filters.beliefs import Particles
from smcjax.filters.methods.bootstrap import Bootstrap
from smcjax.filters.resampling import systematic
from smcjax.numerics.arrays import gather, replace
from smcjax.numerics.lattice import lattice_normal
from smcjax.numerics.ordering import curve_order
from smcjax.numerics.random import Shape

_MOST_DIMENSIONS = 4  # beyond this, the gain no longer pays for the sort
_NORMAL_NOISE = (Normal, MultivariateNormal, StudentT)
"""The laws whose `noise` is nothing but independent standard normals."""


def _refusal(why: str, instead: str = "Bootstrap or Guided") -> TypeError:
    return TypeError(f"QuasiMonteCarlo cannot serve this model: {why}; use {instead} instead")


def _served(law: Distribution) -> Distribution:
    """The same law, made only of known values and of parts with normal noise."""
    law = law.built_in() if isinstance(law, Foreign) else law
    if isinstance(law, Product):
        return replace(law, parts=[_served(part) for part in law.parts])
    if isinstance(law, Known) or any(type(law).noise is kind.noise for kind in _NORMAL_NOISE):
        return law
    name = f"foreign {type(law.law).__name__}" if isinstance(law, Foreign) else type(law).__name__
    raise _refusal(f"it draws its state from a {name}, not a Normal, MultivariateNormal or StudentT")


def _noise_shapes(law: Distribution, key: PRNGKeyArray) -> PyTree:
    """The shapes of one draw's noise, with None for the parts that need none."""
    if isinstance(law, Product):
        return [_noise_shapes(part, key) for part in law.parts]
    return None if isinstance(law, Known) else jax.eval_shape(lambda: law.noise(key, ()))


class _OnLattice(Distribution):
    """A law whose draws, taken together, are evenly spread."""

    law: Distribution

    def noise(self, key: PRNGKeyArray, batch: Shape) -> PyTree:
        if (size := jax.eval_shape(lambda: flatten(self.law.sample(key))).size) > _MOST_DIMENSIONS:
            raise _refusal(f"its state has {size} numbers, and at most {_MOST_DIMENSIONS} suit it")
        shapes, structure = jax.tree.flatten(_noise_shapes(self.law, key))
        rows = lattice_normal(key, math.prod(batch), sum(shape.size for shape in shapes))
        parts = []
        for shape in shapes:
            parts.append(rows[: shape.size].T.reshape(batch + shape.shape))
            rows = rows[shape.size :]
        return structure.unflatten(parts)

    def transform(self, noise: PyTree) -> PyTree:
        return self.law.transform(noise)

    def log_prob(self, x: PyTree) -> Array:
        return self.law.log_prob(x)

    def draw(self, noise: PyTree, pathwise: bool) -> tuple[PyTree, Array]:
        return self.law.draw(noise, pathwise)


class QuasiMonteCarlo(Bootstrap):
    """The bootstrap filter on evenly spread points, whose error falls faster than 1 / sqrt(n).

    The state has at most four numbers, drawn from `Normal`, `MultivariateNormal` or `StudentT`
    laws or known. It resamples systematically at every step.
    """

    ess_threshold: float = eqx.field(static=True, default=1.0)
    independent: ClassVar[bool] = False

    def __check_init__(self) -> None:
        if self.resampler != "systematic" or self.ess_threshold != 1:
            raise ValueError(
                "QuasiMonteCarlo resamples systematically at every step; for another resampler "
                "or ess_threshold, use Bootstrap"
            )

    def check(self, model: StateSpaceModel) -> None:
        if isinstance(model, ConditionallyGaussian) and model.has_latent:
            raise _refusal("its moves depend on jumps or another latent draw", "RaoBlackwellised")
        if isinstance(model, HasLinearMemory):
            raise _refusal("its state holds a memory of the past", "Bootstrap")

    def draw(
        self, law_of: Callable[[PyTree], Law], parents: PyTree, key: PRNGKeyArray
    ) -> tuple[PyTree, Array]:
        return super().draw(lambda x: _OnLattice(_served(adapt(law_of(x)))), parents, key)

    def resample(self, belief: Particles, key: PRNGKeyArray) -> tuple[PyTree, Array, Array]:
        held = jax.lax.stop_gradient(belief)
        points = jax.vmap(flatten)(held.particles)
        points -= held.weights.average(points)[None]
        variance = held.weights.average(points**2)
        order = curve_order(points * jax.lax.rsqrt(jnp.where(variance > 0, variance, 1.0))[None])
        ancestors = gather(order, systematic(key, gather(held.weights.scaled, order)))
        return self.offspring(belief, ancestors)
