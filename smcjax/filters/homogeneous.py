"""A grid's log-likelihood when the transition is the same at every step.

The nodes then form a time-homogeneous hidden Markov model (Langrock, MacDonald and Zucchini, 2012).
Its matrix is computed once, and a step of the forward-backward algorithm is a matrix times a
vector. Fisher's identity gives the gradient from the smoothed probabilities, so no scan is
differentiated. That is right for first derivatives only.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from smcjax.core.linear import ConditionallyGaussian
from smcjax.core.model import StateSpaceModel, Step
from smcjax.distributions.adapter import adapt
from smcjax.distributions.gaussian_form import flatten
from smcjax.filters import engine
from smcjax.filters.engine import Problem, Stage
from smcjax.filters.grids import Trial, range_in_use
from smcjax.filters.methods.grid import LIMITS, SPACING, Grid, NotScalar, log_masses
from smcjax.numerics.arrays import exact_sum, real, replace, take, tangent_only
from smcjax.numerics.compilation import loops
from smcjax.numerics.compilation.compiling import by_shapes
from smcjax.numerics.linalg.small import vector

_LEAST_SUM = 1e-25  # of a step's terms; those that underflow, below 1e-38, are then negligible
_OCCUPIED = 1e-8  # the expected number of steps above which a node is in use
_PERIOD = 3  # nodes; a density that they resolve has little Fourier component of this period
SHARPEST = 0.4  # that component for a Gaussian of 0.65 spacings; on two nodes it is at least 0.5


class NotHomogeneous(TypeError):
    """The transition depends on the step."""


def log_chain(stage: Stage) -> tuple[PyTree, Float[Array, " k"], Float[Array, "k k"]]:
    """The states at the nodes, and the logarithms of their first masses and their transitions."""
    model, grid, _, steps, _ = stage
    assert isinstance(grid, Grid)
    if type(model).advance is not StateSpaceModel.advance:
        raise NotHomogeneous
    first = take(steps, 0)
    states = grid.states(model, first)
    unmapped = jax.vmap(lambda step: grid.log_transitions(model, states, step), out_axes=None)
    try:
        transitions = unmapped(steps)
    except ValueError:  # `vmap` refuses to leave unmapped what depends on the step
        raise NotHomogeneous from None
    return states, log_masses(model, None, states, first), transitions


def log_fits_at(stage: Stage, states: PyTree) -> Float[Array, "t k"]:
    """The log-density of each observation at each node."""

    def at(y: Array, step: Step) -> Array:
        return jax.vmap(lambda x: adapt(stage.model.observation(x, step)).log_observed(y))(states)

    return jax.vmap(at)(stage.y, stage.steps)


def waves(size: int) -> Float[Array, "k 2"]:
    """A cosine and a sine over the nodes. The norm of their means is a density's sharpness."""
    angles = 2 * np.pi / _PERIOD * np.arange(size)
    return real(np.column_stack([np.cos(angles), np.sin(angles)]))


def scaled_rows(log_fits: Float[Array, "t k"]) -> tuple[Float[Array, " t"], Float[Array, "t k"]]:
    """Each row's maximum, and the exponentials less that."""
    largest = log_fits.max(axis=1)
    return largest, jnp.exp(log_fits - largest[:, None])


@by_shapes
def _is_homogeneous(problem: Problem) -> bool:
    try:
        log_chain(engine.stage(replace(problem, method=Grid(8, (0, 1)))))
    except (NotScalar, NotHomogeneous):
        return False
    return True


def is_homogeneous(problem: Problem) -> bool:
    """Whether the state is a scalar whose transition never changes. Nothing is computed."""
    if isinstance(problem.model, ConditionallyGaussian):  # which has filters of its own
        return False
    return _is_homogeneous(replace(problem, method=None))


