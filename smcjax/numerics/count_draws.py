"""Poisson and binomial draws in SIMD code, from two random words each.

Means below 10 are inverted, and others drawn by Hormann's transformed rejection (PTRS and BTRS).
A draw is a whole origin near the mean plus an offset, so that it keeps its last digit where
floats no longer hold every integer. One that cannot be made, or held, is `no_draw`.
"""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from smcjax.numerics import loops, random
from smcjax.numerics.count_densities import log_binomial, log_poisson
from smcjax.numerics.random import no_draw
from smcjax.numerics.saddle import less_product

Words = tuple[Array, Array]

_SMALL = 10.0
_MOST_TRIALS = 128  # each succeeds two times in three, or more


def _limit() -> float:
    return -float(no_draw(int))


def _invert(word: Array, ratio: Callable[[int], Array]) -> Array:
    """The count whose probabilities have p(k + 1) / p(k) = ratio(k).

    Tails are summed from the far end, so that a rare event keeps its probability. The mass
    beyond the last term is below the uniform's resolution.
    """
    u = random.uniform_at(word, 0)
    terms = 36 if u.dtype == jnp.float32 else 50
    masses = list(itertools.accumulate(map(ratio, range(terms)), jax.lax.mul))
    tails = list(itertools.accumulate(reversed(masses), jax.lax.add))
    level = u * (1 + tails[-1])
    return sum(((level < tail).astype(u.dtype) for tail in tails), jnp.zeros_like(u))


def first_accepted(
    words: Words, known: Array, attempt: Callable[[Array, Array], tuple[Array, Array]]
) -> Array:
    """Fill the NaNs of `known`. `attempt` turns two uniforms into a value and its acceptance."""

    def again(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        trial, found = carry
        value, accept = attempt(*(random.uniform_at(word, trial) for word in words))
        return trial + 1, jnp.where(jnp.isnan(found) & accept, value, found)

    def unfinished(carry: tuple[Array, Array]) -> Array:
        return jnp.isnan(carry[1]).any() & (carry[0] <= _MOST_TRIALS)

    return loops.while_loop(unfinished, again, (jnp.ones((), jnp.uint32), known))[1]


def _reject(
    words: Words, known: Array, hat: tuple[Array, ...], log_mass: Callable[[Array], Array]
) -> Array:
    """Fill the NaNs of `known` with offsets, whose law is `log_mass`."""
    a, b, centre, log_height = hat

    def attempt(u: Array, v: Array) -> tuple[Array, Array]:
        slope = a / (0.5 - jnp.abs(u - 0.5))
        offset = jnp.floor((2 * slope + b) * (u - 0.5) + centre)
        return offset, jnp.log(v / (slope**2 / a + b)) + log_height < log_mass(offset)

    return first_accepted(words, known, attempt)


def _whole(origin: Array, offset: Array, valid: Array) -> Array:
    held = valid & (origin < _limit()) & (origin + offset < _limit())
    return jnp.where(held, origin.astype(int) + offset.astype(int), no_draw(int))


@jax.jit
def poisson(words: Words, rate: Array, valid: Array) -> Array:
    """A count for each rate. All arguments have one shape."""
    valid &= rate < _limit()
    rate = jnp.where(valid, rate, 0.0)
    small = rate < _SMALL
    origin = jnp.where(small, 0.0, jnp.floor(rate))
    fraction = rate - origin

    def log_mass(offset: Array) -> Array:
        x = origin + offset
        return jnp.where(x >= 0, log_poisson(x, rate, offset - fraction), -jnp.inf)

    b = 0.931 + 2.53 * jnp.sqrt(rate)
    hat = (0.02483 * b - 0.059, b, fraction + 0.43, jnp.log(1.1239 + 1.1328 / (b - 3.4)))
    known = jnp.where(small, _invert(words[0], lambda k: rate * (1 / (k + 1))), jnp.nan)
    return _whole(origin, _reject(words, known, hat, log_mass), valid)


@jax.jit
def binomial(words: Words, n: Array, spare: Array, probs: Array, valid: Array) -> Array:
    """Successes in n + `spare` trials. All arguments have one shape."""
    valid &= n * probs < _limit()
    n, spare, probs = (jnp.where(valid, part, 0.0) for part in (n, spare, probs))
    p = jnp.minimum(probs, 1 - probs)  # the rarer outcome is the one drawn
    small = n * p < _SMALL
    origin = jnp.where(small, 0.0, jnp.floor(n * p))
    fraction = spare * p - less_product(origin, n, p)
    others = n - origin

    def log_mass(offset: Array) -> Array:
        x, rest = origin + offset, others - offset
        value = log_binomial(x, n, p, rest, offset - fraction)
        return jnp.where((x >= 0) & (rest >= 0), value, -jnp.inf)

    sd, odds = jnp.sqrt(n * p * (1 - p)), p / (1 - p)
    b = 1.15 + 2.53 * sd
    log_height = jnp.log((2.83 + 5.1 / b) * sd) + log_mass(jnp.floor(fraction + p))
    hat = (0.0248 * b + 0.01 * p - 0.0873, b, fraction + 0.5, log_height)
    inverted = _invert(words[0], lambda k: (n - k) * odds * (1 / (k + 1)))
    offset = _reject(words, jnp.where(small, inverted, jnp.nan), hat, log_mass)
    lost = (n - others) - origin + spare
    flip = probs > 0.5
    return _whole(jnp.where(flip, others, origin), jnp.where(flip, lost - offset, offset), valid)
