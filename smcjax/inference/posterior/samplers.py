"""From an objective to chains: learn a proposal, and choose the sampler by how well it does."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from smcjax.filters.defaults import default_method
from smcjax.filters.method import Method
from smcjax.filters.twisting.diagnostics import SUITED
from smcjax.inference.likelihood import warn_unless_suited
from smcjax.inference.objective import Objective
from smcjax.inference.posterior.chains import Chains, accept_in_turn
from smcjax.inference.posterior.gridded import grid_targets
from smcjax.inference.posterior.importance import Learner, integral, tempered
from smcjax.inference.posterior.mixing import LEAST_ESS, measure_mixing
from smcjax.inference.posterior.proposal import Points, Proposal
from smcjax.inference.posterior.target import (
    BATCH,
    Target,
    diagnostic_among,
    from_mode,
)
from smcjax.inference.posterior.walk import walk
from smcjax.numerics.draws import random

_ROUNDS = 6  # of learning the proposal, in the warm-up; half serve from a costly target's mode
_LEAST_ROUNDS = 2  # once the particles are chosen: one to learn from, and one to judge by
_LEAST_BATCHES = 2  # in a round, so that even a tiny warm-up can fit a covariance
_MOST_SEARCH_ROUNDS = 12  # of seeking the posterior, before the particles are chosen regardless
_MOST_RESIZINGS = 3  # of the number of particles, since each compiles the run again
_OVERTIME = 24  # more warm-ups that a poor proposal may take, which still cost less than NUTS
_NOISY_OVERTIME = 3  # fewer with a filter, whose noise no proposal can remove
_CHECKED_DRAWS = 8  # at which the twist is diagnosed; each takes a pilot run
_ALLOWED_FAILURES = 1  # among those draws, as one may lie far out in a tail
_POOR = 0.04  # an efficiency below which local moves do better
_WANTED = 0.35  # the efficiency of a kept draw, which thinning makes up
_CHEAP = 1200  # steps, below which compiling takes longer than the draws
_WANTED_IF_CHEAP = 1.2  # nearly independent draws, as they then add little to the wait
_SLOW_LEARNING = 2 * _ROUNDS  # more rounds than this show an awkward posterior
_WARY = 3  # more thinning there: only many draws find a tail that the proposal lacks
_MOST_THINNING = 12  # bounds the time that a poor proposal takes
_MOST_NOISY_THINNING = 3  # less with a filter, whose estimates cost more
_ATTEMPTS = 3  # at chains that mix; each doubles the thinning, and so the time
_NOISY_ATTEMPTS = 2  # fewer with a filter, whose estimates cost more
_DRAWS_TO_RETRY = 4 * LEAST_ESS  # with fewer, even a good sampler may fall short of `LEAST_ESS`
_NOISY_EVIDENCE_DIVISOR = 4  # of the draws, so that the evidence adds little to a filter's time
_CHUNK = 16 * BATCH  # estimates between reports of progress


class Outcome(NamedTuple):
    """`log_evidence` is a value and its error, before the prior is normalised."""

    objective: Objective
    chains: Chains
    log_evidence: tuple[float, float]
    sampler: str


@dataclasses.dataclass
class Sampling:
    """One call's settings, random numbers and progress. `asked` is the caller's method, if any."""

    asked: Method | None
    chains: int
    warmup: int
    draws: int
    key: PRNGKeyArray
    progress: Callable[[int, int], None] | None

    def __post_init__(self) -> None:
        self.done = 0

    def reach(self, iterations: float) -> None:
        """Report progress, which never goes back."""
        if self.progress is not None and int(iterations) > self.done:
            self.done = int(iterations)
            self.progress(self.done, self.warmup + self.draws)

    def _after_warmup(self, share: float) -> None:
        self.reach(self.warmup + share * self.draws)

    def best(self, objective: Objective, rng: np.random.Generator) -> Outcome:
        """Independent proposals if they serve, and otherwise local moves."""
        if self.asked is None and (outcome := self._on_grid(objective, rng)) is not None:
            return outcome
        target, proposal = from_mode(objective, rng)
        diagnostic = diagnostic_among(target, proposal.centre[None])
        if diagnostic == SUITED:
            target, learner = self._learn(target, proposal, rng)
            proposal = learner.proposal
            checked = _likely(learner, rng, _CHECKED_DRAWS)
            diagnostic = diagnostic_among(target, checked, _ALLOWED_FAILURES)
        if diagnostic != SUITED:
            warn_unless_suited(self.asked, diagnostic, "the sampler used the bootstrap filter")
            self.asked = None
            model = objective.coordinates.template
            method = default_method(model, job="noisy posterior", data=objective.data)
            target, learner = self._learn(Target(objective.using(method)), proposal, rng)
        if learner.efficiency > _POOR:
            return self._independent(target, learner, rng)
        return self._local(target, learner, rng)

    def _on_grid(self, objective: Objective, rng: np.random.Generator) -> Outcome | None:
        """Independent proposals, if they serve and a small grid suits the posterior."""
        learner = None  # a finer grid must first pass at the draws that a coarser one failed at
        for target, proposal in grid_targets(objective):
            if not (target.suits_warm_up(learner) if learner else target.suits_mode(proposal)):
                continue
            _, learner = self._learn(target, proposal, rng)
            if learner.efficiency <= _POOR:
                break
            if target.suits_warm_up(learner):
                return self._independent(target, learner, rng)
        return None

    def _learn(
        self, target: Target, proposal: Proposal, rng: np.random.Generator
    ) -> tuple[Target, Learner]:
        """Come near the posterior, choose the particles there, and learn its shape."""
        budget = self.chains * self.warmup
        count = BATCH * max(round(budget / _ROUNDS / BATCH), _LEAST_BATCHES)

        def density(points: Points) -> np.ndarray:
            log_posteriors, _ = target.weigh(points, rng)
            self.reach(min(self.done + self.warmup / _ROUNDS, self.warmup))
            return log_posteriors

        learner = Learner.of(proposal)
        while not learner.arrived and len(learner.earlier) < _MOST_SEARCH_ROUNDS:
            learner = learner.trained(density, rng, count, 1)
        search_rounds = len(learner.earlier)

        likely = _likely(learner, rng, BATCH)
        if self.asked is None:
            for _ in range(_MOST_RESIZINGS):
                resized = target.economised(likely, rng)
                if resized is target:
                    break
                target = resized
                learner = Learner.of(learner.proposal)

        spare = budget * (_OVERTIME if target.smooth else _NOISY_OVERTIME)
        planned = _ROUNDS // 2 if target.smooth and not _cheap(target) else _ROUNDS
        rounds = max(planned - search_rounds, _LEAST_ROUNDS)
        return target, learner.trained(density, rng, count, rounds, spare)

    def _independent(self, target: Target, learner: Learner, rng: np.random.Generator) -> Outcome:
        """If enough draws were asked for and they do not mix, they become more warm-up."""
        most = _MOST_THINNING if target.smooth else _MOST_NOISY_THINNING
        thinning = min(_thinning(target, learner), most)
        attempts = _ATTEMPTS if target.smooth else _NOISY_ATTEMPTS
        if self.chains * self.draws < _DRAWS_TO_RETRY:
            attempts = 1
        while True:
            points = learner.proposal.draw(rng, self.chains * self.draws * thinning)
            log_posteriors, log_likelihoods = self._weigh(target, points, rng)
            log_weights = log_posteriors - learner.proposal.log_prob(points)
            held, rates = accept_in_turn(log_weights, self.chains, rng)
            kept = held[:, thinning - 1 :: thinning]
            chains = Chains(points[kept], log_likelihoods[kept], rates)
            attempts -= 1
            if attempts == 0 or _mixed(chains):
                return Outcome(target.objective, chains, integral(log_weights), "independent")
            learner = learner.taught(points, log_posteriors, rng)
            thinning = min(2 * thinning, most)

    def _weigh(self, target: Target, points: Points, rng: np.random.Generator) -> np.ndarray:
        """`target.weigh`, with reports of progress."""
        parts = []
        for start in range(0, len(points), _CHUNK):
            parts.append(target.weigh(points[start : start + _CHUNK], rng))
            self._after_warmup(min((start + _CHUNK) / len(points), 1))
        return np.concatenate(parts, axis=1)

    def _local(self, target: Target, learner: Learner, rng: np.random.Generator) -> Outcome:
        """NUTS if there is a gradient, and otherwise a random walk."""
        starts = _likely(learner, rng, self.chains)
        proposal = learner.proposal
        settings = self.warmup, self.draws, random.streams(self.key)[0], self._after_warmup
        if target.smooth:
            from smcjax.inference.posterior.hamiltonian import no_u_turn  # BlackJAX loads slowly

            sampler = "no-U-turn"
            chains = no_u_turn(target, starts, proposal, learner.values.max(), *settings)
        else:
            sampler = "random walk"
            chains = walk(target, starts, proposal.spread, *settings)
        log_evidence = _log_evidence(target, chains, proposal.spread, rng)
        return Outcome(target.objective, chains, log_evidence, sampler)


def _cheap(target: Target) -> bool:
    return target.smooth and target.objective.steps < _CHEAP


def _thinning(target: Target, learner: Learner) -> int:
    """How many independent proposals to make for each draw that is kept."""
    wanted = _WANTED_IF_CHEAP if _cheap(target) else _WANTED
    thinning = math.ceil(wanted / learner.efficiency)
    awkward = target.smooth and len(learner.earlier) > _SLOW_LEARNING
    return thinning + _WARY if awkward else thinning


def _mixed(chains: Chains) -> bool:
    return bool(jax.device_get(measure_mixing(chains.vectors)).good)


def _log_evidence(
    target: Target, chains: Chains, spread: np.ndarray, rng: np.random.Generator
) -> tuple[float, float]:
    """By importance sampling, from a proposal that is fitted to the chains' draws."""
    draws = chains.vectors.reshape(-1, len(spread))
    weights = np.full(len(draws), 1 / len(draws))
    proposal = Proposal.about(draws.mean(axis=0), spread).refitted(draws, weights, rng)
    count = len(draws) if target.smooth else len(draws) // _NOISY_EVIDENCE_DIVISOR
    points = proposal.draw(rng, count)
    log_posteriors, _ = target.weigh(points, rng)
    return integral(log_posteriors - proposal.log_prob(points))


def _likely(learner: Learner, rng: np.random.Generator, count: int) -> Points:
    """Some of the draws so far, picked by weight."""
    size = learner.points.shape[1]
    if not np.isfinite(learner.values).any():
        return np.zeros((count, size))
    weights, _ = tempered(learner.log_weights, size)
    return learner.points[rng.choice(len(weights), count, p=weights)]
