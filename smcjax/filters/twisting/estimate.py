"""From a checked problem to a twisted or an approximate log-likelihood."""

import dataclasses
from typing import NamedTuple, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from smcjax.core.accuracy import Accuracy, Cause
from smcjax.core.capabilities import HasLinearMemory
from smcjax.core.faults import Fault
from smcjax.core.linear import ConditionallyGaussian
from smcjax.core.model import explaining_inputs
from smcjax.distributions.gaussian_form import NotGaussian
from smcjax.filters import engine
from smcjax.filters.engine import Problem
from smcjax.filters.methods.twisted import (
    LaplaceApproximation,
    Twisted,
    TwistedAtMode,
    TwistedByQuadrature,
    Variational,
)
from smcjax.filters.particle import ParticleMethod
from smcjax.filters.twisting.diagnostics import (
    SUITED,
    UNSETTLED,
    judge,
    needs_pilot_run,
    pilot_run,
)
from smcjax.filters.twisting.markov import MOST_COMPONENTS, MarkovQuadratureTwist, MarkovTwist
from smcjax.filters.twisting.memory import MemoryTwist
from smcjax.filters.twisting.mode import ModeTwist
from smcjax.filters.twisting.quadratic import Quadratic
from smcjax.filters.twisting.sampling import sample
from smcjax.filters.twisting.tails import Tails, choose_tails
from smcjax.filters.twisting.twist import FINE, MOST_ROUNDS, ROUGH, Learnt, Twist
from smcjax.numerics.arrays import each, exact_sum, join, real, take, without_gradient
from smcjax.numerics.compilation import loops
from smcjax.numerics.compilation.compiling import by_shapes, compile_ahead, compiled_quickly
from smcjax.numerics.compilation.control import to_device
from smcjax.numerics.compilation.threads import interruptibly, meanwhile

MOST_BY_QUADRATURE = 8  # components; `docs/performance.md` compares the two twists
_AT_MODE = (LaplaceApproximation, TwistedAtMode)


def twist_of(problem: Problem) -> Twist:
    """Raises `NotGaussian` for a model that does not qualify."""
    model, _, y, steps, _ = engine.stage(problem)
    if isinstance(model, ConditionallyGaussian) and model.has_latent:
        raise NotGaussian("it has jumps or another latent variable")
    with explaining_inputs(steps):
        first = model.advance(None, take(steps, 0))
        if first is not None:
            later = loops.scan(
                lambda shared, step: (model.advance(shared, step),) * 2,
                first,
                take(steps, slice(1, None)),
            )[1]
            first = jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], first)
            steps = dataclasses.replace(steps, shared=join([first, later]))
        if isinstance(model, HasLinearMemory):
            if isinstance(problem.method, LaplaceApproximation):
                raise NotGaussian("it has long memory, for which there is Variational")
            return MemoryTwist(model, y, steps, model.linear_memory(take(steps, 0)))
        twist = ModeTwist.of(model, y, steps)
    if isinstance(problem.method, Variational | TwistedByQuadrature):
        if twist.size > MOST_COMPONENTS:
            raise NotGaussian(
                f"its state has {twist.size} components, and the most is {MOST_COMPONENTS}; "
                "LaplaceApproximation and Twisted have no such limit"
            )
    elif isinstance(problem.method, _AT_MODE) or twist.size > MOST_BY_QUADRATURE:
        return twist
    return MarkovQuadratureTwist(model, y, steps, twist.layout)


class _Survey(NamedTuple):
    obstacle: str | None = None
    at_mode: bool = False
    size: int = 0  # of a Markov model's state


@by_shapes
def _survey(problem: Problem) -> _Survey:
    try:
        twist = twist_of(problem)
    except NotGaussian as error:
        return _Survey(str(error))
    size = twist.size if isinstance(twist, MarkovTwist) else 0
    return _Survey(None, isinstance(twist, ModeTwist), size)


def obstacle(problem: Problem) -> str | None:
    """Why the model cannot be twisted, or None."""
    return _survey(problem).obstacle


def twists_at_mode(problem: Problem) -> bool:
    return not problem.method.causal and _survey(problem).at_mode


def other_twist(problem: Problem) -> Twisted | None:
    """What to try if the problem's twist does not suit.

    Derivatives say nothing at a kink. Quadrature can fail to settle from a wide start, though not
    for a scalar.
    """
    if type(problem.method) is not Twisted:
        return None
    _, at_mode, size = _survey(problem)
    if not 1 < size <= MOST_COMPONENTS:
        return None
    kind = TwistedByQuadrature if at_mode else TwistedAtMode
    return kind(problem.method.n, problem.method.resampler, problem.method.ess_threshold)


