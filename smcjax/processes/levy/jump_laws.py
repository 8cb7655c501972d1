"""The jumps of several subordinators over one interval, as a distribution and a proposal."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from smcjax.distributions.base import Distribution
from smcjax.numerics import random
from smcjax.numerics.arrays import real
from smcjax.numerics.random import Shape
from smcjax.processes.levy.shot_noise import JumpNoise, Jumps, Subordinator

# The tail proposal's shares: the prior, a logistic law around the aim, and a flat one.
_PRIOR, _AIMED, _FLAT = 0.5, 0.3, 0.2
_WIDTH = 0.9


class JumpLaw(Distribution):
    """One `Jumps` for each of some prepared subordinators."""

    processes: tuple[Subordinator, ...]
    dt: Array

    def noise(self, key: PRNGKeyArray, batch: Shape) -> list[JumpNoise]:
        keys = random.streams(key, len(self.processes))
        return [
            process.noise(key, batch) for process, key in zip(self.processes, keys, strict=True)
        ]

    def transform(self, noise: list[JumpNoise]) -> tuple[Jumps, ...]:
        return tuple(p.transform(e, self.dt) for p, e in zip(self.processes, noise, strict=True))

    def log_prob(self, x: PyTree) -> Array:
        raise NotImplementedError("a set of jumps has no density")

    def draw(self, noise: PyTree, pathwise: bool) -> tuple[PyTree, Array]:
        return self.transform(noise), jnp.zeros(())  # with no density, there is no score form


def _first_epoch(u: Array, aim: Array) -> tuple[Array, Array]:
    """Gamma_1 from the mixture, by one uniform, and log(prior / mixture) there."""
    floor = jnp.minimum(aim - 4, -8.0)

    def within(start: float, share: float) -> Array:
        return jnp.clip((u - start) / share, 1e-7, 1 - 1e-7)

    aimed = aim + _WIDTH * jax.scipy.special.logit(within(_PRIOR, _AIMED))
    tail = jnp.where(u < _PRIOR + _AIMED, aimed, floor * within(_PRIOR + _AIMED, _FLAT))
    log_epoch = jnp.where(u < _PRIOR, jnp.log(-jnp.log1p(-within(0, _PRIOR))), tail)
    # Densities of log Gamma_1.
    log_prior = log_epoch - jnp.exp(log_epoch)
    mixture = (
        _PRIOR * jnp.exp(log_prior)
        + _AIMED * jax.scipy.stats.logistic.pdf(log_epoch, aim, _WIDTH)
        + _FLAT * ((floor <= log_epoch) & (log_epoch <= 0)) / -floor
    )
    return jnp.exp(log_epoch), log_prior - jnp.log(mixture)


class TailProposal(Distribution):
    """Jumps whose largest is often near `sizes`, paired with their importance log-weight.

    Only the first epoch of each series changes law, so the weight is a ratio of two
    densities on the line, and is at most 2. With `active` false it is the prior.
    """

    prior: JumpLaw
    sizes: tuple[Array, ...]
    active: Array
    stratified: bool = eqx.field(static=True)

    def noise(self, key: PRNGKeyArray, batch: Shape) -> tuple[list[JumpNoise], Array]:
        keys, count = random.streams(key), len(self.sizes)
        if not self.stratified:
            return self.prior.noise(keys[0], batch), random.uniform(keys[1], (*batch, count))
        # A randomly shifted lattice: each point is uniform, and neighbours (which are
        # siblings after resampling) lie far apart.
        strides = np.sqrt([k for k in range(2, 2 * count + 3) if k**0.5 % 1][:count])
        lattice = np.arange(np.prod(batch, dtype=int)).reshape(*batch, 1) * strides % 1
        return self.prior.noise(keys[0], batch), (
            real(lattice) + random.uniform(keys[1], (count,))
        ) % 1

    def transform(self, noise: tuple[list[JumpNoise], Array]) -> tuple[PyTree, Array]:
        tilted, log_weight = [], jnp.zeros(())
        for process, size, plain, u in zip(self.prior.processes, self.sizes, *noise, strict=True):
            aim = jnp.log(self.prior.dt) + process.log_rate_above(size) - 0.5
            epoch, ratio = _first_epoch(
                u, jax.lax.stop_gradient(jnp.clip(jnp.nan_to_num(aim), -40, -1))
            )
            first = (jnp.arange(plain.gaps.size) == 0).reshape(plain.gaps.shape)
            tilted.append(plain._replace(gaps=jnp.where(first & self.active, epoch, plain.gaps)))
            log_weight += jnp.where(self.active, ratio, 0.0)
        return self.prior.transform(tilted), log_weight

    def log_prob(self, x: PyTree) -> Array:
        return self.prior.log_prob(x)

    def draw(self, noise: PyTree, pathwise: bool) -> tuple[PyTree, Array]:
        return self.transform(noise), jnp.zeros(())
