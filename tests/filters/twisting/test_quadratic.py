"""The derivatives of a tilted Gaussian's mass, against its formula in double precision."""

import jax
import numpy as np
import pytest

from smcjax.distributions.gaussian_form import GaussianForm
from smcjax.filters.twisting.quadratic import Quadratic, log_mass

pytestmark = pytest.mark.inside


def exact(mean, factor, centre, root):
    """With no slope, psi is a Gaussian observation of root' x."""
    residual, loading = root.T @ (mean - centre), root.T @ factor
    cov = np.eye(len(mean)) + loading @ loading.T
    return -(residual @ np.linalg.solve(cov, residual) + np.linalg.slogdet(cov)[1]) / 2


def differences(arguments, place, step=1e-5):
    def moved(change):
        return exact(*arguments[:place], arguments[place] + change, *arguments[place + 1 :])

    shape = arguments[place].shape
    units = step * np.eye(arguments[place].size).reshape(-1, *shape)
    return np.reshape([(moved(unit) - moved(-unit)) / (2 * step) for unit in units], shape)


def ours(mean, factor, centre, root):
    return log_mass(GaussianForm(mean, factor), Quadratic(centre, np.zeros(3, np.float32), root))


@pytest.mark.parametrize(
    ("sharpness", "rank", "places"),
    [(1, 3, (0, 1)), (1, 2, (0, 1)), (300, 3, (0, 1)), (1, 3, (0, 1, 2, 3))],
    ids=["psi held", "a singular transition", "a sharp psi", "psi moving"],
)
def test_the_gradient_of_the_log_mass(sharpness, rank, places):
    rng = np.random.default_rng(0)
    mean, centre = 5 + rng.normal(size=(2, 3))
    factor, root = np.eye(3) + 0.3 * rng.normal(size=(2, 3, 3))
    factor[:, rank:] = 0
    given = [np.float32(a) for a in (mean, factor, centre, sharpness * root)]
    found = jax.jit(jax.grad(ours, places))(*given)
    for place, gradient in zip(places, found, strict=True):
        expected = differences([np.float64(a) for a in given], place)
        np.testing.assert_allclose(gradient, expected, rtol=1e-3, atol=1e-3)
