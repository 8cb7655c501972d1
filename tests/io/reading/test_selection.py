"""Choosing a symbol and a period. Any warning that a test does not expect is a false alarm."""

import datetime

import numpy as np
import pandas as pd
import pytest

from tests.io.reading.vendor_files import (
    DAYS,
    LATER,
    MILLISECONDS,
    PRICES,
    N,
    assert_is,
    panel,
    read,
    text,
)

pytestmark = pytest.mark.filterwarnings("error")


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
    rng = np.random.default_rng(0)
    columns = {"time": MILLISECONDS // 4000 * 4, "price": PRICES, "lots": rng.integers(1, 9, N)}
    columns |= {"side": rng.choice(["buy", "sell"], N), "venue": rng.choice(list("NPQZ"), N)}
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


def test_more_symbols_a_day_than_the_sample_has_rows():
    ids = np.tile(1000 + np.arange(400), 3)
    content = text({"date": DAYS[:3].repeat(400), "id": ids, "close": ids + 0.5})
    with pytest.raises(ValueError, match="400 symbols"):
        read(content)
    assert_is(read(content, symbol=1350), [1350.5] * 3, DAYS[:3])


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
