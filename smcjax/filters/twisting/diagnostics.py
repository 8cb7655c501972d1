"""Noticing that a Gaussian does not suit a posterior, which the estimate itself may not show.

The checks use a fixed key, so their verdict is a function of the model and the data alone.
"""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from smcjax.core.capabilities import has_one_mode
from smcjax.core.model import StateSpaceModel
from smcjax.filters import engine
from smcjax.filters.beliefs import Particles
from smcjax.filters.engine import Event, Problem
from smcjax.filters.methods.bootstrap import Bootstrap
from smcjax.filters.twisting.tails import Tails
from smcjax.filters.twisting.twist import Learnt, Twist
from smcjax.numerics.arrays import replace, without_gradient
from smcjax.numerics.linalg.gaussian import Moments
from smcjax.numerics.linalg.small import diagonal, reciprocal

SUITED, UNSETTLED, _SEVERAL_MODES, _OUTSCORED, _UNEVEN = range(5)
_REASONS = {
    UNSETTLED: "its Gaussian approximation did not settle, or is narrower than rounding",
    _SEVERAL_MODES: "the posterior of the state has several modes",
    _OUTSCORED: "a short bootstrap run found more likelihood than its approximation holds",
    _UNEVEN: "its weights are far from even",
}
_PILOT = Bootstrap(256)
_PLAUSIBLE = 0.01  # a pilot particle's weight, as a share of the largest
_ELSEWHERE = 2.0  # standard deviations between two approximations that are not the same
_MARGIN = 5.0  # nats; an unbiased run passes the truth by this much once in a thousand at worst
_MOST_UNEVEN = 4.0  # at one step, where it leaves one particle in e^4 effective


def reason(diagnostic: Array | np.ndarray) -> str:
    return _REASONS[int(np.max(diagnostic))]


def needs_pilot_run(model: StateSpaceModel) -> bool:
    return not has_one_mode(model)


def pilot_run(problem: Problem, twist: Twist) -> tuple[Array, tuple[Moments, Moments]]:
    """A short bootstrap run's log-likelihood, and its lowest and highest plausible paths.

    Untwisted particles find any other mode, so learning again from these must lead back.
    """

    def extremes(memory: None, event: Event) -> tuple[None, Array]:
        belief = cast(Particles, event.after)
        positions = jax.vmap(twist.locate)(belief.particles)
        heights = jnp.sum(positions * reciprocal(jnp.sqrt(diagonal(cold.cov[0])))[None], axis=1)
        ranks = jnp.where(
            belief.weights.scaled[None] > _PLAUSIBLE, jnp.stack([-heights, heights]), -jnp.inf
        )
        return None, positions[jnp.argmax(ranks, axis=1)]

    cold = Twist.first_guess(without_gradient(twist))  # the one that ignores the data
    run = engine.run(
        replace(without_gradient(problem), method=_PILOT, key=jax.random.key(0)), extremes
    )
    low, high = jnp.unstack(jnp.where(jnp.isfinite(run.rows), run.rows, cold.mean[:, None]), axis=1)
    return run.log_likelihood, (Moments(low, cold.cov), Moments(high, cold.cov))


@jax.jit
def judge(learnt: Learnt, tails: Tails, others: Learnt, lead: Array) -> Int[Array, ""]:
    """`SUITED`, or the code of a `reason`. The arguments may have axes for several series.

    `others` were learnt from the pilot run's paths, and `lead` is its log-likelihood less the
    approximation's.
    """
    mean, cov = learnt.chain.marginals
    distances = (others.chain.marginals.mean - mean[None]) ** 2 * reciprocal(
        jnp.diagonal(cov, axis1=-2, axis2=-1)
    )[None]
    elsewhere = (distances.max(axis=-1) > _ELSEWHERE**2).sum(axis=-1)  # a count of steps
    rivals = others.settled & (elsewhere > 0)
    if learnt.mode is not None and others.mode is not None:
        # Nonlinear dynamics have many local modes of no weight, which quadrature smooths away.
        deficit = learnt.mode.log_likelihood[None, ..., 0] - others.mode.log_likelihood[..., 0]
        rivals &= deficit < _MARGIN * elsewhere
    found = {
        UNSETTLED: ~learnt.settled.all(),
        _SEVERAL_MODES: rivals.any(),
        _OUTSCORED: lead > _MARGIN + tails.unevenness.sum(),
        _UNEVEN: ~(tails.unevenness.max() < _MOST_UNEVEN) & (lead > -_MARGIN),
    }
    return jnp.select(list(found.values()), list(found), SUITED)
