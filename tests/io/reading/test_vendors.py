"""Layouts of vendors' downloads. Any warning that a test does not expect is a false alarm."""

import datetime
import io
import itertools

import numpy as np
import pandas as pd
import pytest

from smcjax.io import read_series
from smcjax.io.reading import layout
from smcjax.io.returns import to_returns

pytestmark = pytest.mark.filterwarnings("error")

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


def panel(title, names, second=PRICES + 0.5):
    parts = zip(names, (second, PRICES), strict=True)
    return pd.concat(pd.DataFrame({"Date": DAYS, title: n, "Close": p}) for n, p in parts)


@pytest.mark.parametrize("order", ["stacked", "by date", "no header"])
@pytest.mark.parametrize(
    ("title", "names"), [("Ticker", ["AA", "BB"]), ("Papier", ["A AG", "B AG"]), ("k", [17, 4])]
)
def test_several_symbols_are_listed_and_one_is_chosen(title, names, order):
    table = panel(title, names)
    table = table.sort_values("Date") if order == "by date" else table
    content = table.to_csv(index=False, sep=";", header=order != "no header")
    with pytest.raises(ValueError, match=rf"2 symbols.*'{names[1]}'.*--symbol"):
        read(content, column="3")
    assert_is(read(content, column="3", symbol=str(names[1]).lower()), PRICES)
    with pytest.raises(ValueError, match=rf"no 'ZZ'.*'{names[0]}'"):
        read(content, column="3", symbol="ZZ")


def test_symbols_that_share_no_time():
    mixed = np.arange(N) % 3 == 0
    labels = np.where(mixed, "AA", "BB")
    for columns in (
        {"time": MILLISECONDS, "sym": labels, "price": PRICES},
        {"time": MILLISECONDS, "what": labels, "price": PRICES * (1 + mixed)},
    ):
        with pytest.raises(ValueError, match="2 symbols"):
            read(text(columns))
    renamed = {"Date": DAYS, "Ticker": np.where(LATER, "NEW", "OLD"), "Close": PRICES}
    with pytest.warns(UserWarning, match="one follows another"):
        assert_is(read(text(renamed)), PRICES)
    assert_is(read(text(renamed | {"PERMNO": 10001})), PRICES)
    with pytest.raises(ValueError, match="line 42: the times start again"):
        read(panel("x", "ab").drop(columns="x").to_csv(index=False))


