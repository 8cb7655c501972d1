"""The sets that parameters live in, each with a smooth map from unconstrained space."""

import abc
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array


class Constraint(abc.ABC):
    """A set of allowed values. `str(constraint)` completes the phrase "must be"."""

    @abc.abstractmethod
    def contains(self, value: Any) -> Any:
        """Whether a NumPy or JAX array lies in the set."""

    @abc.abstractmethod
    def constrain(self, free: Array) -> Array:
        """Map unconstrained numbers into the set."""

    @abc.abstractmethod
    def unconstrain(self, value: Array) -> Array:
        """The inverse of `constrain`."""

    def log_jacobian(self, free: Array) -> Array:
        """log |det| of `constrain`, onto the entries that can vary (a matrix's lower triangle)."""

        def entries(flat: Array) -> Array:
            value = self.constrain(flat.reshape(free.shape))
            return value.ravel() if value.size == free.size else value[jnp.tril_indices(len(value))]

        slopes = jax.jacfwd(entries)(free.ravel())
        return jnp.log(jnp.abs(slopes[0, 0])) if free.size == 1 else jnp.linalg.slogdet(slopes)[1]


@dataclasses.dataclass(frozen=True)
class Real(Constraint):
    """Any finite number."""

    def __str__(self) -> str:
        return "finite"

    def contains(self, value: Any) -> Any:
        return (abs(value) < float("inf")).all()

    def constrain(self, free: Array) -> Array:
        return free

    def unconstrain(self, value: Array) -> Array:
        return value


@dataclasses.dataclass(frozen=True)
class Interval(Constraint):
    """Numbers strictly between `low` and `high`, one of which may be infinite.

    With `closed=True` the finite ends are allowed too, though no fit can start on one.
    """

    low: float
    high: float
    closed: bool = False

    def __post_init__(self) -> None:
        if not self.low < self.high or min(abs(self.low), abs(self.high)) == float("inf"):
            raise ValueError(
                f"Interval needs low < high, one of them finite, got {self.low}, {self.high}"
            )

    def __str__(self) -> str:
        if self.high == float("inf"):
            if (self.low, self.closed) == (0, False):
                return "positive"
            return f"{'at least' if self.closed else 'above'} {self.low:g}"
        if self.low == -float("inf"):
            return f"{'at most' if self.closed else 'below'} {self.high:g}"
        left, right = "[]" if self.closed else "()"
        return f"in {left}{self.low:g}, {self.high:g}{right}"

    def contains(self, value: Any) -> Any:
        if self.closed:
            return ((value >= self.low) & (value <= self.high)).all() & Real().contains(value)
        return ((value > self.low) & (value < self.high)).all()

    def constrain(self, free: Array) -> Array:
        if self.high == float("inf"):
            return self.low + jnp.exp(free)
        if self.low == -float("inf"):
            return self.high - jnp.exp(free)
        return self.low + (self.high - self.low) * jax.nn.sigmoid(2 * free)

    def unconstrain(self, value: Array) -> Array:
        if self.high == float("inf"):
            return jnp.log(value - self.low)
        if self.low == -float("inf"):
            return jnp.log(self.high - value)
        return (jnp.log(value - self.low) - jnp.log(self.high - value)) / 2


class Positive(Interval):
    """Numbers above zero."""

    def __init__(self) -> None:
        super().__init__(0.0, float("inf"))


@dataclasses.dataclass(frozen=True)
class Covariance(Constraint):
    """A variance, or a symmetric positive semidefinite matrix."""

    def __str__(self) -> str:
        return "a variance or a symmetric positive semidefinite matrix"

    def contains(self, value: Any) -> Any:
        xp = value.__array_namespace__()
        matrix = xp.atleast_2d(value)
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            return False
        variances = xp.diagonal(matrix)
        scales = xp.sqrt(xp.where(variances > 0, variances, 1.0))
        unit = xp.nan_to_num(matrix / scales[None] / scales[:, None], nan=-1.0)
        symmetric = (abs(unit - unit.T) < 1e-4).all() & Real().contains(matrix)
        return symmetric & (variances >= 0).all() & (xp.linalg.eigvalsh(unit)[0] > -1e-4)

    def constrain(self, free: Array) -> Array:
        # Rows of a unit triangular factor, scaled: the free values below the diagonal
        # then have no units, and those on it are logarithms.
        size = int((2 * free.size) ** 0.5)
        packed = jnp.zeros((size, size)).at[jnp.tril_indices(size)].set(free.reshape(-1))
        factor = (jnp.tril(packed, -1) + jnp.eye(size)) * jnp.exp(jnp.diagonal(packed))[:, None]
        cov = jnp.matmul(factor, factor.T, precision="highest")
        return cov if free.ndim else cov[0, 0]

    def unconstrain(self, value: Array) -> Array:
        factor = jnp.linalg.cholesky(jnp.atleast_2d(value))
        scales = jnp.diagonal(factor)
        packed = jnp.tril(factor / scales[:, None], -1) + jnp.diag(jnp.log(scales))
        return packed[jnp.tril_indices(len(packed))] if value.ndim else packed[0, 0]


class InitialCovariance(Covariance):
    """A covariance whose variances may be infinite, for a diffuse start."""

    def __str__(self) -> str:
        return f"{super().__str__()}, infinite only on its diagonal"

    def contains(self, value: Any) -> Any:
        xp = value.__array_namespace__()
        matrix = xp.atleast_2d(value)
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            return False
        flat = xp.diagonal(matrix) == float("inf")
        tied = (flat[:, None] | flat[None]) & xp.isfinite(matrix)
        return super().contains(xp.where(tied | xp.diag(flat), 0.0, matrix))
