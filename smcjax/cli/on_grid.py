"""Exact answers for `--model sv`, whose state is a scalar.

The model is stationary, so missing observations before the first change nothing. They bring
series of like lengths to one length, and so to the same compiled programs.
"""

from collections.abc import Callable

import jax
import numpy as np

from smcjax.cli.data import Data
from smcjax.cli.programs import kept
from smcjax.core.accuracy import judged
from smcjax.core.model import StateSpaceModel
from smcjax.core.padding import shared_length
from smcjax.filters.engine import Problem
from smcjax.filters.grids import Trial, nodes_in_use, search_grids
from smcjax.filters.methods.grid import Grid
from smcjax.filters.pieces import PER_STEP
from smcjax.filters.results import FilterResult, Save
from smcjax.filters.run import check_request
from smcjax.numerics.arrays import replace, take
from smcjax.numerics.compilation.compiling import compiling_with


def _problem(model: StateSpaceModel, data: Data) -> Problem:
    y = data.series.to_numpy()
    y = np.pad(y, (shared_length(len(y)) - len(y), 0), constant_values=np.nan)
    return check_request(model, y, Grid(8, (0, 1)), None)  # a stand-in, so that it does not search


def log_likelihood(model: StateSpaceModel, data: Data) -> float | None:
    """Of these returns, unless no grid suffices."""
    with compiling_with(kept):
        return search_grids(_problem(model, data), Grid()).log_likelihood


def run(
    model: StateSpaceModel, data: Data, save: Save, solver: Callable[..., FilterResult]
) -> FilterResult | None:
    """The filter's result, unless no grid suffices. `solver` stands in for `solve`.

    The first grid usually passes, so each trial is a full run, and the last is kept.
    """
    results: list[FilterResult] = []

    def trial(problem: Problem) -> Trial:
        results[:] = [solver(problem, save, nodes_in_use)]
        return Trial.of(results[0].state, jax.device_get(results[0].extras))

    with compiling_with(kept):
        found = search_grids(_problem(model, data), Grid(), trial)
    if found.log_likelihood is None:
        return None
    rows = jax.device_get({name: getattr(results[0], name) for name in PER_STEP})
    result = replace(results[0], **take(rows, slice(-len(data.series), None)))
    return judged(result, result.accuracy, found.grid)
