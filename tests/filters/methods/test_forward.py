"""`Forward` against sums over all paths, and against statsmodels."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import smcjax as sj
from tests.exact import assert_mean
from tests.examples import KEY, SCALAR, VOLATILITY, Regimes, regimes_answer, series

EXACT = sj.Forward()
MOVES = np.array([[0.6, 0.4, 0.0], [0.0, 0.7, 0.3], [0.2, 0.1, 0.7]])
LEVELS = np.array([1.0, -1.0, 2.5])
Y = np.array([0.8, -0.5, np.nan, 2.0, 1.1, -0.3])
GIVEN = {"times": np.array([0, 0.5, 2, 2.5, 4, 7]), "inputs": np.linspace(-1, 1, 6)}


class Uneven(sj.StateSpaceModel):
    """A chain with impossible moves, which reads every part of the step."""

    moves: jax.Array = sj.parameter(sj.Simplex())

    def initial(self, step):
        return sj.Categorical([1.0, 0.0, 0.0])

    def transition(self, x, step):
        return sj.Categorical(self.moves[x] * jnp.exp(jnp.arange(3) * step.inputs * step.dt))

    def observation(self, x, step):
        return sj.Normal(self.summary(x) + 0.3 * jnp.nan_to_num(step.previous), 1.0)

    def summary(self, x):
        return jnp.asarray(LEVELS)[x]

    def report(self, x, step):
        return {"last": x == 2}


def enumerated(seen=6, moves=MOVES):
    """Every path, its probability given the first `seen` observations, and their likelihood."""
    paths = np.array(list(itertools.product(range(3), repeat=6)))
    weights = (paths[:, 0] == 0) * 1.0
    for t in range(1, 6):
        rows = moves * np.exp(np.arange(3) * GIVEN["inputs"][t] * np.diff(GIVEN["times"])[t - 1])
        weights *= (rows / rows.sum(axis=1, keepdims=True))[paths[:, t - 1], paths[:, t]]
    fits = stats.norm.pdf(Y, LEVELS[paths] + 0.3 * np.nan_to_num(np.append(0, Y[:-1])))
    weights *= np.nan_to_num(fits, nan=1.0)[:, :seen].prod(axis=1)
    return paths, weights / weights.sum(), np.log(weights.sum())


def marginals(lag):
    found = (enumerated(t + 1 + lag) for t in range(6))
    return np.array([np.bincount(p[:, t], weights) for t, (p, weights, _) in enumerate(found)])


def test_the_filter_is_the_sum_over_paths():
    save, exact = sj.Save(quantiles=[0.1, 0.5, 0.9], function=jnp.square), marginals(0)
    result = sj.run_filter(Uneven(MOVES), Y, EXACT, save=save, **GIVEN)
    below = exact[:, np.argsort(LEVELS)].cumsum(axis=1)
    for found, right in [
        (result.log_likelihood, enumerated()[2]),
        (result.extras["probabilities"], exact),
        (result.extras["last"], exact[:, 2]),
        (result.mean, exact @ LEVELS),
        (result.expectation, exact @ LEVELS**2),
        (result.quantiles, np.sort(LEVELS)[[np.searchsorted(b, save.quantiles) for b in below]]),
    ]:
        np.testing.assert_allclose(found, right, atol=1e-5)


def test_the_smoother_is_the_sum_over_paths():
    result, exact = sj.smooth(Uneven(MOVES), Y, **GIVEN), marginals(6)
    np.testing.assert_allclose(result.to_dataframe().filter(like="probabilities"), exact, atol=1e-5)
    np.testing.assert_allclose(
        result.variance, exact @ LEVELS**2 - (exact @ LEVELS) ** 2, atol=1e-5
    )
    (paths, weights, _), drawn = enumerated(), np.asarray(result.paths)
    assert drawn.shape == (1000, 6) and not ((drawn[:, :-1] == 1) & (drawn[:, 1:] == 2.5)).any()
    assert_mean(
        drawn[:, 1:] * drawn[:, :-1], weights @ (LEVELS[paths][:, 1:] * LEVELS[paths][:, :-1])
    )


@pytest.mark.slow
def test_a_fixed_lag_is_exact():
    result = sj.smooth(Uneven(MOVES), Y, EXACT, lag=2, **GIVEN)
    np.testing.assert_allclose(result.extras["probabilities"], marginals(2), atol=1e-5)


def test_the_gradient_is_right_beside_probabilities_of_zero():
    found = jax.grad(lambda moves: sj.log_likelihood(Uneven(moves), Y, **GIVEN))(MOVES)
    steps = 1e-6 * np.eye(9).reshape(9, 3, 3) * (MOVES > 0)
    exact = [(enumerated(6, MOVES + step)[2] - enumerated()[2]) / 1e-6 for step in steps]
    np.testing.assert_allclose(found.ravel(), exact, atol=1e-4)


def test_pieces_forecasts_and_bad_starts():
    model, y = Regimes(0.8, 4.0), np.array([0, 1, 5, np.nan, 3, 0, 6, 4])
    first = sj.run_filter(model, y[:4], EXACT)
    result, (total, rows) = (
        sj.run_filter(model, y[4:], start=first.state),
        regimes_answer(0.8, 4, y),
    )
    np.testing.assert_allclose(result.log_likelihood, total, rtol=1e-5)
    future = sj.forecast(model, result, 2, key=KEY)
    assert_mean(future.states, 0.5 + (rows[-1, 1] - 0.5) * 0.6 ** np.array([1, 2]))
    with pytest.raises(ValueError, match="start comes from Forward"):
        sj.run_filter(model, y, sj.Bootstrap(2), start=first.state)


@pytest.mark.slow
def test_banks_and_diagnostics():
    y = series(Regimes(0.9, 5.0), 1000, [3])
    bank = sj.run_bank([Regimes(0.9, 3.0), Regimes(0.9, 5.0)], y, EXACT)
    exact = [regimes_answer(0.9, rate, y)[0] for rate in (3, 5)]
    np.testing.assert_allclose(bank.log_likelihood, exact, rtol=1e-6)
    wrong, right = (sj.diagnose(Regimes(0.9, rate), y, EXACT) for rate in (3.0, 5.0))
    assert wrong.uniformity < 1e-3 < right.uniformity and "exact" in right.advice


class Stuck(sj.StateSpaceModel):
    size: int = 2

    def initial(self, step):
        return dist.Categorical(logits=jnp.zeros(self.size))

    def transition(self, x, step):
        return dist.Categorical(jax.nn.one_hot(x, self.size))

    def observation(self, x, step):
        return sj.Normal(jnp.stack([2.0 * x - 1, 0.0]), 1.0)


def test_a_state_comes_back_from_below_the_smallest_float():
    y = np.stack([np.repeat([1.0, -1.0], 500), np.zeros(1000)], axis=1)
    y[700, 1] = np.nan
    y = np.append(y, [[np.nan, 1e6]], axis=0)
    result = sj.smooth(Stuck(), y, EXACT, paths=1)
    np.testing.assert_allclose(result.extras["probabilities"], 0.5, atol=1e-3)


def test_very_many_states_keep_the_particles():
    with pytest.raises(TypeError, match=r"Bootstrap needs a key.*Forward\(\) is exact"):
        sj.log_likelihood(Stuck(2000), np.zeros((3, 2)))


class Growing(Regimes):
    def transition(self, x, step):
        return sj.Categorical(jnp.ones(3))


class Negative(Regimes):
    def transition(self, x, step):
        return sj.Categorical(jnp.array([1.0, 2.5 - step.time]))


@pytest.mark.parametrize(
    ("model", "why"),
    [
        (VOLATILITY, "returns Normal"),
        (SCALAR, "initial returns"),
        (Growing(0.5, 1), "2 states to 3"),
    ],
)
def test_other_models_are_refused(model, why):
    with pytest.raises(TypeError, match=f"Forward needs .*Categorical.*{why}"):
        sj.run_filter(model, [1.0, 2.0], EXACT)


def test_a_negative_probability_fails_the_run():
    result = sj.run_filter(Negative(0.5, 2.0), np.ones(5), EXACT)
    assert result.failed_at == 3 and result.reason == sj.Fault.OUT_OF_RANGE


class Hamilton(sj.StateSpaceModel):
    moves: jax.Array = sj.parameter(sj.Simplex())
    means: jax.Array = sj.parameter(sj.Ordered())
    variances: jax.Array = sj.parameter(sj.Positive())

    def stationary(self):
        size = len(self.moves)
        return jnp.linalg.solve(jnp.eye(size) - self.moves.T + 1, jnp.ones(size))

    def initial(self, step):
        return sj.Categorical(self.stationary())

    def transition(self, x, step):
        return sj.Categorical(self.moves[x])

    def observation(self, x, step):
        return sj.Normal(self.means[x], jnp.sqrt(self.variances[x]))


class Autoregression(Hamilton):
    """The state is 2 * (the regime before) + this regime. The first observation is given."""

    phi: jax.Array = sj.parameter()

    def initial(self, step):
        return sj.Categorical((self.stationary()[:, None] * self.moves).ravel())

    def transition(self, x, step):
        return sj.Categorical(jnp.outer(jnp.eye(2)[x % 2], self.moves[x % 2]).ravel())

    def observation(self, x, step):
        mean = self.means[x % 2] + self.phi * (step.inputs - self.means[x // 2])
        return sj.Normal(mean, jnp.sqrt(self.variances[x % 2]))


def in_their_order(values):
    names = [name for name in ("means", "variances", "phi") if name in values]
    parts = [np.asarray(values["moves"]).T[:-1], *(values[name] for name in names)]
    return np.concatenate([np.ravel(part) for part in parts]).astype(float)


@pytest.mark.slow
@pytest.mark.parametrize(("size", "lagged"), [(2, False), (3, False), (2, True)])
def test_fits_match_statsmodels(size, lagged):
    from statsmodels.tsa.regime_switching import markov_autoregression, markov_regression

    moves = 0.85 * np.eye(size) + 0.15 / size
    y = series(Hamilton(moves, 2.0 * np.arange(size), np.linspace(0.3, 1.5, size)), 1000)
    start = np.full((size, size), 1 / size), np.quantile(y, np.linspace(0.2, 0.8, size))
    model, inputs = Hamilton(*start, np.full(size, y.var())), None
    peer = markov_regression.MarkovRegression(y, size, switching_variance=True)
    if lagged:
        peer = markov_autoregression.MarkovAutoregression(
            y, 2, 1, switching_ar=False, switching_variance=True
        )
        model, y, inputs = Autoregression(*start, model.variances, 0.0), y[1:], y[:-1]
    result = sj.fit(model, y, inputs=inputs)
    found = in_their_order(result.parameters)
    best = peer.fit(found, cov_type="approx")
    assert result.converged and float(result.log_likelihood) > peer.fit().llf - 0.01
    np.testing.assert_allclose([peer.loglike(found), best.llf], result.log_likelihood, 0, 0.01)
    np.testing.assert_allclose(in_their_order(result.standard_errors), best.bse, rtol=0.03)
    smoothed = np.asarray(sj.smooth(result.model, y, inputs=inputs).extras["probabilities"])
    exact = peer.smooth(found).smoothed_marginal_probabilities
    np.testing.assert_allclose(smoothed.reshape(len(y), -1, size).sum(axis=1), exact, atol=1e-4)
