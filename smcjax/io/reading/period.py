"""Keeping the part of a series between two times."""

import datetime
import re

import numpy as np
import pandas as pd

from smcjax.io.returns import time_label

Bound = str | float | datetime.date | None
_ISO = re.compile(
    r"(\d{4})(?:[-/.]?(\d\d)(?:[-/.]?(\d\d)"
    r"(?:[T ](\d\d(?::\d\d(?::\d\d(?:\.\d{1,6})?)?)?)(Z|[-+]\d\d:?\d\d)?)?)?)?"
)


def _span(bound: Bound, option: str, times: pd.DatetimeIndex) -> tuple[np.ndarray, np.ndarray]:
    """Which times are before the period that this names, and which are after it."""
    if isinstance(bound, datetime.datetime):
        bound = time_label(pd.Timestamp(bound))
    try:
        if not (found := _ISO.fullmatch(str(bound).strip())):
            raise ValueError
        *date, clock, zone = found.groups()
        text = "-".join(filter(None, date)) + (f"T{clock}" if clock else "")
        edges = (np.datetime64(text) + np.arange(2)).astype("M8[us]")
    except ValueError:
        raise ValueError(
            f"{option} must be a year, month, day or time such as 2020, 2020-03, 2020-03-02 or "
            f"2020-03-02T09:30, got {str(bound)!r}"
        ) from None
    if zone and times.tz is None:
        raise ValueError(f"{option} has a time zone, but the file's times have none")
    local = times.tz_convert(pd.Timestamp(f"2000-01-01T00:00{zone}").tz) if zone else times
    moments = local.tz_localize(None).to_numpy().astype("M8[us]")
    return moments < edges[0], moments >= edges[1]


def _outside(bound: Bound, option: str, times: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(times, pd.DatetimeIndex):
        return _span(bound, option, times)
    try:
        number = float(str(bound))
    except ValueError:
        number = np.nan
    if not np.isfinite(number):
        raise ValueError(f"{option} must be a number, as the file's times are, got {str(bound)!r}")
    return times < number, times > number


def between(series: pd.Series, start: Bound, end: Bound) -> pd.Series:
    """The rows from the beginning of the period `start` to the end of the period `end`."""
    if start is None and end is None:
        return series
    dropped = np.zeros(len(series), bool)
    for side, (option, bound) in enumerate({"--from": start, "--to": end}.items()):
        if bound is not None:
            dropped |= _outside(bound, option, series.index)[side]
    if (count := series[~dropped].count()) < 2:
        times = series.dropna().index
        raise ValueError(
            f"too few values: --from and --to leave {count}, and at least 2 are needed; the series "
            f"runs from {time_label(times.min())} to {time_label(times.max())}"
        )
    return series[~dropped]
