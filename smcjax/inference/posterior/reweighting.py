"""Taking a population through the data: reweighting it, and renewing it when it degenerates."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from smcjax.inference.posterior.importance import effective_size, normalised, tempered
from smcjax.inference.posterior.ladder import Ladder
from smcjax.inference.posterior.population import WINDOW, Population, RejuvenationKernel
from smcjax.inference.posterior.prior import natural
from smcjax.inference.posterior.proposal import log_sum
from smcjax.inference.posterior.target import fresh_seeds
from smcjax.numerics.arrays import take
from smcjax.numerics.compilation.control import on_host

_DEGENERATE = 0.5  # the effective share of the population at which it is usual to resample
_COLLAPSED = 0.1  # an effective share too small to fit a proposal to
_STUCK = 0.6  # if no move frees this share of the vectors, few distinct ones are left
_STRIDE_DIVISOR = 4  # of the steps done, to run at once: weights degenerate ever more slowly
_LEAST_STRIDE = 2  # steps, at the start, where almost every one resamples
_LEAST_SIZE = 1e-9  # an effective size that keeps weights of zero from dividing by zero


class Ledger(NamedTuple):
    """The log-evidence under the prior as given, and its variance at the last rejuvenation."""

    value: float
    variance: float
    log_mass: float
    mass_error: float

    def informed(self, value: float, error: float) -> "Ledger":
        """Weigh in an estimate that owes nothing to the earlier steps."""
        if not error > 0:
            return self
        variance = 1 / (1 / self.variance + 1 / error**2)
        value = self.value + (value - self.value) * variance / error**2
        return self._replace(value=value, variance=variance)


def _summary(log_weights: np.ndarray, values: dict[str, np.ndarray], moments: PyTree) -> tuple:
    """The means and variances of the parameters and of the state, a row for each step.

    `log_weights` and `moments` have the vectors on their first axis, and steps on their second.
    """
    weights = normalised(log_weights)

    def average(a: np.ndarray) -> np.ndarray:
        own = weights.reshape(weights.shape + (1,) * (a.ndim - 2))
        return np.where(own > 0, own * a, 0.0).sum(axis=0)

    def spread(a: np.ndarray, within: Any = 0.0) -> np.ndarray:
        return average(within + (a - average(a)) ** 2)

    values = jax.tree.map(lambda a: a[:, None], values)
    by_name = jax.tree.map(average, values), jax.tree.map(spread, values)
    return *by_name, jax.tree.map(average, moments[0]), jax.tree.map(spread, *moments)


class Pass:
    """A population on its way through the data, and the rows that it has given."""

    def __init__(
        self,
        kernel: RejuvenationKernel,
        ladder: Ladder | None,
        now: Population,
        log_weights: np.ndarray,
        ledger: Ledger,
        done: int,
        ok: bool,
    ) -> None:
        self.kernel = kernel
        self.ladder = ladder
        self.now = now
        self.log_weights = log_weights
        self.ledger = ledger
        self.done = done
        self.count = len(log_weights)
        self.ok = ok
        self.rows: list[tuple] = []
        self.mark()

    def mark(self) -> None:
        """Remember this point, up to which any grid has passed its check."""
        progress = self.now, self.log_weights, self.ledger, self.done, self.ok
        self._marked = progress, len(self.rows), self.kernel.proposal

    def went_back(self) -> bool:
        """If a grid has failed since the mark, return there with a stronger filter."""
        kernel, ladder = self.kernel, self.ladder
        if ladder is None or ladder.vouches_for(kernel, self.now, self.log_weights, self.done):
            return False
        ladder.climb(kernel, self.done)
        (old, self.log_weights, self.ledger, self.done, self.ok), kept, kernel.proposal = (
            self._marked
        )
        del self.rows[kept:]
        self.now = old._replace(filters=kernel.blank(self.count))
        if self.done:  # the rows that are kept add up to this evidence, so it must stay
            ledger = self.ledger._replace(variance=self.ledger.variance + self.noise)
            self.renew(afresh=True)
            self.ledger = ledger
        self.mark()
        return True

    def values(self, places: np.ndarray | slice = slice(None)) -> dict[str, np.ndarray]:
        return on_host(natural(self.kernel.prior.coordinates, self.now.vectors[places]))

    @property
    def noise(self) -> float:
        """The variance that the weights have added to the log-evidence since they were equal."""
        return 1 / max(effective_size(self.log_weights), _LEAST_SIZE) - 1 / self.count

    def go_on(self, total: int) -> None:
        """Some more steps, but none past one at which the weights degenerate."""
        begin = self.done
        stride = int(np.clip(begin // _STRIDE_DIVISOR, _LEAST_STRIDE, WINDOW))
        end = min(begin + stride, total)
        seeds = fresh_seeds(self.kernel.rng, self.count)
        after, increments, moments = self.kernel.advance(self.now, begin, end, seeds)
        by_step = self.log_weights[:, None] + increments.cumsum(axis=1)
        gains = np.diff(log_sum(np.column_stack([self.log_weights, by_step])))
        sizes = np.nan_to_num(1 / (normalised(by_step) ** 2).sum(axis=0))
        healthy = int(np.cumprod(sizes >= _DEGENERATE * self.count).sum())
        rows = (*_summary(by_step, self.values(), moments), gains, sizes)
        self.rows.append(take(rows, slice(healthy)))

        steps = min(healthy + 1, end - begin)
        if begin + steps < end:
            after = self.kernel.advance(self.now, begin, begin + steps, seeds)[0]
        self.now, self.log_weights, self.done = after, by_step[:, steps - 1], begin + steps
        self.ledger = self.ledger._replace(value=self.ledger.value + gains[:steps].sum())
        if healthy < steps:
            self._recover(gains[healthy], sizes[healthy], total)
        elif self.done == total:
            self.went_back()

    def _recover(self, gain: float, ess: float, total: int) -> None:
        """Finish a step at which the weights have degenerated, and which added `gain`."""
        if self.went_back():
            return
        if ess == 0:
            raise ValueError(
                f"no parameters that were tried give step {self.done - 1} a positive likelihood; "
                "check that observation and the priors, or use more particles"
            )
        before = self.ledger.value - gain
        collapsed = ess < _COLLAPSED * self.count
        if collapsed and self.ladder is not None:
            self.ladder.rescue(self.kernel, self.done)
        regrown = self.renew(afresh=collapsed)
        moments = jax.tree.map(lambda a: a[:, None], self.now.moments)
        summary = _summary(self.log_weights[:, None], self.values(), moments)
        self.rows.append((*summary, np.array([self.ledger.value - before]), np.array([ess])))
        # A new population may lie far from the old one, where a grid fails.
        if (regrown or self.done == total) and self.went_back():
            return
        if self.ladder is not None:
            self.now = self.ladder.descend(self.kernel, self.now, self.done)
        self.mark()

    def renew(self, afresh: bool) -> bool:
        """Rejuvenate the population; if `afresh`, after growing a new one. Says if it did."""
        kernel = self.kernel
        variance = self.ledger.variance + self.noise
        if afresh:
            weights, _ = tempered(self.log_weights, self.now.vectors.shape[1])
            kernel.proposal = kernel.proposal.refitted(self.now.vectors, weights, kernel.rng)
            self.now, self.log_weights = kernel.regrown(self.count, self.done)
        self.now, stale, log_evidence, lagged = kernel.rejuvenated(
            self.now, self.log_weights, self.done
        )
        regrown = afresh or lagged  # the running estimate of the evidence is then of no use
        self.ledger = self.ledger._replace(variance=np.inf if regrown else variance)
        self.ledger = self.ledger.informed(*log_evidence)
        self.log_weights = np.zeros(self.count)
        self.ok = self.ok and stale < _STUCK
        return regrown
