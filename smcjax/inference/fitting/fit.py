"""Maximum likelihood: gradient ascent, then the peak and its curvature from values."""

import dataclasses
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray, PyTree

from smcjax.core.constraints import Real
from smcjax.core.coordinates import Coordinates, held_by_default, matching, named_leaves
from smcjax.core.model import StateSpaceModel, check_model
from smcjax.core.series import check_observations
from smcjax.filters.defaults import default_method
from smcjax.filters.gradients import Pathwise
from smcjax.filters.method import Method
from smcjax.filters.methods.rao_blackwellised import RaoBlackwellised
from smcjax.filters.particle import ParticleMethod
from smcjax.filters.run import pose
from smcjax.inference.fitting import curvature
from smcjax.inference.fitting.ascent import Ascent, ascend
from smcjax.inference.objective import BATCH, Objective, evaluate, pose_pool
from smcjax.numerics import random
from smcjax.numerics.arrays import check_count, concrete
from smcjax.numerics.threads import meanwhile

_ADAM = optax.adam(0.12, b1=0.7, b2=0.9)
_MOST_FOR_CURVATURE = 20  # free numbers; a round costs their square in filter runs
_RUNAWAY = 15.0  # in coordinates: a factor of millions in a positive parameter
_CONVERGED, _UNMEASURED, _OUT_OF_STEPS, _NO_GRADIENT, _NO_PEAK, _FLAT = range(6)


class FitResult(eqx.Module):
    """The outcome of `fit`.

    Attributes:
        model: the model at the estimates.
        parameters: the estimates of the declared free parameters, by name.
        log_likelihood: there, from fresh runs.
        standard_errors: by name; NaN unless the fit converged and measured the curvature.
        converged: whether it ended at a peak inside the parameters' ranges.
        trace, parameter_trace: the log-likelihood and the parameters at each gradient
            step. Under `jit` or `vmap` they are padded with NaN to `max_steps`.
        steps, skipped: gradient steps taken, and those dropped as not finite.
        fixed: the names of the parameters that were held.
        size: how many numbers were free.
    """

    model: Any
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
    _status: Array
    _weakest: Array
    _names: tuple[tuple[str, bool], ...] = eqx.field(static=True)

    @property
    def message(self) -> str:
        """How a single fit ended, in words."""
        if self._status == _FLAT:
            share = np.asarray(self._weakest) ** 2 / np.sum(np.asarray(self._weakest) ** 2)
            involved = dict(self._names[k] for k in np.flatnonzero(share >= 0.2 * share.max()))
            names = ", ".join(involved)
            if list(involved.values()) == [True]:
                return f"ended on a boundary: the likelihood is highest at an extreme of {names}"
            return f"the curvature is not negative along {names}, which the data do not identify"
        return {
            _CONVERGED: "converged",
            _UNMEASURED: "converged; too many free numbers to measure standard errors",
            _OUT_OF_STEPS: "did not converge within max_steps",
            _NO_GRADIENT: "did not converge: the log-likelihood or its gradient is not finite here",
            _NO_PEAK: "did not converge: no clear peak; check that the model suits y, "
            "or try more particles or another start",
        }[int(self._status)]


