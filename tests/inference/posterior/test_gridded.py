"""The small grids of both posteriors, and what happens where they do not suit."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import smcjax as sj
from smcjax.filters.run import check_request
from smcjax.filters.scaled_grid import ScaledGrid, stretch
from smcjax.inference.posterior.gridded import agree
from smcjax.numerics.arrays import replace
from tests.examples import KEY, series
from tests.filters.test_homogeneous import TRUTH, Noisy, Y, kalman

run = jax.jit(stretch, static_argnums=4)


def problem_of(model, y, grid):
    return replace(check_request(model, y, sj.Grid(8, (0, 1)), None), method=grid)


@pytest.mark.inside
def test_a_run_in_pieces_agrees_with_kalman():
    problem = problem_of(TRUTH, Y, ScaledGrid(64))
    last, early, *_ = run(problem, None, 0, 37, 16)
    last, late, increments, (mean, variance) = run(problem, last, 37, 50, 16)
    exact = sj.run_filter(sj.LinearGaussian(0.9, 0.16, 1.0, 0.49, 0.0, 1.0), Y[:50])
    assert early[0] + late[0] == pytest.approx(float(kalman(0.9, 0.4, 0.7, Y[:50])), abs=1e-3)
    np.testing.assert_allclose(increments[-13:], exact.log_increments[37:], atol=1e-4)
    np.testing.assert_allclose(mean[-13:], exact.mean[37:], atol=1e-4)
    np.testing.assert_allclose(variance[-13:], exact.variance[37:], atol=1e-4)
    assert last.record.leak < 1e-4 and last.record.sound


@pytest.mark.inside
@pytest.mark.parametrize(
    ("model", "y", "right"),
    [
        (TRUTH, Y[:100], True),
        (Noisy(0.9, 0.4, 0.05), Y[:100], False),  # too coarse
        (Noisy(0.99, 0.4, 0.7), Y[:100] + np.linspace(0, 9, 100), False),  # too narrow
        (Noisy(0.9, 0.2, 0.2), np.repeat([-3.0, 3.0], 50), False),  # underflow
    ],
)
def test_a_grid_agrees_with_its_rival_only_if_it_is_right(model, y, right):
    grid = ScaledGrid(64)
    own, rival = (
        np.asarray(run(problem_of(model, y, nodes), None, 0, 100, 50)[1][:1], float)
        for nodes in (grid, grid.rival())
    )
    exact = kalman(model.phi, model.sigma, model.noise, y)
    assert (abs(own[0] - exact) < 0.02) == right
    with np.errstate(all="ignore"):
        assert agree(np.zeros(1), own, rival) == right


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [sj.sample_posterior, sj.sequential_posterior])
def test_a_late_level_beyond_every_small_grid_is_left_to_particles(sampler):
    model, sigmas = Noisy(1.0 - 1e-6, 0.5, 1.0), np.linspace(0.2, 1.2, 400)
    y = np.append(np.zeros(60), np.linspace(0, 20, 60)) + np.random.default_rng(0).normal(size=120)
    logs = np.asarray(jax.vmap(functools.partial(kalman, 1.0, noise=1.0, y=y))(jnp.array(sigmas)))
    logs = logs + stats.norm.logpdf(sigmas, 0.6, 0.1) + np.log(sigmas[1] - sigmas[0])
    weights = special.softmax(logs)
    mean = weights @ sigmas
    found = sampler(model, y, {"sigma": sj.Normal(0.6, 0.1)}, key=KEY)
    assert found.reliable and not isinstance(found.method, sj.Grid)
    assert abs(found.log_evidence - special.logsumexp(logs)) < 4.5 * found.log_evidence_error < 0.5
    error = np.sqrt(weights @ (sigmas - mean) ** 2 / 200)
    assert abs(found.samples["sigma"].mean() - mean) < 4.5 * error


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [sj.sample_posterior, sj.sequential_posterior])
def test_the_mass_near_a_constant_level_is_not_lost(sampler):
    """There a grid shrinks with the transition, and its rival differs by only log(1.1)."""
    y = np.random.default_rng(1).normal(size=30) + 0.3
    sigmas = stats.gamma.ppf((np.arange(4000) + 0.5) / 4000, 0.5, scale=0.2)
    logs = jax.vmap(functools.partial(kalman, 1.0, noise=1.0, y=y))(jnp.array(sigmas))
    found = sampler(Noisy(1.0 - 1e-6, 0.1, 1.0), y, {"sigma": sj.Gamma(0.5, 5.0)}, key=KEY)
    exact = special.logsumexp(np.asarray(logs, float)) - np.log(len(sigmas))
    assert abs(found.log_evidence - exact) < 4.5 * found.log_evidence_error < 0.2


class Squared(Noisy):
    """The sign of its state is unknown."""

    def initial(self, step):
        return sj.Normal(0.5, 5.0)

    def observation(self, x, step):
        return sj.Normal(x**2, self.noise)


@pytest.mark.inside
@pytest.mark.parametrize(
    ("model", "y"),
    [
        (Noisy(0.99, 0.5, 0.0362), [1.562]),  # whose two grids are wrong alike
        (Noisy(0.99, 0.001, 1.0), Y[:30]),
        (Squared(0.99, 0.1, 3.0), np.full(20, 25.0)),
    ],
)
def test_a_run_knows_when_its_nodes_are_plainly_wrong(model, y):
    problem = problem_of(model, np.array(y), ScaledGrid(128))
    assert not run(problem, None, 0, len(y), 32)[0].record.sound


@pytest.mark.slow
def test_a_named_grid_is_checked_at_the_draws():
    with pytest.warns(sj.AccuracyWarning, match="grid"):
        sj.sample_posterior(TRUTH, Y[:100], {"phi": None}, sj.Grid(32, (-1, 1)), key=KEY)


@pytest.mark.slow
def test_a_population_follows_a_posterior_that_moves_into_its_tail():
    """A lone outlier shows that volatility is not persistent only once calm days have followed."""
    y = np.array(series(sj.StochasticVolatility(-1.0, 0.97, 0.15), 400))
    y[300] = 40.0
    start, priors = sj.StochasticVolatility(0.0, 0.9, 0.3), dict.fromkeys(["mu", "phi", "sigma"])
    whole = sj.sample_posterior(start, y, priors, key=KEY)
    phi = whole.samples["phi"]
    for key in jax.random.split(KEY, 3):
        found = sj.sequential_posterior(start, y, priors, key=key)
        assert abs(found.log_evidence - whole.log_evidence) < 4.5 * found.log_evidence_error < 0.3
        assert abs(found.mean["phi"][-1] - phi.mean()) < 4.5 * phi.std() / np.sqrt(200)
