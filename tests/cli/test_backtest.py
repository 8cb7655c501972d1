import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import smcjax as sj
from smcjax.inference.checks.baselines import baselines
from smcjax.inference.checks.risk import Losses, Shocks, coverage
from smcjax.io.calendar import steps_a_year
from tests.exact import volatility_answer


def simulated(length, drift=0.3):
    rng, x = np.random.default_rng(0), [0.0]
    for shock in 0.3 * rng.normal(size=length - 1):
        x.append(0.95 * x[-1] + shock)
    return drift + np.exp(np.array(x) / 2) * rng.normal(size=length)


def run(cli, folder, returns, *options):
    folder.mkdir()
    prices = 100 * np.exp(np.append(0, returns).cumsum() / 100)
    dates = pd.bdate_range("2000-01-03", periods=len(prices), name="Date")
    pd.Series(prices, dates, name="Close").to_csv(folder / "prices.csv")
    code, summary, errors = cli(
        "backtest", folder / "prices.csv", *options, "--json", "--out", folder
    )
    assert code == 0, errors
    return summary, pd.read_csv(folder / "backtest.csv")


def test_no_forecast_sees_its_own_day_or_a_later_one(cli, tmp_path):
    y, options = simulated(500), ("--train", 300, "--refit-every", 70, "--particles", 4000)
    summary, table = run(cli, tmp_path / "a", y, *options)
    risks = ["value_at_risk", "expected_shortfall"]
    for day in (370, 400):  # the day of a refit, and one between two
        other = np.append(y[:day], 3 * y[day:-20] - 2)
        changed = run(cli, tmp_path / str(day), other, *options)[1]
        known = day - 300 + 1
        pd.testing.assert_frame_equal(
            changed[risks][:known], table[risks][:known], check_exact=True
        )
        assert changed["value_at_risk"][known] != table["value_at_risk"][known]

    np.testing.assert_allclose(table["observation"], y[300:], atol=1e-9)
    assert summary["observations"] == 200 and len(summary["fits"]) == 3
    assert summary["violations"] == np.sum(-table["observation"] > table["value_at_risk"])
    fitted = summary["fits"][1]
    assert fitted["mean"] == pytest.approx(y[:370].mean())
    before, after = (
        volatility_answer(**fitted["parameters"], y=y[:end] - fitted["mean"])[0]
        for end in (370, 440)
    )
    assert table["log_score"][70:140].sum() == pytest.approx(after - before, abs=0.5)


@pytest.mark.slow
@pytest.mark.parametrize(("crash", "reliable"), [(-45.0, True), (-300.0, False)])
def test_a_crash_is_scored_exactly_or_flagged_and_changes_no_earlier_forecast(
    cli, tmp_path, crash, reliable
):
    """The larger is far beyond the 50 standard deviations that a backtest's grid is ready for."""
    calm, options = simulated(400), ("--train", 300, "--refit-every", 100)
    y = np.where(np.arange(400) == 350, crash, calm)
    summary, table = run(cli, tmp_path / "crash", y, *options)
    short = run(cli, tmp_path / "calm", calm[:360], *options)[1]
    risks = ["value_at_risk", "expected_shortfall"]
    pd.testing.assert_frame_equal(short[risks][:51], table[risks][:51], check_exact=True)
    fitted = summary["fits"][0]
    before, after = (
        volatility_answer(**fitted["parameters"], y=y[:end] - fitted["mean"], points=500, reach=20)[
            0
        ]
        for end in (300, 400)
    )
    assert summary["reliable"] == reliable
    assert not reliable or table["log_score"].sum() == pytest.approx(after - before, abs=0.05)


@pytest.mark.slow
def test_violations_come_at_the_stated_rate(cli, tmp_path):
    options = ("--train", 1024, "--refit-every", 10_000, "--level", 0.95, "--particles", 1000)
    summary, table = run(cli, tmp_path / "a", simulated(9024, 0.05), *options)
    assert abs(summary["violations"] - 400) < 4.5 * np.sqrt(400 * 0.95)
    passed = table[table["violation"]]
    excess = -passed["observation"] - passed["expected_shortfall"]
    assert abs(excess.mean()) < 4.5 * excess.sem()
    assert summary["log_score"] > max(summary["baselines"][name] for name in ("ewma", "garch"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--level", 99], "--level must be above 0.5"),
        (["--train", 10**6], "--train must leave"),
        (["--refit-every", 0], "--refit-every must be"),
        (["--model", "langevin"], "forecasts returns"),
    ],
)
def test_bad_options_are_named(cli, options, message):
    code, _, errors = cli("backtest", *options)
    assert code == 1 and message in errors


