import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import signal, stats

import smcjax as sj
from smcjax.core.matrices import Covariance
from smcjax.inference.posterior.mixing import split_statistics
from tests.exact import assert_mean, volatility_answer
from tests.examples import KEY, VOLATILITY, series

Y, METHOD = series(VOLATILITY, 30, [4]), sj.Bootstrap(50)


@pytest.mark.slow
def test_one_parameter_matches_quadrature():
    priors = {"phi": dist.Uniform(0.2, 1.0)}
    posterior = sj.sample_posterior(
        VOLATILITY, Y, priors, METHOD, key=KEY, chains=20, draws=500, warmup=100
    )
    grid = np.linspace(0.2, 1, 201)[:-1] + 0.002
    density = np.exp([volatility_answer(-1, phi, 0.4, Y, 300)[0] for phi in grid])
    draws = np.asarray(posterior.samples["phi"])
    assert posterior.mixed and draws.shape == (20, 500) and draws.min() > 0.2
    for power in (1, 2):
        assert_mean((draws**power).mean(axis=1), np.average(grid**power, weights=density))
    np.testing.assert_array_equal(posterior.to_arviz().posterior["phi"], draws)


def test_chains_that_did_not_mix_are_flagged():
    with pytest.warns(RuntimeWarning, match="did not mix"):
        far = sj.LinearGaussian(0.5, 1e12, 1, 1, 0, 1)
        posterior = sj.sample_posterior(
            far, Y, {"transition_cov": None}, key=KEY, draws=10, warmup=1
        )
    assert not posterior.mixed


def test_the_effective_size_of_an_autoregression():
    chains = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(4, 50_000)))
    r_hat, ess = jax.jit(split_statistics)(chains)
    assert r_hat < 1.01 and ess == pytest.approx(200_000 * 0.2 / 1.8, rel=0.1)
    assert jax.jit(split_statistics)(chains + np.arange(4)[:, None])[0] > 1.1


def test_a_covariance_s_jacobian_turns_wishart_into_bartlett():
    free = jax.numpy.array([0.3, -0.4, -0.2])
    a, c = np.exp(free[0]), np.exp(free[2])
    found = stats.wishart.logpdf(
        Covariance().constrain(free), 5, np.eye(2)
    ) + Covariance().log_jacobian(free)
    exact = stats.chi.logpdf(a, 5) + stats.chi.logpdf(c, 4) + stats.norm.logpdf(free[1] * c)
    assert found == pytest.approx(exact + np.log(a * c * c), abs=1e-4)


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
