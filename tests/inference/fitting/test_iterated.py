"""Models that can only be simulated, against a chain that is small enough to enumerate."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize, special, stats

import smcjax as sj
from tests.exact import assert_mean, forward, over_seeds, slope

PEOPLE, IMPORTED = 12, 0.05
KEY = jax.random.key(0)


class Household(sj.StateSpaceModel):
    """How many of twelve people are ill, in two sub-steps between noisy counts."""

    spread: jax.Array = sj.parameter(sj.Positive())
    recovery: jax.Array = sj.parameter(sj.Interval(0, 1))

    def initial(self, step):
        return self.transition(jnp.int32(2), step)

    def transition(self, x, step):
        def day(ill, k, key):
            chances = jnp.where(
                jnp.arange(PEOPLE) < ill,
                1 - self.recovery,
                -jnp.expm1(-IMPORTED - self.spread * ill / PEOPLE),
            )
            return jnp.sum(jax.random.uniform(key, (PEOPLE,)) < chances, dtype=jnp.int32)

        return sj.Simulator.substeps(day, x, 2)

    def observation(self, x, step):
        return sj.Normal(x.astype(float), 1.0)


def transitions(spread, recovery):
    ill = np.arange(PEOPLE + 1)
    day = [
        np.convolve(
            stats.binom.pmf(ill[: i + 1], i, 1 - recovery),
            stats.binom.pmf(
                ill[: PEOPLE - i + 1], PEOPLE - i, -np.expm1(-IMPORTED - spread * i / PEOPLE)
            ),
        )
        for i in ill
    ]
    return np.linalg.matrix_power(day, 2)


def exact(spread, recovery, y):
    moves = transitions(spread, recovery)
    return forward(moves[2], lambda t: moves, stats.norm.pdf(y[:, None], np.arange(PEOPLE + 1)))


@functools.cache
def series():
    return np.asarray(sj.simulate(Household(0.4, 0.25), 80, key=KEY).observations, float)


def highest(y):
    found = optimize.minimize(
        lambda v: -exact(np.exp(v[0]), special.expit(v[1]), y)[0], [-1, -1], method="Nelder-Mead"
    )
    return -found.fun


def test_a_simulator_has_an_unbiased_likelihood():
    y, model = series()[:30], Household(0.4, 0.25)
    values = over_seeds(lambda key: sj.log_likelihood(model, y, sj.Bootstrap(200), key=key), 200)
    assert_mean(np.exp(values - exact(0.4, 0.25, y)[0]), 1.0)


@pytest.mark.slow
def test_a_fit_with_no_gradient_reaches_the_exact_maximum():
    y, stages = series(), set()
    fitted = sj.fit(
        Household(3.0, 0.8),
        y,
        sj.Bootstrap(1000),
        key=KEY,
        starts=2,
        progress=lambda stage, count: stages.add(stage),
    )
    reached = exact(float(fitted.model.spread), float(fitted.model.recovery), y)[0]
    assert "filtering pass" in stages and "gradient step" not in stages
    assert fitted.converged and reached > highest(y) - 0.3
    assert abs(fitted.log_likelihood - reached) < 0.3
    peak = np.array([fitted.model.spread, fitted.model.recovery], float)
    hessian = slope(lambda at: slope(lambda v: exact(*v, y)[0], at, 1e-3), peak, 1e-3)
    errors = [fitted.standard_errors[name] for name in ("spread", "recovery")]
    np.testing.assert_allclose(errors, np.diag(np.linalg.inv(-hessian)) ** 0.5, rtol=0.25)


@pytest.mark.slow
def test_a_noisy_profile_has_the_exact_interval():
    y = series()
    profile = sj.profile_likelihood(
        Household(0.4, 0.25), y, "recovery", None, sj.Bootstrap(500), key=KEY
    )

    def fall(recovery):
        best = optimize.minimize_scalar(lambda v: -exact(np.exp(v), recovery, y)[0], bounds=(-4, 2))
        return peak + best.fun

    # The cutoff is 1.92, and Monte Carlo error should widen it a little.
    peak = highest(y)
    assert all(1.4 < fall(end) < 3 for end in profile.interval())
    assert fall(profile.estimate) < 0.3


def test_what_needs_a_density_or_a_gradient_says_so():
    y, model = series()[:10], Household(0.4, 0.25)
    with pytest.raises((TypeError, ValueError), match="density"):
        sj.smooth(model, y, key=KEY, kind="backward")
    with pytest.raises(TypeError, match=r"log_prob|density"):
        jax.grad(lambda model: sj.log_likelihood(model, y, key=KEY))(model)
    with pytest.raises(TypeError, match="an optimizer needs a gradient"):
        sj.fit(model, y, key=KEY, optimizer=optax.adam(0.1))


def test_a_simulator_is_smoothed_by_its_lineages():
    y = series()[:12]
    filtered = exact(0.4, 0.25, y)[1] @ np.arange(PEOPLE + 1)
    smoothed = sj.smooth(Household(0.4, 0.25), y, sj.Bootstrap(20_000), key=KEY)
    ill, earlier = np.arange(PEOPLE + 1), []
    for state in ill:  # p(x_5 = state, y), by leaving no other state possible there
        seen = stats.norm.pdf(y[:, None], ill)
        seen[5] *= ill == state
        earlier.append(
            forward(transitions(0.4, 0.25)[2], lambda t: transitions(0.4, 0.25), seen)[0]
        )
    expected = special.softmax(earlier) @ ill
    assert abs(smoothed.mean[5] - expected) < 0.05 < abs(filtered[5] - expected)


def test_a_draw_that_fails_within_a_substep_fails_the_run():
    class Leaky(Household):
        def transition(self, x, step):
            def day(ill, k, key):
                return jnp.abs(sj.Binomial(PEOPLE, self.spread).sample(key)) % PEOPLE

            return sj.Simulator.substeps(day, x, 2)

    assert sj.run_filter(Leaky(0.5, 0.5), series()[:5], key=KEY).ok
    result = sj.run_filter(Leaky(1.5, 0.5), series()[:5], key=KEY)
    assert not result.ok and result.reason == sj.Fault.OUT_OF_RANGE


def test_euler_substeps_follow_the_time_between_observations():
    class Drift(sj.StateSpaceModel):
        def initial(self, step):
            return sj.Normal(0.0, 0.0)

        def transition(self, x, step):
            count = jnp.ceil(step.dt / 0.5).astype(int)
            return sj.Simulator.substeps(lambda x, k, key: x + k.astype(float), x, count)

        def observation(self, x, step):
            return sj.Normal(x, 1.0)

    path = sj.simulate(Drift(), 3, key=KEY, times=[0.0, 1.0, 3.0])
    assert path.states.tolist() == [0, 1, 7]