@pytest.mark.parametrize(("df", "skew"), [(np.inf, 0), (4.0, 0), (6.0, -0.3), (6.0, 0.6)])
@pytest.mark.parametrize("level", [0.7, 0.975])
def test_a_mixture_s_risks_match_quadrature(df, skew, level):
    from arch.univariate import SkewStudent

    scales, weights, shape = np.array([0.5, 1.0, 3.0]), np.array([0.6, 0.3, 0.1]), [df, skew]

    def beyond(loss):
        z = -loss / scales
        return weights @ (stats.norm.cdf(z) if df == np.inf else SkewStudent().cdf(z, shape))

    risk = optimize.brentq(lambda v: beyond(v) - (1 - level), 0, 50)
    shortfall = risk + integrate.quad(beyond, risk, np.inf)[0] / (1 - level)
    found = Losses.of(np.log(scales), 2 * weights, Shocks(df, skew)).risks(level)
    np.testing.assert_allclose(found, [risk, shortfall], rtol=1e-3)
    _, day = Losses.of_each(np.log(scales), np.stack([scales, weights]), Shocks(df, skew))
    np.testing.assert_allclose(day.risks(level), found, rtol=1e-9)


def test_recalibration_reads_the_risks_of_the_past_from_a_wrong_model():
    normal = Losses.of(np.zeros(1), np.ones(1), Shocks())
    truth = stats.t(5)
    losses = truth.ppf(np.arange(1, 1001) / 1001)
    risk, shortfall = normal.recalibrated(np.array([normal.chance_of(v) for v in losses]), 0.975)
    assert risk == pytest.approx(truth.ppf(0.975), rel=1e-3)
    assert shortfall == pytest.approx(losses[-25:].mean(), rel=1e-3)


@pytest.mark.slow
def test_no_later_price_changes_a_chosen_and_recalibrated_forecast(cli, tmp_path):
    model = sj.StochasticVolatility(0.0, 0.95, 0.3, rho=-0.8)
    y = np.asarray(sj.simulate(model, 1000, key=jax.random.key(0)).observations, float)
    options = ("--model", "auto", "--calibrate", "--train", 800, "--refit-every", 100)
    summary, table = run(cli, tmp_path / "a", y, *options)
    assert set(summary["fits"][-1]["parameters"]) == {"mu", "phi", "sigma", "rho"}
    risks = ["value_at_risk", "expected_shortfall"]
    for day in (900, 930):
        changed = run(cli, tmp_path / str(day), np.append(y[:day], 3 * y[day:-20] - 2), *options)[1]
        known = day - 800 + 1
        pd.testing.assert_frame_equal(
            changed[risks][:known], table[risks][:known], check_exact=True
        )
        assert changed["value_at_risk"][known] != table["value_at_risk"][known]


def test_coverage_tells_a_wrong_rate_from_clusters():
    spread, bunched = np.arange(1000) % 50 == 7, np.isin(np.arange(1000), range(500, 510))
    ratio = stats.binom.logpmf(20, 1000, 0.02) - stats.binom.logpmf(20, 1000, 0.01)
    assert coverage(spread, 0.99).kupiec == pytest.approx(stats.chi2.sf(2 * ratio, 1))
    pairs = stats.chi2_contingency([[988, 1], [1, 9]], False, "log-likelihood")
    assert coverage(bunched, 0.99)[:2] == pytest.approx((1, pairs.pvalue), rel=1e-5, abs=0)
    assert coverage(np.zeros(100, bool), 0.99).christoffersen == 1


@pytest.mark.parametrize(
    ("name", "options"), [("garch", {}), ("gjr_skew_t", {"o": 1, "dist": "skewt"})]
)
def test_the_garch_baselines_are_arch_s_own_forecasts(name, options):
    from arch import arch_model

    y = simulated(600, 0.0)
    model = arch_model(y, mean="Zero", **options)
    fitted = model.fit(last_obs=500, disp="off")
    variances = fitted.forecast(start=499).variance.to_numpy()[:-1, 0]
    shape = fitted.params.to_numpy()[4:]
    found = baselines(y, slice(500, 600), 0.0, 0.9, {})[name]
    expected = model.distribution.loglikelihood(shape, y[500:], variances, individual=True)
    np.testing.assert_allclose(found.log_score, expected, atol=2e-3)
    violations = y[500:] < variances**0.5 * model.distribution.ppf(0.1, shape)
    np.testing.assert_array_equal(found.violation, violations)


def test_a_year_follows_the_dates():
    days = pd.bdate_range("2001", "2011")
    found = [
        steps_a_year(index)[0]
        for index in (
            days.delete(np.arange(0, len(days), 29)),
            days[:500].append(days[-500:]),
            pd.date_range("2001", "2003"),
            pd.date_range("2001", "2011", freq="MS"),
            pd.RangeIndex(50),
        )
    ]
    assert found == [252, 260, 365, 12, 252]


def test_a_forecast_s_risks_are_those_of_a_normal_distribution_at_a_constant_volatility(cli):
    settings = ("--set", "mu=0", "--set", "phi=0", "--set", "sigma=1e-4", "--particles", 200)
    summary = cli("filter", *settings, "--forecast", 4, "--level", 0.975, "--json")[1]
    risk, last = stats.norm.ppf(0.975), {k: v[-1] for k, v in summary["forecast"].items()}
    assert last["value_at_risk_97.5"] == pytest.approx(2 * risk, abs=0.17)
    assert last["expected_shortfall_97.5"] == pytest.approx(80 * stats.norm.pdf(risk), abs=0.2)
    assert last["annual_volatility"] == pytest.approx(summary["steps_a_year"] ** 0.5, rel=1e-3)
