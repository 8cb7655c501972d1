"""The result of a fit, on the parameters' own scale."""

import itertools
import statistics
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from smcjax.core.accuracy import Accuracy, Cause, Checked, judged
from smcjax.core.constraints import Constraint
from smcjax.core.coordinates import Coordinates, named_leaves
from smcjax.core.model import StateSpaceModel
from smcjax.core.parameters import Declaration
from smcjax.inference.fitting.diagnosis import Findings, Status, describe, diagnose
from smcjax.inference.fitting.estimators.base import Estimate
from smcjax.inference.fitting.request import Request
from smcjax.inference.objective import Objective
from smcjax.numerics.arrays import real
from smcjax.numerics.compilation.compiling import compiled_quickly, standard_promotion
from smcjax.numerics.compilation.control import namespace, on_host, to_device

# A coordinate at its edge still moves the other entries of its parameter a little, as a vanishing
# probability does those in its row. One that it moves by more standard errors is at the edge too.
_SWAY = 0.25


class Trace(NamedTuple):
    """The first optimiser's steps. Rows beyond `steps` are NaN, as are skipped steps' values."""

    values: Float[Any, " max_steps"]
    path: Float[Any, "max_steps declared"]
    steps: Any


def _norms(rows: Array) -> Array:
    """The length of each row, even where its square would overflow."""
    largest = jnp.abs(rows).max(axis=-1, keepdims=True, initial=0)
    return largest[..., 0] * jnp.linalg.norm(rows / jnp.where(largest > 0, largest, 1), axis=-1)


class FitResult(Checked):
    """The outcome of `fit`.

    Attributes:
        model: the model at the estimates.
        parameters: the estimates of the declared free parameters, by name.
        log_likelihood: there; exact, or from fresh runs.
        log_likelihood_error: its Monte Carlo standard error; 0 if it is exact.
        standard_errors: by name; NaN for a parameter on a boundary, and for all with no maximum.
        labels: the name of each row of `covariance`, such as "phi" or "cov[0, 1]".
        converged: whether it ended at a maximum inside the parameters' ranges.
        reliable, method: whether the runs at the estimates passed the check of their accuracy,
            and the search ended at a maximum, if only on a boundary; and the filter that was used.
        trace, parameter_trace: the log-likelihood and the parameters at each gradient
            step. Under `jit` or `vmap` they are padded with NaN to `max_steps`.
        steps, skipped: gradient steps taken, and those dropped as not finite.
        fixed: the names of the parameters that were held.
        size: how many numbers were free.
        observations: how many steps had one.
    """

    model: StateSpaceModel
    parameters: dict[str, Array]
    log_likelihood: Array
    standard_errors: dict[str, Array]
    converged: Array
    trace: Array
    parameter_trace: dict[str, Array]
    steps: Array
    skipped: Array
    fixed: tuple[str, ...] = eqx.field(static=True)
    size: int = eqx.field(static=True)
    log_likelihood_error: Array
    labels: tuple[str, ...] = eqx.field(static=True)
    observations: Array
    _root: Float[Array, "label k"]  # of the covariance; a row is NaN if it has no standard error
    _status: Array
    _named: Array
    _names: tuple[str, ...] = eqx.field(static=True)  # of each coordinate

    @property
    def message(self) -> str:
        """How a single fit ended, and why any runs behind it are not reliable."""
        ending = describe(
            int(self._status), itertools.compress(self._names, np.asarray(self._named))
        )
        if int(self.accuracy.cause) in (Cause.NONE, Cause.NO_MAXIMUM):
            return ending
        return f"{ending}; but at the estimates {self._complaints()[0]}"

    @property
    def _declared(self) -> list[str]:
        """The names in `parameters`, in the order of `labels`."""
        return list(dict.fromkeys(name for name in self._names if name in self.parameters))

    @property
    def aic(self) -> Array:
        """Akaike's information criterion; lower is better."""
        return 2 * self.size - 2 * self.log_likelihood

    @property
    def bic(self) -> Array:
        """The Bayesian information criterion; lower is better."""
        return self.size * jnp.log(real(self.observations)) - 2 * self.log_likelihood

    @property
    def covariance(self) -> Float[Array, "label label"]:
        """The covariance of the estimates, on their own scale, in the order of `labels`."""
        return jnp.matmul(self._root, self._root.mT, precision="highest")

    @standard_promotion
    def standard_error(self, function: Callable[[StateSpaceModel], PyTree]) -> PyTree:
        """The standard error of each number in `function(model)`, by the delta method.

        It is NaN for one that depends on a parameter with no standard error.
        """
        declared = named_leaves(self.model)
        names = self._declared
        estimates, unflatten = ravel_pytree([self.parameters[name] for name in names])

        def at(estimates: Array) -> PyTree:
            leaves, structure = jax.tree.flatten(self.model)
            for name, value in zip(names, unflatten(estimates), strict=True):
                leaves[declared[name].position] = value
            return jax.tree.map(real, function(jax.tree.unflatten(structure, leaves)))

        def error(jacobian: Array) -> Array:
            unknown = ((jacobian != 0) & jnp.isnan(self._root).any(axis=1)).any(axis=-1)
            return jnp.where(unknown, jnp.nan, _norms(jacobian @ jnp.nan_to_num(self._root)))

        return jax.tree.map(error, jax.jacfwd(at)(estimates))

    @standard_promotion
    def interval(self, name: str, level: float = 0.95) -> tuple[Array, Array]:
        """A Wald interval for each entry. For a bounded one it is formed on an unbounded scale."""
        if name not in self.parameters:
            raise ValueError(
                f"no free parameter {name!r}; the fit has {', '.join(self.parameters)}"
            )
        if not 0 < level < 1:
            raise ValueError(f"level must be in (0, 1), got {level}")
        quantile = to_device(statistics.NormalDist().inv_cdf(0.5 + level / 2))
        constraint = cast(Declaration, named_leaves(self.model)[name].declaration).constraint
        return _interval(constraint, self.parameters[name], self.standard_errors[name], quantile)


