"""Both samplers against quadrature, on a model whose likelihood is known."""

import functools
import pickle

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import signal, special, stats

import smcjax as sj
from smcjax.core.matrices import Covariance
from smcjax.inference.posterior import ladder, samplers
from smcjax.inference.posterior.mixing import measure_mixing
from smcjax.inference.posterior.prior import Prior
from tests.examples import KEY, VOLATILITY, series


class Drift(sj.StateSpaceModel):
    """An autoregression in unit noise."""

    phi: jax.Array = sj.parameter(sj.Interval(-1, 1))
    sigma: jax.Array = sj.parameter(sj.Positive())

    def initial(self, step):
        return sj.Normal(0.0, 1.0)

    def transition(self, x, step):
        return sj.Normal(self.phi * x, self.sigma)

    def observation(self, x, step):
        return sj.Normal(x, 1.0)


MODEL = Drift(-0.3, 2.0)
Y = series(Drift(0.8, 0.8), 40, [4])
PRIORS = {"phi": dist.Uniform(-0.5, 1.0), "sigma": sj.Normal(0.0, 1.0)}  # half is out of range
PHI, SIGMA = np.meshgrid((np.arange(300) + 0.5) / 200 - 0.5, (np.arange(400) + 0.5) / 80)


@functools.cache
def exact(length):
    """The log-evidence, the grid's weights, and the Kalman filter's last moments on it."""
    total, mean, variance = stats.halfnorm.logpdf(SIGMA) - np.log(1.5 * 200 * 80), 0 * PHI, 1.0
    for t, value in enumerate(Y[:length]):
        if t:
            mean, variance = PHI * mean, PHI**2 * variance + SIGMA**2
        if not np.isnan(value):
            total += stats.norm.logpdf(value, mean, np.sqrt(variance + 1))
            variance = variance / (variance + 1)
            mean = mean + variance * (value - mean)
    return special.logsumexp(total), special.softmax(total), mean, variance


def moments(length, values, within=0.0):
    weights = exact(length)[1]
    mean = np.sum(weights * values)
    return mean, np.sum(weights * (within + (values - mean) ** 2))


def assert_draws(draws, mean, variance, size):
    """Their mean and variance, within 4.5 errors of `size` independent draws."""
    offsets = np.asarray(draws, float) - mean
    assert abs(offsets.mean()) < 4.5 * np.sqrt(variance / size)
    assert abs(np.mean(offsets**2) - variance) < 4.5 * np.std(offsets**2) / np.sqrt(size)


def assert_exact(posterior):
    assert posterior.mixed and posterior.samples["phi"].shape == (4, 1000)
    for name, grid in {"phi": PHI, "sigma": SIGMA}.items():
        size = min(posterior.ess[name], posterior.tail_ess[name])
        assert_draws(posterior.samples[name], *moments(40, grid), size)
    assert abs(posterior.log_evidence - exact(40)[0]) < 4.5 * posterior.log_evidence_error < 0.2


@pytest.mark.slow
def test_a_twisted_likelihood_is_exact():
    posterior = sj.sample_posterior(MODEL, Y, PRIORS, sj.Twisted(8), key=KEY)
    assert posterior.sampler == "independent"
    assert_exact(posterior)
    np.testing.assert_array_equal(posterior.to_arviz().posterior["phi"], posterior.samples["phi"])
    np.testing.assert_array_equal(posterior.to_dataframe()["phi"][1], posterior.samples["phi"][1])


def test_the_default_is_a_grid_and_exact():
    posterior = sj.sample_posterior(MODEL, Y, PRIORS, key=KEY)
    assert isinstance(posterior.method, sj.Grid) and posterior.reliable
    assert_exact(posterior)


def test_a_noisy_likelihood_is_exact_too():
    assert_exact(sj.sample_posterior(MODEL, Y, PRIORS, sj.Bootstrap(60), key=KEY))


