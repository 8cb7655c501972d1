"""The integrals that solve dx = A x dt + L dW over one interval."""

import abc
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from smcjax.core.constraints import Interval
from smcjax.core.parameters import Parameterised, parameter
from smcjax.numerics import loops
from smcjax.numerics.arrays import tangent_only
from smcjax.numerics.gaussian import Moments
from smcjax.numerics.linalg import matmul

NON_POSITIVE = Interval(-float("inf"), 0, closed=True)


class Flow(NamedTuple):
    """e^(A dt), and for each column's response f(s) = e^(As) L, the integrals of f and f f'."""

    matrix: Float[Array, "d d"]
    mean: Float[Array, "r d"]
    cov: Float[Array, "r d d"]


class Dynamics(Parameterised):
    """A and L."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]:
        """The shape of L."""

    @abc.abstractmethod
    def flow(self, dt: Array) -> Flow: ...

    @abc.abstractmethod
    def impact(self, column: int, sizes: Array, lags: Array, dt: Array) -> Moments:
        """The sums of Z f(s) and Z f(s) f(s)' over one driver's jumps Z, a time s <= dt ago."""


class General(Dynamics):
    """Any A and L, by repeated doubling of a tiny step.

    Doubling e^(Ah) - I rather than e^(Ah) keeps its digits, and unlike Van Loan's block
    exponential nothing overflows over a long gap. It holds for |A| dt up to about 1e7.
    """

    drift_matrix: Array = parameter(ndim=2)
    loading_matrix: Array = parameter(ndim=2, fixed=True)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.drift_matrix), self.loading_matrix.shape[1]

    def _ladder(self, dt: Array) -> tuple[Flow, Array]:
        """The flow, and e^(Ah) - I for h = ..., dt/4, dt/2."""
        rungs = jnp.finfo(dt.dtype).nmant + 9
        h = dt * 2.0**-rungs
        a, columns = self.drift_matrix * h, self.loading_matrix.T
        middle = columns + matmul(columns, a.T) / 2

        def double(flow: Flow, _: None) -> tuple[Flow, Array]:
            change, mean, cov = flow

            def moved(s: Array) -> Array:
                half = s + matmul(change, s)
                return half + matmul(half, change.T)

            doubled = 2 * change + matmul(change, change)
            return Flow(
                doubled, 2 * mean + matmul(mean, change.T), cov + jax.vmap(moved)(cov)
            ), change

        first = Flow(a + matmul(a, a) / 2, h * middle, h * middle[:, :, None] * middle[:, None, :])
        (change, mean, cov), ladder = loops.scan(double, first, length=rungs)
        return Flow(jnp.eye(len(a)) + change, mean, (cov + cov.mT) / 2), ladder

    def flow(self, dt: Array) -> Flow:
        return self._ladder(dt)[0]

    def impact(self, column: int, sizes: Array, lags: Array, dt: Array) -> Moments:
        # Each binary digit of lag / dt selects one rung of the ladder.
        digits = jnp.finfo(dt.dtype).nmant
        share = jnp.minimum(lags / jnp.where(dt > 0, dt, 1.0), 1 - 2.0**-digits)

        def climb(f: Array, rung: tuple[Array, Array]) -> tuple[Array, None]:
            change, power = rung
            return f + jnp.floor(share * power) % 2 * matmul(change, f), None

        start = jnp.broadcast_to(self.loading_matrix[:, column, None], (self.shape[0], len(lags)))
        rungs = (self._ladder(dt)[1][-digits:], 2.0 ** jnp.arange(digits, 0, -1))
        f = loops.scan(climb, start, rungs)[0]
        return Moments(matmul(f, sizes), matmul(f * sizes, f.T))


def _near_zero(x: Array, coefficient: Any, direct: Any) -> Array:
    """`direct(x)`, or where that would cancel, the power series with these coefficients."""
    near = jnp.abs(x) < 0.5
    small, series = jnp.where(near, x, 0.0), jnp.zeros_like(x)
    for k in range(jnp.finfo(x.dtype).nmant // 3 + 1, -1, -1):
        series = coefficient(k) + small * series
    return jnp.where(near, series, direct(jnp.where(near, -1.0, x)))


def _phi1(x: Array) -> Array:
    return _near_zero(x, lambda k: 1 / math.factorial(k + 1), lambda x: (jnp.exp(x) - 1) / x)


class MeanReverting(Dynamics):
    """dx = theta x dt + dW."""

    theta: Array = parameter(NON_POSITIVE, ndim=0)

    @property
    def shape(self) -> tuple[int, int]:
        return 1, 1

    def flow(self, dt: Array) -> Flow:
        x = jnp.reshape(self.theta * dt, (1, 1))
        return Flow(jnp.exp(x), dt * _phi1(x), dt * _phi1(2 * x)[None])

    def impact(self, column: int, sizes: Array, lags: Array, dt: Array) -> Moments:
        f = jnp.exp(self.theta * lags)
        return Moments(jnp.sum(sizes * f)[None], jnp.sum(sizes * f**2)[None, None])


class Damped(Dynamics):
    """dv = theta v dt + dW along each axis. The state is all positions, then all velocities."""

    theta: Array = parameter(NON_POSITIVE, ndim=0)
    axes: int = eqx.field(static=True, default=1)

    @property
    def shape(self) -> tuple[int, int]:
        return 2 * self.axes, self.axes

    def flow(self, dt: Array) -> Flow:
        x = self.theta * dt
        reach = dt * _phi1(x)
        area = _near_zero(x, lambda k: 1 / math.factorial(k + 2), lambda x: (_phi1(x) - 1) / x)
        square = _near_zero(
            x,
            lambda k: (2 ** (k + 2) - 2) / math.factorial(k + 3),
            lambda x: (_phi1(2 * x) - 2 * _phi1(x) + 1) / x**2,
        )
        mean = jnp.array([dt**2 * area, reach])
        cov = jnp.array([[dt**3 * square, reach**2 / 2], [reach**2 / 2, dt * _phi1(2 * x)]])
        eye = np.eye(self.axes)
        return Flow(
            jnp.kron(jnp.array([[1, reach], [0, jnp.exp(x)]]), eye),
            jnp.stack([jnp.kron(mean, axis) for axis in eye]),
            jnp.stack([jnp.kron(cov, np.diag(axis)) for axis in eye]),
        )

    def impact(self, column: int, sizes: Array, lags: Array, dt: Array) -> Moments:
        # The quotient is accurate in value; near theta = 0 only the series is in slope.
        theta = jnp.minimum(self.theta, -1e-18)
        position = jax.lax.stop_gradient(jnp.expm1(theta * lags) / theta) + tangent_only(
            lags * _phi1(self.theta * lags)
        )
        velocity = 1 + self.theta * position
        terms = (position, velocity, position**2, position * velocity, velocity**2)
        p, v, pp, pv, vv = (jnp.sum(sizes * term) for term in terms)
        axis = np.eye(self.axes)[column]
        cov = jnp.kron(jnp.array([[pp, pv], [pv, vv]]), np.diag(axis))
        return Moments(jnp.kron(jnp.array([p, v]), axis), cov)
