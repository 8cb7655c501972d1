"""`log_likelihood`: the one number, by the best method that the model allows."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from smcjax.core.accuracy import Accuracy, AccuracyWarning, Cause, known_unreliable
from smcjax.core.model import StateSpaceModel
from smcjax.core.series import Times
from smcjax.core.warnings import warn
from smcjax.filters import engine
from smcjax.filters.engine import Problem
from smcjax.filters.homogeneous import is_homogeneous
from smcjax.filters.method import Method
from smcjax.filters.methods.bootstrap import Bootstrap
from smcjax.filters.methods.twisted import Approximation, Twisted
from smcjax.filters.remedies import advice, persist
from smcjax.filters.run import check_request
from smcjax.filters.scaled_grid import Record, ScaledGrid, whole_run
from smcjax.filters.twisting.diagnostics import SUITED, reason
from smcjax.filters.twisting.estimate import (
    approximate_log_likelihood,
    twisted_log_likelihood,
    twisted_value,
    twists_at_mode,
)
from smcjax.numerics.arrays import Numbers, concrete, exact_sum, replace
from smcjax.numerics.compilation.compiling import (
    compiled,
    compiled_quickly,
    is_plain_call,
    standard_promotion,
)
from smcjax.numerics.compilation.control import on_host, to_device

_NODES = 128  # of the default grid; more would be no quicker than twisted particles
_AGREEMENT = 0.005  # nats between it and each rival, a quarter of the error that it may have
_STRETCHES = (1.04, 1.07, 1.1)  # of the rivals; at a kink, one alone could agree by chance


class Likelihood(NamedTuple):
    """One run's log-likelihood with its rounding error, its check, and any twist's diagnostic."""

    value: Float[Array, "2"]
    accuracy: Accuracy
    diagnostic: ArrayLike = SUITED


def conditional_log_likelihood(problem: Problem, skipped: Array | int) -> Likelihood:
    """A filter's log-likelihood given the first `skipped` observations."""
    run = engine.run(problem, engine.keep_nothing)
    early = jnp.cumsum(~engine.unobserved(problem.y)) <= skipped
    later = exact_sum(jnp.where(early, 0.0, run.log_increments))
    return Likelihood(jnp.where(run.failed[-1], run.state.evidence, later), run.accuracy)


def estimate_log_likelihood(problem: Problem) -> Likelihood:
    """One run of the problem's method."""
    if isinstance(problem.method, Twisted):
        return Likelihood(*twisted_log_likelihood(problem))
    if isinstance(problem.method, Approximation):
        return Likelihood(*approximate_log_likelihood(problem))
    run = engine.run(problem, engine.keep_nothing)
    return Likelihood(run.state.evidence, run.accuracy)


def _log_likelihood(problem: Problem) -> tuple[Array, Accuracy, ArrayLike]:
    value, accuracy, diagnostic = estimate_log_likelihood(problem)
    return value[0], accuracy, diagnostic


_usually_compiled = compiled(_log_likelihood)
_quickly_compiled = compiled_quickly(_log_likelihood)
_whole_run = compiled_quickly(whole_run)


def _on_small_grid(problem: Problem) -> Array | None:
    """The log-likelihood of a scalar state with a fixed transition, if one small grid suffices."""
    if not (problem.method.random and is_plain_call() and is_homogeneous(problem)):
        return None

    def run(grid: ScaledGrid) -> tuple[np.ndarray, Record]:
        return on_host(_whole_run(replace(problem, method=grid)))

    grid = ScaledGrid(_NODES)
    grid = grid.about(float(run(grid)[1].middle))
    parts, record = run(grid)
    own = parts.sum()
    if not (np.isfinite(own) and record.sound):
        return None
    agreed = all(abs(own - run(grid.rival(s))[0].sum()) < _AGREEMENT for s in _STRETCHES)
    return to_device(own) if agreed else None


def warn_unless_suited(method: Method | None, diagnostic: ArrayLike, outcome: str) -> None:
    """Tell a caller who asked for a twist that it does not suit, and what happened instead."""
    known = None if method is None or method.causal else concrete(diagnostic)
    if known is not None and known.any():
        name = type(method).__name__
        warn(f"{name} does not suit this model and data, as {reason(known)}; {outcome}")


def method_used(method: Method, diagnostic: ArrayLike, asked: Method | None) -> Method:
    """A twist that does not suit has moved its particles as the bootstrap filter does."""
    known = concrete(diagnostic)
    if not isinstance(method, Twisted) or known is None or known == SUITED:
        return method
    warn_unless_suited(asked, known, "its particles moved as the bootstrap filter's do")
    return Bootstrap(method.n, method.resampler, method.ess_threshold)


def _attempt(asked: Method | None, problem: Problem) -> tuple[tuple, Accuracy, Method]:
    # A default twist runs for far less time than it compiles, and one at the mode runs in LAPACK.
    quick = twists_at_mode(problem) or (asked is None and isinstance(problem.method, Twisted))
    program: Callable[[Problem], tuple] = _quickly_compiled if quick else _usually_compiled
    if quick and isinstance(problem.method, Twisted) and is_plain_call():
        program = twisted_value
    value, accuracy, diagnostic = program(problem)
    return (value, diagnostic), accuracy, method_used(problem.method, diagnostic, asked)


@standard_promotion
def log_likelihood(
    model: StateSpaceModel,
    y: Numbers,
    method: Method | None = None,
    *,
    key: PRNGKeyArray | None = None,
    times: Times = None,
    inputs: PyTree = None,
) -> Float[Array, ""]:
    """log p(y), or minus infinity if the run fails. Works under `jit`, `vmap` and `grad`.

    Outside `jit` and `vmap` it gives an `AccuracyWarning` if the value is not reliable.

    Args:
        method: by default exact where the model allows, else `Twisted(1000)`, else the default
            filter. Outside `jit`, `vmap` and `grad`, a scalar state gets a grid if a small one
            suffices, and a default that is not reliable gives way to stronger ones.

    The other arguments are those of `run_filter`.
    """
    problem = check_request(model, y, method, key, times, inputs, job="likelihood")
    if method is None and (exact := _on_small_grid(problem)) is not None:
        return exact
    attempt = functools.partial(_attempt, method)
    (value, diagnostic), accuracy, problem = persist(problem, attempt, method is None)
    if known_unreliable(accuracy):
        why = f", as {reason(diagnostic)}" if accuracy.cause == Cause.UNSUITED else ""
        parts = (accuracy.describe() + why, advice(problem, accuracy))
        warn("log_likelihood: " + "; ".join(filter(None, parts)), AccuracyWarning)
    return value