def _default_methods(model: StateSpaceModel, length: int, refined: bool) -> tuple[Method, Method]:
    """Methods for the ascent and for values. The values' variance grows as T / N."""
    precise = default_method(model, int(np.clip(1000 * (length // 1500), 4000, 10_000)))
    if not isinstance(precise, ParticleMethod):
        return precise, precise
    rough = int(np.clip(250 * (length // 1000), 250, 1000))
    if isinstance(precise, RaoBlackwellised):  # each particle is a whole Kalman filter
        rough, precise = (
            32,
            dataclasses.replace(precise, n=int(np.clip(50 * (3000 // length), 50, 300))),
        )
    if not refined:
        return dataclasses.replace(precise, n=min(precise.n, 1000)), precise
    # The ascent need only come near the peak, so it can be cheap and a little biased.
    return dataclasses.replace(precise, n=rough, gradient=Pathwise(0.9)), precise


def _declared(coordinates: Coordinates, vector: Array) -> dict[str, Array]:
    values = coordinates.values(vector)
    return {slot.name: values[slot.name] for slot in coordinates.slots if slot.declared}


@eqx.filter_jit
def _describe(
    coordinates: Coordinates, vector: Array, covariance: Array | None, ascent: Ascent
) -> tuple:
    """The model, estimates, standard errors (by the delta method) and trace at `vector`."""
    estimates = _declared(coordinates, vector)
    errors = jax.tree.map(lambda value: jnp.full_like(value, jnp.nan), estimates)
    if covariance is not None:
        slopes = jax.jacfwd(lambda v: _declared(coordinates, v))(vector)
        errors = jax.tree.map(
            lambda j: jnp.sqrt(jnp.einsum("...i,ij,...j", j, covariance, j)), slopes
        )
    trace = jax.vmap(lambda row: _declared(coordinates, vector.at[: len(row)].set(row)))(
        ascent.path
    )
    return coordinates.model(vector), estimates, errors, trace


@jax.jit
def _log_mean(values: Array) -> Array:
    return jax.scipy.special.logsumexp(values, b=1 / len(values))


def _conclude(
    ascent: Ascent, climbed: Any, search: curvature.Search | None, bounded: list[bool]
) -> tuple:
    """The estimate, its covariance, how the fit ended, and the direction that it names."""
    xp: Any = jnp if concrete(climbed) is None else np
    status = xp.where(
        climbed, _UNMEASURED, xp.where(xp.isnan(ascent.level), _NO_GRADIENT, _OUT_OF_STEPS)
    )
    if search is None:
        return xp.asarray(ascent.average), None, status, ascent.average
    status = xp.where(climbed, xp.array([_NO_PEAK, _CONVERGED, _FLAT])[search.status], status)
    # A likelihood that rises without limit never levels off: it drives a parameter out of sight.
    reach = xp.abs(search.centre) * xp.array(bounded)
    runaway = (status != _CONVERGED) & (reach.max() > _RUNAWAY)
    return (
        search.centre,
        xp.where(status == _CONVERGED, search.covariance, xp.nan),
        xp.where(runaway, _FLAT, status),
        xp.where(runaway, reach == reach.max(), search.weakest),
    )


def fit(
    model: StateSpaceModel,
    y: Any,
    method: Method | None = None,
    *,
    key: PRNGKeyArray | None = None,
    times: Any = None,
    inputs: PyTree = None,
    fixed: Iterable[str] = (),
    free: Iterable[str] = (),
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = 1500,
    pooled: bool = False,
    progress: Callable[[str, int], None] | None = None,
) -> FitResult:
    """Maximise the likelihood, starting from `model`. Works under `jit` and `vmap`.

    Args:
        fixed: parameters to hold, by name or path; a network's field name holds all of it.
        free: parameters to fit although the model holds them by default.
        optimizer: any Optax optimiser. It minimises minus the log-likelihood a step.
        max_steps: the most gradient steps.
        pooled: `y`, and any `times` and `inputs`, are lists of series that share parameters.
        progress: called with a stage's name and count as the fit goes, unless traced.

    The other arguments are those of `run_filter`.
    """
    check_model(model)
    leaves = named_leaves(model)
    held = {name for name, leaf in leaves.items() if held_by_default(leaf)}
    held = (held - matching(leaves, free, "free")) | matching(leaves, fixed, "fixed")
    # Declared parameters first, so that the trace can leave out the weights of networks.
    order = sorted(
        leaves.keys() - held, key=lambda name: (not leaves[name].declaration, leaves[name].position)
    )
    coordinates = Coordinates.of(model, {name: leaves[name] for name in order})
    declared = min(
        [slot.start for slot in coordinates.slots if not slot.declared] + [coordinates.size]
    )
    refined = declared == coordinates.size <= _MOST_FOR_CURVATURE

    length = sum(len(check_observations(series)) for series in (y if pooled else [y]))
    rough, precise = (
        _default_methods(model, length, refined) if method is None else (method, method)
    )
    problem = (pose_pool if pooled else pose)(model, y, precise, key, times, inputs)
    if not (model.differentiable and precise.differentiable):
        raise TypeError(
            "fit needs gradients, which rejection sampling and coefficient learning lack: "
            "use GIG with generator='inversion', and the default method"
        )
    objective = Objective(coordinates, dataclasses.replace(problem, model=None), pooled)  # type: ignore[arg-type]

    def reporter(stage: str) -> Callable[[Array], None]:
        return lambda count: (
            progress(stage, int(count)) if progress and concrete(count) is not None else None
        )

    keys, plateaus = (
        random.split(random.as_key(problem.key[0] if pooled else problem.key), 3),
        1 if refined else 6,
    )
    max_steps = check_count("max_steps", max_steps)
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((objective, keys)))
    here, final_key = np.zeros((BATCH, coordinates.size)), keys[2]
    with meanwhile(lambda: traced or evaluate(objective, here, final_key, 0)):
        climb = (objective.using(rough), optimizer or _ADAM, keys[0], max_steps, plateaus, declared)
        ascent = ascend(*climb, reporter("gradient step"))
    climbed, search = ascent.plateaus >= plateaus, None
    if refined:
        search = curvature.find_peak(
            objective, ascent.average, keys[1], climbed, reporter("curvature round")
        )
    slots = [coordinates.slot_at(k) for k in range(coordinates.size if refined else 0)]
    bounded = [not isinstance(slot.constraint, Real) for slot in slots]
    vector, covariance, status, weakest = _conclude(ascent, climbed, search, bounded)
    fitted, estimates, errors, path = _describe(coordinates, vector, covariance, ascent)

    traces, steps = (ascent.values, path), concrete(ascent.steps)
    if steps is not None:
        traces = jax.tree.map(lambda rows: jax.device_put(np.asarray(rows)[:steps]), traces)
    fresh = evaluate(objective, vector[None].repeat(2 * BATCH, axis=0), final_key, 0)[:, 0]
    result = FitResult(
        fitted,
        estimates,
        _log_mean(fresh),
        errors,
        jnp.asarray(status <= _UNMEASURED),
        *traces,
        ascent.steps,
        ascent.skipped,
        tuple(name for name in leaves if name in held),
        coordinates.size,
        jnp.asarray(status),
        jnp.asarray(weakest),
        tuple(zip((slot.name for slot in slots), bounded, strict=True)),
    )
    if steps is not None and not result.converged:
        warnings.warn(
            f"fit: {result.message}; there are no standard errors", RuntimeWarning, stacklevel=2
        )
    return result
