"""Share splits, which look like returns in a price that is not adjusted for them."""

import warnings

import numpy as np
import pandas as pd

from smcjax.io.returns import time_label, times_listed, years_apart

# Ratios nearer to 1 than 3:2 are left out: crashes of that size are commoner than such splits.
_RATIOS = [(3, 2), (5, 2)] + [
    (k, 1) for k in (*range(2, 11), 12, 15, 20, 25, 30, 40, 50, 100, 200, 1000)
]
_SIZES = np.log([new / old for new, old in _RATIOS])


def without_splits(close: pd.Series, adjusted: pd.Series) -> pd.Series:
    """The adjusted close if the close has a jump that it lacks, and otherwise the close."""
    both = (close.to_numpy() > 0) & (adjusted.to_numpy() > 0)
    if both.sum() < max(3, 0.9 * close.count()):
        return close
    raw, smooth = (np.diff(np.log(prices.to_numpy()[both])) for prices in (close, adjusted))
    apart = np.abs(raw - smooth)
    usual = np.quantile(apart, 0.75, method="lower")  # dividends and rounding
    jumps = (apart > max(0.08, 5 * usual)) & (np.abs(raw) > np.abs(smooth))
    if not jumps.any():
        return close
    warnings.warn(
        f"took {adjusted.name!r}, since {close.name!r} jumps where it does not, as at a split, "
        f"at {times_listed(close.index[both][1:][jumps])}; --column overrides this",
        stacklevel=2,
    )
    return adjusted


def warn_of_splits(series: pd.Series) -> None:
    """Warn of lasting jumps by a simple ratio that are far larger than the moves around them."""
    prices = series.dropna() if series.hasnans else series
    values = prices.to_numpy()
    if len(values) < 5 or values.min() <= 0:
        return
    ratios = values[1:] / values[:-1]
    large = np.flatnonzero((ratios > 1.38) | (ratios < 1 / 1.38))
    if not 0 < len(large) <= 3 + len(values) / 20:
        return
    moves, gaps, found = np.log(ratios), years_apart(series), []
    for at in large[~gaps[large]][:1000]:
        move, nearest = moves[at], np.argmin(np.abs(_SIZES - abs(moves[at])))
        around = np.r_[moves[max(at - 40, 0) : at], moves[at + 1 : at + 41]]
        usual = np.median(np.abs(around[around != 0])) if around.any() else 0
        undone = (np.abs(moves[max(at - 2, 0) : at + 3] + move) < 0.2 * abs(move)).any()
        tolerance = np.clip(4 * usual, 0.04, 0.08)
        simple = abs(_SIZES[nearest] - abs(move)) < tolerance
        rivals = np.abs(around[np.abs(around) > abs(move) / 2])  # a crisis, unless splits too
        alone = (np.abs(rivals[:, None] - _SIZES).min(axis=1) < tolerance).all()
        if simple and alone and abs(move) > 10 * usual and not undone:
            new, old = _RATIOS[nearest][:: 1 if move < 0 else -1]
            found.append(f"{time_label(prices.index[at + 1])} ({new} for {old})")
    if found:
        warnings.warn(
            f"the price jumps by a simple ratio, perhaps a split, at {times_listed(found)}; "
            "nothing was changed, so use adjusted prices if it is one",
            stacklevel=2,
        )
