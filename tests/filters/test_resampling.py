import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import special, stats

from smcjax.filters import resampling
from smcjax.filters.weights import Weights
from tests.exact import assert_mean, over_seeds

pytestmark = pytest.mark.inside
SCHEMES = {name: jax.jit(scheme) for name, scheme in resampling.SCHEMES.items()}
weigh = jax.jit(Weights.of)
log_weights = arrays(
    np.float32,
    st.sampled_from([1, 37]),
    elements=st.floats(-60, 60, width=32) | st.just(-np.inf),
).filter(lambda values: np.isfinite(values).any())


def check_offspring(name, weights, key, slack):
    weights = np.asarray(weights, np.float32)
    ancestors = np.asarray(SCHEMES[name](key, weights))
    counts = np.bincount(ancestors, minlength=len(weights))
    expected = len(weights) * weights.astype(float) / weights.sum(dtype=float)
    assert ancestors.shape == counts.shape == weights.shape
    assert not counts[weights == 0].any()
    if name in ("systematic", "stratified"):
        assert np.abs(counts - expected).max() < (1 if name == "systematic" else 2) + slack
    if name == "residual":
        assert np.all(counts >= np.floor(expected - slack))
    return counts, expected


@pytest.mark.parametrize("name", SCHEMES)
@given(log_weights, st.integers(0, 2**31 - 1))
def test_offspring_obey_the_scheme(name, values, seed):
    check_offspring(name, np.exp(values - values.max()), jax.random.key(seed), 1e-4)


@given(log_weights, st.floats(-1e4, 1e4, width=32))
def test_weights_match_double_precision(values, shift):
    values = values + np.float32(shift)
    weights = weigh(values)
    exact = special.softmax(values.astype(float))
    np.testing.assert_allclose(np.exp(weights.log_normalised), exact, atol=1e-6)
    np.testing.assert_allclose(weights.ess, 1 / np.sum(exact**2), rtol=1e-5)
    total = special.logsumexp(values.astype(float))
    np.testing.assert_allclose(weights.log_total, total, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", SCHEMES)
def test_offspring_are_unbiased(name):
    weights = np.random.default_rng(0).exponential(size=37) * (np.arange(37) % 4 > 0)
    counts = over_seeds(lambda key: jnp.bincount(SCHEMES[name](key, weights), length=37), 20_000)
    assert_mean(counts, 37 * weights / weights.sum())


@pytest.mark.parametrize("name", SCHEMES)
def test_a_million_particles_in_single_precision(name):
    n, rng = 1_000_000, np.random.default_rng(0)
    ragged = rng.exponential(size=n) * (rng.random(n) < 0.7)
    ragged[:1000] = ragged[-1000:] = 0
    dominated = np.append(1.0, np.full(n - 1, 1e-8))  # a float running sum would never move
    for seed, weights in enumerate([ragged, dominated, np.full(n, 0.1)]):
        counts, expected = check_offspring(name, weights, jax.random.key(seed), 0.1)
        found, wanted = (values[1:].reshape(999, -1).sum(axis=1) for values in (counts, expected))
        some = wanted > 5
        assert stats.chi2.sf(np.sum((found - wanted)[some] ** 2 / wanted[some]), some.sum()) > 1e-4


def test_multinomial_offspring_are_poisson_at_a_million():
    counts, _ = check_offspring("multinomial", np.ones(1_000_000), jax.random.key(0), 0)
    assert_mean(counts[:, None] == np.arange(4), stats.poisson.pmf(np.arange(4), 1))


def test_the_accelerator_path_sums_exactly_like_the_cpu_path():
    blocks = jnp.stack(resampling._lengths(jnp.exp(jnp.sin(jnp.arange(6400.0))))).reshape(2, -1, 32)
    exact = np.asarray(blocks, float).sum(axis=0).cumsum()
    for path in (resampling._sums_on_cpu, resampling._sums_in_parallel):
        assert np.array_equal(np.asarray(jax.jit(path)(blocks), float).sum(axis=0).ravel(), exact)
