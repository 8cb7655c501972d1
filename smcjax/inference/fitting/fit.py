"""`fit`: maximum likelihood, by the route that the model allows."""

import functools
import itertools
import statistics
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray, PyTree

from smcjax.core.constraints import Interval
from smcjax.core.coordinates import Coordinates, held_by_default, matching, named_leaves
from smcjax.core.model import StateSpaceModel, check_model
from smcjax.core.parameters import Declaration
from smcjax.core.series import Times
from smcjax.filters.defaults import default_method
from smcjax.filters.method import Method
from smcjax.filters.methods.rao_blackwellised import RaoBlackwellised
from smcjax.filters.methods.twisted import Twisted, Variational
from smcjax.filters.run import pose
from smcjax.filters.twisting.doubts import TRUSTED, needs_scouting
from smcjax.inference.fitting.ascent import ascend
from smcjax.inference.fitting.noisy_route import fit_noisy
from smcjax.inference.fitting.quasi_newton import Trace
from smcjax.inference.fitting.smooth_route import fit_smooth
from smcjax.inference.fitting.verdict import BOUNDARY, CONVERGED, UNMEASURED, Summit, describe
from smcjax.inference.fitting.windowed_route import fit_windowed, suits_windows
from smcjax.inference.likelihood import warn_of_doubt
from smcjax.inference.objective import Objective, pose_pool
from smcjax.numerics.arrays import Numbers, check_count, concrete, real, replace
from smcjax.numerics.compiling import compiled, standard_promotion
from smcjax.numerics.control import choose, is_traced, to_device, zeros_among


