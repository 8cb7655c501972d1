"""Which method does a job when the caller names none."""

from typing import Literal

from smcjax.core.linear import ConditionallyGaussian
from smcjax.core.model import StateSpaceModel
from smcjax.filters.method import Method
from smcjax.filters.methods.bootstrap import Bootstrap
from smcjax.filters.methods.kalman import Kalman
from smcjax.filters.methods.rao_blackwellised import RaoBlackwellised

Job = Literal["filter", "posterior"]


def default_method(
    model: StateSpaceModel, n: int | None = None, *, job: Job = "filter", length: int = 0
) -> Method:
    """The best method that the model's capabilities allow, for a job on `length` steps.

    `n` sets the number of particles, if it has any.
    """
    if isinstance(model, ConditionallyGaussian) and not model.has_latent:
        return Kalman()
    marginal = isinstance(model, ConditionallyGaussian)  # each particle is a whole Kalman filter
    if n is None and job == "posterior":  # a variance near 1, which grows as T / N
        n = min(250 * (length // 500 + 1), 200 if marginal else 4000)
    return (RaoBlackwellised if marginal else Bootstrap)(1000 if n is None else n)