class Guide(NamedTuple):
    """All that is learnt before any particle is drawn."""

    learnt: Learnt
    tails: Tails
    diagnostic: Int[Array, ""]

    @classmethod
    def of(cls, problem: Problem, twist: Twist, tolerance: float = ROUGH) -> Self:
        twist = without_gradient(twist)
        if not needs_pilot_run(twist.model):
            learnt = twist.learn(twist.first_guess(), tolerance)
            return cls(
                learnt, choose_tails(twist, learnt), jnp.where(learnt.settled, SUITED, UNSETTLED)
            )
        pilot_log_likelihood, restarts = pilot_run(problem, twist)
        starts = jax.tree.map(lambda *parts: jnp.stack(parts), twist.first_guess(), *restarts)
        rounds = jnp.array([MOST_ROUNDS, twist.restart_rounds, twist.restart_rounds], jnp.int32)
        found = each(
            lambda row: twist.learn(*row), (starts, real([tolerance, ROUGH, ROUGH]), rounds)
        )
        learnt, others = take(found, 0), take(found, slice(1, None))
        tails = choose_tails(twist, learnt)
        lead = pilot_log_likelihood - twist.value(learnt)[0]
        return cls(learnt, tails, judge(learnt, tails, others, lead))

    @property
    def heaviness(self) -> Array:
        return jnp.where(self.diagnostic == SUITED, self.tails.heaviness, 0.0)

    def policy(self, twist: Twist) -> Quadratic:
        """The policy with its derivatives, or the flat one if it does not suit."""
        unwanted = self.diagnostic != SUITED

        def guarded(leaf: Array) -> Array:
            """Rounds that have diverged give NaN, which must not reach the parameters."""
            if not eqx.is_inexact_array(leaf):
                return leaf
            return jnp.where(unwanted, jax.lax.stop_gradient(leaf), leaf)

        return jax.tree.map(guarded, twist).moving_policy(self.learnt).unless(unwanted)


def checked(problem: Problem, twist: Twist, log_likelihood: Float[Array, "2"]) -> Float[Array, "2"]:
    """The log-likelihood, or minus infinity where a filter's run would have failed."""
    good = jnp.isfinite(log_likelihood[0]) & engine.admissible(problem, twist.steps).all()
    return jnp.where(good, log_likelihood, jnp.array([-jnp.inf, 0.0]))


def total_of(problem: Problem, twist: Twist, terms: Float[Array, " t"]) -> Float[Array, "2"]:
    """A run's checked log-likelihood. Where its terms cancel beyond their digits, it has failed.

    That takes a policy that is far out, as at parameters that the data rule out.
    """
    cancelled = jnp.minimum(jnp.maximum(terms, 0).sum(), jnp.maximum(-terms, 0).sum())
    lost = cancelled * jnp.finfo(terms.dtype).eps > 1
    return checked(problem, twist, jnp.where(lost, jnp.nan, exact_sum(terms)))


def unless_failed(value: Float[Array, "2"]) -> Accuracy:
    """The verdict on a `checked` value."""
    return Accuracy.unless(~jnp.isfinite(value[0]), Fault.OUT_OF_RANGE)


def _estimate(
    problem: Problem, twist: Twist, policy: Quadratic, heaviness: Array
) -> tuple[Float[Array, "2"], Accuracy]:
    method = cast(ParticleMethod, problem.method)
    terms, _, accuracy = sample(twist, policy, heaviness, method, problem.key)
    value = total_of(problem, twist, terms)
    return value, accuracy.otherwise(unless_failed(value))


def twisted_log_likelihood(problem: Problem) -> tuple[Float[Array, "2"], Accuracy, Array]:
    """The estimate and its diagnostic. Unless `SUITED`, psi is 1: the bootstrap filter."""
    twist = twist_of(problem)
    guide = Guide.of(problem, twist)
    return *_estimate(problem, twist, guide.policy(twist), guide.heaviness), guide.diagnostic


@compiled_quickly
def _learning_half(problem: Problem) -> tuple[Quadratic, Array, Array]:
    guide = Guide.of(problem, twist_of(problem))
    return guide.learnt.policy.unless(guide.diagnostic != SUITED), guide.heaviness, guide.diagnostic


@compiled_quickly
def _sampling_half(problem: Problem, policy: Quadratic, heaviness: Array) -> tuple[Array, Accuracy]:
    value, accuracy = _estimate(problem, twist_of(problem), policy, heaviness)
    return value[0], accuracy


def twisted_value(problem: Problem) -> tuple[Array, Accuracy, Array]:
    """`twisted_log_likelihood` outside any transformation, where it can be ready sooner.

    It traces no derivative of the policy, and its two halves compile side by side.
    """
    flat = np.zeros((len(problem.y), _survey(problem).size or 1))
    blank = Quadratic(*to_device((flat, flat, flat[..., None] * flat[:, None])))
    with meanwhile(lambda: compile_ahead(_sampling_half, problem, blank, blank.slope)):
        policy, heaviness, diagnostic = interruptibly(_learning_half, problem)
    return *_sampling_half(problem, policy, heaviness), diagnostic


def approximate_log_likelihood(problem: Problem) -> tuple[Float[Array, "2"], Accuracy, Array]:
    """The ELBO or Laplace's value, and its diagnostic. Unless that is `SUITED`, it is NaN."""
    twist = twist_of(problem)
    guide = Guide.of(problem, twist, FINE)
    value = checked(problem, twist, twist.log_likelihood(guide.learnt, hessian=True))
    accuracy = Accuracy.unless(guide.diagnostic != SUITED, Cause.UNSUITED)
    return (
        jnp.where(guide.diagnostic == SUITED, value, jnp.nan),
        accuracy.otherwise(unless_failed(value)),
        guide.diagnostic,
    )
