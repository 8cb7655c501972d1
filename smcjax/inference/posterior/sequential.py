"""`sequential_posterior`: SMC^2 (Chopin, Jacob and Papaspiliopoulos, 2013).

Each parameter vector carries a filter, whose predictive likelihoods weight it. When the weights
have degenerated, the vectors are resampled and moved by Metropolis steps over all the data so far.
"""

import copy
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from smcjax.core.accuracy import Accuracy, Cause, warn_unless_reliable
from smcjax.core.alignment import Columns, check_rows, match_columns
from smcjax.core.frames import labels_of
from smcjax.core.model import StateSpaceModel
from smcjax.core.series import Times, check_observations, check_schedule
from smcjax.distributions.base import HasDensity
from smcjax.filters.method import Method
from smcjax.filters.methods.twisted import refuse_to_filter
from smcjax.filters.run import check_padded, check_request
from smcjax.filters.scaled_grid import ScaledGrid
from smcjax.inference.objective import Objective
from smcjax.inference.posterior.averaging import Averaged, Held
from smcjax.inference.posterior.gridded import SIZES, suits_scaled_grid
from smcjax.inference.posterior.importance import normalised
from smcjax.inference.posterior.ladder import Ladder
from smcjax.inference.posterior.population import WINDOW, Population, RejuvenationKernel
from smcjax.inference.posterior.prior import Prior
from smcjax.inference.posterior.proposal import Proposal
from smcjax.inference.posterior.reweighting import Ledger, Pass
from smcjax.numerics.arrays import Numbers, check_count, replace
from smcjax.numerics.compilation.compiling import standard_promotion
from smcjax.numerics.compilation.control import is_traced, to_device
from smcjax.numerics.draws import random

_PARTICLES = 128  # at first, while the series is short and its likelihood has little noise
_LEAST_DRAWS = 50  # fewer vectors cannot teach a proposal
_LEAST_VARIANCE = 1e-12  # of the log-evidence, so that its precision is finite
_Ledger = Ledger  # its name in the pickles of earlier releases


class SequentialState(eqx.Module):
    """All that `sequential_posterior` needs to continue, the data so far included."""

    data: tuple[np.ndarray, Any, PyTree]
    model: StateSpaceModel
    method: Method
    population: Population
    log_weights: np.ndarray
    log_priors: np.ndarray
    proposal: Proposal
    ledger: Ledger
    ok: bool
    columns: Columns = eqx.field(static=True, default=())
    ladder: Ladder | None = None


class SequentialPosterior(Averaged):
    """The outcome of `sequential_posterior`. Per-step fields have one row for each row of `y`.

    Its `forecast` and `smooth` average over the final draws, and cover all the data so far.

    Attributes:
        mean, variance: by name, of each parameter given the observations up to each step.
        state_mean, state_variance: of the filtered state, averaged over the parameters.
        log_increments: log p(y_t | y_0, ..., y_{t-1}), with the parameters integrated out.
        ess: the effective number of parameter vectors, after weighting and before any move.
        samples: by name, equally weighted draws given all the observations.
        log_evidence, log_evidence_error: log p(y), with the observations before `start`; and its
            Monte Carlo standard error, roughly.
        ok: False if the moves ever failed to renew the population.
        state: for `start=`.
    """

    columns: ClassVar[tuple[str, ...]] = (
        "mean",
        "variance",
        "state_mean",
        "state_variance",
        "log_increments",
        "ess",
    )
    mean: dict[str, Array]
    variance: dict[str, Array]
    state_mean: PyTree
    state_variance: PyTree
    log_increments: Float[Array, " t"]
    ess: Float[Array, " t"]
    samples: dict[str, Array]
    log_evidence: Float[Array, ""]
    log_evidence_error: Float[Array, ""]
    ok: Array
    state: SequentialState = eqx.field(kw_only=True, repr=False)


def _with_earlier(start: SequentialState | None, y: Any, times: Times, inputs: PyTree) -> tuple:
    """All the data so far, on the host."""
    inputs = jax.tree.map(np.asarray, check_schedule(len(y), times, inputs).inputs)
    new = (y, None if times is None else np.asarray(times), inputs)
    if start is None:
        return new
    try:
        return jax.tree.map(lambda *parts: np.concatenate(parts), start.data, new)
    except (TypeError, ValueError):
        raise ValueError(
            "y, times and inputs must have the same form as in the run that start comes from"
        ) from None


def _migrated(start: SequentialState, model: StateSpaceModel) -> SequentialState:
    """A state that an earlier release pickled, in today's form.

    Its model may lack fields that are new since, so only the type and the values are compared. Its
    filters are dropped, to be run again.
    """
    if not isinstance(start, SequentialState):
        raise TypeError(f"start must be an earlier result's state, got {type(start).__name__}")
    if "ladder" in vars(start):
        return start
    alike = type(start.model) is type(model) and eqx.tree_equal(
        jax.tree.leaves(start.model), jax.tree.leaves(model)
    )
    population = start.population._replace(filters=None)
    return replace(start, model=model if alike else start.model, population=population)


def _check_start(start: SequentialState, prior: Prior, method: Method | None) -> None:
    same = eqx.tree_equal(start.model, prior.coordinates.template)
    same = same and start.population.vectors.shape[1] == prior.coordinates.size
    if not (same and np.array_equal(prior.at(start.population.vectors), start.log_priors)):
        raise ValueError("start comes from another model or other priors; pass the same ones")
    if method is not None and not eqx.tree_equal(method, start.method):
        raise ValueError("start comes from another method; pass the same one, or none")


