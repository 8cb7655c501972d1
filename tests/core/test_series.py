"""Data as NumPy and pandas hold them."""

import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import smcjax as sj
from smcjax.core.series import check_observations, check_schedule

GAPPED = [
    np.ma.masked_equal([1, -999, 3], -999),
    np.ma.masked_equal([1.0, -999.0, 3.0], -999.0),
    pd.Series([1, None, 3], dtype="Int64"),
    pd.Series([1, None, 3], dtype="float64[pyarrow]"),
    pd.Series([1, pd.NA, 3], dtype=object),
    pd.array([1, None, 3], dtype="Float32"),
    pd.DataFrame({"a": pd.array([1, None, 3], dtype="Int8")}),
    [1, None, 3],
]


@pytest.mark.parametrize("values", GAPPED)
def test_what_is_masked_or_missing_becomes_nan(values):
    for found in (check_observations(values), check_schedule(3, None, {"u": values}).inputs["u"]):
        np.testing.assert_array_equal(np.ravel(found), [1, np.nan, 3])
    with pytest.raises((TypeError, ValueError), match="times must"):
        check_schedule(3, values, None)


def test_a_masked_parameter_is_refused():
    with pytest.raises(ValueError, match="initial_mean must be finite"):
        sj.LinearGaussian(1, 1, 1, 1, np.ma.masked_equal([-999.0], -999.0), 1)


@given(st.integers(0, 70), st.sampled_from([1, -1]), st.sampled_from([list, np.array, pd.Series]))
def test_integer_inputs_of_any_size_keep_their_value(power, sign, kind):
    value = sign * (2**power + 1)
    found = check_schedule(2, None, kind([value, 0])).inputs
    assert float(found[0]) == pytest.approx(value, rel=1e-7)
    assert (found.dtype.kind == "i") == (power < 31)


@pytest.mark.parametrize(
    "values",
    [
        np.array([1j, 2]),
        pd.date_range("2020", periods=2).to_numpy(),
        pd.DataFrame({"day": pd.date_range("2020", periods=2, tz="UTC"), "y": [1.0, 2.0]}),
        pd.Series(["a", "b"], dtype="category"),
    ],
)
def test_what_is_no_real_number_is_refused(values):
    with pytest.raises(TypeError, match="y must be an array of numbers"):
        check_observations(values)
    with pytest.raises(TypeError, match="inputs must be an array of numbers"):
        check_schedule(2, None, values)


@pytest.mark.parametrize(
    ("times", "gap"),
    [
        (np.array(["0622", "0623"], "datetime64[Y]"), 365 * 86400),
        (np.array(["1600-01-01", "2300-01-01"], "datetime64[D]"), 255_670 * 86400),
        ([datetime.date(622, 1, 1), datetime.date(622, 1, 3)], 2 * 86400),
        (pd.period_range("2021-02", periods=2, freq="M"), 28 * 86400),
        (list(pd.date_range("2020", periods=2, freq="5ns", tz="Asia/Tokyo")), 5e-9),
        (pd.Series(pd.date_range("2020", periods=2, freq="h", tz="Asia/Tokyo")), 3600),
        ([datetime.timedelta(0), datetime.timedelta(minutes=1)], 60),
        (pd.Series([10, 17], dtype=object), 7),
        (np.array([2**62, 2**62 + 3], np.uint64), 3),
    ],
)
def test_times_keep_their_gaps(times, gap):
    assert check_schedule(2, times, None).clock.gaps[0] == pytest.approx(gap, rel=1e-6)