@pytest.mark.slow
def test_corrected_nuts_is_exact(monkeypatch):
    monkeypatch.setattr(samplers, "_POOR", 2.0)
    posterior = sj.sample_posterior(MODEL, Y, PRIORS, key=KEY)
    assert posterior.sampler == "no-U-turn"
    assert_exact(posterior)


@pytest.mark.slow
def test_the_random_walk_is_exact(monkeypatch):
    monkeypatch.setattr(samplers, "_POOR", 2.0)
    posterior = sj.sample_posterior(MODEL, Y, PRIORS, sj.Bootstrap(60), key=KEY, draws=8000)
    assert posterior.sampler == "random walk" and posterior.mixed
    assert_draws(posterior.samples["sigma"], *moments(40, SIGMA), posterior.ess["sigma"])
    assert abs(posterior.log_evidence - exact(40)[0]) < 4.5 * posterior.log_evidence_error


@pytest.mark.slow
def test_it_still_runs_under_jit_and_vmap():
    def sample(key):
        sizes = {"draws": 50, "warmup": 50, "chains": 2}
        return sj.sample_posterior(MODEL, Y, PRIORS, sj.Bootstrap(60), key=key, **sizes)

    found = jax.jit(jax.vmap(sample))(jax.random.split(KEY, 3))
    mean, variance = moments(40, SIGMA)
    assert found.samples["sigma"].shape == (3, 2, 50) and not found.mixed.any()
    assert abs(found.samples["sigma"].mean() - mean) < 2 * variance**0.5


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, sj.Twisted(8)])
def test_forecasts_and_smoothing_carry_the_parameters_uncertainty(method):
    posterior = sj.sample_posterior(MODEL, Y, PRIORS, method, key=KEY)
    *_, mean, variance = exact(40)
    smoothed = posterior.smooth(key=KEY, paths=4000)
    assert smoothed.ok and smoothed.paths.shape == (4000, 40)
    assert_draws(smoothed.paths[:, -1], *moments(40, mean, variance), 2000)
    assert abs(smoothed.variance[-1] / np.var(smoothed.paths[:, -1]) - 1) < 1e-3
    for _ in range(10):
        mean, variance = PHI * mean, PHI**2 * variance + SIGMA**2
    future = posterior.forecast(10, key=KEY, draws=4000)
    assert_draws(future.states[:, -1], *moments(40, mean, variance), 1000)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, sj.Bootstrap(60)])
def test_the_sequential_posterior_is_exact_at_each_step_and_continues(method, monkeypatch):
    monkeypatch.setattr(ladder, "_FEW_STEPS", 0)  # or so short a series is left to particles
    first = sj.sequential_posterior(MODEL, Y[:25], PRIORS, method, key=KEY, draws=1000)
    state = pickle.loads(pickle.dumps(first.state))
    rest = sj.sequential_posterior(MODEL, Y[25:], PRIORS, method, key=KEY, start=state)
    rows = jax.tree.map(jnp.append, *((r.mean, r.state_mean) for r in (first, rest)))
    for length in range(1, 41):
        for found, (mean, variance) in (
            (rows[0]["phi"], moments(length, PHI)),
            (rows[0]["sigma"], moments(length, SIGMA)),
            (rows[1], moments(length, *exact(length)[2:])),
        ):
            assert abs(found[length - 1] - mean) < 4.5 * np.sqrt(variance / 400)
    for result, length in ((first, 25), (rest, 40)):
        assert result.ok
        assert abs(result.log_evidence - exact(length)[0]) < 4.5 * result.log_evidence_error < 0.4
        assert_draws(result.samples["sigma"], *moments(length, SIGMA), 300)
    assert isinstance(rest.method, sj.Grid) == (method is None)
    total = first.log_increments.sum() + rest.log_increments.sum()
    assert first.log_increments[4] == 0 and abs(total - rest.log_evidence) < 1e-3
    with pytest.raises(ValueError, match="other priors"):
        sj.sequential_posterior(MODEL, Y, dict.fromkeys(PRIORS), key=KEY, start=state)
    with pytest.raises(ValueError, match="same form"):
        sj.sequential_posterior(MODEL, Y, PRIORS, key=KEY, start=state, times=np.arange(40))


