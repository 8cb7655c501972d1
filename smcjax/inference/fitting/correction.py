"""Moving a variational peak to the likelihood's own, by twisted runs.

The gap between the likelihood and its lower bound changes slowly with the parameters. So its slope
and bend can be read far out on each axis, where they stand well clear of the runs' noise.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, PRNGKeyArray

from smcjax.filters.methods.twisted import Variational
from smcjax.inference.fitting.curvature import Curvature, survey
from smcjax.inference.objective import Objective, Point, gain, log_mean, marginals_of
from smcjax.numerics.control import namespace, on_host, over, repeat, to_device

_REACH = 2.0  # standard errors
_STEEPEST = 8.0  # nats; a probe that falls further has left a curved ridge, and comes closer
_REPLICATES = 4
_USUAL_SLOPE, _USUAL_BEND = 0.5, 0.2  # of the gap, towards which noisy readings are shrunk
_SETTLED, _MOST_ROUNDS = (
    0.7,
    4,
)  # a step in standard errors after which to look again, and how often


class _Peak(NamedTuple):
    vector: Array
    slope: Array  # of the bound
    bend: Array  # of the likelihood
    step: Array
    rounds: Array


def _gaps(
    objective: Objective, points: Array, numbers: Array, near: Point, key: PRNGKeyArray
) -> tuple[Array, Array]:
    """The bound's gain over `near` at each point, and a twisted run's gain over the bound."""

    def run(row: tuple[Array, Array]) -> tuple[Array, Array]:
        vector, number = to_device(row)
        point = objective.using(Variational()).point(vector, marginals_of(near))
        return point.evidence, objective.twisted(vector, point.learnt, key, number)

    bounds, runs = over(run, (points, numbers))
    return gain(bounds, on_host(near.evidence)), gain(runs, bounds)


def correct(
    objective: Objective, vector: Array, peak: Point, shape: Curvature, key: PRNGKeyArray
) -> tuple[Array, Array]:
    """The corrected peak and axes. The objective's method is `Twisted`."""
    xp, size, smooth = namespace(vector), len(vector), objective.using(Variational())
    axes = shape.axes

    def sides(centre: Array, reach: Array) -> Array:
        return centre + xp.vstack([(axes * reach).T, -(axes * reach).T])

    def closer(state: tuple[Array, Array]) -> tuple[Array, Array]:
        falls = -survey(smooth, sides(vector, state[0]), peak)[0].reshape(2, size).min(axis=0)
        steep = ~(falls < _STEEPEST) & (state[0] > 0.1)
        return xp.where(steep, state[0] / 2, state[0]), steep.any()

    reach = repeat(lambda state: state[1], closer, (0 * vector + _REACH, xp.asarray(True)))[0]
    # Opposite probes share their random numbers with the first run at the centre.
    numbers = np.append(np.zeros(2 * size), np.arange(_REPLICATES)).astype(np.int32)

    def advance(now: _Peak) -> _Peak:
        points = xp.vstack([sides(now.vector, reach), xp.tile(now.vector, (_REPLICATES, 1))])
        gaps = _gaps(objective, points, numbers, peak, key)[1]
        up, down, centre = gaps[:size], gaps[size : 2 * size], gaps[2 * size :]
        noise = centre.var(ddof=1)
        slope = (up - down) / (2 * reach) / (1 + noise / (2 * reach**2 * _USUAL_SLOPE**2))
        bend = (
            (2 * centre.mean() - up - down)
            / reach**2
            / (1 + 3 * noise / (reach**2 * _USUAL_BEND) ** 2)
        )
        slope, bend = (xp.where(xp.isfinite(part), part, 0.0) for part in (slope, bend))
        bend = xp.clip(1 + bend, 0.5, 2.0)
        step = xp.clip((now.slope + slope) / bend, -reach, reach)
        step *= xp.minimum(1, reach.min())  # a straight step soon leaves a curved ridge
        return _Peak(
            now.vector + axes @ step, now.slope - step, bend, xp.abs(step).max(), now.rounds + 1
        )

    start = _Peak(vector, shape.slope, 0 * vector + 1, 0 * vector[0] + np.inf, xp.asarray(0))
    found = repeat(lambda now: (now.step > _SETTLED) & (now.rounds < _MOST_ROUNDS), advance, start)
    return found.vector, axes / xp.sqrt(found.bend)


def twisted_level(objective: Objective, vector: Array, near: Point, key: PRNGKeyArray) -> Array:
    """The log-likelihood at `vector`, from fresh runs."""
    xp, numbers = namespace(vector), np.arange(_REPLICATES, 2 * _REPLICATES, dtype=np.int32)
    bounds, gaps = _gaps(objective, xp.tile(vector, (_REPLICATES, 1)), numbers, near, key)
    return on_host(near.evidence).sum() + log_mean(bounds + gaps)
