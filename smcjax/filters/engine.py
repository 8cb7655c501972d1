"""The scan that runs any method over a series."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray, PyTree

from smcjax.core.accuracy import Accuracy
from smcjax.core.capabilities import HasHorizon, HasSampleSize
from smcjax.core.centring import centre
from smcjax.core.faults import Fault
from smcjax.core.model import StateSpaceModel, Step, explaining_inputs
from smcjax.core.parameters import in_range
from smcjax.core.series import Schedule
from smcjax.core.simulation import enter, observation_shape
from smcjax.filters.beliefs import Particles
from smcjax.filters.method import Belief, Method, StepInfo
from smcjax.filters.monitor import Monitor, watch
from smcjax.filters.results import FilterState
from smcjax.numerics.arrays import check_shape, exact_sum, gather, join, real, select, take
from smcjax.numerics.compilation import loops
from smcjax.numerics.compilation.scan import checkpointed_scan
from smcjax.numerics.draws import random
from smcjax.numerics.linalg.compensated import Pair


class Problem(eqx.Module):
    """A checked request to filter.

    If there is a `first`, it has been subtracted from `y`. `remainder` is what rounding then took.
    """

    model: StateSpaceModel
    method: Method
    y: Array
    remainder: Array
    first: Array | None
    schedule: Schedule
    key: PRNGKeyArray
    start: FilterState | None = None


class Event(NamedTuple):
    """One finished step, as a recorder sees it. `before` is None at the first."""

    model: StateSpaceModel
    before: Belief | None
    after: Belief
    info: StepInfo
    y: Array
    step: Step
    key: PRNGKeyArray


Recorder = Callable[[PyTree, Event], tuple[PyTree, PyTree]]
"""From its memory (None at first) and an event to its new memory and this step's row."""


def keep_nothing(memory: None, event: Event) -> tuple[None, None]:
    """The recorder for a run whose likelihood and last state are all that is wanted."""
    return None, None


class Run(NamedTuple):
    """A finished scan, with its prepared model. `failed` marks steps from the first failure on."""

    model: StateSpaceModel
    state: FilterState
    log_increments: Array
    failed: Array
    rows: PyTree
    memory: PyTree
    accuracy: Accuracy

    @property
    def log_likelihood(self) -> Array:
        return self.state.evidence[0]


def _shaped(model: StateSpaceModel, y: Array, schedule: Schedule) -> Array:
    shape = observation_shape(model, schedule, y.shape[1:])
    if not math.prod(shape) == math.prod(y.shape[1:]) == 1:
        check_shape("y", y, (len(y), *shape), f", as the model's observations have shape {shape}")
    return real(y).reshape(len(y), *shape)


def _advance(fixed: tuple, carry: tuple, inputs: tuple) -> tuple[tuple, tuple]:
    """One step: the only place where a method is called."""
    (model, method, recorder, monitored), (before, shared, memory, monitor), (y, step, key) = (
        fixed,
        carry,
        inputs,
    )
    step = enter(model, shared, step)
    with explaining_inputs(step):
        if before is None:
            belief, info = method.init(model, y, step, key)
        else:
            belief, info = method.step(model, before, y, step, key)
    memory, row = recorder(memory, Event(model, before, belief, info, y, step, key))
    # A NaN state that no observation has met yet would otherwise pass unnoticed.
    means = jax.tree.leaves(belief.moments(model)[0])
    broken = jnp.isnan(sum(jnp.sum(mean) for mean in means))
    increment = jnp.where(broken & jnp.isfinite(info.log_increment), jnp.nan, info.log_increment)
    fault = jnp.asarray(0 if info.fault is None else info.fault, jnp.int32)
    if monitored:
        monitor = watch(monitor, method, before, info, step.index)
    return (belief, step.shared, memory, monitor), (increment, fault, row)


def _scan(fixed: tuple, carry: tuple, inputs: tuple) -> tuple[tuple, tuple]:
    return checkpointed_scan(lambda carry, row: _advance(fixed, carry, row), carry, inputs)


class Stage(NamedTuple):
    """A problem made ready to scan: its model prepared, and its steps laid out."""

    model: StateSpaceModel
    method: Method
    y: Array
    steps: Step
    origin: Array | None


def stage(problem: Problem) -> Stage:
    """Do what is done once a run. The steps still lack `shared`."""
    start, schedule = problem.start, problem.schedule
    method = problem.method.prepare(schedule.length, None if start is None else start.belief)
    span = method.horizon if isinstance(method, HasHorizon) else None
    model = problem.model.prepare(span or schedule.length, method.particles_held or 1)
    y = _shaped(model, problem.y, schedule)
    exact = Pair(y, problem.remainder.reshape(y.shape))
    model, (y, remainder), origin = centre(
        model, exact, problem.first, None if start is None else start.origin
    )
    position = None if start is None else start.position
    earlier = jnp.full_like(y[0], jnp.nan) if position is None else position.observation
    previous = join([earlier[None], y[:-1]])
    steps = dataclasses.replace(schedule.steps(position), previous=previous, remainder=remainder)
    return Stage(model, method, y, steps, origin)


def unobserved(y: Array) -> Bool[Array, " t"]:
    """The steps at which every component of the observation is missing."""
    return jnp.isnan(y).reshape(len(y), -1).all(axis=1)


