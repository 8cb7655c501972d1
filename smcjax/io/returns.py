"""From a series as read to the returns that a volatility model takes, and what looks wrong."""

import warnings
from typing import Any

import numpy as np
import pandas as pd


def time_label(time: Any) -> str:
    """A time as JSON and messages give it: ISO 8601, or the plain number."""
    if not isinstance(time, pd.Timestamp):
        return str(time)
    whole_day = time.tz is None and time == time.normalize()
    return time.date().isoformat() if whole_day else time.isoformat()


def elapsed(series: pd.Series) -> np.ndarray:
    """The time since the first row: seconds for dates, and otherwise the index's own unit."""
    since = series.index - series.index[0]
    return np.asarray(
        since.total_seconds() if isinstance(since, pd.TimedeltaIndex) else since, float
    )


def _percent_log_returns(prices: pd.Series) -> pd.Series:
    return 100 * np.log(prices).diff().iloc[1:]


def _doubts_about_returns(returns: pd.Series) -> list[str]:
    values, doubts = returns.to_numpy(), []
    if (zeros := np.sum(values == 0)) > max(0.05 * len(values), 2):
        doubts.append(
            f"{zeros} of {len(values)} returns are exactly zero; stale prices drag estimates "
            "of volatility and noise down, so consider sampling less often (--every)"
        )
    if len(values) >= 20 and values.any():
        # A spike stands out from the weeks around it, and from the whole series.
        usual = (
            pd.Series(np.abs(values))
            .replace(0, np.nan)
            .rolling(41, center=True, min_periods=5)
            .median()
        )
        limit = np.maximum(7 * usual.to_numpy(), 9 * usual.median())
        large = np.abs(values[:-1]) > limit[:-1]
        spikes = returns.index[:-1][
            large & (np.abs(values[:-1] + values[1:]) < 0.2 * np.abs(values[:-1]))
        ]
        if len(spikes):
            listed = ", ".join(map(time_label, spikes[:6])) + (
                f" and {len(spikes) - 6} more" if len(spikes) > 6 else ""
            )
            doubts.append(
                f"a spike that reverses at the next step, perhaps a feed error, at {listed}"
            )
    return doubts


def warn_of_doubts(series: pd.Series, already_returns: bool) -> None:
    """Warn of values that seem not to be what they are taken for, or to hold errors."""
    present, doubts = series.dropna(), []
    values = present.to_numpy()
    # The mean squared step, over twice the variance, is near 1 for returns and near 0 for prices.
    varied = len(values) >= 20 and values.var() > 0
    roughness = np.mean(np.diff(values) ** 2) / (2 * values.var()) if varied else np.nan
    if already_returns:
        if roughness < 0.2 or (len(values) >= 10 and values.min() > 0):
            doubts.append(
                "the values look like prices, not returns; if so, leave out --returns "
                "or take another --column"
            )
        doubts += _doubts_about_returns(present)
    else:
        doubts += _doubts_about_returns(_percent_log_returns(present)) if values.min() > 0 else []
        if roughness > 0.7 and not doubts:
            doubts.append("the values look like returns, not prices; if so, pass --returns")
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)


def raw_returns(series: pd.Series, already: bool) -> pd.Series:
    """Percent log returns.

    A time with no price had no trading, so the next return spans it. A missing return,
    when the values are returns `already`, stays a missing observation.
    """
    if not already:
        prices = series.dropna()
        if (prices <= 0).any():
            bad = prices[prices <= 0]
            raise ValueError(
                f"the price at {time_label(bad.index[0])} is {bad.iloc[0]:g}, and a log return "
                "needs a positive one; if the values are returns already, pass --returns"
            )
        series = _percent_log_returns(prices)
    if series.count() < 2:
        raise ValueError(f"too few values: at least 2 returns are needed, found {series.count()}")
    return series


def to_returns(series: pd.Series, already: bool) -> tuple[pd.Series, float]:
    """`raw_returns` less their mean, and that mean."""
    series = raw_returns(series, already)
    mean = float(series.mean())
    return series - mean, mean