def forward_sums(
    first: Float[Array, " k"],
    matrix: Float[Array, "k j"],
    fits: Float[Array, "t k"],
    reverse: bool = False,
) -> Float[Array, "t j+1"]:
    """The forward recursion: at each step, (predicted * fit) @ matrix, and then the plain sum.

    The first k columns of `matrix` are the transitions. A step has so few operations that XLA runs
    them on one thread, which on the CPU is several times as fast.
    """
    with_totals = jnp.vstack([matrix.T, jnp.ones_like(first)])

    def advance(sums: Array, fit: Array) -> tuple[Array, Array]:
        return (with_totals @ (sums[: len(first)] / sums[-1] * fit),) * 2

    start = jnp.append(first, jnp.ones(len(with_totals) - len(first)))
    return loops.scan(advance, start, fits, reverse=reverse)[1]


def predictions(first: Float[Array, " k"], sums: Float[Array, "t j"]) -> Float[Array, "t k"]:
    """Each step's masses before its observation, from `forward_sums`."""
    return jnp.vstack([first, sums[:-1, : len(first)] / sums[:-1, -1:]])


def _expected(probabilities: Array, log_densities: Array) -> Array:
    return jnp.where(probabilities != 0, probabilities * log_densities, 0.0).sum()


def forward_backward(problem: Problem) -> Trial:
    """The log-likelihood on the problem's `Grid`, which is minus infinity if it underflows."""
    stage = engine.stage(problem)
    states, *chain = log_chain(stage)
    logs = (*chain, log_fits_at(stage, states))
    log_initial, log_transitions, log_fits = jax.lax.stop_gradient(logs)
    initial, matrix = jnp.exp(log_initial), jnp.exp(log_transitions)
    largest, fits = scaled_rows(log_fits)
    # On too coarse a grid a row can sum to far more than one, which would lure an optimiser.
    totals = matrix.sum(axis=1)
    matrix /= jnp.maximum(totals, 1)[:, None]

    observed = ~engine.unobserved(problem.y)
    counted = jnp.arange(len(fits)) < len(fits) - observed[::-1].argmax()  # leaves out padding
    ones, size = jnp.ones_like(initial), len(initial)
    sums = forward_sums(
        initial, jnp.column_stack([matrix, waves(size), jnp.minimum(totals, 1)]), fits
    )
    later = forward_sums(ones, matrix.T, fits, reverse=True)
    increments = sums[:, -1]
    joint = predictions(initial, sums) * fits
    future = jnp.vstack([later[1:, :size] / later[1:, size:], ones])

    overlap = (joint * future).sum(axis=1)
    shares = jnp.where(counted, 1 / overlap, 0.0)[:, None]
    smoothed = joint * future * shares
    pairs = matrix * (joint[:-1].T @ ((fits * future * shares)[1:] / increments[:-1, None]))
    visits = pairs.sum(axis=1)
    occupancy = smoothed[0] + pairs.sum(axis=0)  # the expected number of steps at each node

    value = exact_sum(jnp.where(counted, largest + jnp.log(increments), 0.0))
    # Dividing a row by its total takes that row's average derivative from each of its entries.
    pairs -= jnp.where(totals > 1, visits, 0.0)[:, None] * matrix
    score = sum(map(_expected, (smoothed[0], pairs, smoothed), logs))
    value = value.at[0].add(tangent_only(score))
    sound = (overlap.min() > _LEAST_SUM) & engine.admissible(problem, stage.steps)
    value = jnp.where(sound.all(), value, real([-jnp.inf, 0.0]))

    excess = visits @ jnp.log(jnp.maximum(totals, 1))
    leak = jnp.where(counted[1:], 1 - sums[:-1, -2] / increments[:-1], 0.0).max(initial=0)
    sharpness = (jnp.hypot(*sums[:, size : size + 2].T) / increments).max(where=counted, initial=0)
    coarseness = jnp.maximum(excess, LIMITS[SPACING] * sharpness / SHARPEST)
    measures = vector(occupancy[0], occupancy[-1], coarseness, leak) / real(LIMITS)
    return Trial(value, measures, range_in_use(flatten(states), occupancy > _OCCUPIED))
