"""Forecasting each return from those before it, by a volatility model that is refitted at times.

Whatever a forecast uses (the mean, the starting values, the fit, the sizes of arrays and the random
numbers) is a function of the earlier returns alone.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from smcjax.core.model import StateSpaceModel
from smcjax.filters.method import Method
from smcjax.filters.methods.bootstrap import Bootstrap
from smcjax.inference.checks.one_step import by_filter, by_grid
from smcjax.inference.checks.risk import CALIBRATION_DAYS, Losses
from smcjax.inference.checks.selection import rough_fit
from smcjax.numerics.compilation.compiling import standard_promotion
from smcjax.numerics.compilation.threads import lanes, side_by_side


class Block(NamedTuple):
    """The days from one refit to the next. The risks are of returns with their `mean` put back."""

    model: StateSpaceModel
    mean: float
    value_at_risk: Float[np.ndarray, " t"]
    expected_shortfall: Float[np.ndarray, " t"]
    log_score: Float[np.ndarray, " t"]
    reliable: bool


def spans(length: int, train: int, every: int) -> list[slice]:
    """The days that each refit serves."""
    return [slice(first, min(first + every, length)) for first in range(train, length, every)]


def _chances(losses: list[Losses], y: np.ndarray) -> np.ndarray:
    """That each forecast gave to a loss greater than the one that came; NaN if none did."""
    return np.array([day.chance_of(-value) for day, value in zip(losses, y, strict=True)])


@standard_promotion
def recent_chances(
    model: StateSpaceModel, y: np.ndarray, method: Method, key: PRNGKeyArray
) -> np.ndarray:
    """What `recalibrate` needs, for a forecast from the end of `y`."""
    count = min(CALIBRATION_DAYS, len(y))
    found = by_filter(model, y, slice(len(y), len(y)), count, method, key)
    return _chances(found.losses, y[-count:])


class Plan(NamedTuple):
    """How to fit and forecast.

    Attributes:
        start: gives a model to fit from, for returns of zero mean. Its observations must be normal
            or Student's t, perhaps skewed, about zero.
        optional: parameters that a fit keeps only if BIC favours them.
        gridded: whether the state is a scalar, so that `particles` serve only where no grid does.
    """

    start: Callable[[np.ndarray], StateSpaceModel]
    fixed: Iterable[str]
    optional: Iterable[str]
    particles: int
    gridded: bool
    level: float
    calibrate: bool


def backtest(
    plan: Plan, returns: np.ndarray, blocks: list[slice], key: PRNGKeyArray
) -> Iterator[Block]:
    """Each block in turn."""

    @standard_promotion
    def run(days: slice) -> Block:
        mean = float(np.nanmean(returns[: days.start]))
        y, past = returns - mean, returns[: days.start] - mean
        model = rough_fit(plan.start(past), past, plan.fixed, key, plan.optional)
        earlier = min(CALIBRATION_DAYS, days.start) if plan.calibrate else 0
        if plan.gridded:
            losses, scores, reliable = by_grid(model, y, days, earlier, plan.particles, key)
        else:
            losses, scores, reliable = by_filter(
                model, y, days, earlier, Bootstrap(plan.particles), key
            )
        if plan.calibrate:
            chances = _chances(losses, y[days.start - earlier : days.stop])
            rows = range(earlier, len(losses))
            risks = [losses[t].recalibrated(chances[:t], plan.level) for t in rows]
        else:
            risks = [day.risks(plan.level) for day in losses]
        risk, shortfall = np.array(risks).T - mean
        return Block(model, mean, risk, shortfall, scores[earlier:], reliable)

    return side_by_side(run, blocks, lanes())
