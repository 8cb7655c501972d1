import numpy as np
import pytest
from scipy import stats

import smcjax as sj
from smcjax.core.coordinates import named_leaves
from smcjax.models.ticks import infer_tick_size, student_log_likelihood

WALK = np.random.default_rng(0).standard_t(3, 2000).cumsum()


@pytest.mark.parametrize("grid", [1e-5, 0.005, 0.01, 0.25, 1 / 32, 5.0])
def test_the_grid_is_found_among_prices_that_lie_off_it(grid):
    prices = grid * np.round(10_000 + WALK)
    prices[::7] += grid / 2
    prices[5] = np.nan
    assert infer_tick_size(prices) == grid


def test_continuous_and_constant_prices_have_no_grid():
    assert infer_tick_size(100 + WALK) == infer_tick_size(np.ones(9)) == 0


def test_the_student_baseline_is_the_maximum_and_stays_finite():
    moves = np.diff(WALK)
    best = stats.t.logpdf(moves, *stats.t.fit(moves)).sum()
    assert student_log_likelihood(WALK, 0.0) == pytest.approx(best, abs=0.01)
    stale = np.round(WALK / 10)
    assert student_log_likelihood(stale, 1.0) < len(moves) * stats.norm.logpdf(0, 0, 12**-0.5)


def test_a_tick_size_adds_its_rounding_to_the_noise_and_is_never_fitted():
    ticked = sj.Langevin(-0.5, sj.Brownian(), 0.3, tick_size=0.4 * 12**0.5)
    plain = sj.log_likelihood(sj.Langevin(-0.5, sj.Brownian(), 0.5), WALK[:20])
    assert sj.log_likelihood(ticked, WALK[:20]) == pytest.approx(float(plain), rel=1e-5)
    assert set(named_leaves(ticked)) == {"theta", "scale", "noise_sd"}
    with pytest.raises(ValueError, match="tick_size must be"):
        sj.Langevin(-0.5, sj.Brownian(), 0.3, tick_size=-1)
