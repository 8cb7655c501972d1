"""What a model or a method may offer, beyond what its base class asks of it.

These are protocols: a class has a capability by defining its methods, and inherits nothing.
Filters and inference ask `isinstance(model, HasProposal)`. What every model can do in some
default way (`summary`, `report`, `advance`, ...) is a method of `StateSpaceModel` instead.
"""

from typing import NamedTuple, Protocol, Self, runtime_checkable

from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from smcjax.core.model import StateSpaceModel, Step
from smcjax.distributions.base import Distribution, DistributionLike
from smcjax.numerics.linalg.gaussian import Moments


@runtime_checkable
class HasProposal(Protocol):
    """A model that `Guided` and `Auxiliary` can move towards the observation."""

    def proposal(self, x: PyTree, y: Array, step: Step) -> DistributionLike:
        """A distribution for the state after `x` that has seen `y`, which is never NaN."""


@runtime_checkable
class HasInitialProposal(Protocol):
    """The same at the first step."""

    def initial_proposal(self, y: Array, step: Step) -> DistributionLike:
        """A distribution for the first state that has seen `y`."""


@runtime_checkable
class HasLookahead(Protocol):
    """A model whose particles `Auxiliary` can choose by how well they foresee the observation."""

    def lookahead(self, x: PyTree, y: Array, step: Step) -> Array:
        """An approximation of log p(y | x), with x the state one step earlier."""


@runtime_checkable
class HasLatent(Protocol):
    """A `ConditionallyGaussian` model whose matrices depend on a latent variable z."""

    def latent(self, previous: PyTree, step: Step) -> DistributionLike:
        """The distribution of z. `previous` is None unless z has a memory."""


@runtime_checkable
class HasInitialLatent(Protocol):
    """A model whose z has a memory, or enters the observation."""

    def initial_latent(self, step: Step) -> DistributionLike:
        """The distribution of z at the first step."""


@runtime_checkable
class HasWeightedLatent(Protocol):
    """A model with a proposal for z."""

    def weighted_latent(
        self, previous: PyTree, before: Moments, y: Array, step: Step, stratified: bool
    ) -> Distribution:
        """The distribution of a pair: z, and its importance log-weight.

        `before` is the state one step earlier. If `stratified`, draws need not be independent.
        """


@runtime_checkable
class HasLeanForm(Protocol):
    """A model with a cheaper latent variable, which `RaoBlackwellised` draws in its place."""

    def lean(self) -> Self:
        """The prepared model, with no more detail in z than a filter can tell."""


@runtime_checkable
class HasCentring(Protocol):
    """A model that a shift of y only shifts, so that it can work relative to a level."""

    def centred(self, first: Float[Array, "3 ..."]) -> "Centred":
        """A copy that works relative to the first observation, whose `summary` adds it back.

        `first` is in three parts that sum to it, and is NaN until there is one.
        """


@runtime_checkable
class Centred(Protocol):
    """What `centred` returns: a model that holds the level that it chose, in three parts."""

    @property
    def origin(self) -> Float[Array, "3 ..."]: ...


@runtime_checkable
class HasWideStart(Protocol):
    """A model that can start anywhere in a series, knowing nothing, so that it fits on windows."""

    @property
    def starts_wide(self) -> bool:
        """Whether it starts so now. The first observation's density then says nothing true."""

    def restarted(self) -> StateSpaceModel:
        """A copy that does."""


@runtime_checkable
class HasCoefficients(Protocol):
    """A model whose coefficients theta `DensityAssisted` and `ImportanceSampled` can learn."""

    def with_coefficients(self, theta: Array) -> StateSpaceModel:
        """The model at theta, unchecked."""

    def admits(self, theta: Array) -> Array:
        """Whether theta is allowed."""

    def draw_coefficients(self, key: PRNGKeyArray) -> Array:
        """A theta from the prior."""

    def replay(self, values: Array, step: Step) -> tuple[PyTree, Array]:
        """The state after the latent values before `step`, and their log-density."""


@runtime_checkable
class HasOneMode(Protocol):
    """A model that may vouch for the shape of its posterior, which spares twisting a search."""

    @property
    def unimodal(self) -> bool:
        """Whether the posterior of the path has one mode, whatever the data and parameters."""


class LinearMemory(NamedTuple):
    """One step of a state z that starts at zero and is driven by e ~ Normal(0, variance).

    the observation sees level + readout @ z + e
    z <- z - loss * z + gain * e, with lags @ z added to its first rows
    """

    level: Float[Array, ""]
    readout: Float[Array, " d"]
    loss: Float[Array, " d"]
    lags: Float[Array, "l d"]
    gain: Float[Array, " d"]
    variance: Float[Array, ""]


@runtime_checkable
class HasLinearMemory(Protocol):
    """A model with a large linear state behind one scalar, which can be twisted in O(d)."""

    def linear_memory(self, step: Step) -> LinearMemory:
        """Its form, of which only `gain` and `variance` may vary. It may raise `NotGaussian`."""

    def emission(self, value: Array) -> DistributionLike:
        """The distribution of the observation, given the scalar."""


@runtime_checkable
class HasMemoryState(Protocol):
    """A model with linear memory that can take up a twisted particle, to forecast from it."""

    def state_from(self, z: Float[Array, " d"], value: Float[Array, ""]) -> PyTree:
        """Its own state, given z after a step and the scalar that was observed at that step."""


def inherits(model: StateSpaceModel, base: type, *methods: str) -> bool:
    """Whether a subclass has left these methods alone, so that what `base` claims still holds."""
    return all(getattr(type(model), name) is getattr(base, name) for name in methods)


@runtime_checkable
class HasHorizon(Protocol):
    """A method that keeps whole histories, for which the model must then prepare too."""

    @property
    def horizon(self) -> int | None:
        """The most steps that a run can take, pieces included."""


@runtime_checkable
class HasSampleSize(Protocol):
    """A Monte Carlo method."""

    @property
    def n(self) -> int:
        """How many particles or proposals a step draws."""


@runtime_checkable
class HasGenealogy(Protocol):
    """A method that may be able to say which particle each one came from."""

    @property
    def keeps_ancestors(self) -> bool:
        """Whether its `StepInfo.ancestors` are true parents, as smoothing needs."""


def require(
    model: StateSpaceModel, capability: type, signature: str, user: str, instead: str
) -> None:
    """Refuse a model that lacks a capability, and say what would work."""
    if not isinstance(model, capability):
        raise TypeError(
            f"{user} needs the model method {signature}, which {type(model).__name__} "
            f"does not define; use {instead} instead"
        )


def has_one_mode(model: object) -> bool:
    """Whether the model promises that the posterior of its states is unimodal."""
    return isinstance(model, HasOneMode) and model.unimodal
