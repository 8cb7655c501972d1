"""From a series as read to the returns that a volatility model takes."""

import warnings
from typing import Any

import numpy as np
import pandas as pd


def time_label(time: Any) -> Any:
    """A time as JSON and messages give it: ISO 8601, or the plain number."""
    if not isinstance(time, pd.Timestamp):
        return time.item() if isinstance(time, np.generic) else time
    return (
        time.date().isoformat()
        if time.tz is None and time == time.normalize()
        else time.isoformat()
    )


def to_returns(series: pd.Series, already: bool) -> tuple[pd.Series, float]:
    """Percent log returns less their mean, and that mean.

    A time with no price had no trading, so the next return spans it. A missing return,
    when the values are returns `already`, stays a missing observation.
    """
    if not already:
        prices = series.dropna()
        if (prices <= 0).any():
            bad = prices[prices <= 0]
            raise ValueError(
                f"the price at {time_label(bad.index[0])} is {bad.iloc[0]:g}, which has no "
                "logarithm; if the values are returns already, pass --returns"
            )
        series = 100 * np.log(prices).diff().iloc[1:]
    if series.count() < 2:
        raise ValueError(f"too few values: at least 2 returns are needed, found {series.count()}")
    zeros = int((series == 0).sum())
    if zeros > 0.05 * series.count():
        warnings.warn(
            f"{zeros} of {series.count()} returns are exactly zero; stale prices drag the "
            "volatility down, so consider sampling less often",
            stacklevel=2,
        )
    mean = float(series.mean())
    return series - mean, mean
