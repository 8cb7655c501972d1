"""Functions whose logarithm is a concave quadratic: fitting one, and tilting a Gaussian by it."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from smcjax.distributions.gaussian_form import GaussianForm
from smcjax.numerics.arrays import real
from smcjax.numerics.compilation import loops
from smcjax.numerics.compilation.jax_internals import is_zero_tangent
from smcjax.numerics.linalg.dense import inverse_factor, positive_part
from smcjax.numerics.linalg.gaussian import Moments
from smcjax.numerics.linalg.small import (
    diagonal,
    gram,
    matmul,
    whiten,
)
from smcjax.numerics.quadrature import quintic_rule

_DEEPEST = 1e15  # how far below the best node a value may lie before its square could overflow
_FLAT = 1e-3  # a curvature, beside the marginal's own of 1, that makes no difference to a policy


class Quadratic(NamedTuple):
    """log psi(x) = slope'(x - centre) - |root'(x - centre)|^2 / 2. The centre keeps the digits."""

    centre: Float[Array, " d"]
    slope: Float[Array, " d"]
    root: Float[Array, "d d"]

    def __call__(self, x: Float[Array, " d"]) -> Float[Array, ""]:
        offset = x - self.centre
        return jnp.sum(self.slope * offset - matmul(self.root.T, offset) ** 2 / 2)

    def resolved(self, spacings: float = 1.0) -> Array:
        """Whether its mode spans so many spacings of the floats there, at every step.

        On a narrower one, rounding puts each draw at the very top, and inflates its weight.
        """
        sharpness = (self.root**2).sum(axis=-1) ** 0.5 * abs(self.centre)
        return (sharpness * spacings * jnp.finfo(jnp.result_type(float)).eps < 1).all(axis=(-2, -1))

    def unless(self, unwanted: Array) -> "Quadratic":
        """Itself, or the constant 1."""
        return jax.tree.map(lambda part: jnp.where(unwanted, 0.0, part), self)


def _downward_root(curvature: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """A factor of the positive part. Eigenvalues are slow, and needed only if there is another."""

    def factor(matrix: Array) -> Array:
        return whiten(matrix, indefinite=True)[0]  # as rounding may leave it

    if len(curvature) == 1:
        return factor(positive_part(curvature))
    root = factor(curvature)
    reproduced = abs(gram(root) - curvature).max() < _FLAT
    return loops.cond(reproduced, lambda: root, lambda: factor(positive_part(curvature)))


def fit_quadratic(function: Callable[[Array], Array], marginal: Moments) -> Quadratic:
    """The least-squares fit to `function` under a Gaussian, less any upward curvature."""
    rule, (factor, inverse) = quintic_rule(len(marginal.mean)), whiten(marginal.cov)
    values = jax.vmap(function)(marginal.mean[None] + matmul(real(rule.nodes), factor.T))
    # A node outside the support counts as the worst of the others.
    usable = jnp.abs(values) < jnp.inf
    values = jnp.where(usable, values, jnp.min(jnp.where(usable, values, _DEEPEST)))
    values = jnp.maximum(values - values.max(), -_DEEPEST)
    u = rule.nodes
    slope = rule.average(real(u) * values[:, None])
    curvature = rule.average(
        real(np.eye(u.shape[1]) - u[:, None] * u[..., None]) * values[:, None, None]
    )
    root = _downward_root(curvature)
    return Quadratic(marginal.mean, matmul(inverse.T, slope), matmul(inverse.T, root))


class Tilted(NamedTuple):
    """A transition mean + factor @ u times psi: u is then Normal(shift, spread spread')."""

    transition: GaussianForm
    shift: Float[Array, " d"]
    spread: Float[Array, "d d"]  # upper triangular
    log_mass: Float[Array, ""]  # log F, the mean of psi under the transition

    @classmethod
    @functools.partial(jax.jit, static_argnums=0)
    def of(cls, transition: GaussianForm, psi: Quadratic) -> Self:
        loading = matmul(transition.factor.T, psi.root)
        spread = inverse_factor(jnp.eye(len(loading)) + gram(loading)).T
        pull = matmul(transition.factor.T, psi.slope) - matmul(
            loading, matmul(psi.root.T, transition.mean - psi.centre)
        )
        shift = matmul(spread, matmul(spread.T, pull))
        # Taken at the new mean, where a sharp psi has no large terms to cancel.
        log_psi_at_mode = psi(transition.mean + matmul(transition.factor, shift))
        return cls(
            transition,
            shift,
            spread,
            log_psi_at_mode - jnp.sum(shift**2 / 2 - jnp.log(diagonal(spread))),
        )

    @property
    def form(self) -> GaussianForm:
        """The tilted distribution of the state."""
        mean, factor = self.transition
        return GaussianForm(mean + matmul(factor, self.shift), matmul(factor, self.spread))

    def draw(self, noise: Float[Array, " d"]) -> tuple[Array, Array]:
        """A state, and the log of the transition's density over the tilted distribution's there."""
        u = self.shift + matmul(self.spread, noise)
        ratio = jnp.sum((noise**2 - u**2) / 2 + jnp.log(diagonal(self.spread)))
        return self.transition.mean + matmul(self.transition.factor, u), ratio


@jax.custom_jvp
def log_mass(transition: GaussianForm, psi: Quadratic) -> Float[Array, ""]:
    """`Tilted.log_mass`. With psi held, its derivative has a closed form, which compiles sooner."""
    return Tilted.of(transition, psi).log_mass


def _gradient(tilted: Tilted, psi: Quadratic) -> GaussianForm:
    """Of log F in the transition: the tilted means of psi's log-gradient g, and of g u'."""
    (mean, factor), shift, spread, _ = tilted
    offset = mean + matmul(factor, shift) - psi.centre
    gain = matmul(psi.root, matmul(matmul(psi.root.T, factor), gram(spread)))
    g = psi.slope - matmul(psi.root, matmul(psi.root.T, offset))
    # factor' g is exactly the shift. A sharp psi magnifies the offset's rounding, so restore that.
    g -= matmul(gain, matmul(factor.T, g) - shift)
    return GaussianForm(g, g[:, None] * shift[None] - gain)


@functools.partial(log_mass.defjvp, symbolic_zeros=True)
def _log_mass_tangent(primals: tuple[GaussianForm, Quadratic], tangents: tuple) -> tuple:
    held = all(map(is_zero_tangent, tangents[1]))
    tangents = jax.tree.map(
        lambda value, tangent: jnp.zeros_like(value) if is_zero_tangent(tangent) else tangent,
        primals,
        tangents,
    )
    if not held:
        return jax.jvp(lambda *parts: Tilted.of(*parts).log_mass, primals, tangents)
    tilted = Tilted.of(*primals)
    products = map(jnp.multiply, _gradient(tilted, primals[1]), tangents[0])
    return tilted.log_mass, sum(map(jnp.sum, products))
