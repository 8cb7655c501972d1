"""Made-up prices, and ways to write and read them as a vendor's file."""

import io

import numpy as np
import pandas as pd

from smcjax.io import read_series

N = 40
DAYS = pd.bdate_range("2020-02-03", periods=N)
MONTHS = pd.date_range("2009-01-01", periods=N, freq="MS")
RNG = np.random.default_rng(0)
PRICES = np.round(50 * np.exp(0.01 * RNG.normal(size=N).cumsum()), 2)
RETURNS = np.round(RNG.normal(size=N), 2)
SIZES = np.round(RNG.lognormal(size=N), 2) + 0.01
MILLISECONDS = 1652076000000 + RNG.integers(1, 3000, N).cumsum()
LATER = np.arange(N) >= 25


def text(columns, **options):
    table = pd.DataFrame(columns if isinstance(columns, dict) else dict(enumerate(columns)))
    return table.to_csv(index=False, header=isinstance(columns, dict), **options)


def read(content, **options):
    return read_series(io.StringIO(content), **options)


def assert_is(series, values, times=DAYS):
    np.testing.assert_array_equal(series, values)
    assert series.index.tolist() == list(times)


def panel(title, names, second=PRICES + 0.5):
    parts = zip(names, (second, PRICES), strict=True)
    return pd.concat(pd.DataFrame({"Date": DAYS, title: n, "Close": p}) for n, p in parts)
