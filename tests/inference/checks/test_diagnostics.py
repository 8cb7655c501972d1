import numpy as np
import pytest
from scipy import integrate, stats

import smcjax as sj
from tests.exact import assert_mean, forward, over_seeds
from tests.examples import KEY, SCALAR, VOLATILITY, Regimes, series


@pytest.mark.parametrize(
    ("truth", "wrong"),
    [(VOLATILITY, sj.StochasticVolatility(0.5, 0.5, 0.2)), (Regimes(0.9, 5.0), Regimes(0.9, 3.0))],
    ids=["volatility", "counts"],
)
@pytest.mark.slow
def test_transforms_are_uniform_only_under_the_true_model(truth, wrong):
    y = series(truth, 1500, [3])
    right, other = (sj.diagnose(model, y, key=KEY, draws=200) for model in (truth, wrong))
    assert right.uniformity > 1e-3 and other.uniformity < 1e-6
    assert np.nanmean(right.crps) < np.nanmean(other.crps)
    assert np.nanmean(right.log_score) > np.nanmean(other.log_score)
    assert np.isnan([right.pit[3], right.crps[3], right.log_score[3]]).all()


@pytest.mark.slow
def test_scores_match_their_definitions():
    y = series(SCALAR, 5)
    exact, first = sj.diagnose(SCALAR, y), stats.norm(0, 3**0.5)
    crps = integrate.quad(lambda v: (first.cdf(v) - (v > y[0])) ** 2, -30, 30, points=y[:1])[0]
    np.testing.assert_allclose([exact.pit[0], exact.crps[0]], [first.cdf(y[0]), crps], rtol=1e-5)
    sampled = over_seeds(
        lambda key: sj.diagnose(SCALAR, y, sj.Bootstrap(2000), key=key, draws=2000), 50
    )
    assert_mean(sampled.pit, exact.pit)
    assert_mean(sampled.crps, exact.crps)


@pytest.mark.parametrize(
    "method", [sj.Bootstrap(500), sj.Bootstrap(500, "multinomial", 1)], ids=["default", "always"]
)
@pytest.mark.slow
def test_one_run_estimates_the_variance_between_runs(method):
    y = series(VOLATILITY, 200)
    runs = over_seeds(lambda key: sj.diagnose(VOLATILITY, y, method, key=key, draws=2), 400)
    ratio = runs.log_likelihood_variance.mean() / runs.log_likelihood.var()
    assert abs(ratio - 1) < 4.5 * np.sqrt(2 / 400)


@pytest.mark.slow
def test_student_t_returns_with_leverage_match_quadrature():
    model = sj.StochasticVolatility(-1.0, 0.9, 0.4, df=6.0, rho=-0.6)
    y, grid = series(model, 30, [8]), np.linspace(-8, 6, 400)
    width = grid[1] - grid[0]

    def moves(t):
        rho = 0 if np.isnan(y[t - 1]) else -0.6
        mean = -1 + 0.9 * (grid + 1) + 0.4 * rho * np.nan_to_num(y[t - 1]) * np.exp(-grid / 2)
        return width * stats.norm.pdf(grid, mean[:, None], 0.4 * np.sqrt(1 - rho**2))

    likelihoods = stats.t.pdf(y[:, None], 6, scale=np.exp(grid / 2) * np.sqrt(4 / 6))
    total, _ = forward(width * stats.norm.pdf(grid, -1, 0.4 / np.sqrt(0.19)), moves, likelihoods)
    totals = over_seeds(
        lambda key: sj.run_filter(model, y, sj.Auxiliary(1000), key=key).log_likelihood, 100
    )
    assert_mean(np.exp(totals - total), 1)
