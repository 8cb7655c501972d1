"""`smooth`: the state at each step, given later observations too."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from smcjax.core.capabilities import HasGenealogy
from smcjax.core.frames import Tabular, labels_of
from smcjax.core.model import StateSpaceModel
from smcjax.core.series import Times, first_step
from smcjax.core.simulation import enter
from smcjax.distributions.adapter import adapt
from smcjax.distributions.composite import Extended, Known, Product
from smcjax.filters import engine
from smcjax.filters.beliefs import Gaussian, Particles
from smcjax.filters.engine import Event, Problem
from smcjax.filters.method import Method
from smcjax.filters.methods.kalman import Kalman
from smcjax.filters.methods.rao_blackwellised import RaoBlackwellised
from smcjax.filters.mixture import Mixture
from smcjax.filters.run import blank_failed, pose
from smcjax.inference.smoothing import backward
from smcjax.inference.smoothing.backward import Trail
from smcjax.numerics import random
from smcjax.numerics.arrays import Numbers, check_count, real, replace
from smcjax.numerics.gaussian import Affine, Moments
from smcjax.numerics.memory import check_history_fits


class SmoothResult(Tabular):
    """The outcome of `smooth`. If the filter failed, the estimates are NaN.

    Attributes:
        mean, variance: of the state at each step, by component.
        paths: draws of the whole path, of shape (path, step, ...).
        distinct_ancestors: how many different particles each step's estimate rests on.
        log_likelihood, ok, failed_at: those of the filter.
    """

    columns: ClassVar[tuple[str, ...]] = ("mean", "variance", "distinct_ancestors")
    mean: PyTree
    variance: PyTree
    paths: PyTree
    distinct_ancestors: Array
    log_likelihood: Array
    ok: Array
    failed_at: Array


def _record(event: Event, whole_states: bool) -> Trail:
    model, before, belief, info, _, step, _ = event
    if not isinstance(belief, Gaussian | Mixture):
        assert isinstance(belief, Particles)
        values = belief.particles if whole_states else belief.summaries(model)
        return Trail(
            values, belief.log_weights, info.ancestors, None, step if whole_states else None
        )
    if isinstance(belief, Mixture):
        values, log_weights, ancestors, moves = (
            belief.particles.moments,
            belief.log_weights,
            info.ancestors,
            info.moves,
        )
    else:
        values, moves = jax.tree.map(
            lambda leaf: leaf[None], (Moments(belief.mean, belief.cov), info.moves)
        )
        log_weights, ancestors = jnp.zeros(1), jnp.zeros(1, jnp.int32)
    unused = Affine(values.cov, values.mean, values.cov)  # of the right shape, for the first step
    return Trail(values, log_weights, ancestors, unused if before is None else moves, None)


def _has_transition_density(problem: Problem) -> bool:
    def probe() -> Array:
        model, key = problem.model.prepare(problem.schedule.length, 1), jax.random.key(0)
        step = enter(model, None, first_step(problem.schedule, problem.y[0]))
        x = adapt(model.initial(step)).sample(key)
        law = adapt(model.transition(x, step))
        # Where part of the state is set, only a particle's own parent can have led to it.
        parts = law.parts if isinstance(law, Product) else [law]
        if any(isinstance(part, Extended | Known) for part in parts):
            raise NotImplementedError
        return law.log_prob(x)

    try:
        jax.eval_shape(probe)
    except (NotImplementedError, AttributeError):
        return False
    return True


def _choose_kind(problem: Problem, kind: str | None, lag: int | None) -> str:
    if isinstance(problem.method, Kalman):
        return "exact" if kind != "fixed-lag" and lag is None else "fixed-lag"
    possible = not isinstance(problem.method, RaoBlackwellised) and _has_transition_density(problem)
    if kind == "backward" and not possible:
        raise TypeError(
            f"backward simulation needs a transition density, which {type(problem.model).__name__} "
            f"lacks under {type(problem.method).__name__}; use kind='fixed-lag' instead"
        )
    return kind or ("backward" if possible and lag is None else "fixed-lag")


@eqx.filter_jit
def _smooth(problem: Problem, kind: str | None, lag: int | None, count: int | None) -> SmoothResult:
    kind, n = _choose_kind(problem, kind, lag), problem.method.particles_held
    run = engine.run(problem, lambda memory, event: (None, _record(event, kind == "backward")))
    trail, key = run.rows, random.streams(problem.key, 3)[2]
    describe = jax.vmap(run.model.summary)

    if kind == "backward":
        states, distinct = backward.backward_simulation(run.model, trail, key, count or n or 1)
        paths = jax.vmap(describe)(states)
        mean = jax.tree.map(lambda leaf: real(leaf).mean(axis=1), paths)
        variance = jax.tree.map(lambda leaf: real(leaf).var(axis=1), paths)
    else:
        paths = backward.lineage_paths(trail, key, count or 100)
        if kind == "exact":
            mean, variance = backward.rauch_tung_striebel(trail)
            distinct = jnp.ones(len(mean), jnp.int32)
        else:
            mean, variance, distinct = backward.fixed_lag(trail, 20 if lag is None else lag)
        if trail.moves is not None:
            if run.state.belief.scalar:  # type: ignore[attr-defined]
                mean, variance, paths = mean[:, 0], variance[:, 0], paths[..., 0]
            mean, paths = describe(mean), jax.vmap(describe)(paths)

    ok = run.state.failed_at < 0
    paths = jax.tree.map(lambda leaf: jnp.swapaxes(leaf, 0, 1), paths)
    mean, variance, paths = blank_failed(~ok, (mean, variance, paths))
    return SmoothResult(
        mean, variance, paths, distinct, run.log_likelihood, ok, run.state.failed_at
    )


def smooth(
    model: StateSpaceModel,
    y: Numbers,
    method: Method | None = None,
    *,
    key: PRNGKeyArray | None = None,
    times: Times = None,
    inputs: PyTree = None,
    kind: str | None = None,
    lag: int | None = None,
    paths: int | None = None,
) -> SmoothResult:
    """Filter with `method`, then look back. Memory grows as T times N.

    Args:
        kind: "backward" (backward simulation; for `Kalman`, Rauch-Tung-Striebel) or
            "fixed-lag". By default the first, if the model has a transition density.
        lag: how many later observations fixed-lag smoothing uses; 20 by default.
        paths: how many paths to draw; N for backward simulation and otherwise 100.

    The other arguments are those of `run_filter`.
    """
    problem = pose(model, y, method, key, times, inputs)
    method = problem.method
    if kind not in (None, "backward", "fixed-lag") or (kind == "backward" and lag is not None):
        raise ValueError(f"kind must be 'fixed-lag', or 'backward' without a lag, got {kind!r}")
    if method.random and not (isinstance(method, HasGenealogy) and method.keeps_ancestors):
        raise TypeError(
            "smoothing needs each particle's ancestors, which SequentialMCMC and OptimalTransport "
            "do not keep; use RaoBlackwellised or Bootstrap, with systematic resampling"
        )
    check_history_fits(method.particles_held or 1, len(problem.y), "smooth with fewer particles")
    lag = None if lag is None else check_count("lag", lag, 0)
    paths = None if paths is None else check_count("paths", paths)
    return replace(_smooth(problem, kind, lag, paths), labels=labels_of(y))
