"""Measuring a series from its first value, so that a large level costs it no digits."""

from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from smcjax.core.capabilities import Centred, HasCentring
from smcjax.core.model import StateSpaceModel
from smcjax.core.series import split_number
from smcjax.numerics.arrays import real


def split_level(model: StateSpaceModel, y: Array | np.ndarray) -> tuple[Array, Array | None]:
    """`y` in the working precision, and what was subtracted before rounding it, if anything.

    That is each component's first value, in three parts, for a model that can be centred.
    """
    if not isinstance(model, HasCentring):
        return real(y), None
    xp: Any = y.__array_namespace__()
    first = xp.take_along_axis(y, xp.argmin(xp.isnan(y), axis=0)[None], axis=0)[0]
    if xp is np:
        return real(y - first), split_number(first)
    first = jax.lax.stop_gradient(first)
    return real(y - first), jnp.stack([first, 0 * first, 0 * first])


def at_origin(model: StateSpaceModel, origin: Array | None) -> StateSpaceModel:
    """The model as a run with this origin had it."""
    if origin is None or not isinstance(model, HasCentring):
        return model
    return cast(StateSpaceModel, model.centred(origin))


def centre(
    model: StateSpaceModel, y: Array, first: Array | None, earlier: Array | None
) -> tuple[StateSpaceModel, Array, Array | None]:
    """The model and `y` measured from the origin of the whole run, and that origin.

    `y` and `first` come from `split_level`, and `earlier` is the origin of any earlier piece.
    """
    if first is None:
        return model, y, None
    first = first.reshape(3, *y.shape[1:])
    model = at_origin(
        model, first if earlier is None else jnp.where(jnp.isnan(earlier), first, earlier)
    )
    origin = cast(Centred, model).origin
    parts = first - origin
    return model, y + ((parts[0] + parts[1]) + parts[2]), origin


def uncentre(y: Array, origin: Array | None) -> Array:
    """Observations of a centred model, at their own level."""
    return y if origin is None else y + jnp.nan_to_num(origin).sum(axis=0)
