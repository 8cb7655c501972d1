import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import smcjax as sj
from smcjax.core.matrices import Covariance
from smcjax.core.series import check_schedule
from tests.exact import assert_mean, joint_gaussian, over_seeds
from tests.examples import KEY, PLANE


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sj.StochasticVolatility(0, 1, 1), r"phi must be in \(-1, 1\)"),
        (lambda: sj.StochasticVolatility(0, 0.5, -1), "sigma must be positive"),
        (lambda: sj.StochasticVolatility(np.nan, 0.5, 1), "mu must be finite"),
        (lambda: sj.StochasticVolatility([0, 1], 0.5, 1), "mu must be a scalar"),
        (lambda: sj.StochasticVolatility("a", 0.5, 1), "mu must be a number"),
        (lambda: sj.LinearGaussian(1, -1, 1, 1, 0, 1), "transition_cov must be a variance"),
        (lambda: sj.LinearGaussian(np.eye(2), 1, 1, 1, 0, 1), r"transition_cov .* \(2, 2\)"),
        (lambda: sj.LinearGaussian(1, 1, [[1], [1]], [[1, 2], [2, 1]], 0, 1), "observation_cov"),
        (lambda: sj.simulate(PLANE, 0, key=KEY), "length must be"),
        (lambda: sj.simulate(PLANE, 3, key=0), "key must be"),
        (lambda: sj.simulate(PLANE, 3, key=KEY, times=[0, 2, 1]), r"backwards, but times\[2\]"),
        (lambda: sj.simulate(PLANE, 3, key=KEY, inputs=np.ones(2)), "inputs must have 3 rows"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


@pytest.mark.parametrize(
    ("constraint", "value"),
    [
        (sj.Positive(), 3.0),
        (sj.Interval(-1, 1), 0.9),
        (sj.Interval(-np.inf, 2), -3.0),
        (Covariance(), 2.0),
        (Covariance(), [[2.0, -0.5], [-0.5, 1.0]]),
    ],
)
@pytest.mark.inside
def test_constraints_map_there_and_back(constraint, value):
    free = constraint.unconstrain(jnp.array(value))
    np.testing.assert_allclose(constraint.constrain(free), value, rtol=1e-5)
    assert constraint.contains(constraint.constrain(free - 3))


def test_simulation_has_the_model_s_moments():
    paths = over_seeds(lambda key: sj.simulate(PLANE, 3, key=key), 20_000)
    mean, cov, h, r = joint_gaussian(PLANE, 3)
    y = np.asarray(paths.observations).reshape(-1, 6) - h @ mean
    assert_mean(np.reshape(paths.states, (-1, 6)), mean)
    assert_mean(y[:, :, None] * y[:, None, :], h @ cov @ h.T + r)


def test_a_step_carries_index_time_gap_inputs_and_previous():
    class Echo(sj.StateSpaceModel):
        def initial(self, step):
            return {"noise": sj.Normal(), "seen": jnp.array([step.index, step.time, step.dt])}

        def transition(self, x, step):
            return self.initial(step)

        def observation(self, x, step):
            return sj.Normal(np.eye(2)[::-1] @ jnp.nan_to_num(step.previous) + step.inputs, 0)

    path = sj.simulate(Echo(), 3, key=KEY, times=[5, 7, 7], inputs=np.array([[1, 0]] * 3))
    assert path.states["seen"].tolist() == [[0, 5, 0], [1, 7, 2], [2, 7, 0]]
    assert path.observations.tolist() == [[1, 0], [1, 1], [2, 1]]


@pytest.mark.parametrize("dates", [False, True])
def test_epoch_milliseconds_survive_single_precision_and_a_break(dates):
    stamps = 1_514_903_400_125 + np.array([0, 21, 21, 134])
    times = pd.to_datetime(stamps, unit="ms", utc=True) if dates else stamps / 1000
    first = check_schedule(3, times[:3], None)
    position = first.end(first.steps(None), jnp.zeros(()), None)
    gaps = [*first.steps(None).dt, *check_schedule(1, times[3:], None).steps(position).dt]
    np.testing.assert_allclose(gaps, [0, 0.021, 0, 0.113], atol=5e-7)


def test_the_library_loads_neither_pandas_nor_matplotlib():
    code = (
        "import sys, smcjax as sj; [getattr(sj, name) for name in sj.__all__];"
        "print('jax' in sys.modules, 'pandas' in sys.modules, 'matplotlib' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code]).split() == [
        b"True",
        b"False",
        b"False",
    ]
