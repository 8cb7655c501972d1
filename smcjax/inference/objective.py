"""The log-likelihood of one or several series, as a function of a parameter vector."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from smcjax.core.coordinates import Coordinates
from smcjax.core.model import StateSpaceModel
from smcjax.core.series import Times, check_observations
from smcjax.filters import engine
from smcjax.filters.engine import Problem
from smcjax.filters.method import Method
from smcjax.filters.run import pose
from smcjax.numerics import random
from smcjax.numerics.arrays import Numbers, concrete, each, exact_sum
from smcjax.numerics.threads import cores, side_by_side

State = TypeVar("State")
BATCH = 8


def repeat(
    unfinished: Callable[[State], Array], advance: Callable[[State], State], state: State
) -> State:
    """A while loop: in Python while values are concrete, so that it can report and be stopped."""
    while (going := concrete(unfinished(state))) is not None:
        if not going:
            return state
        state = advance(state)
    return jax.lax.while_loop(unfinished, advance, state)


class Objective(eqx.Module):
    """Checked problems that share a model. If `pooled`, their data are stacked."""

    coordinates: Coordinates
    problem: Problem
    pooled: bool = eqx.field(static=True)

    def using(self, method: Method) -> "Objective":
        return dataclasses.replace(self, problem=dataclasses.replace(self.problem, method=method))

    @property
    def steps(self) -> int:
        """The number of steps over all series."""
        return int(np.prod(self.problem.y.shape[: 1 + self.pooled]))

    def __call__(self, vector: Array, key: PRNGKeyArray) -> Float[Array, "2"]:
        """The log-likelihood and its rounding error; minus infinity if a run fails."""
        model = self.coordinates.model(vector)

        def evidence(problem: Problem, key: PRNGKeyArray) -> Array:
            own = dataclasses.replace(problem, model=model, key=key)
            return engine.run(own, lambda memory, event: (None, None)).state.evidence

        if not self.pooled:
            return evidence(self.problem, key)
        method, data = self.problem.method, dataclasses.replace(self.problem, method=None)  # type: ignore[arg-type]
        parts = each(
            lambda pair: evidence(dataclasses.replace(pair[0], method=method), pair[1]),
            (data, random.split(key, len(data.y))),
        )
        return jnp.where(jnp.isfinite(parts).all(), exact_sum(parts.ravel()), parts.sum(axis=0))


@eqx.filter_jit
def _batch(objective: Objective, points: Array, key: PRNGKeyArray, first: Array) -> Array:
    keys = random.fold_in(key, first + jnp.arange(BATCH))
    return each(lambda pair: objective(*pair), (points, keys))


def evaluate(objective: Objective, points: Any, key: PRNGKeyArray, first: Any) -> Any:
    """The objective at whole batches of points, with keys numbered from `first`.

    NumPy points are shared among the cores. One compilation serves any number of them.
    """
    xp = points.__array_namespace__()
    points = points.reshape(-1, BATCH, points.shape[1]).astype(jnp.result_type(float))
    firsts = (first + BATCH * xp.arange(len(points))).astype(np.int32)

    def run(pair: tuple[Any, Any]) -> Array:
        return _batch(objective, pair[0], key, xp.asarray(pair[1]))

    if xp is np:
        return np.concatenate(list(side_by_side(run, zip(points, firsts, strict=True), cores())))
    return jax.lax.map(run, (points, firsts)).reshape(-1, 2)


def _lengthened(values: Any, length: int) -> Any:
    """Repeat the last row, up to `length` rows."""
    values = values if hasattr(values, "take") else np.asarray(values)
    return values.take(np.minimum(np.arange(length), len(values) - 1), axis=0)


def pose_pool(
    model: StateSpaceModel,
    ys: Sequence[Numbers],
    method: Method,
    key: PRNGKeyArray | None,
    times: Sequence[Times] | None,
    inputs: PyTree,
) -> Problem:
    """Stack several series, the shorter ones padded with missing observations."""
    ys = [check_observations(y) for y in ys]
    for name, value in {"times": times, "inputs": inputs}.items():
        if value is not None and len(value) != len(ys):
            raise ValueError(f"{name} must have one entry for each of the {len(ys)} series")
    if not ys or len({y.shape[1:] for y in ys}) != 1:
        raise ValueError("y must be a list of series whose observations have one shape")
    length, problems = max(map(len, ys)), []
    for k, y in enumerate(ys):
        when, given = (None if value is None else value[k] for value in (times, inputs))
        given = pose(model, y, method, key, when, given).schedule.inputs  # check before padding
        when = None if when is None else _lengthened(when, length)
        given = jax.tree.map(lambda leaf: _lengthened(leaf, length), given)
        padding = np.where(np.arange(length) < len(y), 0, np.nan).reshape(-1, *[1] * (y.ndim - 1))
        problem = pose(model, _lengthened(y, length) + padding, method, key, when, given)
        problems.append(dataclasses.replace(problem, model=None, method=None))  # type: ignore[arg-type]
    return dataclasses.replace(
        jax.tree.map(lambda *leaves: jnp.stack(leaves), *problems), method=method
    )
