"""How a fit ended."""

from collections.abc import Iterable
from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from smcjax.inference.fitting.quasi_newton import Trace

CONVERGED, UNMEASURED, OUT_OF_STEPS, NO_GRADIENT, NO_PEAK, FLAT, BOUNDARY, ALL_NOISE = range(8)


class Summit(NamedTuple):
    """Where a search ended.

    Attributes:
        axes: whose product with their transpose is the covariance of `vector`.
        status: one of the codes above.
        named: the coordinates that are on a boundary, or along which the likelihood is flat.
    """

    vector: Float[Array, " p"]
    axes: Float[Array, "p p"]
    status: Int[Array, ""]
    named: Bool[Array, " p"]
    log_likelihood: Float[Array, ""]
    trace: Trace


def involved(direction: Float[Array, " p"]) -> Bool[Array, " p"]:
    """The coordinates that make up much of a direction."""
    return direction**2 >= 0.2 * (direction**2).max()


def describe(status: int, named: Iterable[tuple[str, bool]]) -> str:
    """A status in words, given the parameters that it names and whether each is constrained."""
    parameters = dict(named)
    names = ", ".join(parameters)
    if status == BOUNDARY or (status == FLAT and list(parameters.values()) == [True]):
        return f"ended on a boundary: the likelihood is highest at an extreme of {names}"
    return {
        CONVERGED: "converged",
        UNMEASURED: "converged; too many free numbers to measure standard errors",
        OUT_OF_STEPS: "did not converge within max_steps",
        NO_GRADIENT: "did not converge: the log-likelihood or its gradient is not finite here",
        NO_PEAK: "did not converge: no clear peak; check that the model suits y, "
        "try more particles or another start, or look for a ridge with profile_likelihood",
        ALL_NOISE: "did not converge: the gradient is all noise, or there is none; "
        "try more particles or a nearer start",
        FLAT: f"the curvature is not negative along {names}, which the data do not identify "
        "(profile_likelihood shows how far they do)",
    }[status]
