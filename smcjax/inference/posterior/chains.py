"""Chains whose proposals do not depend on their state, so that all are evaluated side by side.

A proposal with importance weight w' replaces a state with weight w with probability min(1, w' / w).
An unbiased estimate can stand in for the likelihood, as long as each state keeps its own (Andrieu,
Doucet and Holenstein, 2010): the noise only slows the mixing.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from smcjax.inference.posterior.importance import normalised


class Chains(NamedTuple):
    """What any sampler gives. It is `sound` unless it met a region that it could not enter."""

    vectors: Float[Array, "chain draw p"]
    log_likelihood: Float[Array, "chain draw"]
    acceptance_rate: Float[Array, " chain"]
    sound: Bool[Array, ""] | bool = True


def accept_in_turn(
    log_weights: Float[np.ndarray, " n"], chains: int, rng: np.random.Generator
) -> tuple[Int[np.ndarray, "chain step"], Float[np.ndarray, " chain"]]:
    """The proposal that each chain holds after each step, and its acceptance rate.

    A chain starts from one of its own proposals, drawn by weight, so it needs no burn-in.
    """
    held = np.arange(len(log_weights)).reshape(chains, -1)
    hurdles = log_weights + rng.exponential(size=len(log_weights))
    accepted = np.zeros(held.shape, bool)
    for row, moves in zip(held, accepted, strict=True):
        possible = np.isfinite(log_weights[row]).any()
        now = rng.choice(row, p=normalised(log_weights[row])) if possible else row[0]
        for step, new in enumerate(row.tolist()):
            moves[step] = hurdles[new] > log_weights[now]
            row[step] = now = new if moves[step] else now
    return held, accepted.mean(axis=1)
