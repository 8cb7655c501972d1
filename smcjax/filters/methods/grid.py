"""The point-mass filter (Kitagawa, 1987): the forward algorithm on evenly spaced nodes.

Its sums are the trapezoid rule. For smooth densities the error falls as exp(-2 pi^2 s^2 / h^2),
where h is the spacing and s the narrowest scale. `filters/grids.py` searches for nodes that pass
the checks made here.
"""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from smcjax.core.accuracy import Accuracy, Cause
from smcjax.core.model import StateSpaceModel, Step
from smcjax.distributions.adapter import adapt, draw_each, log_prob
from smcjax.distributions.gaussian_form import NotGaussian, flatten, gaussian_form, unflatten
from smcjax.filters.beliefs import Finite, Particles
from smcjax.filters.method import Belief, StepInfo
from smcjax.filters.methods.forward import Forward, log_column_sums, scaled_columns, update
from smcjax.filters.particle import state_distribution
from smcjax.filters.weights import Weights, reweigh
from smcjax.numerics.arrays import Numbers, check_count, concrete, real, replace, take
from smcjax.numerics.compilation.compiling import standard_promotion
from smcjax.numerics.linalg.small import vector

TRACED_NODES = 256  # where no search is possible; enough for most stationary models
_FEWEST_NODES = 8
_DRAWS = 64  # of the first state, from which to guess the range
_REACH = 8.0  # standard deviations of those, each way
_SUBDIVISIONS = 16  # of a spacing, for quantiles
_DEEPEST = 50.0  # nats below the mode, from where the density is taken as flat for quantiles
LOW, HIGH, SPACING, LEAK = range(4)
LIMITS = (
    1e-4,  # the probability that the state has been at the lowest node,
    1e-4,  # or at the highest
    0.06,  # nats between the log-likelihood and that on half the nodes; at a kink 3 times its error
    0.01,  # the share of one prediction that falls outside the range
)


class NotScalar(TypeError):
    """The model's state is not one real number with a transition density."""

    def __init__(self, model: StateSpaceModel, why: str) -> None:
        super().__init__(
            "Grid needs a state that is one real number, with a transition density, "
            f"but {type(model).__name__} {why}; leave the method out, or use Bootstrap"
        )


class Checks(NamedTuple):
    """What a run carries to judge its nodes.

    Attributes:
        coarse: the log-weights of a filter on every other node.
        gap: the log-likelihood so far, less that filter's.
        touched: given each node now, the chance of having been at the lowest, and at the highest.
        worst, worst_step: the largest of each measure over its limit, and where that was.
    """

    coarse: Float[Array, " half"]
    gap: Float[Array, ""]
    touched: Float[Array, "2 k"]
    worst: Float[Array, "4"]
    worst_step: Int[Array, "4"]


def _subdivided(values: Float[Array, " k"]) -> Array:
    """Cubic interpolation between all but the outermost nodes."""
    places = 1 + (np.arange(_SUBDIVISIONS) + 0.5) / _SUBDIVISIONS
    lagrange = np.linalg.solve(np.vander(np.arange(4.0)).T, np.vander(places, 4).T)
    neighbours = jnp.stack([values[k : len(values) - 3 + k] for k in range(4)], axis=1)
    return jnp.matmul(neighbours, real(lagrange), precision="highest").ravel()


def _states(like: PyTree, nodes: Float[Array, " k"]) -> PyTree:
    return jax.vmap(lambda node: unflatten(like, node[None]))(nodes)


class PointMasses(Finite):
    """A density's values at evenly spaced nodes, which are its `particles`."""

    checks: Checks

    @property
    def nodes(self) -> Float[Array, " k"]:
        return flatten(self.particles)

    def quantiles(self, model: StateSpaceModel, levels: Array) -> PyTree:
        """The nodes are too far apart to serve as they are, so the log-density is interpolated."""
        heights = jnp.maximum(self.log_weights - self.log_weights.max(), -_DEEPEST)
        states = _states(take(self.particles, 0), _subdivided(self.nodes))
        return Particles(states, Weights.of(_subdivided(heights))).quantiles(model, levels)


