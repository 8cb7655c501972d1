"""The Kalman filter."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from smcjax.core.linear import ConditionallyGaussian
from smcjax.core.model import StateSpaceModel, Step
from smcjax.filters.beliefs import Gaussian
from smcjax.filters.method import Method, StepInfo
from smcjax.numerics import gaussian
from smcjax.numerics.arrays import replace
from smcjax.numerics.gaussian import Moments, as_affine, as_moments


class Kalman(Method[ConditionallyGaussian, Gaussian]):
    """The exact filter for linear Gaussian models. It needs no key."""

    random: ClassVar[bool] = False

    def check(self, model: StateSpaceModel) -> None:
        if not isinstance(model, ConditionallyGaussian):
            raise TypeError(
                f"Kalman needs a linear Gaussian model, which {type(model).__name__} is not "
                "(it has no linear_transition); use Bootstrap instead"
            )
        if model.has_latent:
            raise TypeError(
                f"Kalman needs a linear Gaussian model, but {type(model).__name__} has jumps or "
                "another latent variable; use RaoBlackwellised instead"
            )

    def init(
        self, model: ConditionallyGaussian, y: Array, step: Step, key: PRNGKeyArray | None = None
    ) -> tuple[Gaussian, StepInfo]:
        pair = model.initial_moments(step)
        return _observe(model, as_moments(pair), y, step, jnp.ndim(pair[0]) == 0)

    def step(
        self,
        model: ConditionallyGaussian,
        belief: Gaussian,
        y: Array,
        step: Step,
        key: PRNGKeyArray | None = None,
    ) -> tuple[Gaussian, StepInfo]:
        move = as_affine(model.linear_transition(None, step))
        prior = gaussian.predict(Moments(belief.mean, belief.cov), move)
        after, info = _observe(model, prior, y, step, belief.scalar)
        return after, replace(info, moves=move)


def _observe(
    model: ConditionallyGaussian, prior: Moments, y: Array, step: Step, scalar: bool
) -> tuple[Gaussian, StepInfo]:
    sensor = as_affine(model.linear_observation(None, step))
    posterior, log_increment = gaussian.update(prior, sensor, y)
    return Gaussian(*posterior, scalar), StepInfo(log_increment, jnp.full((), jnp.inf))
