"""Whether Markov chains have mixed (Vehtari, Gelman, Simpson, Carpenter and Bürkner, 2021)."""

from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from smcjax.numerics.compilation.compiling import compiled_quickly
from smcjax.numerics.compilation.control import namespace, on_host

MOST_R_HAT = 1.01  # the paper's recommendation
LEAST_ESS = 400  # the paper's too: with fewer, R-hat and the sizes are themselves unreliable
_TAIL = 0.05  # the share of the draws in each tail, as in the paper

Draws = Float[Any, "chain draw p"]


class Mixing(NamedTuple):
    """Rank-normalised split R-hat, and the effective sample sizes for the bulk and the tails."""

    r_hat: Array
    ess: Array
    tail_ess: Array

    @property
    def good(self) -> Array:
        agreed = self.r_hat < MOST_R_HAT
        enough = (self.ess > LEAST_ESS) & (self.tail_ess > LEAST_ESS)
        return (agreed & enough).all()


def _normal_scores(draws: Draws) -> Draws:
    """The normal quantile of each draw's rank among all the chains' (Blom's formula)."""
    xp = namespace(draws)
    pooled = draws.reshape(-1, draws.shape[2])

    def ranks(column: Any) -> Any:  # a rejection repeats a draw, and ties share their ranks
        ordered = xp.sort(column)
        below, up_to = (xp.searchsorted(ordered, column, side) for side in ("left", "right"))
        return (below + 1 + up_to) / 2

    shares = (xp.apply_along_axis(ranks, 0, pooled) - 3 / 8) / (len(pooled) + 1 / 4)
    ndtri = scipy.special.ndtri if xp is np else jax.scipy.special.ndtri
    return xp.where(xp.isnan(draws), np.nan, ndtri(shares).reshape(draws.shape))


@compiled_quickly
def _classical(compared: Draws, counted: Draws) -> tuple[Array, Array]:
    """BlackJAX's R-hat of some series, and its effective sample size of others."""
    # BlackJAX loads slowly, so only on demand. Its constants must stay out of this trace.
    with jax.ensure_compile_time_eval():
        from blackjax import diagnostics

    return (
        diagnostics.potential_scale_reduction(compared),
        diagnostics.effective_sample_size(counted),
    )


def measure_mixing(samples: Float[Array | np.ndarray, "chain draw ..."]) -> Mixing:
    """For every coordinate at once.

    BlackJAX can split and rank the draws too, but that takes seconds to compile, and NumPy none.
    """
    samples = on_host(samples)
    xp, half = namespace(samples), samples.shape[1] // 2
    halves = xp.concatenate([samples[:, :half], samples[:, half : 2 * half]])
    draws = halves.reshape(*halves.shape[:2], -1)
    low, median, high = xp.quantile(draws, np.array([_TAIL, 0.5, 1 - _TAIL]), axis=(0, 1))
    bulk, folded = _normal_scores(draws), _normal_scores(abs(draws - median))
    compared = xp.concatenate([bulk, folded], axis=2)
    counted = xp.concatenate([bulk, draws <= low, draws <= high], axis=2)
    r_hats, sizes = on_host(_classical(compared, counted))
    r_hats, sizes = r_hats.reshape(2, *samples.shape[2:]), sizes.reshape(3, *samples.shape[2:])
    return Mixing(r_hats.max(axis=0), sizes[0], sizes[1:].min(axis=0))