def admissible(problem: Problem, steps: Step) -> Bool[Array, " t"]:
    """The checks that traced parameters and times escaped on the host."""
    return in_range(problem.model) & (steps.dt >= 0)


def _faults(
    problem: Problem, model: StateSpaceModel, steps: Step, increments: Array, reported: Array
) -> Int[Array, " t"]:
    """Each step's fault. A cause takes precedence over its symptoms."""
    start = problem.start
    resumes = start is None or model.resumes(start.position.shared)
    causes = [
        (~jnp.asarray(in_range(problem.model)), Fault.OUT_OF_RANGE),
        (jnp.logical_not(resumes), Fault.CANNOT_RESUME),
        (~(steps.dt >= 0), Fault.TIME_BACKWARDS),
        (reported != 0, reported),
        (increments == -jnp.inf, Fault.NO_PARTICLE_FITS),
        (increments == jnp.inf, Fault.OUT_OF_RANGE),
        (jnp.isnan(increments), Fault.NAN_FROM_MODEL),
    ]
    faults = jnp.zeros_like(reported)
    for holds, fault in reversed(causes):
        faults = jnp.where(holds, jnp.asarray(fault, jnp.int32), faults)
    return faults


def _continued(monitor: Monitor | None, method: Method) -> Monitor | None:
    """An earlier piece's monitor, for a method that may have another number of proposals."""
    if not (method.random and method.weighted and isinstance(method, HasSampleSize)):
        return None
    fresh = Monitor.start(method.n)
    if monitor is None or len(monitor.families) == method.n:
        return monitor or fresh
    return monitor._replace(families=fresh.families)


def run(problem: Problem, recorder: Recorder, memory: PyTree = None) -> Run:
    """Filter a series, keeping what `recorder` makes of each step, from any earlier `memory`."""
    start, (model, method, y, steps, origin) = problem.start, stage(problem)
    # Keys follow the index, so a series fed in pieces draws the same numbers.
    inputs = (y, steps, random.fold_in(problem.key, steps.index))
    fixed = (model, method, recorder, True)

    if start is None:
        carry, head = _advance(fixed, (None, None, None, None), take(inputs, 0))
        carry, tail = _scan(fixed, carry, take(inputs, slice(1, None)))
        increments, reported, rows = join([take(head, None), tail])
    else:
        carry = (start.belief, start.position.shared, memory, _continued(start.monitor, method))
        carry, (increments, reported, rows) = _scan(fixed, carry, inputs)

    faults = _faults(problem, model, steps, increments, reported)
    first = jnp.argmax(faults != 0)
    reason = faults[first]
    failed_at = jnp.where(reason != 0, steps.index[first], -1).astype(jnp.int32)
    if start is not None:
        reason = jnp.where(start.failed_at >= 0, start.reason, reason)
        failed_at = jnp.where(start.failed_at >= 0, start.failed_at, failed_at)
    failed = (failed_at >= 0) & (steps.index >= failed_at)

    increments -= jnp.where(unobserved(y), jax.lax.stop_gradient(increments), 0.0)
    evidence = exact_sum(increments if start is None else jnp.append(start.evidence, increments))
    evidence = jnp.where(failed_at >= 0, jnp.array([-jnp.inf, 0.0]), evidence)

    belief, shared, memory, monitor = carry
    position = problem.schedule.end(steps, y[-1], shared)
    state = FilterState(belief, position, origin, problem.key, evidence, failed_at, reason, monitor)
    accuracy = Accuracy.unless(failed_at >= 0, reason, failed_at).otherwise(method.judge(belief))
    if monitor is not None:
        weights = belief.weights if isinstance(belief, Particles) else None
        accuracy = accuracy.otherwise(monitor.verdict(weights, steps.index[-1]))
    return Run(
        model, state, jnp.where(failed, -jnp.inf, increments), failed, rows, memory, accuracy
    )


def stretch(
    problem: Problem, carry: PyTree, begin: Array | int, end: Array | int, window: int
) -> tuple[PyTree, Array, Array, PyTree]:
    """Filter the steps from `begin` to before `end`, which may be traced: one program serves all.

    Gives the next `carry`, which is not read at step 0; the log-likelihood and its rounding
    error; and the increments and moments of the last `window` steps. Failure gives minus infinity.
    """
    model, method, y, steps, _ = stage(problem)
    inputs = (y, steps, random.fold_in(problem.key, steps.index))
    fixed = (model, method, lambda memory, event: (None, event.after.moments(model)), False)

    def advance(t: Array | int, state: tuple) -> tuple:
        carry, row = _advance(fixed, state[0], take(inputs, t))
        return carry, jax.tree.map(lambda rows, new: rows.at[t].set(new), state[1], row)

    first, head = _advance(fixed, (None, None, None, None), take(inputs, 0))
    rows = jax.tree.map(lambda new: jnp.broadcast_to(new, (len(y), *new.shape)), head)
    carry = first if carry is None else select(begin == 0, first, carry)
    carry, rows = loops.fori_loop(jnp.maximum(begin, 1), end, advance, (carry, rows))
    increments, reported, moments = rows
    failed = _faults(problem, model, steps, increments, reported) != 0
    increments = jnp.where(failed, -jnp.inf, jnp.where(unobserved(y), 0.0, increments))
    increments = jnp.where((steps.index >= begin) & (steps.index < end), increments, 0.0)
    last = jnp.arange(window) + end - window
    return carry, exact_sum(increments), gather(increments, last), gather(moments, last)
