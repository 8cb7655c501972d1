"""Parameter vectors that each carry a filter, and the PMMH moves that rejuvenate them."""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from smcjax.filters import engine, scaled_grid
from smcjax.filters.method import Method
from smcjax.filters.particle import ParticleMethod
from smcjax.filters.scaled_grid import ScaledGrid
from smcjax.inference.objective import Objective
from smcjax.inference.posterior.importance import (
    Learner,
    effective_size,
    integral,
    normalised,
    tempered,
)
from smcjax.inference.posterior.prior import Prior
from smcjax.inference.posterior.proposal import Points, Proposal
from smcjax.inference.posterior.target import as_keys, fresh_seeds, noise_variance
from smcjax.numerics.arrays import each, gather, join, leading, take
from smcjax.numerics.compilation.compiling import compiled, compiled_quickly
from smcjax.numerics.compilation.control import on_host, to_device
from smcjax.numerics.compilation.threads import lanes, side_by_side

WINDOW = 64  # the most steps of which a run tells; a fixed number compiles once
_MOST_MOVES = 12  # in one rejuvenation, since each filters all the data again
_MOST_REGROWING = 3 * _MOST_MOVES  # rounds; a collapsed population has further to go
_STALE = 0.2  # the share of vectors that may stay where resampling left them
_SLOW = 0.3  # an acceptance rate at which to look at the likelihood's noise
_LAGGING = 0.35  # the proposals' efficiency over their acceptance rate, which is usually near 1
_COVERED = 0.7  # the same for a new population
_NOISY = 1.0  # a log-likelihood variance above which PMMH sticks, and takes more particles
_PARTICLE_GROWTH = 4  # large, as each change compiles the filter again
_MOST_PARTICLES = 8192  # bounds the memory, as every vector holds a filter


class Population(NamedTuple):
    """`filters` are on the device, and the rest on the host. `moments` are of the latest state."""

    vectors: Points
    log_likelihood: Float[np.ndarray, " n"]
    moments: PyTree
    filters: PyTree


class Rejuvenation(NamedTuple):
    """An unweighted population, and how it was reached.

    Attributes:
        stale: the share of the vectors that did not move.
        log_evidence: the proposals' own estimate, and its error.
        lagged: whether the old population had missed part of the posterior.
    """

    population: Population
    stale: float
    log_evidence: tuple[float, float]
    lagged: bool


def _run(objective: Objective, filters: PyTree, rows: tuple, begin: Any, end: Any) -> PyTree:
    stretch = scaled_grid.stretch if isinstance(objective.method, ScaledGrid) else engine.stretch

    def one(row: tuple) -> PyTree:
        vector, key, own = row
        return objective.by_series(
            lambda problem, _: stretch(problem, own, begin, end, WINDOW), vector, key
        )

    vectors, seeds, places = rows
    return each(one, (vectors, as_keys(seeds), gather(filters, places)))


_usually_compiled = compiled(_run)
_quickly_compiled = compiled_quickly(_run)


@compiled_quickly
def _joined(parts: list[PyTree]) -> PyTree:
    return join(parts)


@compiled_quickly
def _merged(old: PyTree, places: Any, new: PyTree, taken: Any) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(leading(taken, a), b, a), gather(old, places), new)