def _first_state(prior: Prior, count: int, rng: np.random.Generator) -> tuple:
    points, log_mass, error, log_reached, reached_error = prior.survey(rng, count)
    if np.isnan(log_mass + log_reached):
        raise ValueError("priors must be proper, and narrow enough to draw from in this precision")
    proposal = Proposal.about(points.mean(axis=0), np.diag(points.var(axis=0)))
    ledger = Ledger(log_reached, reached_error**2 + _LEAST_VARIANCE, log_mass, error)
    return Population(points, np.zeros(count), None, None), np.zeros(count), proposal, ledger


@standard_promotion
def sequential_posterior(
    model: StateSpaceModel,
    y: Numbers,
    priors: Mapping[str, HasDensity | None],
    method: Method | None = None,
    *,
    key: PRNGKeyArray,
    times: Times = None,
    inputs: PyTree = None,
    start: SequentialState | None = None,
    draws: int = 512,
    progress: Callable[[int, int], None] | None = None,
) -> SequentialPosterior:
    """The posterior of the parameters after every observation. Not under `jit` or `vmap`.

    Args:
        priors: as for `sample_posterior`. They must be proper.
        method: a causal filter. By default a grid if one suits, and otherwise the model's
            own, with more particles as they are needed.
        start: the `state` of an earlier result. `y`, `times` and `inputs` are then the new rows.
        draws: how many parameter vectors to carry; `start` keeps its own number.
        progress: called with the steps done and their total.

    The other arguments are those of `run_filter`.
    """
    if is_traced((model, y, priors, key, times, inputs)):
        raise TypeError("sequential_posterior cannot run under jit or vmap; call it in a loop")
    prior = Prior.of(model, priors)
    draws = check_count("draws", draws, _LEAST_DRAWS)
    key = random.as_key(key)
    if start is not None:
        start = _migrated(start, model)
        _check_start(start, prior, method)
    check_rows(y, times, inputs)
    inputs, columns = match_columns(inputs, () if start is None else start.columns)
    data = _with_earlier(start, check_observations(y), times, inputs)
    done = 0 if start is None else len(start.data[0])
    total = len(data[0])
    grid = start.method if start is not None and isinstance(start.method, ScaledGrid) else None
    chosen = method if start is None else None if grid else start.method
    problem = check_request(
        model, data[0], chosen, key, *data[1:], job="noisy posterior", particles=_PARTICLES
    )
    problem = replace(problem, schedule=replace(problem.schedule, columns=columns))
    if not problem.method.causal:
        refuse_to_filter(problem.method)
    # Room to grow, so that a run that is fed a few rows at a time seldom compiles.
    room = max(2 ** (total - 1).bit_length(), WINDOW)
    roomy = check_padded(
        model, data[0], problem.method, key, data[1], data[2], room, "noisy posterior"
    )

    rng = random.on_host(random.fold_in(key, to_device(np.array([done])))[0])
    with np.errstate(all="ignore"):
        if start is None:
            now, log_weights, proposal, ledger = _first_state(prior, draws, rng)
        else:
            now, log_weights = start.population, start.log_weights
            proposal, ledger = start.proposal, start.ledger
        objective = Objective.of(prior.coordinates, roomy)
        ladder = None if start is None else copy.copy(start.ladder)
        if start is None and method is None and suits_scaled_grid(objective):
            ladder, grid = Ladder(roomy.method), ScaledGrid(SIZES[0])
        objective = objective.using(grid or roomy.method)
        kernel = RejuvenationKernel(objective, prior, proposal, method is None, rng)
        blank = kernel.blank(len(log_weights))
        now_filtering = now._replace(filters=now.filters or blank)
        run = Pass(
            kernel, ladder, now_filtering, log_weights, ledger, done, start is None or start.ok
        )
        outgrown = jax.tree.map(np.shape, now.filters) != jax.tree.map(np.shape, blank)
        if start is not None and outgrown:
            run.renew(afresh=True)
        while run.done < total:
            run.go_on(total)
            if progress is not None:
                progress(run.done - done, total - done)
        places = rng.choice(run.count, run.count, p=normalised(run.log_weights))
        error = np.sqrt(run.ledger.variance + run.noise + run.ledger.mass_error**2)
    method = kernel.objective.method
    state = SequentialState(
        data=data,
        model=model,
        method=method,
        population=run.now,
        log_weights=run.log_weights,
        log_priors=prior.at(run.now.vectors),
        proposal=kernel.proposal,
        ledger=run.ledger,
        ok=run.ok,
        columns=columns,
        ladder=ladder,
    )
    *summaries, gains, sizes = jax.tree.map(lambda *parts: np.concatenate(parts), *run.rows)
    if start is None:  # the prior's mass beyond the working precision is lost at the first step
        gains[0] += ledger.value - ledger.log_mass
    log_evidence = run.ledger.value - run.ledger.log_mass
    arrays = (*summaries, gains, sizes, run.values(places), log_evidence, error, run.ok)
    result = SequentialPosterior(
        *to_device(arrays),
        state=state,
        _objective=Held(Objective.of(prior.coordinates, problem).using(method)),
        _vectors=to_device(run.now.vectors[places]),
        labels=labels_of(y),
    )
    remedy = "their moves did not renew the parameter vectors; use more draws or more particles"
    result = result._checked(prior, key, Accuracy.unless(not run.ok, Cause.NOT_MIXED), remedy)
    warn_unless_reliable("sequential_posterior", result)
    return result
