"""Noticing that a Gaussian does not suit a posterior, which the estimate itself may not show.

The checks use a fixed key, so their verdict is a function of the model and the data alone.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from smcjax.core.capabilities import HasOneMode
from smcjax.filters.methods.bootstrap import Bootstrap
from smcjax.filters.twisting.learning import ROUGH, Learnt, learn, lower_bound, variances_of
from smcjax.filters.twisting.sampling import Cloud, sample
from smcjax.filters.twisting.tails import Tails
from smcjax.filters.twisting.twist import Twist
from smcjax.numerics.arrays import without_gradient
from smcjax.numerics.gaussian import Moments
from smcjax.numerics.linalg import reciprocal

TRUSTED, _UNSETTLED, _SEVERAL_MODES, _OUTSCORED, _UNEVEN = range(5)
_REASONS = {
    _UNSETTLED: "its Gaussian approximation did not settle",
    _SEVERAL_MODES: "the posterior of the state has several modes",
    _OUTSCORED: "a short bootstrap run found more likelihood than its approximation holds",
    _UNEVEN: "its weights are far from even",
}
_SCOUT = Bootstrap(256)
_PLAUSIBLE = 0.01  # a scout's weight, as a share of the largest
_ELSEWHERE = 2.0  # standard deviations between two approximations that are not the same
_MARGIN = 5.0  # nats; an unbiased run passes the truth by this much once in a thousand at worst
_MOST_UNEVEN = 4.0  # at one step, where it leaves one particle in e^4 effective


def reason(doubt: Array | np.ndarray) -> str:
    return _REASONS[int(np.max(doubt))]


def find_doubt(twist: Twist, learnt: Learnt, tails: Tails) -> Int[Array, ""]:
    """`TRUSTED`, or the code of a `reason`."""
    twist, marginals = without_gradient(twist), learnt.course.marginals
    if isinstance(twist.model, HasOneMode) and twist.model.unimodal:
        return jnp.where(learnt.settled, TRUSTED, _UNSETTLED)
    scales = reciprocal(variances_of(marginals))

    def farthest(cloud: Cloud) -> Array:
        t, positions = cloud.row.step.index, jax.vmap(twist.position)(cloud.particles.particles)
        distances = jnp.sum((positions - marginals.mean[t][None]) ** 2 * scales[t][None], axis=1)
        plausible = cloud.particles.weights.scaled > _PLAUSIBLE
        return positions[jnp.argmax(jnp.where(plausible, distances, -1.0))]

    # Untwisted particles find any other mode. Learning again from them must lead back here.
    flat, light = learnt.policy.unless(jnp.array(True)), jnp.zeros_like(tails.heaviness)
    terms, strays = sample(twist, flat, light, _SCOUT, jax.random.key(0), farthest)
    strays = jnp.where(jnp.isfinite(strays), strays, marginals.mean)
    other = learn(twist, Moments(strays, marginals.cov), ROUGH).course.marginals
    elsewhere = jnp.max((other.mean - marginals.mean) ** 2 * scales) > _ELSEWHERE**2

    lead = terms.sum() - lower_bound(twist, learnt.policy, marginals)[0]
    outscored = lead > _MARGIN + tails.unevenness.sum()
    uneven = ~(tails.unevenness.max() < _MOST_UNEVEN) & (lead > -_MARGIN)
    found = [~learnt.settled, elsewhere, outscored, uneven]
    return jnp.select(found, [_UNSETTLED, _SEVERAL_MODES, _OUTSCORED, _UNEVEN], TRUSTED)
