"""Running a config: splitting what remains into chunks, and sending them to devices or workers."""

import collections
import contextlib
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import pandas as pd

from smcjax.batch.chunks import Chunk, Outcome, bytes_needed, run_chunk, shape_of
from smcjax.batch.config import Table, checked, read_config
from smcjax.batch.points import Point, fingerprint, plan
from smcjax.batch.store import Results, Store
from smcjax.core.capabilities import HasSampleSize
from smcjax.numerics.arrays import check_count
from smcjax.numerics.memory import device_bytes
from smcjax.numerics.threads import cores, side_by_side

_CPU_WORK = 10_000_000  # particle steps a chunk: on a CPU, a larger one only risks more
_MOST_RUNS = 4096


def _describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"


def _runs_per_device(point: Point, memory: int) -> int:
    try:
        fitting = memory // bytes_needed(point.task)
    except Exception:  # a faulty model fails again in its chunks, where that is recorded
        fitting = _MOST_RUNS
    if jax.default_backend() == "cpu":
        problem = point.task.problem
        size = problem.method.n if isinstance(problem.method, HasSampleSize) else 10
        fitting = min(fitting, _CPU_WORK // (len(problem.y) * size))
    return min(max(fitting, 1), _MOST_RUNS)


def _chunks(
    config: Table, points: list[Point], done: set[int], memory: int, most: int | None
) -> Iterator[Chunk]:
    replicates = config["replicates"]
    groups: dict[tuple, list[int]] = collections.defaultdict(list)
    for index, point in enumerate(points):
        groups[shape_of(point.task)] += range(index * replicates, (index + 1) * replicates)
    for runs in groups.values():
        remaining = [run for run in runs if run not in done]
        if not remaining:
            continue
        limit = _runs_per_device(points[runs[0] // replicates], memory) * jax.local_device_count()
        limit = min(limit, most or limit)
        size = math.ceil(len(runs) / math.ceil(len(runs) / limit))  # even, and the same on resuming
        for start in range(0, len(remaining), size):
            members = remaining[start : start + size]
            pairs = [divmod(run, replicates) for run in members]
            places = [(config["seed"], p, r, 0 if points[p].same_series else r) for p, r in pairs]
            tasks = [points[p].task for p, _ in pairs]
            yield Chunk(members, tasks, places, size, jax.config.jax_enable_x64)  # type: ignore[attr-defined]


def _attempt(chunk: Chunk) -> Outcome | str:
    try:
        return run_chunk(chunk)
    except Exception as error:
        return _describe(error)


def _here(chunks: list[Chunk]) -> Iterator[tuple[Chunk, Outcome | str]]:
    workers = max(cores() // jax.local_device_count(), 1) if jax.default_backend() == "cpu" else 1
    yield from zip(chunks, side_by_side(_attempt, chunks, workers), strict=True)


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise ValueError(
            "--scheduler needs the dask extra: pip install '/path/to/smcjax[dask]'"
        ) from None
    return Client(address, set_as_default=False)


def _on_cluster(client: Any, chunks: list[Chunk]) -> Iterator[tuple[Chunk, Outcome | str]]:
    from distributed import as_completed

    pending = {client.submit(_attempt, chunk, pure=False): chunk for chunk in chunks}
    for future in as_completed(pending, loop=client.loop):
        chunk = pending.pop(future)
        try:
            outcome = future.result()
        except Exception as error:  # it killed worker after worker, or they cannot import it
            outcome = _describe(error)
        yield chunk, outcome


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
    budget = device_bytes() // 4 if memory is None else int(memory * 2**30)
    chunk_size = None if chunk_size is None else check_count("chunk_size", chunk_size)
    points = plan(config, folder)
    places = [
        point.labels | {"replicate": r} for point in points for r in range(config["replicates"])
    ]

    with contextlib.nullcontext() if scheduler is None else _connect(scheduler) as client:
        store = Store(Path(out), config, fingerprint(config, points))
        outcomes = store.finished()
        errors: dict[int, str] = {}
        done = {run for outcome in outcomes for run in outcome.results["run"]}
        chunks = list(_chunks(config, points, done, budget, chunk_size))
        for chunk, outcome in _here(chunks) if client is None else _on_cluster(client, chunks):
            if isinstance(outcome, str):  # not saved, so that running again retries it
                errors |= dict.fromkeys(chunk.runs, outcome)
            else:
                store.save(outcome)
                outcomes.append(outcome)
            done.update(chunk.runs)
            if progress is not None:
                progress(len(done), len(places))
    return store.conclude(pd.DataFrame(places).rename_axis("run"), outcomes, errors)
