"""Fitting by a particle filter's own likelihood: stochastic ascent, then a fitted quadratic."""

import contextlib
import dataclasses
from collections.abc import Callable

import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray

from smcjax.core.capabilities import HasWideStart
from smcjax.filters.gradients import Pathwise, Score
from smcjax.filters.method import Method
from smcjax.filters.methods.rao_blackwellised import RaoBlackwellised
from smcjax.filters.particle import ParticleMethod
from smcjax.inference.fitting.ascent import ascend, is_all_noise
from smcjax.inference.fitting.quasi_newton import Trace
from smcjax.inference.fitting.surface import BATCH, PEAKED, Search, find_peak
from smcjax.inference.fitting.verdict import (
    ALL_NOISE,
    BOUNDARY,
    CONVERGED,
    FLAT,
    NO_PEAK,
    UNMEASURED,
    Summit,
    involved,
)
from smcjax.inference.objective import Objective, log_mean, run_at
from smcjax.numerics import random
from smcjax.numerics.arrays import replace
from smcjax.numerics.control import is_traced, namespace, over, to_device
from smcjax.numerics.threads import meanwhile

_MOST_FOR_CURVATURE = 60  # free numbers; a round costs their square in filter runs
_RUNAWAY = 15.0  # in coordinates: a factor of millions in a positive parameter


def _ascent_method(precise: Method, length: int) -> Method:
    """The ascent need only come near the peak, so it can be cheap and a little biased."""
    if not isinstance(precise, ParticleMethod):
        return precise
    n = (
        32
        if isinstance(precise, RaoBlackwellised)
        else int(np.clip(250 * (length // 1000), 250, 1000))
    )
    return dataclasses.replace(precise, n=n, gradient=Pathwise(0.9))


def fit_noisy(
    objective: Objective,
    optimizer: optax.GradientTransformation | None,
    vector: Array,
    trace: Trace,
    key: PRNGKeyArray,
    report: Callable[[str, Array], None],
    *,
    economise: bool,
    wanted: Array | bool = True,
) -> Summit:
    """Fit from `vector`, unless not `wanted`. To `economise` is to ascend with fewer particles."""
    xp, keys, coordinates = namespace(vector), random.split(key, 3), objective.coordinates
    if isinstance(coordinates.template, HasWideStart) and coordinates.template.starts_wide:
        # The start's width follows the noise, so its density would reward a noise of zero.
        objective = replace(objective, skipped=to_device(np.int32(1)))
    refined = trace.path.shape[1] == coordinates.size <= _MOST_FOR_CURVATURE
    rough = (
        _ascent_method(objective.method, objective.steps)
        if economise and refined
        else objective.method
    )

    def runs(points: Array, first: Array) -> Array:
        numbers = (first + xp.arange(len(points))).astype(np.int32)
        return over(
            lambda row: run_at(objective, to_device(row[0]), keys[1], to_device(row[1])),
            (points, numbers),
        )

    def search(runs: Callable[[Array, Array], Array], centre: Array) -> Search:
        return find_peak(
            runs,
            centre,
            objective.steps,
            status == UNMEASURED,
            lambda k: report("curvature round", k),
        )

    with meanwhile(lambda: is_traced(vector) or runs(vector[None], xp.asarray(0))):
        climber = objective.using(rough)
        useless = is_all_noise(climber, optimizer, vector, trace, keys[2])
        if xp is np and useless and isinstance(rough, ParticleMethod) and rough.gradient.pathwise:
            climber = objective.using(
                dataclasses.replace(rough, gradient=Score(rough.gradient.alpha))
            )
            with contextlib.suppress(NotImplementedError, AttributeError):  # it needs densities
                useless = is_all_noise(climber, optimizer, vector, trace, keys[2])
        # With no usable gradient, values alone must find the peak.
        plateaus = (wanted & ~useless) * (1 if refined else 6)
        vector, trace, status = ascend(climber, optimizer, vector, trace, plateaus, keys[0], report)
    axes, named = (
        xp.zeros((coordinates.size, coordinates.size if refined else 0)),
        xp.zeros(len(vector), bool),
    )
    if refined:
        status = xp.where(wanted, status, NO_PEAK)
        found = search(runs, vector)
        ended = xp.where(
            status == UNMEASURED, xp.array([NO_PEAK, CONVERGED, FLAT])[found.status], status
        )
        # A likelihood that rises without limit never levels off, but drives a parameter away.
        reach = xp.abs(found.centre) * coordinates.bounded
        runaway = (ended != CONVERGED) & (reach.max() > _RUNAWAY)
        named = xp.where(runaway, reach == reach.max(), involved(found.weakest))
        vector, covariance, ended = found.centre, found.covariance, xp.where(runaway, FLAT, ended)
        if (
            xp is np
            and ended == FLAT
            and (named & coordinates.bounded).sum() == named.sum() == 1 < len(named)
        ):
            others, held = np.eye(len(named))[~named], vector * named
            found = search(
                lambda points, first: runs(held + points @ others, first), others @ vector
            )
            if found.status == PEAKED:
                vector, ended = held + found.centre @ others, BOUNDARY
                covariance = others.T @ found.covariance @ others
        sizes, basis = xp.linalg.eigh(xp.nan_to_num(covariance))
        axes, status = basis * xp.sqrt(xp.abs(sizes)), ended
    status = xp.where(useless & ((status == UNMEASURED) | (status == NO_PEAK)), ALL_NOISE, status)
    if objective.skipped is not None:
        objective = replace(objective, skipped=to_device(np.int32(0)))
    fresh = runs(xp.tile(vector, (2 * BATCH, 1)), xp.asarray(-2 * BATCH))
    return Summit(vector, axes, status, named, log_mean(fresh[:, 0]), trace)
