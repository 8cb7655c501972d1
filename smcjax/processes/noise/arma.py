"""Stationary and invertible ARMA coefficients, through their partial autocorrelations."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from smcjax.core.constraints import Constraint


@dataclasses.dataclass(frozen=True)
class Stable(Constraint):
    """Vectors c for which 1 - sign * sum c_i z^i has no root in the unit disc.

    That holds exactly when every partial autocorrelation is in (-1, 1), which gives
    the map from unconstrained space (Barndorff-Nielsen and Schou, 1973).
    """

    sign: int

    def __str__(self) -> str:
        return "stationary" if self.sign > 0 else "invertible"

    def to_partials(self, value: Any) -> list[Any]:
        rest = self.sign * value
        partials: list[Any] = []
        for _ in range(len(value)):
            last, rest = rest[-1], rest[:-1]
            rest = (rest + last * rest[::-1]) / ((1 - last**2) + (abs(last) == 1))
            partials.insert(0, last)
        return partials

    def from_partials(self, partials: Array) -> Array:
        value = jnp.zeros(0)
        for last in partials:
            value = jnp.append(value - last * value[::-1], last)
        return self.sign * value

    def contains(self, value: Any) -> Any:
        xp = value.__array_namespace__()
        return (abs(xp.asarray(self.to_partials(value))) < 1).all()

    def constrain(self, free: Array) -> Array:
        return self.from_partials(jnp.tanh(free))

    def unconstrain(self, value: Array) -> Array:
        return jnp.arctanh(jnp.array(self.to_partials(value)))


STATIONARY, INVERTIBLE = Stable(1), Stable(-1)
