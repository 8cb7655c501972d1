"""Adaptive importance sampling, which learns a proposal and measures an integral.

Every round's draws are kept, and weighted as if drawn from the average of the proposals so far
(Cornuet, Marin, Mira and Robert, 2012).
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from smcjax.inference.posterior.proposal import Points, Proposal, log_sum

LogDensity = Callable[[Points], np.ndarray]
"""The logarithm of a density, or of an unbiased estimate of one, at each point."""

_FEWEST = 25  # effective draws; the error of fewer cannot be told from themselves
_GOOD = 0.4  # an efficiency that further rounds would not repay
_PATIENCE = 4  # rounds in which the efficiency may fail to rise by a fifth


def normalised(log_weights: np.ndarray) -> np.ndarray:
    return np.exp(log_weights - log_sum(log_weights))


def effective_size(log_weights: np.ndarray) -> float:
    """0 if every weight is zero."""
    return float(np.nan_to_num(1 / np.sum(normalised(log_weights) ** 2)))


def integral(log_weights: np.ndarray) -> tuple[float, float]:
    """The log of the mean weight, and its standard error. NaN if too few draws carry the weight."""
    size, count = effective_size(log_weights), len(log_weights)
    if size < _FEWEST:
        return np.nan, np.nan
    return float(log_sum(log_weights) - np.log(count)), max(1 / size - 1 / count, 0) ** 0.5


def tempered(log_weights: np.ndarray, size: int) -> tuple[np.ndarray, bool]:
    """Weights flattened until enough count to fit `size` coordinates; and whether none had to be."""
    least, power = min(max(8 * size, _FEWEST), np.isfinite(log_weights).sum() / 4), 1.0
    while effective_size(power * log_weights) < least and power > 1e-40:
        power *= 0.7
    return normalised(power * log_weights), power == 1


class Learner(NamedTuple):
    """A proposal, and the draws that it was learnt from.

    Attributes:
        efficiencies: each round's effective size, as a share of its draws.
        arrived: whether the last fit was to the density itself, and not to a flattened one.
    """

    proposal: Proposal
    earlier: tuple[tuple[Proposal, int], ...]
    points: Points
    values: np.ndarray
    log_drawn: np.ndarray  # the log of the sum, over rounds, of count times proposal density
    efficiencies: tuple[float, ...]
    arrived: bool

    @classmethod
    def of(cls, proposal: Proposal) -> Self:
        return cls(proposal, (), proposal.centres[:0], np.zeros(0), np.zeros(0), (), False)

    @property
    def log_weights(self) -> np.ndarray:
        return self.values - self.log_drawn

    @property
    def efficiency(self) -> float:
        """Of the last two rounds, which is about what the proposal will have."""
        return float(np.mean(self.efficiencies[-2:])) if self.arrived else 0.0

    @property
    def finished(self) -> bool:
        """Whether the proposal is good, or has stopped getting better."""
        recent, before = (
            self.efficiencies[-_PATIENCE:],
            self.efficiencies[-2 * _PATIENCE : -_PATIENCE],
        )
        level = len(before) == _PATIENCE and np.mean(recent) < 1.2 * np.mean(before)
        return self.efficiency > _GOOD or (self.efficiency > _GOOD / 8 and bool(level))

    def taught(self, points: Points, values: np.ndarray, rng: np.random.Generator) -> "Learner":
        """Learn from the density's `values` at draws from the proposal."""
        now, earlier = self.proposal, (*self.earlier, (self.proposal, len(points)))
        drawn = np.stack([np.log(count) + old.log_prob(points) for old, count in earlier])
        log_drawn = np.logaddexp(self.log_drawn, np.log(len(points)) + now.log_prob(self.points))
        efficiencies = (*self.efficiencies, effective_size(values - drawn[-1]) / len(points))
        points, values = np.vstack([self.points, points]), np.append(self.values, values)
        log_drawn, arrived = np.append(log_drawn, log_sum(drawn)), False
        if np.isfinite(values).any():
            weights, arrived = tempered(values - log_drawn, points.shape[1])
            proposal = now.refitted(points, weights, rng)
        else:
            proposal = Proposal.about(now.centre, now.spread / 16)
        return Learner(proposal, earlier, points, values, log_drawn, efficiencies, arrived)

    def trained(
        self, density: LogDensity, rng: np.random.Generator, count: int, least: int, most: int
    ) -> "Learner":
        """Take from `least` to `most` rounds of `count` draws."""
        learner: Learner = self
        for done in range(most):
            if done >= least and learner.finished:
                break
            points = learner.proposal.draw(rng, count)
            learner = learner.taught(points, density(points), rng)
        return learner