@dataclasses.dataclass
class RejuvenationKernel:
    """What runs and moves a population. It may change its objective's particles, if `tuning`."""

    objective: Objective
    prior: Prior
    proposal: Proposal
    tuning: bool
    rng: np.random.Generator

    @property
    def grid(self) -> ScaledGrid | None:
        method = self.objective.method
        return method if isinstance(method, ScaledGrid) else None

    def using(self, method: Method) -> Self:
        return dataclasses.replace(self, objective=self.objective.using(method))

    def blank(self, count: int) -> PyTree:
        """Room for so many filters."""
        if self.grid is not None:
            return scaled_grid.Filter.room(count, self.grid)
        shapes = jax.eval_shape(
            lambda: self.objective.by_series(
                lambda problem, _: engine.stretch(problem, None, 0, 1, WINDOW)[0],
                jnp.zeros(self.objective.coordinates.size),
            )
        )
        return to_device(jax.tree.map(lambda a: np.zeros((count, *a.shape), a.dtype), shapes))

    def advance(
        self, now: Population, begin: int, end: int, seeds: np.ndarray
    ) -> tuple[Population, np.ndarray, PyTree]:
        """Also gives each vector's log-likelihood increments and moments, for the last steps."""
        count = len(now.vectors)
        rows = (now.vectors, seeds, np.arange(count, dtype=np.int32))
        span = np.int32(begin), np.int32(end)  # Python's integers would each compile anew

        program = _usually_compiled if self.grid is None else _quickly_compiled

        def run(places: np.ndarray) -> PyTree:
            return program(self.objective, now.filters, take(rows, places), *span)

        shares = np.split(np.arange(count), math.gcd(count, lanes()))
        filters, *reports = _joined(list(side_by_side(run, shares, len(shares))))
        totals, *by_step = on_host(reports)
        steps = min(end - begin, WINDOW)
        increments, moments = jax.tree.map(lambda a: a[:, -steps:], by_step)
        totals = np.where(totals[:, 0] < np.inf, totals.sum(axis=1), -np.inf)
        latest = jax.tree.map(lambda a: a[:, -1], moments)
        after = Population(now.vectors, now.log_likelihood + totals, latest, filters)
        return after, increments, moments

    def fresh(self, vectors: Points, end: int, room: PyTree) -> tuple[Population, np.ndarray]:
        """New filters over the first `end` steps, and the log-posterior up to the evidence."""
        start = Population(vectors, np.zeros(len(vectors)), None, room)
        found = self.advance(start, 0, end, fresh_seeds(self.rng, len(vectors)))[0]
        return found, self._log_posterior(found)

    def _log_posterior(self, population: Population) -> np.ndarray:
        return population.log_likelihood + self.prior.at(population.vectors).sum(axis=1)

    def regrown(self, count: int, end: int, wanted: float = 0.0) -> tuple[Population, np.ndarray]:
        """A new population and its log-weights, by adaptive importance sampling.

        It serves when one observation leaves too few vectors to learn from, or the filters change.
        It takes some more rounds, if need be, to reach the `wanted` efficiency twice running.
        """
        learner = Learner.of(self.proposal)
        room = self.blank(count)
        for rounds in range(_MOST_REGROWING):
            self.proposal = learner.proposal
            had_arrived = learner.arrived
            found, values = self.fresh(self.proposal.draw(self.rng, count), end, room)
            learner = learner.taught(found.vectors, values, self.rng)
            covered = min(learner.efficiencies[-2:]) >= wanted or rounds >= _MOST_MOVES
            if covered and learner.arrived and (had_arrived or learner.efficiency > _SLOW):
                break
        return found, values - self.proposal.log_prob(found.vectors)

    def _more_particles(self, now: Population, end: int) -> bool:
        """Take more particles if the likelihood is too noisy, and say whether it was."""
        method = self.objective.method
        if not (self.tuning and isinstance(method, ParticleMethod) and method.n < _MOST_PARTICLES):
            return False
        count = len(now.vectors)
        pairs = now.vectors[np.arange(count) // 2]
        repeated, _ = self.fresh(pairs, end, now.filters)
        values = repeated.log_likelihood[: count - count % 2]
        noisy = noise_variance(values[::2], values[1::2]) > _NOISY
        if noisy:
            larger = dataclasses.replace(method, n=_PARTICLE_GROWTH * method.n)
            self.objective = self.objective.using(larger)
        return noisy

    def rejuvenated(
        self, now: Population, log_weights: np.ndarray, end: int, lagged: bool = False
    ) -> Rejuvenation:
        """Resample, then take independent Metropolis steps until most vectors have moved.

        If a few proposals carry most of the weight although many are accepted, the posterior has
        moved into a tail where the population is not. It is then grown anew, once.
        """
        count = len(log_weights)
        weights = normalised(log_weights)
        self.proposal = self.proposal.refitted(now.vectors, weights, self.rng)
        places = systematic(weights, self.rng, count)
        stale = np.ones(count, bool)
        proposed: list[np.ndarray] = []  # each move's importance log-weights
        tried: list[Points] = []
        while stale.mean() > _STALE and len(proposed) < _MOST_MOVES:
            new, values = self.fresh(self.proposal.draw(self.rng, count), end, now.filters)
            tried.append(new.vectors)
            proposed.append(values - self.proposal.log_prob(new.vectors))
            held = self._log_posterior(now) - self.proposal.log_prob(now.vectors)
            accepted = proposed[-1] + self.rng.exponential(size=count) > held[places]
            now = _after_move(now, places, new, accepted)
            places = np.arange(count)  # only the first move resamples
            stale &= ~accepted
            rate = accepted.mean()
            if len(proposed) == 1 and rate < _SLOW and self._more_particles(now, end):
                return self.rejuvenated(*self.regrown(count, end), end, lagged)
            efficiency = effective_size(proposed[-1]) / count
            if not lagged and rate > _SLOW and efficiency < _LAGGING * rate:
                weights, _ = tempered(np.concatenate(proposed), now.vectors.shape[1])
                self.proposal = self.proposal.refitted(np.vstack(tried), weights, self.rng)
                return self.rejuvenated(*self.regrown(count, end, _COVERED * rate), end, True)
            self.proposal = self.proposal.refitted(now.vectors, np.full(count, 1 / count), self.rng)
        return Rejuvenation(now, stale.mean(), integral(np.concatenate(proposed)), lagged)


def systematic(weights: np.ndarray, rng: np.random.Generator, count: int) -> np.ndarray:
    """So many places, picked by systematic resampling."""
    grid = (np.arange(count) + rng.random()) / count
    return np.minimum(np.searchsorted(np.cumsum(weights), grid), len(weights) - 1)


def _after_move(
    old: Population, places: np.ndarray, new: Population, accepted: np.ndarray
) -> Population:
    """The `new` members that were `accepted`, and otherwise the `old` ones at `places`."""

    def merge(before: np.ndarray, after: np.ndarray) -> np.ndarray:
        merged = before[places]
        merged[accepted] = after[accepted]
        return merged

    return Population(
        merge(old.vectors, new.vectors),
        merge(old.log_likelihood, new.log_likelihood),
        jax.tree.map(merge, old.moments, new.moments),
        _merged(old.filters, places, new.filters, accepted),
    )
