"""The built-in distributions.

Each splits a draw in two: `noise`, which depends only on shapes and is drawn for all
particles at once, and `transform`, which turns one particle's noise into its value.
The univariate ones broadcast over arrays as independent components, and their
`log_prob` is elementwise.
"""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy import special, stats
from jaxtyping import Array, PRNGKeyArray, PyTree

from smcjax.numerics import gaussian, random
from smcjax.numerics.arrays import real
from smcjax.numerics.linalg import cholesky, matmul, solve_lower
from smcjax.numerics.random import Shape


class Distribution(eqx.Module):
    """What the engine needs of a distribution; `smcjax.core.sampling` adapts any other."""

    reparameterised: ClassVar[bool] = True

    @abc.abstractmethod
    def noise(self, key: PRNGKeyArray, batch: Shape) -> PyTree:
        """The randomness of `batch` draws."""

    @abc.abstractmethod
    def transform(self, noise: PyTree) -> PyTree:
        """Turn the randomness of one draw into its value."""

    @abc.abstractmethod
    def log_prob(self, x: Any) -> Array:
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


def _shape(*parameters: Array) -> Shape:
    return jnp.broadcast_shapes(*(p.shape for p in parameters))


class Normal(Distribution):
    """Normal with mean `loc` and standard deviation `scale`."""

    loc: Array
    scale: Array

    def __init__(self, loc: Any = 0.0, scale: Any = 1.0) -> None:
        self.loc, self.scale = real(loc), real(scale)

    def noise(self, key: PRNGKeyArray, batch: Shape) -> Array:
        return random.normal(key, batch + _shape(self.loc, self.scale))

    def transform(self, noise: Array) -> Array:
        return self.loc + self.scale * noise

    def log_prob(self, x: Any) -> Array:
        # In this form XLA cancels the logarithm against a scale written as exp(...).
        return stats.norm.logpdf((x - self.loc) / self.scale) - jnp.log(self.scale)


def _log_gamma_ratio(a: Array) -> Array:
    """log(Gamma(a + 1/2) / Gamma(a) / sqrt(a)); the direct form cancels at large `a`."""
    small = jnp.minimum(a, 8.0)
    direct = special.gammaln(small + 0.5) - special.gammaln(small) - jnp.log(small) / 2
    return jnp.where(a < 8, direct, -1 / (8 * a) + 1 / (192 * a**3) - 1 / (640 * a**5))


class StudentT(Distribution):
    """Student's t with `df` degrees of freedom, shifted by `loc` and stretched by `scale`."""

    df: Array
    loc: Array
    scale: Array

    def __init__(self, df: Any, loc: Any = 0.0, scale: Any = 1.0) -> None:
        self.df, self.loc, self.scale = real(df), real(loc), real(scale)

    def noise(self, key: PRNGKeyArray, batch: Shape) -> tuple[Array, ...]:
        return jnp.unstack(random.normal(key, (2, *batch, *_shape(self.df, self.loc, self.scale))))

    def transform(self, noise: tuple[Array, ...]) -> Array:
        # Bailey's polar method: stretch the radius of a normal pair. It needs no
        # rejection, and is differentiable in df.
        square = jnp.maximum(noise[0] ** 2 + noise[1] ** 2, 1e-12) / self.df
        square = jnp.minimum(square, 30.0)  # only df near or below 1 gets here, and would overflow
        return self.loc + self.scale * noise[0] * jnp.sqrt(jnp.expm1(square) / square)

    def log_prob(self, x: Any) -> Array:
        z = (x - self.loc) / self.scale
        constant = _log_gamma_ratio(self.df / 2) - jnp.log(2 * jnp.pi) / 2
        return constant - (self.df + 1) / 2 * jnp.log1p(z**2 / self.df) - jnp.log(self.scale)