def test_other_labels_are_not_symbols():
    columns = {"time": MILLISECONDS // 4000 * 4, "price": PRICES, "lots": RNG.integers(1, 9, N)}
    columns |= {"side": RNG.choice(["buy", "sell"], N), "venue": RNG.choice(list("NPQZ"), N)}
    with pytest.warns(UserWarning, match="times are repeated"):
        assert read(text(columns)).tolist() == PRICES.tolist()


def test_a_symbol_may_head_columns():
    rows = text([DAYS, PRICES + 9, PRICES, PRICES + 8, PRICES + 1])
    for top in (
        "Price,Close,Close,Open,Open\nTicker,AA,A,AA,A\nDate,,,,\n",
        "Date,AA.Close,A.Close,AA.Open,A.Open\n",
        "Date,AA,A,B,A B\n",
    ):
        assert_is(read(top + rows, symbol="A"), PRICES)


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


def test_more_symbols_a_day_than_the_sample_has_rows():
    ids = np.tile(1000 + np.arange(400), 3)
    content = text({"date": DAYS[:3].repeat(400), "id": ids, "close": ids + 0.5})
    with pytest.raises(ValueError, match="400 symbols"):
        read(content)
    assert_is(read(content, symbol=1350), [1350.5] * 3, DAYS[:3])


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
    columns = [sides.get(letter, RNG.integers(10, 30, N) / 10) for letter in order]
    content = text([pd.to_datetime(MILLISECONDS, unit="ms"), *columns])
    assert read(content).tolist() == bid.tolist()
    np.testing.assert_allclose(read(content, price="mid"), bid + 0.0001)


@pytest.mark.parametrize("other", ["pre_close", "PreClose", "Prior Close", "last_close"])
def test_the_close_beside_the_one_before(other):
    assert_is(read(text({"Date": DAYS, other: PRICES + 1, "Close": PRICES})), PRICES)


@pytest.mark.parametrize(
    ("start", "end", "first", "last"),
    [
        (2020, 2020, "2020-01-01 00", "2020-12-31 18"),
        ("2020-02", "20200302", "2020-02-01 00", "2020-03-02 18"),
        (None, datetime.date(2019, 12, 31), "2019-12-30 00", "2019-12-31 18"),
        ("2021-01-01T06:01", None, "2021-01-01 12", "2021-01-02 00"),
        ("2020-05-01T06:00Z", "2020-05-02 06", "2020-05-01 18", "2020-05-02 06"),
    ],
)
def test_a_period_is_kept_whole(start, end, first, last):
    times = pd.date_range("2019-12-30T00:00+09:00", "2021-01-02T00:00+09:00", freq="6h")
    series = read(text({"time": times, "x": 1.5}), start=start, end=end)
    assert series.index[[0, -1]].strftime("%Y-%m-%d %H").tolist() == [first, last]


def test_periods_of_plain_numbers_and_bad_periods():
    years = text({"year": 1900 + np.arange(N), "x": PRICES})
    assert_is(read(years, start="1905", end=1907), PRICES[5:8], [1905, 1906, 1907])
    days = text({"Date": DAYS, "x": PRICES})
    for content, start, message in [
        (days, "01/02/2020", "--from must be a year"),
        (days, "2020-02-30", "--from must be a year"),
        (days, "2021", "leave 0.* runs from 2020-02-03 to 2020-03-27"),
        (years, "1905-03", "--from must be a number"),
        (text({"x": PRICES}), 5, "need a column of times"),
    ]:
        with pytest.raises(ValueError, match=message):
            read(content, start=start)


def test_the_command_line_takes_a_symbol_and_a_period(cli, tmp_path):
    panel("Ticker", ["AA", "BB"]).to_csv(file := tmp_path / "two.csv", index=False)
    options = ["--symbol", "BB", "--from", "2020-02-05", "--to", "2020-02", "--json"]
    found = cli("inspect", file, *options)[1]
    assert (found["values"], found["first_value"]) == (18, PRICES[2])


def test_the_example_data_takes_a_period():
    from smcjax.cli.data import read as read_input
    from smcjax.cli.options import Input

    assert set(read_input(None, Input(start="2015", end="2016"))[0].index.year) == {2015, 2016}


def test_a_later_chunk_may_be_written_another_way(monkeypatch):
    monkeypatch.setattr(layout, "_CHUNK", 8)
    times = DAYS.strftime("%Y-%m-%dT") + np.where(LATER, "02:00+02:00", "01:00+01:00")
    content = text({"time": times, "x": np.where(np.arange(N) == 35, "null", PRICES.astype(str))})
    expected = np.where(np.arange(N) == 35, np.nan, PRICES)
    assert_is(read(content.replace("\n", "\n" * 20, 3)), expected, DAYS.tz_localize("UTC"))


def test_a_batch_config_takes_a_symbol_and_bare_dates(tmp_path):
    from smcjax.batch.config import checked
    from smcjax.batch.points import plan

    panel("Ticker", ["AA", "BB"]).to_csv(tmp_path / "two.csv", index=False)
    data = {"files": ["two.csv"], "treat_as": "levels", "symbol": "BB"}
    model = {
        "name": "OrnsteinUhlenbeck",
        "theta": -1,
        "noise_sd": 1,
        "driver": {"name": "Brownian"},
    }
    (point,) = plan(checked({"model": model, "data": data | {"end": DAYS[4].date()}}), tmp_path)
    np.testing.assert_allclose(np.ravel(point.task.problem.y), PRICES[:5], rtol=1e-6)
