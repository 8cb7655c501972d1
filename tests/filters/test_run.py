"""What the engine promises of any run."""

import math

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import smcjax as sj
from smcjax.filters.pieces import run_in_pieces
from tests.examples import KEY, PLANE, SCALAR, VOLATILITY, Regimes, series

METHOD = sj.Bootstrap(200)


def test_a_series_in_pieces_equals_one_pass():
    y, calls = series(VOLATILITY, 50, [0, 20]), []
    whole = sj.run_filter(VOLATILITY, y, METHOD, key=KEY)
    pieces = run_in_pieces(
        VOLATILITY, y, METHOD, KEY, None, sj.Save(), lambda *done: calls.append(done), work=4000
    )
    assert calls == [(10, 50), (30, 50), (50, 50)]
    for name in ("log_likelihood", "log_increments", "mean", "variance", "ess"):
        np.testing.assert_allclose(getattr(pieces, name), getattr(whole, name), 1e-4, 1e-5)
    head = sj.run_filter(VOLATILITY, y[:10], METHOD, key=KEY)
    keyless = sj.run_filter(VOLATILITY, y[10:30], METHOD, start=head.state)
    np.testing.assert_array_equal(keyless.mean, pieces.mean[10:30])
    with pytest.raises(ValueError, match="start holds 200 particles"):
        sj.run_filter(VOLATILITY, y, sj.Bootstrap(10), start=head.state)


def test_init_and_step_work_alone():
    step = sj.Step(jnp.array(0), jnp.array(0.0), jnp.array(0.0))
    belief, first = jax.jit(sj.Kalman().init)(SCALAR, jnp.array(1.0), step)
    belief, second = jax.jit(sj.Kalman().step)(SCALAR, belief, jnp.array(2.0), step)
    whole = sj.run_filter(SCALAR, [1.0, 2.0])
    np.testing.assert_allclose([first.log_increment, second.log_increment], whole.log_increments)


def test_history_and_quantiles_agree_with_the_summaries():
    save = sj.Save(quantiles=[0.05, 0.5, 0.95], history=True)
    result = sj.run_filter(SCALAR, series(SCALAR, 12), METHOD, key=KEY, save=save)
    x, weights = np.asarray(result.history.particles), np.exp(result.history.log_weights)
    np.testing.assert_allclose((weights * x).sum(axis=1), result.mean, atol=1e-5)
    exact = np.quantile(x, save.quantiles, axis=1, weights=weights, method="inverted_cdf")
    np.testing.assert_array_equal(result.quantiles, exact.T)
    resampled = (np.asarray(result.history.ancestors) != np.arange(200)).any(axis=1)
    assert resampled.any() and np.array_equal(resampled[1:], result.ess[:-1] < 100)


def test_a_long_sum_loses_nothing():
    y = 3 * np.random.default_rng(0).normal(size=100_000)
    result = sj.run_filter(SCALAR, y)
    assert result.log_likelihood == np.float32(math.fsum(np.asarray(result.log_increments, float)))
    state, parts = result.state, list(np.asarray(result.log_increments, float))
    for value in y[:300]:
        piece = sj.run_filter(SCALAR, [value], start=state)
        state = piece.state
        parts.append(float(piece.log_increments[0]))
    assert piece.log_likelihood == np.float32(math.fsum(parts))


def test_a_new_parameter_value_does_not_recompile():
    traces = []

    class Counted(sj.StochasticVolatility):
        def transition(self, x, step):
            traces.append(1)
            return super().transition(x, step)

    first = sj.run_filter(Counted(-1.0, 0.9, 0.3), np.ones(5), METHOD, key=KEY)
    count = len(traces)
    for mu in (0, np.float64(0.5), jnp.array(1.0)):
        other = sj.run_filter(Counted(mu, 0.5, 1), np.ones(5), sj.Bootstrap(200), key=KEY)
        assert other.log_likelihood != first.log_likelihood
    assert len(traces) == count > 0


def test_an_outlier_of_forty_deviations_is_survived():
    y = series(VOLATILITY, 50)
    y[30] = 40 * y.std()
    result = sj.run_filter(VOLATILITY, y, METHOD, key=KEY)
    assert result.ok and result.failed_at == -1 and result.ess[30] < 2
    chex.assert_tree_all_finite((result.log_likelihood, result.mean, result.variance))


def test_an_impossible_observation_fails_only_its_own_run():
    ys = jnp.array([[1, 2, 0, 3], [1, 2, -1, 3], [0.5, 2, 0, 3], [1, jnp.inf, 0, 3]])
    results = jax.jit(jax.vmap(lambda y: sj.run_filter(Regimes(0.8, 4), y, METHOD, key=KEY)))(ys)
    assert results.ok.tolist() == [True, False, False, False]
    assert results.failed_at.tolist() == [-1, 2, 0, 1]
    assert np.isfinite(results.log_likelihood[0]) and np.all(results.log_likelihood[1:] == -np.inf)
    assert np.isfinite(results.mean[1, :2]).all() and np.isnan(results.mean[1, 2:]).all()