def log_masses(model: StateSpaceModel, parent: PyTree, states: PyTree, step: Step) -> Array:
    """The log-density of each state after `parent`, times the spacing."""
    distribution, nodes = state_distribution(model, step)(parent), flatten(states)
    try:
        densities = jax.vmap(lambda x: log_prob(distribution, x))(states)
    except (NotImplementedError, AttributeError):
        raise NotScalar(model, "has no density") from None
    return densities + jnp.log((nodes[-1] - nodes[0]) / (len(nodes) - 1))


def _sampled_moments(model: StateSpaceModel, parent: PyTree, step: Step) -> tuple[Array, Array]:
    distribution = state_distribution(model, step)(parent)
    draws = draw_each(lambda _: distribution, None, jax.random.key(0), _DRAWS)[0]
    draws = jax.lax.stop_gradient(flatten(draws))
    return draws.mean(), draws.std()


def state_moments(model: StateSpaceModel, parent: PyTree, step: Step) -> tuple[Array, Array]:
    """The mean and standard deviation of the state after `parent`; roughly, unless it is normal."""
    try:
        form = gaussian_form(state_distribution(model, step)(parent))
    except NotGaussian:  # draws take longer to compile
        return _sampled_moments(model, parent, step)
    return jax.lax.stop_gradient((form.mean[0], abs(form.factor[0, 0])))


def guess_bounds(model: StateSpaceModel, step: Step) -> Float[Array, "2"]:
    """A range from the first state's distribution alone."""
    mean, deviation = _sampled_moments(model, None, step)
    return mean + _REACH * deviation * real([-1, 1])


