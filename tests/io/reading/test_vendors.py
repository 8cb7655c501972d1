"""Layouts of vendors' downloads. Any warning that a test does not expect is a false alarm."""

import itertools

import numpy as np
import pandas as pd
import pytest

from smcjax.io.reading import layout
from smcjax.io.returns import to_returns
from tests.io.reading.vendor_files import (
    DAYS,
    LATER,
    MILLISECONDS,
    MONTHS,
    PRICES,
    RETURNS,
    SIZES,
    N,
    assert_is,
    read,
    text,
)

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    ("name", "ratio"),
    [("Adj. Close", 7), ("adjClose", 0.1), ("adjusted_close", 1.25), ("X.Adjusted", 2)],
)
def test_the_adjusted_close_is_taken_only_across_a_split(name, ratio):
    close = np.round(PRICES * np.where(LATER, 1, ratio), 3)
    columns = {"Date": DAYS, "Close": close, "Adj Open": PRICES + 1, name: PRICES}
    with pytest.warns(UserWarning, match=f"took '{name}'.*split, at 2020-03-09"):
        assert_is(read(text(columns)), PRICES)
    assert_is(read(text(columns), end="2020-03-06"), close[:25], DAYS[:25])
    dividend = columns | {"Close": PRICES, name: PRICES * np.where(LATER, 1, 0.97)}
    assert_is(read(text(dividend)), PRICES)


@pytest.mark.parametrize(("ratio", "said"), [(2, "2 for 1"), (1.5, "3 for 2"), (0.05, "1 for 20")])
def test_a_split_with_no_adjusted_close_is_warned_of_and_left(ratio, said):
    close = np.round(PRICES * np.where(LATER, 1, ratio), 3)
    with pytest.warns(UserWarning, match=rf"perhaps a split, at 2020-03-09 \({said}\)"):
        assert_is(read(text({"Date": DAYS, "Close": close})), close)


@pytest.mark.parametrize(
    "factor",
    [np.where(LATER, 0.8, 1), np.where(LATER, 0.58, 1), 1 + (np.arange(N) == 9), SIZES],
    ids=["crash", "no simple ratio", "spike", "rough"],
)
def test_other_jumps_are_not_splits(factor):
    assert len(read(text({"Date": DAYS, "Close": PRICES * factor}))) == N


@pytest.mark.parametrize("absent", [True, False])
def test_the_return_across_years_is_missing(absent):
    prices = pd.Series(PRICES, DAYS.where(~LATER, DAYS + pd.Timedelta(weeks=110)))
    with pytest.warns(UserWarning, match="gap.* from 2020-03-06 to 2022-04-18"):
        returns, mean = to_returns(prices if absent else prices.asfreq("B"), False)
    expected = np.where(LATER[1:] & ~LATER[:-1], np.nan, 100 * np.diff(np.log(PRICES)))
    np.testing.assert_allclose(returns + mean, expected, atol=1e-12)
    assert mean == pytest.approx(np.nanmean(expected))


@pytest.mark.parametrize(
    "times",
    [
        DAYS.where(~LATER, DAYS + pd.Timedelta(weeks=4)),
        pd.to_datetime(MILLISECONDS + LATER * 3 * 86_400_000, unit="ms"),
        pd.date_range("1990", periods=25, freq="YS").append(DAYS[25:] - pd.Timedelta(days=1800)),
        1900 + np.arange(N) + LATER,
    ],
    ids=["closure", "ticks over a weekend", "yearly then daily", "years"],
)
def test_ordinary_pauses_are_not_gaps(times):
    assert to_returns(pd.Series(PRICES, times), False)[0].count() == N - 1


@pytest.mark.parametrize("step", [1, 7])
@pytest.mark.parametrize("first", [5, 1_352_000_100, 3_900_000_000])
def test_trade_numbers_are_not_times(first, step):
    content = text([first + step * np.arange(N), PRICES, SIZES, PRICES * SIZES, MILLISECONDS])
    assert_is(read(content), PRICES, pd.to_datetime(MILLISECONDS, unit="ms", utc=True))


