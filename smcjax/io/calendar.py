"""How many steps of a series make a year."""

import numpy as np
import pandas as pd

_USUAL = np.array([1, 4, 12, 52, 252, 260, 365])
_NEAR = 0.025  # a rate this near a usual one is taken for it
_HOLE = 30  # days, and usual gaps: one that is longer than both is a hole in the data


def steps_a_year(index: pd.Index) -> tuple[float, str]:
    """The rate of the dates, and a phrase on where it came from."""
    days = np.zeros(0)
    if isinstance(index, pd.DatetimeIndex):
        days = np.asarray((index[1:] - index[:-1]).total_seconds()) / 86_400
    if not days.any():
        return 252.0, "trading days, as there are no dates"
    days = days[days <= _HOLE * max(np.median(days), 1)]
    if days.sum() < 5:
        if np.median(days) >= 1:
            return 252.0, "trading days, as the dates span less than a week"
        dates = max(index.normalize().nunique(), 1)
        return float(252 * round(len(index) / dates)), "252 days like those in the data"
    rate = 365.25 / days.mean()
    nearest = _USUAL[np.abs(np.log(_USUAL / rate)).argmin()]
    return float(nearest if abs(rate / nearest - 1) < _NEAR else f"{rate:.3g}"), "from the dates"