def test_one_observation_that_collapses_a_vague_prior():
    y, model = np.array([3.0, 2.5, 3.2]), sj.LinearGaussian(1.0, 0.0, 1.0, 0.25, 0.0, 0.0)
    priors = {"initial_mean": sj.Normal(0.0, 1000.0)}
    found = sj.sequential_posterior(model, y, priors, key=KEY, draws=1000)
    log_evidence = stats.multivariate_normal.logpdf(y, cov=1e6 + 0.25 * np.eye(3))
    assert found.ok and found.ess[0] < 10
    assert abs(found.log_evidence - log_evidence) < 4.5 * found.log_evidence_error < 0.3
    assert_draws(found.samples["initial_mean"], y.mean(), 0.25 / 3, 300)


def test_an_improper_prior_has_no_mass():
    flat = {"mu": dist.ImproperUniform(dist.constraints.real, (), ())}
    with np.errstate(all="ignore"):
        assert np.isnan(Prior.of(VOLATILITY, flat).survey(np.random.default_rng(0), 1).log_mass)


@pytest.mark.slow
def test_a_twist_that_rounding_spoils_does_not_inflate_the_likelihood():
    class Sharp(Drift):
        def observation(self, x, step):
            return sj.Normal(x, self.sigma)

        def transition(self, x, step):
            return sj.Normal(self.phi * x, 1.0)

    y = 3 + np.random.default_rng(0).normal(size=100) / 4
    limit = stats.norm.logpdf(y, np.append(0, 0.9 * y[:-1])).sum()
    values = [sj.log_likelihood(Sharp(0.9, sd), y, key=KEY) for sd in np.logspace(-4, -9, 11)]
    assert values[0] == pytest.approx(limit, abs=0.05) and max(values) < limit + 1


def test_chains_that_did_not_mix_are_flagged():
    with pytest.warns(RuntimeWarning, match="did not mix"):
        posterior = sj.sample_posterior(MODEL, Y, PRIORS, key=KEY, draws=10, warmup=1)
    assert not posterior.mixed


def test_mixing_agrees_with_arviz_and_sees_what_means_do_not():
    chains = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).standard_t(2, (4, 5000)))
    tail_ess = arviz.ess(chains, method="tail", prob=(0.05, 0.95))  # ArviZ 1 has no default
    expected = arviz.rhat(chains), arviz.ess(chains), tail_ess
    np.testing.assert_allclose(measure_mixing(chains), expected, rtol=0.01)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        np.testing.assert_allclose(jax.jit(measure_mixing)(chains), expected, rtol=0.01)
    assert measure_mixing(chains).good
    assert not measure_mixing(chains * np.array([1, 1, 1, 2])[:, None]).good


def test_a_covariance_s_jacobian_turns_wishart_into_its_margins():
    free = jax.numpy.array([0.3, -0.4, -0.2])
    matrix = np.asarray(Covariance().constrain(free))
    found = stats.wishart.logpdf(matrix, 5, np.eye(2)) + Covariance().log_jacobian(free)
    # The standard deviations are chi, and (1 + correlation) / 2 is beta, all independently.
    deviations, r = np.sqrt(np.diag(matrix)), matrix[1, 0] / np.sqrt(np.diag(matrix).prod())
    slope = jax.grad(lambda z: sj.Correlation().constrain(z[None])[1, 0])(free[1])
    exact = np.sum(stats.chi.logpdf(deviations, 5) + np.log(deviations))
    exact += stats.beta.logpdf((1 + r) / 2, 2, 2) + np.log(float(slope) / 2)
    assert found == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"psi": None}, "no parameter 'psi'"),
        ({"phi": 0.5}, "must be a distribution"),
        ({"phi": dist.Uniform(0, 0.5)}, "positive density"),
    ],
)
def test_bad_priors_are_named(priors, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sj.sample_posterior(VOLATILITY, Y, priors, key=KEY)