def test_a_column_of_zeros_is_not_the_price():
    assert_is(read(text({"Date": DAYS, "Close": 0, "Settle": PRICES})), PRICES)
    assert_is(read(text({"Date": DAYS, "bid": PRICES, "last": PRICES * (SIZES > 3)})), PRICES)
    with pytest.raises(ValueError, match="only zeros"):
        read(text({"Date": DAYS, "Close": 0, "Volume": SIZES}))


@pytest.mark.parametrize("values", [PRICES, RETURNS], ids=["prices", "returns"])
@pytest.mark.parametrize("code", ["-99.99", "-999", "-9999.0", "99999", "-8888", "C", ".B"])
def test_codes_for_missing_values(code, values):
    coded = np.arange(N) % 13 == 0
    with pytest.warns(UserWarning, match=r"to mean a missing value \(4 in all"):
        series = read(text({"Date": DAYS, "x": np.where(coded, code, values.astype(str))}))
    assert_is(series, np.where(coded, np.nan, values))


@pytest.mark.parametrize(
    "values", [[98.5, 99.99, 97], [-80, -99, 60], [-9.99, 1, 0.5], [990, 999, 9]]
)
def test_nines_among_their_like_are_values(values):
    assert read(text({"Date": DAYS[:3], "x": values})).tolist() == values


@pytest.mark.parametrize("title", ["Date", "", "caldt"])
@pytest.mark.parametrize("form", ["%Y%m", "%YM%m", "%Y %b", "%m-%Y", "%d/%m/%Y", "%m/%d/%y"])
def test_months(form, title):
    assert_is(read(text({title: MONTHS.strftime(form), "Close": PRICES})), PRICES, MONTHS)


def test_numbers_and_dates_that_may_not_be_months():
    assert_is(read(text({"Date": MONTHS.strftime("%Y.%m"), "x": PRICES})), PRICES, MONTHS)
    assert_is(read(text({"Date": DAYS.strftime("%y%m%d"), "x": PRICES}), date_order="ymd"), PRICES)
    steps = 200901 + np.arange(N)
    assert_is(read(text({"step": steps, "x": PRICES})), PRICES, steps)
    with pytest.raises(ValueError, match="--date-order"):
        read(text({"Date": MONTHS[:12].strftime("%d/%m/%Y"), "x": PRICES[:12]}))


@pytest.mark.parametrize("sep", [",", ";", "\t", " "])
@pytest.mark.parametrize("between", ["", "\n", "\nAnnual figures from 1990 on\n"])
@pytest.mark.parametrize("times", [MONTHS.strftime("%Y%m"), np.arange(1900, 1900 + N)])
def test_the_first_of_two_tables_is_taken(times, between, sep):
    first = text({"Date": MONTHS.strftime("%Y%m"), "A": RETURNS, "B": SIZES}, sep=sep)
    content = first + between + text({"Date": times, "A": SIZES, "B": SIZES}, sep=sep)
    with pytest.warns(UserWarning, match="2 tables; took the one at line 2,"):
        assert_is(read(content, column="A"), RETURNS, MONTHS)


def test_a_column_chooses_its_table_and_a_repeated_heading_joins_them():
    first = text({"Date": DAYS[:25], "Close": PRICES[:25]})
    with pytest.warns(UserWarning, match="took the one at line 29"):
        assert_is(read(first + "\n" + text({"Date": DAYS, "Gold": PRICES}), column="gold"), PRICES)
    joined = first + text({"Date": DAYS[25:], "Close": PRICES[25:]})
    assert_is(read(joined), PRICES)
    with pytest.raises(ValueError, match="line 43: '1x2'"):
        read(joined + "2021-01-01,1x2\n")


