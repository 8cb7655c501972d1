"""Levy state-space models whose integrals have closed forms."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from smcjax.core.constraints import Positive
from smcjax.core.model import Step
from smcjax.core.parameters import Parameterised, parameter
from smcjax.models.levy import LevyStateSpace
from smcjax.models.linear_gaussian import unrounded
from smcjax.numerics.arrays import concrete, real, replace
from smcjax.processes.levy.drivers import Driver
from smcjax.processes.levy.linear_sde import Damped, Dynamics, MeanReverting


class PositionSensor(Parameterised):
    """The first `axes` components of the state, each with independent noise."""

    noise_sd: Array = parameter(Positive(), ndim=0)
    axes: int = eqx.field(static=True, default=1)
    tick_size: Array | None = None  # not a parameter, so that it is never fitted

    @property
    def total_sd(self) -> Array:
        """Of the noise and of rounding to the grid, together."""
        if self.tick_size is None:
            return self.noise_sd
        return jnp.hypot(self.noise_sd, self.tick_size / 12**0.5)

    def __call__(self, size: int) -> tuple[Array, float, Array]:
        shape = jnp.eye(self.axes) if self.axes > 1 else 1.0
        return jnp.eye(self.axes, size), 0.0, self.total_sd**2 * shape


class _Tracked(LevyStateSpace):
    """Closed-form dynamics whose positions are observed, by default from a wide start."""

    sensor: PositionSensor

    def __init__(
        self,
        theta: Any,
        driver: Driver,
        noise_sd: Any,
        initial_mean: Any = None,
        initial_cov: Any = None,
        *,
        tick_size: float | Array | None = None,
    ) -> None:
        known = None if tick_size is None else concrete(tick_size)
        if known is not None and (
            known.ndim or known.dtype.kind not in "iuf" or not 0 <= known < np.inf
        ):
            raise ValueError(
                f"tick_size must be one finite number of at least 0, got {tick_size!r}"
            )
        self.dynamics = self._dynamics(theta)
        self.sensor = PositionSensor(
            noise_sd, self.dynamics.shape[1], None if tick_size is None else real(tick_size)
        )
        self.driver = tuple(driver) if isinstance(driver, Sequence) else driver
        self.initial_mean, self.initial_cov = initial_mean, initial_cov
        self._given = unrounded(initial_mean)

    def _dynamics(self, theta: Any) -> Dynamics:
        return Damped(theta)

    @property
    def theta(self) -> Array:
        return self.dynamics.theta  # type: ignore[attr-defined]

    @property
    def noise_sd(self) -> Array:
        return self.sensor.noise_sd

    @property
    def tick_size(self) -> Array:
        return real(0.0) if self.sensor.tick_size is None else self.sensor.tick_size

    @property
    def starts_wide(self) -> bool:
        return self.initial_cov is None

    def restarted(self) -> Self:
        return replace(self, initial_mean=None, initial_cov=None)


class OrnsteinUhlenbeck(_Tracked):
    """dx = theta x dt + dW with theta <= 0, and y = x + noise. By default x starts wide about 0."""

    def _dynamics(self, theta: Any) -> Dynamics:
        return MeanReverting(theta)

    def initial_moments(self, step: Step) -> tuple[Array, Array]:
        wide = (10 * self.drivers[0].typical()) ** 2 + (10 * self.sensor.total_sd) ** 2
        mean = real(0.0) if self.initial_mean is None else self.initial_mean
        return mean, wide if self.initial_cov is None else self.initial_cov


class Langevin(_Tracked):
    """dv = theta v dt + dW with theta <= 0; the state is (position, velocity), y the position.

    By default a filter starts at the first observation, with standard deviations of 100
    `noise_sd` in position and 10 typical increments of W in velocity. A simulation
    starts at rest at 0. Prices on a grid of `tick_size` have tick_size^2 / 12 more noise variance.
    """

    origin: Array | None = eqx.field(default=None, repr=False)

    if TYPE_CHECKING:  # which would otherwise build a constructor from the fields
        __init__ = _Tracked.__init__

    def centred(self, first: Array) -> Self:
        if self.initial_mean is not None:
            given = (
                jnp.zeros_like(first)
                .at[0]
                .set(self.initial_mean[: self.sensor.axes].reshape(first.shape[1:]))
            )
            first = jnp.where(jnp.isnan(first), jax.lax.stop_gradient(given), first)
        return replace(self, origin=first)

    def _shift(self) -> Array:
        """The origin as three parts of a state."""
        axes = self.sensor.axes
        parts = jnp.zeros((3, axes)) if self.origin is None else self.origin.reshape(3, axes)
        return jnp.pad(jnp.nan_to_num(parts), ((0, 0), (0, axes)))

    def summary(self, x: Array) -> Array:
        shift = self._shift()
        return (x + shift[1]) + shift[0]

    def initial_moments(self, step: Step) -> tuple[Array, Array]:
        shift, axes = self._shift(), self.sensor.axes
        given = self.initial_mean
        mean = jnp.zeros(2 * axes)
        if given is not None:
            mean = (given - shift[0]) + (self.lost_from(given) - shift[1])
        spreads = [100 * self.sensor.total_sd] * axes + [10 * w.typical() for w in self.drivers]
        wide = jnp.diag(jnp.array(spreads) ** 2) * (self.origin is not None)
        return mean, wide if self.initial_cov is None else self.initial_cov


class PlanarTracking(Langevin):
    """Langevin dynamics along two axes. The state is (x, y, vx, vy), and (x, y) is observed."""

    def _dynamics(self, theta: Any) -> Dynamics:
        return Damped(theta, axes=2)
