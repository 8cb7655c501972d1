"""The variance of a particle log-likelihood, from the genealogy of one run.

Group the particles by their ancestor at some earlier step. The groups evolve almost
independently, so the squared changes in their weights add up to the variance that the
steps since then put into the log-likelihood. Resampling moves weight between groups
without changing the total, so its own squared changes are taken off.

Groups die out, so they are renewed every `span` steps. Two sets overlap, and the older's
sum less the newer's is the share of one span, seen with another span of hindsight.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array

from smcjax.numerics.arrays import select


class Groups(NamedTuple):
    labels: Array
    initial: Array
    current: Array
    shuffled: Array

    @classmethod
    def of(cls, weights: Array) -> Self:
        return cls(jnp.arange(len(weights), dtype=jnp.int32), weights, weights, jnp.zeros(()))

    def after(self, ancestors: Array, selected: Array, weights: Array) -> "Groups":
        labels = self.labels[ancestors]
        kept, current = (jax.ops.segment_sum(w, labels, len(w)) for w in (selected, weights))
        return Groups(
            labels, self.initial, current, self.shuffled + jnp.sum((kept - self.current) ** 2)
        )

    @property
    def variance(self) -> Array:
        return jnp.sum((self.current - self.initial) ** 2) - self.shuffled


class LineageVariance(NamedTuple):
    """The running estimate."""

    older: Groups
    newer: Groups
    settled: Array

    @classmethod
    def start(cls, n: int) -> Self:
        groups = Groups.of(jnp.full(n, 1 / n, jnp.result_type(float)))
        return cls(groups, groups, jnp.zeros(()))

    def after(
        self, index: Array, ancestors: Array, selected: Array, weights: Array
    ) -> "LineageVariance":
        """One more step, given its normalised weights after resampling and at its end."""
        older, newer = (groups.after(ancestors, selected, weights) for groups in self[:2])
        renewed = LineageVariance(
            newer, Groups.of(weights), self.settled + older.variance - newer.variance
        )
        span = min(30, max(len(weights) // 20, 5))
        return select((index + 1) % span == 0, renewed, LineageVariance(older, newer, self.settled))

    @property
    def total(self) -> Array:
        return jnp.maximum(self.settled + self.older.variance, 0)