@pytest.mark.parametrize("count", [2, 400])
@pytest.mark.parametrize("entry", ["S{},Label,About it\n", "S{},4,Units\n"])
def test_sections_of_metadata(entry, count):
    listing = "".join(entry.format(k) for k in range(count))
    top = f"TERMS\nFree\n\nSERIES\nid,label,last price\n{listing}\nOBSERVATIONS\n"
    series = read(top + text({"date": DAYS, "S0": SIZES, "S1": PRICES}), column="S1")
    assert_is(series, PRICES)
    assert series.name == "S1"


@pytest.mark.parametrize(
    ("order", "step"), list(itertools.product(["ohlc", "ochl", "lhoc", "chlo"], [1, -1]))
)
def test_bars_with_no_header(order, step):
    bar = {"o": np.r_[50, PRICES[:-1]], "c": PRICES}
    bar |= {"h": np.maximum(*bar.values()) + 0.1, "l": np.minimum(*bar.values()) - 0.1}
    columns = [DAYS, *(bar[letter] for letter in order), SIZES]
    assert_is(read(text([column[::step] for column in columns])), PRICES)


def test_rows_that_are_mostly_words_are_all_read():
    words = {"a": "Acme", "b": "open", "c": "cash"}
    assert len(read(text(words | {"price": np.tile(PRICES, 5)}))) == 5 * N
    assert len(read(text({"time": MILLISECONDS} | words | {"price": PRICES}))) == N


def test_compact_times_with_no_header():
    minutes = pd.date_range("2020-02-03 09:30", periods=N, freq="min")[::-1]
    content = text(["AA", minutes.strftime("%Y%m%d"), minutes.strftime("%H%M%S"), PRICES[::-1]])
    assert_is(read(content), PRICES, minutes[::-1])
    hours = pd.date_range("2020", periods=N, freq="h")
    assert_is(read(text([hours.strftime("%Y%m%d%H"), PRICES])), PRICES, hours)
    with pytest.warns(UserWarning, match="counts by one"):
        read(text([1_352_000_100 + np.arange(N), PRICES]))


@pytest.mark.parametrize("form", ["{:.1f}", "{:,}"])
@pytest.mark.parametrize(("times", "compact"), [(DAYS, "%Y%m%d"), (MONTHS, "%Y%m")])
def test_compact_dates_saved_as_numbers(times, compact, form):
    cells = [form.format(int(cell)) for cell in times.strftime(compact)]
    assert_is(read(text({"Date": cells, "Close": PRICES})), PRICES, times)


def test_four_things_with_no_header_are_not_bars():
    with pytest.raises(ValueError, match="equally likely"):
        read(text([DAYS, PRICES, 2 * PRICES, PRICES / 2, PRICES[::-1]]))


@pytest.mark.parametrize("order", ["bass", "abss", "bsas", "sbsa"])
def test_quotes_with_no_header(order):
    bid = np.round(1.5 + PRICES / 1000, 5)
    sides = {"b": bid, "a": bid + 0.0002}
    rng = np.random.default_rng(0)
    columns = [sides.get(letter, rng.integers(10, 30, N) / 10) for letter in order]
    content = text([pd.to_datetime(MILLISECONDS, unit="ms"), *columns])
    assert read(content).tolist() == bid.tolist()
    np.testing.assert_allclose(read(content, price="mid"), bid + 0.0001)


@pytest.mark.parametrize("other", ["pre_close", "PreClose", "Prior Close", "last_close"])
def test_the_close_beside_the_one_before(other):
    assert_is(read(text({"Date": DAYS, other: PRICES + 1, "Close": PRICES})), PRICES)


def test_a_later_chunk_may_be_written_another_way(monkeypatch):
    monkeypatch.setattr(layout, "_CHUNK", 8)
    times = DAYS.strftime("%Y-%m-%dT") + np.where(LATER, "02:00+02:00", "01:00+01:00")
    content = text({"time": times, "x": np.where(np.arange(N) == 35, "null", PRICES.astype(str))})
    expected = np.where(np.arange(N) == 35, np.nan, PRICES)
    assert_is(read(content.replace("\n", "\n" * 20, 3)), expected, DAYS.tz_localize("UTC"))