class FitResult(eqx.Module):
    """The outcome of `fit`.

    Attributes:
        model: the model at the estimates.
        parameters: the estimates of the declared free parameters, by name.
        log_likelihood: there, from fresh runs.
        standard_errors: by name; NaN for a parameter on a boundary, and for all with no peak.
        converged: whether it ended at a peak inside the parameters' ranges.
        trace, parameter_trace: the log-likelihood and the parameters at each gradient
            step. Under `jit` or `vmap` they are padded with NaN to `max_steps`.
        steps, skipped: gradient steps taken, and those dropped as not finite.
        fixed: the names of the parameters that were held.
        size: how many numbers were free.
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
    _status: Array
    _named: Array
    _names: tuple[tuple[str, bool], ...] = eqx.field(static=True)

    @property
    def message(self) -> str:
        """How a single fit ended, in words."""
        return describe(int(self._status), itertools.compress(self._names, np.asarray(self._named)))

    def interval(self, name: str, level: float = 0.95) -> tuple[Array, Array]:
        """A Wald interval. For a bounded parameter it is formed in unconstrained space."""
        if name not in self.parameters:
            raise ValueError(
                f"no free parameter {name!r}; the fit has {', '.join(self.parameters)}"
            )
        if not 0 < level < 1:
            raise ValueError(f"level must be in (0, 1), got {level}")
        value, reach = (
            self.parameters[name],
            self.standard_errors[name] * statistics.NormalDist().inv_cdf(0.5 + level / 2),
        )
        limits = cast(Declaration, named_leaves(self.model)[name].declaration).constraint
        if not isinstance(limits, Interval):
            return value - reach, value + reach
        free, reach = jax.jvp(limits.unconstrain, (value,), (reach,))
        return limits.constrain(free - reach), limits.constrain(free + reach)


def free_coordinates(
    model: StateSpaceModel, fixed: Iterable[str], free: Iterable[str]
) -> tuple[Coordinates, tuple[str, ...]]:
    """The coordinates of what a fit estimates, and the names of what it holds."""
    leaves = named_leaves(model)
    held = {name for name, leaf in leaves.items() if held_by_default(leaf)}
    held = (held - matching(leaves, free, "free")) | matching(leaves, fixed, "fixed")
    # Declared parameters first, so that the trace can leave out the weights of networks.
    order = sorted(
        leaves.keys() - held, key=lambda name: (not leaves[name].declaration, leaves[name].position)
    )
    coordinates = Coordinates.of(model, {name: leaves[name] for name in order})
    return coordinates, tuple(name for name in leaves if name in held)


@compiled
def _in_natural_units(coordinates: Coordinates, summit: Summit) -> tuple:
    """The model, estimates, standard errors (by the delta method) and trace."""

    def declared(vector: Array) -> dict[str, Array]:
        values = coordinates.values(vector)
        return {slot.name: values[slot.name] for slot in coordinates.slots if slot.declared}

    vector, axes, status, named, _, trace = summit
    estimates, along = jax.linearize(declared, vector)

    def error(changes: Array, pinned: Array) -> Array:
        known = (status == CONVERGED) | ((status == BOUNDARY) & (pinned == 0))
        return jnp.where(known, jnp.sqrt(jnp.sum(changes**2, axis=0)), jnp.nan)

    errors = jax.tree.map(error, jax.vmap(along)(axes.T), along(real(named)))
    path = jax.vmap(lambda row: declared(jnp.append(row, vector[len(row) :])))(trace.path)
    return coordinates.model(vector), estimates, errors, path


def _search(
    objective: Objective,
    method: Method | None,
    optimizer: optax.GradientTransformation | None,
    trace: Trace,
    key: PRNGKeyArray,
    report: Callable[[str, Array], None],
) -> Summit:
    """Choose the route. A smooth one that ends in doubt gives way to the noisy one."""
    coordinates, best = objective.coordinates, objective.method
    model = coordinates.template
    start = zeros_among((objective, key), coordinates.size)
    noisy = functools.partial(
        fit_noisy, optimizer=optimizer, vector=start, trace=trace, key=key, report=report
    )
    if trace.path.shape[1] < coordinates.size:  # a network has no peak to measure
        return noisy(
            objective if method or not best.random else objective.using(replace(best, n=1000)),
            economise=False,
        )
    plain = default_method(model, job="noisy fit", data=objective.data)
    if isinstance(best, RaoBlackwellised) and optimizer is None and suits_windows(objective):
        return fit_windowed(objective, None if method is None else best.n, trace, key, report)
    if best.random and best.causal:
        return noisy(objective.using(method or plain), economise=method is None)

    vector, climbed = start, trace
    if optimizer is not None:
        vector, climbed, _ = ascend(objective, optimizer, start, trace, 1, key, report)
    if isinstance(best, Variational):
        objective = objective.using(Twisted(512))
    summit, doubt = fit_smooth(objective, vector, climbed, key, report)
    if best.causal or (is_traced(doubt) and not needs_scouting(model)):
        return summit
    warn_of_doubt(method, doubt, "the fit used the bootstrap filter")
    if not is_traced(doubt) and doubt == TRUSTED:
        return summit
    return choose(
        doubt == TRUSTED,
        summit,
        noisy(objective.using(plain), economise=True, wanted=doubt != TRUSTED),
    )


@standard_promotion
def fit(
    model: StateSpaceModel,
    y: Numbers | Sequence[Numbers],
    method: Method | None = None,
    *,
    key: PRNGKeyArray | None = None,
    times: Times | Sequence[Times] = None,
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
        optimizer: any Optax optimiser, to climb with first. It minimises minus the
            log-likelihood a step.
        max_steps: the most gradient steps.
        pooled: `y`, and any `times` and `inputs`, are lists of series that share parameters.
        progress: called with a stage's name and count as the fit goes, unless traced.

    The other arguments are those of `run_filter`.
    """
    check_model(model)
    coordinates, held = free_coordinates(model, fixed, free)
    problem = (pose_pool if pooled else pose)(model, y, method, key, times, inputs, job="fit")  # type: ignore[arg-type]
    if not (model.differentiable and problem.method.differentiable):
        raise TypeError(
            "fit needs gradients, which rejection sampling and coefficient learning lack: "
            "use GIG with generator='inversion', and the default method"
        )

    def report(stage: str, count: Array) -> None:
        if progress is not None and not is_traced(count):
            progress(stage, int(count))

    slots = [coordinates.slot_at(k) for k in range(coordinates.size)]
    trace = Trace.empty(check_count("max_steps", max_steps), sum(slot.declared for slot in slots))
    objective = Objective.of(coordinates, problem, pooled)
    key = problem.key[0] if pooled else problem.key
    # The routes' own algebra is NumPy's, in which a failed probe is a NaN, unless it is traced.
    precise = jax.default_matmul_precision("highest")
    with precise if is_traced((objective, key)) else np.errstate(all="ignore"):
        summit = _search(objective, method, optimizer, trace, key, report)
    converged, summit = to_device((summit.status <= UNMEASURED, summit))
    fitted, estimates, errors, path = _in_natural_units(coordinates, summit)

    traces, steps = (summit.trace.values, path), concrete(summit.trace.steps)
    if steps is not None:
        traces = jax.tree.map(lambda rows: to_device(np.asarray(rows)[:steps]), traces)
    result = FitResult(
        fitted,
        estimates,
        summit.log_likelihood,
        errors,
        converged,
        *traces,
        summit.trace.steps,
        summit.trace.skipped,
        held,
        coordinates.size,
        summit.status,
        summit.named,
        tuple(zip((slot.name for slot in slots), coordinates.bounded.tolist(), strict=True)),
    )
    if steps is not None and not converged:
        lack = (
            "it has no standard error"
            if int(summit.status) == BOUNDARY
            else "there are no standard errors"
        )
        warnings.warn(f"fit: {result.message}; {lack}", RuntimeWarning, stacklevel=2)
    return result
