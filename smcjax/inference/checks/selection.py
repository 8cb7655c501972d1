"""Choosing among heavy tails, leverage and skew for a volatility model, by BIC.

Each simpler model is the full one with a parameter held where it has no effect. So all of them
share one compiled objective, which is the ELBO. With no choice to make, a small grid comes first.
"""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Array, PRNGKeyArray

from smcjax.core.coordinates import Coordinates, named_leaves
from smcjax.core.model import StateSpaceModel
from smcjax.core.padding import pad
from smcjax.inference.fitting.estimators.base import Estimator
from smcjax.inference.fitting.estimators.choice import choose_estimator
from smcjax.inference.fitting.estimators.homogeneous import Homogeneous
from smcjax.inference.fitting.fit import fit
from smcjax.inference.fitting.optimisers.choice import optimise
from smcjax.inference.fitting.request import check_fit
from smcjax.inference.fitting.settings import Settings
from smcjax.numerics.arrays import real, replace
from smcjax.numerics.compilation.compiling import compiled_quickly

EXTRAS = {"df": 10.0, "rho": 0.0, "skew": 0.0}
"""The optional parameters, and where a search for each starts."""
_NO_EFFECT = {"df": 1e4, "rho": 0.0, "skew": 0.0}
_BEYOND_DOUBT = 5.0  # times the penalty: a loss too large for the other parameters to make up
_GRID_LENGTH = 8192  # the least to pad to; its steps cost less than compiling for a shorter one
_FEWEST_TESTED, _WEEK = 100, 5
_CENTRAL = 0.2  # the share of returns from which their density at zero is estimated


@compiled_quickly
def _model_at(coordinates: Coordinates, vector: Array) -> StateSpaceModel:
    return coordinates.model(vector)


def _without_effect(coordinates: Coordinates, name: str) -> tuple[int, float]:
    """The coordinate of an optional parameter, and the value that switches it off."""
    slot = next(slot for slot in coordinates.slots if slot.name == name)
    free = slot.constraint.unconstrain(real(_NO_EFFECT[name])) - coordinates.offset[slot.start]
    return slot.start, float(free / coordinates.units[slot.start])


def _on_grid(
    start: StateSpaceModel, y: np.ndarray, fixed: Iterable[str], key: PRNGKeyArray
) -> StateSpaceModel | None:
    """Near the maximum of the exact likelihood, if one small grid serves all the way there."""
    length = max(2 ** (len(y) - 1).bit_length(), _GRID_LENGTH)
    request = check_fit(start, pad(y, None, None, length)[0], None, key, fixed=fixed)
    estimator: Estimator | None = choose_estimator(request, grid=True)
    settings = Settings()
    while isinstance(estimator, Homogeneous):
        attempt = optimise(estimator, settings)
        if not (attempt.finite and attempt.finished):
            break
        if (estimator := estimator.replacement(attempt.vector)) is None:
            return _model_at(request.objective.coordinates, attempt.vector)
        settings = Settings(start=attempt.vector)
    return None


def rough_fit(
    start: StateSpaceModel,
    y: np.ndarray,
    fixed: Iterable[str],
    key: PRNGKeyArray,
    optional: Iterable[str] = (),
) -> StateSpaceModel:
    """Near the maximum, with no standard errors, and without the `optional` that BIC rejects."""
    if not optional and (model := _on_grid(start, y, fixed, key)) is not None:
        return model
    length = 2 ** (len(y) - 1).bit_length()  # few lengths, so few compilations
    y = pad(y, None, None, length)[0]
    request = check_fit(start, y, None, key, fixed=fixed)
    estimator, coordinates = choose_estimator(request).approximation, request.objective.coordinates
    attempt = optimise(estimator, Settings())
    if not (attempt.finite and attempt.finished):
        return fit(start, y, key=key, fixed=fixed).model

    best, dropped, held = attempt.vector, [], np.zeros(coordinates.size, bool)
    penalty = np.log(np.count_nonzero(~np.isnan(y))) / 2
    for name in reversed([name for name in optional if name not in request.fixed]):
        index, value = _without_effect(coordinates, name)
        off = np.arange(coordinates.size) == index
        simpler = np.where(off, value, best)
        if estimator.compare(best, simpler[None])[0][0] < -_BEYOND_DOUBT * penalty:
            continue
        simpler = optimise(estimator, Settings(start=simpler, held=held | off)).vector
        if estimator.compare(best, simpler[None])[0][0] > -penalty:
            best, held = simpler, held | off
            dropped.append(name)
    return replace(_model_at(coordinates, best), **dict.fromkeys(dropped))


def values_of(model: StateSpaceModel) -> dict[str, np.ndarray]:
    return {name: np.asarray(leaf.value) for name, leaf in named_leaves(model).items()}


def suggested(y: np.ndarray) -> list[str]:
    """Whether leverage or skew would pass BIC, by quick tests that need no fit."""
    y = y[~np.isnan(y)] - np.nanmean(y)
    signs, count = np.sign(y), len(y)
    if count < _FEWEST_TESTED:
        return []
    ranks = np.abs(y).argsort().argsort()
    week = np.convolve(ranks, np.ones(_WEEK), "valid")
    # How sizes change from the week before a return to the week after, against its sign.
    change = week[_WEEK + 1 :] - week[: -_WEEK - 1]
    # The sample's mean has its own error, which turns the signs of the returns near it.
    density = _CENTRAL / (2 * np.quantile(np.abs(y), _CENTRAL))
    sign_variance = np.var(signs - 2 * density * y)
    scores = {
        "rho": np.corrcoef(signs[_WEEK:-_WEEK], change)[0, 1] * count**0.5,
        "skew": signs.sum() / (count * sign_variance) ** 0.5,
    }
    return [name for name, score in scores.items() if score**2 > np.log(count)]
