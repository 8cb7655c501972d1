"""Running a config: splitting what remains into chunks, and sending them to devices or workers."""

import collections
import math
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np
import pandas as pd

from smcjax.batch.chunks import Chunk, bytes_needed, shape_of
from smcjax.batch.config import Table, checked, is_fit, named_modules, read_config
from smcjax.batch.points import Fit, Point, Task, fingerprint, plan
from smcjax.batch.sources import prove
from smcjax.batch.store import Results, Store
from smcjax.batch.workers import Failure, Hardware, carry_out, here, on_cluster
from smcjax.core.capabilities import HasSampleSize
from smcjax.numerics.arrays import check_count

_CPU_WORK = 10_000_000  # particle steps a chunk: on a CPU, a larger one only risks more
_MOST_RUNS = 4096


def _most_runs(task: Task | Fit, hardware: Hardware, memory: float | None) -> int:
    """How many runs a chunk may have. Each fit is a chunk of its own."""
    if isinstance(task, Fit):
        return 1
    budget = hardware.memory / 4 if memory is None else memory * 2**30
    try:
        count = int(budget / bytes_needed(task))
    except Exception:  # a faulty model fails again in its chunks, where that is recorded
        count = _MOST_RUNS
    if hardware.cpu:
        problem = task.problem
        size = problem.method.n if isinstance(problem.method, HasSampleSize) else 10
        count = min(count, _CPU_WORK // (len(problem.y) * size))
    return min(max(count, 1), _MOST_RUNS) * hardware.devices


def _chunks(
    config: Table, points: list[Point], done: set[int], most: Callable[[Task | Fit], int]
) -> Iterator[Chunk]:
    replicates = config["replicates"]
    groups: dict[tuple, list[int]] = collections.defaultdict(list)
    for index, point in enumerate(points):
        groups[shape_of(point.task)] += range(index * replicates, (index + 1) * replicates)
    for runs in groups.values():
        remaining = [run for run in runs if run not in done]
        if not remaining:
            continue
        limit = most(points[runs[0] // replicates].task)
        size = math.ceil(len(runs) / math.ceil(len(runs) / limit))  # even, and the same on resuming
        for start in range(0, len(remaining), size):
            members = remaining[start : start + size]
            pairs = [divmod(run, replicates) for run in members]
            places = [(config["seed"], p, r, 0 if points[p].same_series else r) for p, r in pairs]
            tasks = [points[p].task for p, _ in pairs]
            yield Chunk(members, tasks, places, size, jax.config.jax_enable_x64)  # type: ignore[attr-defined]


def _labels(points: list[Point], replicates: int) -> pd.DataFrame:
    """Each run's place in the grid."""
    point, replicate = np.divmod(np.arange(len(points) * replicates), replicates)
    table = pd.DataFrame([point.labels for point in points]).iloc[point]
    return table.assign(replicate=replicate).reset_index(drop=True).rename_axis("run")


def run_config(
    config: str | Path | Table,
    out: str | Path,
    *,
    seed: int | None = None,
    scheduler: str | None = None,
    memory: float | None = None,
    chunk_size: int | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Results:
    """Run whatever of an experiment the folder `out` does not hold yet.

    Args:
        config: the path of a TOML file, or its content as a dict.
        seed: replaces the config's.
        scheduler: the address of a Dask scheduler; by default the local devices serve.
        memory: the budget of a chunk, in GiB a device; by default a quarter of its memory.
        chunk_size: the most runs in a chunk.
        progress: called with the runs done and their total.
    """
    folder = Path() if isinstance(config, dict) else Path(config).parent
    config = config if isinstance(config, dict) else read_config(Path(config))
    config = checked(config if seed is None else config | {"seed": seed})
    if config["seed"] >= 2**32 or (memory is not None and not memory > 0):
        raise ValueError(
            f"seed must be below 2^32 and memory positive, got {config['seed']}, {memory}"
        )
    cap = sys.maxsize if chunk_size is None else check_count("chunk_size", chunk_size)
    points = plan(config, folder)
    proof, labels = prove(named_modules(config), folder), _labels(points, config["replicates"])

    place = here(proof, is_fit(config)) if scheduler is None else on_cluster(scheduler, proof)
    with place as workers:
        store = Store(Path(out), config, fingerprint(config, points), proof)
        outcomes = store.finished()
        errors: dict[int, str] = {}
        done = {run for outcome in outcomes for run in outcome.results["run"]}
        chunks = _chunks(
            config, points, done, lambda task: min(cap, _most_runs(task, workers.hardware, memory))
        )
        for chunk, outcome in carry_out(workers, chunks):
            if isinstance(outcome, Failure):  # not saved, so that running again retries it
                errors |= dict.fromkeys(chunk.runs, outcome.message)
            else:
                store.save(outcome)
                outcomes.append(outcome)
            done.update(chunk.runs)
            if progress is not None:
                progress(len(done), len(labels))
    return store.conclude(labels, outcomes, errors)
