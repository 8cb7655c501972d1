"""The forward algorithm: the exact filter for a state that takes the values 0, ..., K - 1.

    p(x_t = j | y_0..t)  ~  p(y_t | j) sum_i p(x_t-1 = i | y_0..t-1) p(j | i)

It stays in logarithms, so a state that the data have all but ruled out can still come back.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from smcjax.core.model import StateSpaceModel, Step, explaining_inputs
from smcjax.core.simulation import enter
from smcjax.distributions.adapter import Foreign, adapt
from smcjax.distributions.base import DistributionLike
from smcjax.distributions.categorical import Categorical
from smcjax.filters import engine
from smcjax.filters.beliefs import Finite
from smcjax.filters.engine import Problem
from smcjax.filters.method import Method, StepInfo
from smcjax.filters.particle import log_likelihoods
from smcjax.filters.weights import Weights, reweigh
from smcjax.numerics.arrays import replace, take
from smcjax.numerics.compilation.compiling import by_shapes, standard_promotion


class NotFinite(TypeError):
    """The model's state is not one among finitely many values."""

    def __init__(self, model: StateSpaceModel, why: str) -> None:
        super().__init__(
            "Forward needs initial and transition to return one Categorical over the same states, "
            f"but in {type(model).__name__} {why}; leave the method out, or use Bootstrap"
        )


def _log_probs(
    model: StateSpaceModel, source: str, distribution: DistributionLike
) -> Float[Array, " k"]:
    """As log-weights: plus infinity if the distribution is out of range."""
    adapted = adapt(distribution)
    own = adapted.built_in() if isinstance(adapted, Foreign) else adapted
    if type(own) is not Categorical:  # a subclass may draw other values
        raise NotFinite(model, f"{source} returns {type(distribution).__name__}")
    if own.log_probs.ndim != 1:
        raise NotFinite(model, f"{source} has probabilities of shape {own.log_probs.shape}")
    return jnp.where(own.out_of_range(), jnp.inf, own.log_probs)


def scaled_columns(terms: Float[Array, "k k"]) -> tuple[Float[Array, " k"], Float[Array, "k k"]]:
    """Each column's maximum, and the exponentials less that; ones if the maximum is infinite."""
    maximum = jax.lax.stop_gradient(terms).max(axis=0)
    return maximum, jnp.exp(jnp.where(jnp.isinf(maximum), 0.0, terms - maximum))


def log_column_sums(terms: Float[Array, "k k"]) -> Float[Array, " k"]:
    """`logsumexp`, with a finite gradient for a column that is all minus infinity."""
    maximum, scaled = scaled_columns(terms)
    return maximum + jnp.log(scaled.sum(axis=0))


def update(
    model: StateSpaceModel, states: PyTree, predicted: Float[Array, " k"], y: Array, step: Step
) -> tuple[Finite, StepInfo, Float[Array, " k"]]:
    """Weight the states by an observation. Also gives its log-densities, less a constant."""
    fits = log_likelihoods(model, states, y, step)
    # An outlier's log-density is so large that adding the prediction to it would lose that.
    best = jnp.where(predicted > -jnp.inf, jax.lax.stop_gradient(fits), -jnp.inf).max()
    best = jnp.where(jnp.isfinite(best), best, 0.0)
    weights = Weights.of(reweigh(predicted, fits - best))
    reports = weights.average(jax.vmap(lambda x: model.report(x, step))(states))
    info = StepInfo(best + weights.log_total, jnp.full((), jnp.inf), extras=reports)
    return Finite(states, weights), info, fits - best


def _update(
    model: StateSpaceModel, predicted: Float[Array, " k"], y: Array, step: Step
) -> tuple[Finite, StepInfo]:
    belief, info, _ = update(model, jnp.arange(len(predicted)), predicted, y, step)
    probabilities = belief.weights.scaled / belief.weights.scaled_total
    return belief, replace(info, extras={"probabilities": probabilities} | info.extras)


class Forward(Method[StateSpaceModel, Finite]):
    """The exact filter for a model whose `initial` and `transition` return a `Categorical`.

    It needs no key, and a step costs K^2 for K states. `extras["probabilities"]` holds the
    probability of each.
    """

    random: ClassVar[bool] = False

    def log_transitions(
        self, model: StateSpaceModel, states: PyTree, step: Step
    ) -> Float[Array, "k k"]:
        """From each state before `step` (a row) to each state at it."""
        rows = jax.vmap(lambda x: _log_probs(model, "transition", model.transition(x, step)))(
            states
        )
        if rows.shape[1] != len(rows):
            raise NotFinite(model, f"transition leads from {len(rows)} states to {rows.shape[1]}")
        return rows

    @standard_promotion
    def init(
        self, model: StateSpaceModel, y: Array, step: Step, key: PRNGKeyArray | None = None
    ) -> tuple[Finite, StepInfo]:
        return _update(model, _log_probs(model, "initial", model.initial(step)), y, step)

    @standard_promotion
    def step(
        self,
        model: StateSpaceModel,
        belief: Finite,
        y: Array,
        step: Step,
        key: PRNGKeyArray | None = None,
    ) -> tuple[Finite, StepInfo]:
        transitions = self.log_transitions(model, belief.particles, step)
        joint = reweigh(belief.log_weights[:, None], transitions)
        return _update(model, log_column_sums(joint), y, step)


@by_shapes
def count_states(problem: Problem) -> int | None:
    """How many values the state takes, or None if `Forward` cannot filter the model."""
    model, _, _, steps, _ = engine.stage(problem)
    with explaining_inputs(steps):
        step = enter(model, None, take(steps, 0))
        try:
            states = jnp.arange(len(_log_probs(model, "initial", model.initial(step))))
            return len(Forward().log_transitions(model, states, step))
        except NotFinite:
            return None
