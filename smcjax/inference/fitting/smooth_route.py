"""Fitting by an objective with no noise: the exact log-likelihood, or the variational one."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, PRNGKeyArray

from smcjax.filters.methods.twisted import Twisted, Variational
from smcjax.filters.twisting.doubts import TRUSTED
from smcjax.inference.fitting.correction import correct, twisted_level
from smcjax.inference.fitting.curvature import Curvature, find_edges, measure
from smcjax.inference.fitting.quasi_newton import Trace, climb
from smcjax.inference.fitting.verdict import (
    BOUNDARY,
    CONVERGED,
    FLAT,
    NO_GRADIENT,
    NO_PEAK,
    OUT_OF_STEPS,
    Summit,
    involved,
)
from smcjax.inference.objective import Objective, Point, gain
from smcjax.numerics.control import choose, is_traced, namespace, on_host, repeat, to_device
from smcjax.numerics.threads import meanwhile

_MOST_CLIMBS = 8
_CLOSE, _NEAR_ENOUGH = 0.002, 0.1  # nats below the peak: to stop at, and to accept if stuck there


class _Attempt(NamedTuple):
    vector: Array
    peak: Point
    trace: Trace
    shape: Curvature
    pinned: Array
    onward: Array  # where the next climb starts
    shortfall: Array
    going: Array
    climbs: Array


def fit_smooth(
    objective: Objective,
    vector: Array,
    trace: Trace,
    key: PRNGKeyArray,
    report: Callable[[str, Array], None],
) -> tuple[Summit, Array]:
    """Climb, measure the curvature, and climb again with its help until nothing is gained.

    Also gives any doubt about the twist at the end.
    """
    twisted, size = isinstance(objective.method, Twisted), objective.coordinates.size
    smooth = objective.using(Variational()) if twisted else objective
    xp, usual = namespace(vector), np.eye(size) * min(4 / objective.steps**0.5, 0.5)

    def advance(now: _Attempt) -> _Attempt:
        basis = xp.where(now.shape.peaked, now.shape.axes + xp.diag(now.pinned * 1.0), usual)
        vector, peak, trace = climb(
            smooth,
            now.onward,
            now.peak,
            basis,
            now.trace,
            lambda count: report("gradient step", count),
        )
        vector, progress = on_host((vector, gain(*on_host((peak.evidence, now.peak.evidence)))))
        pinned, probe, better = find_edges(smooth, vector, peak)
        shape = measure(
            smooth, vector, peak, xp.where((pinned == now.pinned).all(), basis, usual), pinned
        )
        report("curvature round", now.climbs + 1)
        shortfall = xp.sum((on_host(peak.gradient) @ shape.axes) ** 2) / 2
        stuck = (now.climbs > 0) & ~(progress > _CLOSE)
        going = (better > _CLOSE) | (~stuck & (~shape.peaked | (shortfall > _CLOSE)))
        going &= (on_host(trace.steps) < len(trace.values)) & (now.climbs + 1 < _MOST_CLIMBS)
        onward = xp.where(better > _CLOSE, probe, vector)
        return _Attempt(
            vector, peak, trace, shape, pinned, onward, shortfall, going, now.climbs + 1
        )

    here = to_device(vector)
    first = smooth.point(here, smooth.cold(here))
    finite = xp.isfinite(xp.append(*on_host((first.evidence, first.gradient)))).all()
    no, none = xp.asarray(False), xp.zeros(size, bool)
    shape = Curvature(usual + 0 * vector, 0 * vector, no, no, xp.asarray(0))
    start = _Attempt(
        vector, first, trace, shape, none, vector, 0 * vector[0], finite, xp.asarray(0)
    )
    # The twisted runs compile on the other core meanwhile.
    early = twisted and not is_traced(vector)
    with meanwhile(
        lambda: early and objective.twisted(here, first.learnt, key, to_device(np.int32(0)))
    ):
        vector, peak, trace, shape, pinned, _, shortfall, *_ = repeat(
            lambda now: now.going, advance, start
        )

    good = shape.peaked & (shortfall < _NEAR_ENOUGH)
    spent = on_host(trace.steps) >= len(trace.values)
    status = xp.select(
        [~finite, spent, good & pinned.any(), good, ~shape.peaked],
        [NO_GRADIENT, OUT_OF_STEPS, BOUNDARY, CONVERGED, FLAT],
        NO_PEAK,
    )
    widest = xp.linalg.eigh(shape.axes @ shape.axes.T)[1][:, -1]
    named = xp.where(status == FLAT, involved(widest) | pinned, pinned)
    axes, level, doubt = shape.axes, on_host(peak.evidence).sum(), xp.asarray(TRUSTED)
    if twisted:
        doubt = on_host(smooth.doubt(to_device(vector), peak.learnt))
        wanted = good & ~spent & (doubt == TRUSTED)
        if is_traced(wanted) or wanted:
            vector, axes = choose(
                wanted, correct(objective, vector, peak, shape, key), (vector, axes)
            )
        level = twisted_level(objective, vector, peak, key)
    return Summit(vector, axes, status, named, level, trace), doubt
