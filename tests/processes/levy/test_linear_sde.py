import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, linalg

from smcjax.processes.levy.linear_sde import Damped, General, MeanReverting

pytestmark = pytest.mark.inside


@eqx.filter_jit
def terms(dynamics, dt):
    lags, sizes = dt * jnp.array([0.0, 0.13, 0.7, 1.0]), jnp.array([3.0, 2.0, 1.0, 0.5])
    return *dynamics.flow(dt), *dynamics.impact(dynamics.shape[1] - 1, sizes, lags, dt)


@pytest.mark.parametrize("dt", [0.0, 1e-3, 0.9, 1.1, 6e4])
@pytest.mark.parametrize("theta", [0.0, -1e-7, -0.5, -20.0])
def test_closed_forms_match_the_general_ones(theta, dt):
    block, column = np.array([[0, 1], [0, theta]]), np.array([[0.0], [1]])
    pairs = [
        (Damped(theta), General(block, column)),
        (Damped(theta, 2), General(np.kron(block, np.eye(2)), np.kron(column, np.eye(2)))),
        (MeanReverting(theta), General([[theta]], [[1.0]])),
    ]
    for closed, general in pairs:
        ours, theirs = terms(closed, jnp.array(dt)), terms(general, jnp.array(dt))
        # The general transition matrix is I plus a change, so it rounds as 1 does.
        np.testing.assert_allclose(ours[0], theirs[0], rtol=2e-5, atol=2e-7)
        for a, b in zip(ours[1:], theirs[1:], strict=True):
            np.testing.assert_allclose(a, b, rtol=2e-5, atol=2e-7 * min(np.abs(b).max(), 10))


def test_the_general_integrals_match_quadrature():
    a, loading = np.array([[-0.2, 3.0], [-3.0, -0.1]]), np.array([[1.0, 0.0], [0.5, 2.0]])
    matrix, mean, cov, _, _ = terms(General(a, loading), jnp.array(2.5))

    def f(s):
        return (linalg.expm(a * s) @ loading).T

    np.testing.assert_allclose(matrix, linalg.expm(2.5 * a), atol=1e-5)
    np.testing.assert_allclose(mean, integrate.quad_vec(f, 0, 2.5)[0], atol=1e-5)
    exact = integrate.quad_vec(lambda s: f(s)[:, :, None] * f(s)[:, None, :], 0, 2.5)[0]
    np.testing.assert_allclose(cov, exact, atol=2e-5)