class Grid(Forward):
    """Numerical integration over a scalar state, exact to about 0.02 nats. It needs no key.

    A step costs n^2. The result is `reliable` only if the range and the spacing sufficed.

    Attributes:
        n: the number of nodes.
        bounds: the lowest and the highest.

    Outside `jit`, trial runs choose whichever is left out. Inside, there are 256 nodes over eight
    standard deviations each way of the first state. A continued run keeps its nodes. Its `ess` is
    the effective number of nodes.
    """

    n: int | None = eqx.field(static=True)
    bounds: Float[Array, "2"] | None

    def __init__(self, n: int | None = None, bounds: Numbers | None = None) -> None:
        self.n = None if n is None else check_count("n, the number of nodes,", n, _FEWEST_NODES)
        self.bounds = None if bounds is None else real(bounds)
        known = None if self.bounds is None else concrete(self.bounds)
        if known is not None and not (
            known.shape == (2,) and -np.inf < known[0] < known[1] < np.inf
        ):
            raise ValueError(f"bounds must be two finite numbers, the lower first, got {bounds!r}")

    def prepare(self, length: int, belief: Belief | None) -> Self:
        return self if self.n is not None else replace(self, n=TRACED_NODES)

    @property
    def size(self) -> int:
        """The number of nodes in a run."""
        return self.n or TRACED_NODES

    def like(self, model: StateSpaceModel, step: Step) -> PyTree:
        """The shapes of a state, if it is one real number."""
        like = jax.eval_shape(lambda: adapt(model.initial(step)).sample(jax.random.key(0)))
        leaves = jax.tree.leaves(like)
        if (size := sum(leaf.size for leaf in leaves)) != 1:
            raise NotScalar(model, f"has a state of {size} numbers")
        if not jnp.issubdtype(leaves[0].dtype, jnp.floating):
            raise NotScalar(model, "has a state that is an integer")
        return like

    def move_from(self, model: StateSpaceModel, node: Array, step: Step) -> Array:
        """The standard deviation of a transition from one node."""
        return state_moments(model, unflatten(self.like(model, step), node[None]), step)[1]

    def span(self, model: StateSpaceModel, step: Step) -> Float[Array, "2"]:
        """The lowest node and the highest."""
        return guess_bounds(model, step) if self.bounds is None else self.bounds

    def states(self, model: StateSpaceModel, step: Step) -> PyTree:
        """The state at each node."""
        like = self.like(model, step)
        low, high = self.span(model, step)
        return _states(like, jax.lax.stop_gradient(jnp.linspace(low, high, self.size)))

    def log_transitions(self, model: StateSpaceModel, states: PyTree, step: Step) -> Array:
        return jax.vmap(lambda x: log_masses(model, x, states, step))(states)

    def judge(self, belief: Finite) -> Accuracy:
        assert isinstance(belief, PointMasses)
        worst, steps = belief.checks.worst, belief.checks.worst_step
        # Too coarse a grid can seem to leak, so the spacing comes before that.
        first = jnp.argmax(worst > 1)
        cause = jnp.where(first == SPACING, Cause.COARSE_GRID, Cause.NARROW_GRID)
        return Accuracy.unless(worst[first] > 1, cause, steps[first], worst[first])

    @standard_promotion
    def init(
        self, model: StateSpaceModel, y: Array, step: Step, key: PRNGKeyArray | None = None
    ) -> tuple[Finite, StepInfo]:
        states = self.states(model, step)
        predicted = log_masses(model, None, states, step)
        nothing = jnp.zeros(len(LIMITS))
        untouched = jnp.zeros((2, len(predicted)))
        checks = Checks(predicted[::2], real(0.0), untouched, nothing, nothing.astype(jnp.int32))
        # A wide start may well reach beyond the range, so its leak does not count.
        return _observe(model, states, predicted, checks, real(0.0), y, step)

    @standard_promotion
    def step(
        self,
        model: StateSpaceModel,
        belief: Finite,
        y: Array,
        step: Step,
        key: PRNGKeyArray | None = None,
    ) -> tuple[Finite, StepInfo]:
        assert isinstance(belief, PointMasses)
        transitions = self.log_transitions(model, belief.particles, step)
        maximum, shares = scaled_columns(reweigh(belief.log_weights[:, None], transitions))
        predicted = maximum + jnp.log(shares.sum(axis=0))

        checks, transitions, shares = jax.lax.stop_gradient((belief.checks, transitions, shares))
        checks = checks._replace(
            coarse=log_column_sums(reweigh(checks.coarse[:, None], transitions[::2, ::2])),
            touched=(checks.touched @ shares) / shares.sum(axis=0),
        )
        leak = 1 - jnp.exp(jax.lax.stop_gradient(predicted)).sum()
        return _observe(model, belief.particles, predicted, checks, leak, y, step)


def _observe(
    model: StateSpaceModel,
    states: PyTree,
    predicted: Float[Array, " k"],
    checks: Checks,
    leak: Array,
    y: Array,
    step: Step,
) -> tuple[PointMasses, StepInfo]:
    """Finish a step. `checks` have been carried through the transition."""
    belief, info, fits = update(model, states, predicted, y, step)
    checks, weights, fits = jax.lax.stop_gradient((checks, belief.weights, fits))
    coarse = Weights.of(reweigh(checks.coarse, fits[::2]))
    gap = checks.gap + weights.log_total - (coarse.log_total + np.log(2))
    ends = np.eye(len(predicted), dtype=bool)[[0, -1]]
    touched = jnp.where(ends, 1.0, checks.touched)
    measures = vector(*weights.average(touched.T), jnp.abs(gap), leak) / real(LIMITS)
    measures = jnp.where(jnp.isnan(measures), jnp.inf, measures)
    checks = Checks(
        coarse.log_normalised,
        gap,
        touched,
        jnp.maximum(checks.worst, measures),
        jnp.where(checks.worst > 1, checks.worst_step, step.index.astype(jnp.int32)),
    )
    return PointMasses(states, belief.weights, checks), replace(
        info, ess=belief.weights.ess, selected=predicted
    )
