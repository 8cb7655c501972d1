"""The default fit of a scalar state, on a grid whose transition matrix is computed once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smcjax as sj
from smcjax.filters.homogeneous import forward_backward, is_homogeneous
from smcjax.filters.run import check_request
from smcjax.numerics.arrays import replace

KEY = jax.random.key(0)


class Noisy(sj.StateSpaceModel):
    """An autoregression in noise, with nothing to tell a fit that it is linear."""

    phi: jax.Array = sj.parameter(sj.Interval(-1, 1))
    sigma: jax.Array = sj.parameter(sj.Positive())
    noise: jax.Array = sj.parameter(sj.Positive())

    def initial(self, step):
        return sj.Normal(0.0, 1.0)

    def transition(self, x, step):
        return sj.Normal(self.phi * x, self.sigma)

    def observation(self, x, step):
        return sj.Normal(x, self.noise)


def kalman(phi, sigma, noise, y):
    def advance(carry, seen):
        mean, variance = carry
        total, error = variance + noise**2, jnp.nan_to_num(seen) - mean
        gain = jnp.where(jnp.isnan(seen), 0.0, variance / total)
        term = jnp.where(jnp.isnan(seen), 0.0, -(jnp.log(2 * np.pi * total) + error**2 / total) / 2)
        return (phi * (mean + gain * error), phi**2 * (1 - gain) * variance + sigma**2), term

    return jax.lax.scan(advance, (0.0, 1.0), jnp.asarray(y))[1].sum()


TRUTH = Noisy(0.9, 0.4, 0.7)
Y = np.array(sj.simulate(TRUTH, 500, key=KEY).observations)
Y[40:45] = Y[-30:] = np.nan


@pytest.mark.inside
def test_the_value_and_fisher_s_identity_agree_with_kalman():
    problem = check_request(TRUTH, Y, sj.Grid(64, (-6, 6)), None)
    run = jax.value_and_grad(lambda m: forward_backward(replace(problem, model=m)).value[0])
    value, gradient = jax.jit(run)(TRUTH)
    exact, slopes = jax.value_and_grad(kalman, (0, 1, 2))(0.9, 0.4, 0.7, Y)
    assert value == pytest.approx(float(exact), abs=2e-3)
    np.testing.assert_allclose(jax.tree.leaves(gradient), slopes, atol=0.02)


def test_the_default_fit_is_exact_and_so_are_its_standard_errors():
    fitted = sj.fit(Noisy(0.3, 1.0, 1.0), Y, key=KEY)
    assert isinstance(fitted.method, sj.Grid) and fitted.converged and fitted.reliable
    at = jnp.array([fitted.parameters[name] for name in fitted.labels])
    exact = kalman(*at, Y)
    assert fitted.log_likelihood == pytest.approx(float(exact), abs=0.02)
    assert fitted.log_likelihood_error == 0
    covariance = np.linalg.inv(-jax.hessian(lambda v: kalman(*v, Y))(at))
    gradient = np.asarray(jax.grad(lambda v: kalman(*v, Y))(at))
    assert gradient @ covariance @ gradient / 2 < 0.01
    np.testing.assert_allclose(np.diag(fitted.covariance), np.diag(covariance), rtol=0.05)


@pytest.mark.parametrize(
    ("noise", "error"), [(0.7, 2e-3), pytest.param(0.02, 0.05, marks=pytest.mark.slow)]
)
def test_the_default_likelihood_is_exact_or_else_twisted(noise, error):
    y = sj.simulate(Noisy(0.9, 0.4, noise), 500, key=KEY).observations
    value = sj.log_likelihood(Noisy(0.9, 0.4, noise), y, key=KEY)
    assert value == pytest.approx(float(kalman(0.9, 0.4, noise, y)), abs=error)


def test_leverage_and_long_memory_are_not_homogeneous():
    def homogeneous(model):
        return is_homogeneous(check_request(model, Y, None, KEY))

    assert homogeneous(sj.StochasticVolatility(0.0, 0.9, 0.3, df=5.0))
    assert not homogeneous(sj.StochasticVolatility(0.0, 0.9, 0.3, rho=-0.5))
    assert not homogeneous(sj.LongMemoryVolatility(hurst=0.8, sigma=1.0, mu=0.0))


@pytest.mark.slow
def test_a_sensor_too_sharp_for_a_small_grid_is_fitted_all_the_same():
    y = sj.simulate(Noisy(0.9, 1.0, 0.005), 300, key=KEY).observations
    fitted = sj.fit(Noisy(0.5, 0.5, 0.005), y, key=KEY, fixed=["noise"])
    exact = kalman(fitted.model.phi, fitted.model.sigma, 0.005, y)
    assert not isinstance(fitted.method, sj.Grid) and fitted.converged
    assert fitted.log_likelihood == pytest.approx(float(exact), abs=0.1)


@pytest.mark.slow
def test_a_crash_that_underflows_is_left_to_a_method_in_logarithms():
    model = sj.StochasticVolatility(-1.0, 0.98, 0.1)
    y = np.array(sj.simulate(model, 600, key=KEY).observations)
    y[400] = 60.0
    fitted = sj.fit(model, y, key=KEY, fixed=["sigma"])
    exact = sj.log_likelihood(fitted.model, y, sj.Grid())
    assert fitted.log_likelihood == pytest.approx(float(exact), abs=0.2)
