"""`Grid` against quadrature in double precision, and the Kalman filter."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

import smcjax as sj
from tests.exact import grid_answer, slope, volatility_answer
from tests.examples import (
    KEY,
    PLANE,
    SCALAR,
    VOLATILITY,
    Growth,
    Regimes,
    growth_answer,
    series,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def test_a_linear_model_gives_kalmans_values_in_pieces_too():
    y, save = series(SCALAR, 40, [0, 7]), sj.Save(quantiles=[0.01, 0.5])
    exact = sj.run_filter(SCALAR, y, save=save)
    head = sj.run_filter(SCALAR, y[:20], sj.Grid(), save=save)
    tail = sj.run_filter(SCALAR, y[20:], start=head.state, save=save)
    assert tail.log_likelihood == pytest.approx(float(exact.log_likelihood), abs=1e-3)
    for field, tolerance in {"mean": 1e-4, "variance": 1e-4, "quantiles": 0.01}.items():
        found = np.concatenate([getattr(head, field), getattr(tail, field)])
        np.testing.assert_allclose(found, getattr(exact, field), atol=tolerance)


def test_a_narrow_transition_starts_with_the_nodes_that_it_needs():
    model = sj.StochasticVolatility(-1.0, 0.985, 0.15)
    y = series(model, 2000)
    result = sj.run_filter(model, y, sj.Grid())
    assert result.method.n == 192  # which no doubling from 128 reaches
    exact = volatility_answer(-1.0, 0.985, 0.15, y)[0]
    assert result.log_likelihood == pytest.approx(exact, abs=0.02)


def test_a_crash_rests_on_paths_that_had_no_weight_the_day_before():
    model = sj.StochasticVolatility(-1.0, 0.97, 0.2)
    y = np.append(series(model, 100), -200.0)
    x = np.linspace(-8, 14, 400)
    moves = stats.norm.logpdf(x, -1 + 0.97 * (x[:, None] + 1), 0.2) + np.log(x[1] - x[0])
    logs = stats.norm.logpdf(x, -1, 0.2 / np.sqrt(1 - 0.97**2)) + np.log(x[1] - x[0])
    for t, value in enumerate(y):
        logs = special.logsumexp(logs[:, None] + moves, axis=0) if t else logs
        logs = logs + stats.norm.logpdf(value, 0, np.exp(x / 2))
    result = sj.run_filter(model, y, sj.Grid())
    assert result.log_likelihood == pytest.approx(special.logsumexp(logs), abs=0.02)
    assert result.mean[-1] == pytest.approx(special.softmax(logs) @ x, abs=0.01)


@pytest.mark.slow
def test_several_modes_are_smoothed_forecast_and_diagnosed():
    y = series(Growth(), 60, [9])
    exact, mean, variance = growth_answer(y)
    smoothed = sj.smooth(Growth(), y, sj.Grid(), paths=2000)
    assert smoothed.log_likelihood == pytest.approx(exact, abs=0.02)
    np.testing.assert_allclose(smoothed.mean, mean, atol=0.02)
    assert np.all(abs(smoothed.paths.mean(axis=0) - mean) < 4.5 * np.sqrt(variance / 2000))

    draws = sj.forecast(Growth(), sj.run_filter(Growth(), y, sj.Grid()), 1, key=KEY).states
    ahead = growth_answer(np.append(y, np.nan))[1][-1]
    assert abs(draws.mean() - ahead) < 4.5 * draws.std() / draws.size**0.5
    assert sj.diagnose(Growth(), y, sj.Grid()).log_likelihood_variance == 0


class Walk(sj.StateSpaceModel):
    """Heavy-tailed steps, from a start far wider than the data."""

    scale: jax.Array = sj.parameter(sj.Positive())

    def initial(self, step):
        return sj.Normal(0.0, 1000.0)

    def transition(self, x, step):
        return sj.StudentT(3.0, x, self.scale)

    def observation(self, x, step):
        return sj.Normal(x, 0.3)


def walk_answer(scale, y):
    x = np.linspace(y.min() - 3, y.max() + 3, 1200)
    moves = stats.t.pdf(x, 3, x[:, None], scale)

    def see(y, x, t):
        return stats.norm.pdf(y, x, 0.3)

    return grid_answer(x, stats.norm(0, 1000).pdf, lambda *_: moves, see, y)[0]


@pytest.mark.slow
def test_a_default_that_collapses_gets_a_grid_which_finds_the_state():
    rng = np.random.default_rng(0)
    y = 250 + np.cumsum(0.2 * rng.standard_t(3, 80)) + 0.3 * rng.normal(size=80)
    y[40:] += 8
    found = sj.log_likelihood(Walk(0.2), y, key=KEY)
    assert found == pytest.approx(walk_answer(0.2, y), abs=0.02)

    best = optimize.minimize_scalar(lambda s: -walk_answer(s, y), bounds=(0.05, 1))
    for method in (None, sj.Grid()):
        fitted = sj.fit(Walk(2.0), y, method, key=KEY)
        assert fitted.converged and isinstance(fitted.method, sj.Grid)
        assert fitted.model.scale == pytest.approx(best.x, abs=0.003)


@pytest.mark.slow
def test_the_gradient_under_jit_is_exact():
    y, point = series(VOLATILITY, 100, [7]), jnp.array([-0.8, 0.85, 0.3])
    found = jax.jit(
        jax.grad(lambda p: sj.log_likelihood(sj.StochasticVolatility(*p), y, sj.Grid()))
    )
    exact = slope(lambda p: volatility_answer(*p, y)[0], point)
    np.testing.assert_allclose(found(point), exact, atol=0.01)


@pytest.mark.parametrize(
    ("bounds", "message"), [((-1, 1), "left the grid's range"), ((-40, 40), "too coarse")]
)
def test_nodes_that_do_not_suffice_are_flagged(bounds, message):
    with pytest.warns(sj.AccuracyWarning, match=message):
        assert not sj.run_filter(SCALAR, series(SCALAR, 40), sj.Grid(32, bounds)).reliable


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [(PLANE, np.ones((3, 2)), "a state of 2 numbers"), (Regimes(0.8, 4.0), np.ones(3), "integer")],
)
def test_other_states_are_refused(model, y, message):
    with pytest.raises(TypeError, match=message):
        sj.run_filter(model, y, sj.Grid())
