"""Twisting a Markov model whose transitions are Gaussian, with any mean and covariance."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import PyTreeDef
from jaxtyping import Array, PyTree

from smcjax.core.model import StateSpaceModel, Step
from smcjax.distributions.adapter import adapt
from smcjax.distributions.base import conform
from smcjax.distributions.gaussian_form import (
    GaussianForm,
    flatten,
    gaussian_form,
    unflatten,
)
from smcjax.filters.particle import state_distribution
from smcjax.filters.twisting.learning import QuadratureTwist, TrustRegion
from smcjax.filters.twisting.quadratic import Quadratic, Tilted, fit_quadratic, log_mass
from smcjax.filters.twisting.twist import Row, Twist, TwistedChain, following
from smcjax.numerics.arrays import take
from smcjax.numerics.compilation import loops
from smcjax.numerics.linalg.gaussian import Moments
from smcjax.numerics.linalg.small import gram
from smcjax.numerics.quadrature import positive_rule

MOST_COMPONENTS = 16  # fitting a quadratic takes 2 d^2 + 1 nodes a step


class MarkovTwist(Twist):
    """States are flattened into vectors, and psi_t stands for the whole future of x_t."""

    layout: tuple[PyTreeDef, tuple[jax.ShapeDtypeStruct, ...]] = eqx.field(static=True)

    @classmethod
    def of(cls, model: StateSpaceModel, y: Array, steps: Step) -> Self:
        """Raises `NotGaussian` for a model that does not qualify."""

        def probe() -> PyTree:
            step = take(steps, 0)
            gaussian_form(model.initial(step))
            x = adapt(model.initial(step)).sample(jax.random.key(0))
            gaussian_form(distribution := model.transition(x, step))
            return conform(adapt(distribution).sample(jax.random.key(0)), x)

        shapes, structure = jax.tree.flatten(jax.eval_shape(probe))
        return cls(model, y, steps, (structure, tuple(shapes)))

    @property
    def size(self) -> int:
        return sum(shape.size for shape in self.layout[1])

    def state(self, x: Array) -> PyTree:
        """The model's own form of a state."""
        structure, shapes = self.layout
        return unflatten(structure.unflatten(shapes), x)

    def prior(self, parent: Array | None, step: Step) -> GaussianForm:
        """The transition from `parent`, or the initial distribution for None."""
        return gaussian_form(
            state_distribution(self.model, step)(None if parent is None else self.state(parent))
        )

    def _tilted(self, row: Row, parent: Array | None) -> Tilted:
        return Tilted.of(self.prior(parent, row.step), row.psi)

    def start(self) -> Moments:
        # Narrow nodes are safe, where those of a random walk's own marginal would overflow.
        first = self.prior(None, take(self.steps, 0))
        means, factors = jax.vmap(lambda step: self.prior(first.mean, step))(following(self.steps))
        usable = jnp.isfinite(means[..., None] + factors)
        variance = jnp.mean(jnp.where(usable, factors, 0.0) ** 2, axis=0).sum(axis=1)
        spare = jnp.where(variance.any(), variance.max(), jnp.sum(first.factor**2, axis=1))
        return Moments(first.mean, jnp.diag(jnp.where(variance > 0, variance, spare)))

    def foresight(self, row: Row, after: Row, x: Array) -> Array:
        """log F_{t+1}(x)."""
        return jnp.where(row.last, 0.0, log_mass(self.prior(x, after.step), after.psi))

    def log_observed(self, x: Array, y: Array, step: Step) -> Array:
        """log g(y | x)."""
        return adapt(self.model.observation(self.state(x), step)).log_observed(y)

    def potential(self, row: Row, after: Row, position: Array) -> Array:
        seen = self.log_observed(position, row.y, row.step)
        # Where the observation is impossible, the next transition may be NaN.
        return jnp.where(seen == -jnp.inf, seen, seen + self.foresight(row, after, position))

    def move(self, row: Row, parent: Array | None, noise: Array) -> tuple[Array, Array]:
        tilted = self._tilted(row, parent)
        x, log_ratio = tilted.draw(noise)
        return x, log_ratio if parent is None else log_ratio - tilted.log_mass

    def position(self, state: Array) -> Array:
        return state

    def locate(self, x: PyTree) -> Array:
        return flatten(x)

    def summary(self, position: Array) -> PyTree:
        return self.model.summary(self.state(position))


class MarkovQuadratureTwist(MarkovTwist, QuadratureTwist):
    """For small states. It averages over the posterior's width, and so sees through kinks."""

    def fit(self, marginals: Moments) -> Quadratic:
        def back(later: Quadratic, inputs: tuple[Row, Row, Moments]) -> tuple[Quadratic, Quadratic]:
            row, after, marginal = inputs
            psi = fit_quadratic(
                lambda x: self.potential(row, after._replace(psi=later), x), marginal
            )
            return psi, psi

        flat = Quadratic(marginals.mean, *jax.tree.map(jnp.zeros_like, marginals))
        rows = self.rows(flat)
        return loops.scan(back, take(flat, -1), (rows, following(rows), marginals), reverse=True)[1]

    def follow(self, rows: Row, region: TrustRegion | None = None) -> TwistedChain:
        rule = positive_rule(rows.psi.centre.shape[1])

        def propagate(before: tuple[Moments, Array], inputs: tuple) -> tuple[tuple, tuple]:
            row, region = inputs
            parent = before[0] if region is None else region.hold(before[0])
            means, factors = jax.vmap(lambda x: self._tilted(row, x).form)(rule.around(parent))
            mean = rule.average(means)
            offsets = means - mean[None]
            cov = rule.average(offsets[:, None] * offsets[..., None] + jax.vmap(gram)(factors))
            return (Moments(mean, cov), rule.average(factors)), before

        mean, factor = self._tilted(take(rows, 0), None).form
        chain = loops.scan(
            propagate, (Moments(mean, gram(factor)), factor), (following(rows), region)
        )[1]
        return TwistedChain(*chain)

    def log_scales(self, rows: Row) -> Array:
        first = take(rows, 0)
        value = log_mass(self.prior(None, first.step), first.psi)
        return jnp.pad(value[None], (0, len(self.y) - 1))