class MultivariateNormal(Distribution):
    """Normal vector with mean `loc` and covariance `cov`, which may be singular."""

    loc: Array
    cov: Array

    def __init__(self, loc: Any, cov: Any) -> None:
        loc, self.cov = real(loc), real(cov)
        size = self.cov.shape[-1] if self.cov.ndim else 0
        if self.cov.shape != (size, size) or loc.shape not in ((), (size,)):
            raise ValueError(
                f"loc and cov must have shapes (d,) and (d, d), got {loc.shape}, {self.cov.shape}"
            )
        self.loc = jnp.broadcast_to(loc, size)

    def noise(self, key: PRNGKeyArray, batch: Shape) -> Array:
        return random.normal(key, batch + self.loc.shape)

    def transform(self, noise: Array) -> Array:
        return self.loc + matmul(cholesky(self.cov), noise)

    def log_prob(self, x: Any) -> Array:
        return jnp.vectorize(lambda x: _log_normal(x, self.loc, self.cov), signature="(d)->()")(x)

    def log_observed(self, y: Array) -> Array:
        seen = ~jnp.isnan(y)
        residual = jnp.where(seen, y - self.loc, 0.0)
        return gaussian.log_density(residual, cholesky(gaussian.hide(self.cov, seen)), seen)


def _log_normal(x: Array, loc: Array, cov: Array) -> Array:
    """The density on the subspace that a covariance spans, and minus infinity off it."""
    factor = cholesky(cov)
    free = jnp.diagonal(factor) != 0
    unexplained = x - loc - matmul(factor, solve_lower(factor, x - loc))
    slack = 64 * jnp.finfo(loc.dtype).eps * (jnp.abs(x) + jnp.abs(loc))
    slack += 4 * jnp.sqrt(jnp.finfo(loc.dtype).eps * jax.lax.stop_gradient(jnp.diagonal(cov)))
    off = jnp.any(~free & (jnp.abs(unexplained) > slack))
    return jnp.where(off, -jnp.inf, gaussian.log_density(x - loc, factor, free))


class _Count(Distribution):
    """Drawn by JAX's rejection samplers, which take one key a particle."""

    reparameterised: ClassVar[bool] = False

    def noise(self, key: PRNGKeyArray, batch: Shape) -> PRNGKeyArray:
        return random.split(key, batch)


class Poisson(_Count):
    """Counts with mean `rate`."""

    rate: Array

    def __init__(self, rate: Any) -> None:
        self.rate = real(rate)

    def transform(self, noise: PRNGKeyArray) -> Array:
        return jax.random.poisson(noise, jax.lax.stop_gradient(self.rate))

    def log_prob(self, x: Any) -> Array:
        return stats.poisson.logpmf(real(x), self.rate)


class Binomial(_Count):
    """Successes in `total_count` trials, each with probability `probs`."""

    total_count: Array
    probs: Array

    def __init__(self, total_count: Any, probs: Any) -> None:
        self.total_count, self.probs = real(total_count), real(probs)

    def transform(self, noise: PRNGKeyArray) -> Array:
        count, probs = jax.lax.stop_gradient((self.total_count, self.probs))
        return jax.random.binomial(noise, count, probs).astype(int)

    def log_prob(self, x: Any) -> Array:
        x = real(x)
        value = stats.binom.logpmf(x, self.total_count, self.probs)
        return jnp.where(x == jnp.round(x), value, -jnp.inf)


class Categorical(Distribution):
    """An index along the last axis of `probs` or of `logits`; neither need be normalised."""

    reparameterised: ClassVar[bool] = False
    log_probs: Array

    def __init__(self, probs: Any = None, *, logits: Any = None) -> None:
        if (probs is None) == (logits is None):
            raise ValueError("Categorical takes exactly one of probs and logits")
        if logits is None:
            never = real(probs) == 0
            logits = jnp.where(never, -jnp.inf, jnp.log(jnp.where(never, 1.0, real(probs))))
        self.log_probs = jax.nn.log_softmax(real(logits))

    def noise(self, key: PRNGKeyArray, batch: Shape) -> Array:
        return random.uniform(key, batch + self.log_probs.shape)

    def transform(self, noise: Array) -> Array:
        return jnp.argmax(self.log_probs - jnp.log(-jnp.log(noise)), axis=-1)

    def log_prob(self, x: Any) -> Array:
        chosen = jnp.asarray(x)[..., None] == jnp.arange(self.log_probs.shape[-1])
        value = jnp.sum(jnp.where(chosen, self.log_probs, 0.0), axis=-1)
        return jnp.where(chosen.any(axis=-1), value, -jnp.inf)
