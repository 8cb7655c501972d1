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
_GROWTH = 1.5  # of each further round's draws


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
    """Weights flattened until enough count for `size` coordinates; and whether none had to be."""
    least, power = min(max(8 * size, _FEWEST), np.isfinite(log_weights).sum() / 4), 1.0
    while effective_size(power * log_weights) < least and power > 1e-40:
        power *= 0.7
    return normalised(power * log_weights), power == 1


class Learner(NamedTuple):
    """A proposal, and the draws that it was learnt from.

    Attributes:
        efficiencies: each round's effective size, as a share of its draws.
        arrived: whether the last fit was to weights that needed no tempering.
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
        """About what the proposal will have. One large weight can spoil a round's own figure."""
        return float(np.mean(self.efficiencies[-3:]))

    @property
    def good(self) -> bool:
        """A poor round shows a tail that the proposal has only begun to cover."""
        return min(self.efficiencies[-3:]) > _GOOD

    def taught(self, points: Points, values: np.ndarray, rng: np.random.Generator) -> "Learner":
        """Learn from the density's `values` at draws from the proposal."""
        now, earlier = self.proposal, (*self.earlier, (self.proposal, len(points)))
        drawn = np.stack([np.log(count) + old.log_prob(points) for old, count in earlier])
        log_drawn = np.logaddexp(self.log_drawn, np.log(len(points)) + now.log_prob(self.points))
        efficiencies = (*self.efficiencies, effective_size(values - drawn[-1]) / len(points))
        points, values = np.vstack([self.points, points]), np.append(self.values, values)
        log_drawn, arrived = np.append(log_drawn, log_sum(drawn)), False
        if np.isfinite(values).any():
            # A proposal that is too narrow costs more than one that is too wide.
            power = 1 - min(0.2, 0.4 / points.shape[1] ** 0.5) * min(2 - 2 * efficiencies[-1], 1)
            weights, arrived = tempered(power * values - log_drawn, points.shape[1])
            proposal = now.refitted(points, weights, rng)
        else:
            proposal = Proposal.about(now.centre, now.spread / 16)
        return Learner(proposal, earlier, points, values, log_drawn, efficiencies, arrived)

    def trained(
        self, density: LogDensity, rng: np.random.Generator, count: int, rounds: int, spare: int = 0
    ) -> "Learner":
        """Take `rounds` of `count` draws, then larger ones until it is good or `spare` are gone."""
        learner: Learner = self
        while (rounds := rounds - 1) >= 0 or (not learner.good and spare >= count):
            if rounds < 0:
                count = min(int(count * (_GROWTH if learner.arrived else 1)), spare)
                spare -= count
            points = learner.proposal.draw(rng, count)
            learner = learner.taught(points, density(points), rng)
        return learner