def test_a_nan_in_one_particle_is_reported_and_stays_reported():
    class Faulty(sj.StochasticVolatility):
        def transition(self, x, step):
            return sj.Normal(jnp.where((step.index == 2) & (x > 0), jnp.nan, x), 0.1)

    for third in (0.5, np.nan):
        y = [0.5, 0.5, third, 0.5]
        result = sj.run_filter(Faulty(-1, 0.9, 0.4), y, METHOD, key=KEY)
        assert (result.ok, result.failed_at, result.log_likelihood) == (False, 2, -np.inf)
    later = sj.run_filter(VOLATILITY, np.ones(20), METHOD, start=result.state)
    assert (later.failed_at, later.log_likelihood) == (2, -np.inf)


def test_a_traced_parameter_out_of_range_fails_the_run():
    def ok(variance):
        return sj.run_filter(sj.LinearGaussian(0.5, variance, 1, 2, 0, 1), np.ones(3)).ok

    assert jax.vmap(ok)(jnp.array([0.1, -0.1])).tolist() == [True, False]


class Unfinished(sj.StateSpaceModel):
    def initial(self, step):
        return sj.Normal()

    def observation(self, x, step):
        return sj.Normal(x)


@pytest.mark.parametrize(
    ("model", "y", "method", "message"),
    [
        (lambda: SCALAR, [], None, "y must .* not be empty"),
        (lambda: SCALAR, [1, np.inf], None, r"y\[1\] is infinite"),
        (lambda: SCALAR, ["a"], None, "y must be an array of numbers"),
        (lambda: PLANE, np.ones((4, 3)), None, r"y must have shape \(4, 2\)"),
        (lambda: VOLATILITY, [1], sj.Kalman, "method must be an instance"),
        (lambda: VOLATILITY, [1], sj.Kalman(), "Kalman needs a linear Gaussian model"),
        (lambda: sj.StochasticVolatility, [1], None, "model must be an instance"),
        (Unfinished, [1, 2], None, r"Unfinished must define transition"),
        (lambda: Regimes(0.8, 4), [1], sj.Guided(5), r"proposal\(x, y, step\).*use Bootstrap"),
        (lambda: Regimes(0.8, 4), [1], sj.Auxiliary(5), r"lookahead\(x, y, step\)"),
    ],
)
def test_bad_requests_are_named(model, y, method, message):
    with pytest.raises((ValueError, TypeError, NotImplementedError), match=message):
        sj.run_filter(model(), y, method, key=KEY)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sj.Bootstrap(0), "number of particles"),
        (lambda: sj.Bootstrap(10, "best"), "resampler must be one of"),
        (lambda: sj.Bootstrap(10, ess_threshold=2), "ess_threshold must be"),
        (lambda: sj.Save(quantiles=[5]), "quantiles must be"),
        (lambda: sj.run_filter(VOLATILITY, [1.0]), "needs a key"),
    ],
)
def test_bad_settings_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_start_that_the_model_cannot_continue_is_refused():
    y, long = np.ones(5), sj.LongMemoryVolatility(0.8, horizon=50)
    head, other = sj.run_filter(long, y, METHOD, key=KEY), sj.LongMemoryVolatility(0.3, horizon=50)
    markov = sj.run_filter(VOLATILITY, y, METHOD, key=KEY)
    for model, result in [(other, head), (VOLATILITY, head), (long, markov)]:
        with pytest.raises(ValueError, match="cannot continue"):
            sj.run_filter(model, y, METHOD, start=result.state)
        with pytest.raises(ValueError, match="cannot continue"):
            sj.forecast(model, result, 2, key=KEY)

    @jax.jit
    def traced(model):
        tail = sj.run_filter(model, y, METHOD, start=head.state)
        return tail.ok, jnp.isfinite(sj.forecast(model, head, 2, key=KEY).states).any()

    assert traced(other) == (False, False)
    assert traced(sj.LongMemoryVolatility(0.8, sigma=2.0, horizon=50)) == (True, True)


@pytest.mark.filterwarnings("error")
def test_times_keep_their_zone_and_cannot_be_dropped_midway():
    model, y = sj.OrnsteinUhlenbeck(-0.001, sj.Brownian(), 1.0), np.arange(3.0)
    # The clocks go forward between the second and the third.
    times = pd.date_range("2021-03-28", periods=3, freq="40min", tz="Europe/London")
    head = sj.run_filter(model, y, times=list(times))
    assert head.log_likelihood == sj.run_filter(model, y, times=2400 * y).log_likelihood
    with pytest.raises(ValueError, match="needs times too"):
        sj.run_filter(model, y, start=head.state)


def test_forgotten_inputs_are_named():
    class Driven(sj.StochasticVolatility):
        def transition(self, x, step):
            return sj.Normal(step.inputs * x, 1.0)

    model, y = Driven(0.0, 0.5, 1.0), np.ones(3)
    result = sj.run_filter(model, y, METHOD, key=KEY, inputs=y)
    with pytest.raises(TypeError, match="pass inputs="):
        sj.run_filter(model, y, METHOD, key=KEY)
    with pytest.raises(TypeError, match="pass inputs="):
        sj.forecast(model, result, 2, key=KEY)
