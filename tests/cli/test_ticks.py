import json

import numpy as np
import pandas as pd
import pytest

import smcjax as sj
from smcjax.cli import catalogue, tick_verdict
from smcjax.cli.data import Data
from smcjax.cli.options import Input, Ticks
from smcjax.io.plots import likely_jumps


@pytest.fixture
def quotes(tmp_path):
    rng = np.random.default_rng(0)
    times = pd.to_datetime(1.6e12 + rng.choice([5, 9000], 900).cumsum(), unit="ms").rename("time")
    bid = 100 + 0.01 * np.round(rng.standard_t(3, 900).cumsum())
    table = pd.DataFrame({"bid": bid, "bid_size": 5, "ask": bid + 0.02, "ask_size": 7}, times)
    table.to_csv(tmp_path / "quotes.csv")
    return tmp_path / "quotes.csv"


def test_each_side_of_a_quote_is_read_with_or_without_headings(quotes):
    bid, bare = sj.io.read_series(quotes), quotes.with_name("bare.csv")
    pd.read_csv(quotes)[["time", "bid", "ask"]].to_csv(bare, header=False, index=False)
    for price, above in {"bid": 0, "mid": 0.01, "ask": 0.02}.items():
        for file in (quotes, bare):
            np.testing.assert_allclose(sj.io.read_series(file, price=price), bid + above)
    bid.to_csv(bare)
    with pytest.raises(ValueError, match="one column of ask prices"):
        sj.io.read_series(bare, price="mid")


def test_a_stored_fit_from_before_these_options_keeps_its_meaning(tmp_path):
    (tmp_path / "fit.json").write_text(
        '{"format_version": 1, "model": "langevin", "parameters": {}}'
    )
    assert catalogue.stored_ticks(tmp_path / "fit.json", Ticks(), Input()) == Ticks(
        clock="seconds", tick_size=0
    )
    with pytest.raises(ValueError, match="are for --clock seconds"):
        catalogue.stored_ticks(tmp_path / "fit.json", Ticks(clock="ticks"), Input())


def test_the_options_are_refused_for_volatility(cli):
    code, _, err = cli("filter", "--clock", "ticks")
    assert code == 1 and "for --model langevin" in err


def test_a_loss_is_said_and_a_collapsed_noise_refused(capsys):
    data = Data(pd.Series([1.0, 1.01, 1.01]), "", "", Ticks(clock="seconds", tick_size=0.0))
    lines = tick_verdict.describe(10.0, {"brownian": 5.0, "student_t": 30.0}, data, False)
    assert "loses to Student-t changes by 20.0" in lines["Verdict"]
    assert "--clock ticks" in capsys.readouterr().err

    class Collapsed:
        model, fixed = sj.Langevin(-0.5, sj.Brownian(), 5e-18), ()

    with pytest.raises(ValueError, match=r"noise collapsed.*--tick-size"):
        tick_verdict.refuse_collapse(Collapsed, data)


def test_a_jump_is_marked_and_its_decay_is_not():
    table = pd.DataFrame({"velocity": [0, 9, 0, 0.1, 20, 10, 5, -8, -4], "velocity_sd": 1.0})
    assert likely_jumps(table).tolist() == [4, 7]


@pytest.mark.slow
def test_a_fit_to_ticks_records_its_options_and_is_filtered_with(cli, quotes, tmp_path):
    options = ["--model", "langevin", "--clock", "ticks", "--price", "mid", "--out", tmp_path]
    code, out, _ = cli("fit", quotes, *options, "--fixed", "lam", "--fixed", "skew")
    stored = json.loads((tmp_path / "fit.json").read_text())
    assert code == 0 and "inferred" in out and "Verdict" in out
    assert [stored[name] for name in ("clock", "tick_size", "price")] == ["ticks", 0.01, "mid"]
    assert stored["log_likelihood"] > stored["baselines"]["brownian"]
    _, found, _ = cli(
        "filter", quotes, "--parameters", tmp_path / "fit.json", "--json", *options[-2:]
    )
    assert found["column"] == "mid" and (tmp_path / "filter.png").exists()
    assert found["log_likelihood"] == pytest.approx(stored["log_likelihood"], rel=0.01)