@compiled_quickly
def _interval(
    constraint: Constraint, value: Array, error: Array, quantile: Array
) -> tuple[Array, Array]:
    return constraint.interval(value, error * quantile)


@compiled_quickly
def _on_natural_scale(
    coordinates: Coordinates, vector: Array, root: Array, held: Array, valid: Array, path: Array
) -> tuple:
    """The model, the estimates, a root of their covariance, their errors, and their path."""
    names = [slot.name for slot in coordinates.slots if slot.declared]

    def declared(vector: Array) -> list[Array]:
        values = coordinates.values(jnp.append(vector, whole[len(vector) :]))
        return [values[name] for name in names]

    whole, vector = vector, vector[: coordinates.declared]
    estimates = declared(vector)
    unflatten = ravel_pytree(estimates)[1]
    jacobian = jax.jacfwd(lambda vector: real(ravel_pytree(declared(vector))[0]))(vector)
    root = jacobian @ root
    errors = _norms(root)
    known = valid & (jnp.abs(jacobian * held).sum(axis=1) <= _SWAY * errors)
    by_name = [estimates, unflatten(jnp.where(known, errors, jnp.nan)), jax.vmap(declared)(path)]
    return (
        coordinates.model(whole),
        jnp.where(known[:, None], root, jnp.nan),
        *(dict(zip(names, values, strict=True)) for values in by_name),
    )


def _labels(names: list[str], estimates: dict[str, Array]) -> tuple[str, ...]:
    return tuple(
        f"{name}{list(place)}" if place else name
        for name in names
        for place in np.ndindex(estimates[name].shape)
    )


def _count_observations(objective: Objective) -> Any:
    y = on_host(objective.data.y)
    seen = ~namespace(y).isnan(y)
    return seen.any(axis=tuple(range(1 + objective.pooled, y.ndim))).sum(dtype=np.int32)


def make_result(
    request: Request, objective: Objective, found: Findings, estimate: Estimate, trace: Trace
) -> FitResult:
    """Diagnose what a driver found, and put it on the parameters' own scale."""
    xp, coordinates = namespace(found), objective.coordinates
    status, named = diagnose(found, coordinates.bounded)
    # A square root with a fixed shape compiles once, however many coordinates were held.
    count = coordinates.declared
    root = xp.pad(found.root[:count, :count], ((0, 0), (0, max(count - found.root.shape[1], 0))))
    valid = xp.asarray((status == Status.CONVERGED) | (status == Status.BOUNDARY))
    model, root, estimates, errors, path = _on_natural_scale(
        coordinates, found.vector, root, found.on_boundary[:count], valid, trace.path
    )
    taken = np.arange(len(trace.values)) < trace.steps
    names = [coordinates.slot_at(k).name for k in range(coordinates.size)]
    result = FitResult(
        model=model,
        parameters=estimates,
        standard_errors=errors,
        parameter_trace=path,
        fixed=request.fixed,
        size=coordinates.size,
        labels=_labels([slot.name for slot in coordinates.slots if slot.declared], estimates),
        _root=root,
        _names=tuple(names),
        **to_device(
            {
                "log_likelihood": estimate.value,
                "log_likelihood_error": estimate.error,
                "converged": status <= Status.NO_HESSIAN,
                "trace": trace.values,
                "steps": trace.steps,
                "skipped": xp.sum(taken & xp.isnan(trace.values)),
                "observations": _count_observations(objective),
                "_status": status,
                "_named": named,
            }
        ),
    )
    sound = (status <= Status.NO_HESSIAN) | (status == Status.BOUNDARY)
    accuracy = estimate.accuracy.otherwise(Accuracy.unless(~sound, Cause.NO_MAXIMUM))
    return judged(
        result, accuracy, objective.method, objective.advice(found.vector, estimate.accuracy)
    )
