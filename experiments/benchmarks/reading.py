"""Reading a clean file of ticks, and the command line's start."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from experiments.benchmarks.harness import Contender, Work, race, table


def read(path: str) -> Work:
    from smcjax.io import read_series

    def processor_seconds() -> float:
        began = time.process_time()
        read_series(path)
        return time.process_time() - began

    return processor_seconds


def help_() -> Work:
    command = [Path(sys.executable).with_name("smcjax"), "--help"]
    return lambda: float(len(subprocess.check_output(command)))


def _write(path: Path, rows: int) -> None:
    prices = 100 * np.exp(1e-4 * np.random.default_rng(0).normal(size=rows).cumsum())
    times = (np.datetime64("2020-01-01T00:00:00") + np.arange(rows)).astype(str)
    with path.open("w") as file:
        file.write("time,close,volume\n")
        file.writelines(
            f"{moment},{price:.5f},100\n"
            for moment, price in zip(times.tolist(), prices.tolist(), strict=True)
        )


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        cases = {"`smcjax --help`": Contender("reading:help_", {})}
        for rows in (10**6, 10**7):
            _write(path := Path(folder, f"{rows}.csv"), rows)
            cases[f"{rows:,} rows"] = Contender("reading:read", {"path": str(path)})
        timings = race(cases, rounds=2)
    lines = [
        [name, f"{t.warm:.2f}"]
        + ([f"{min(t.values[1:]):.2f}", f"{t.peak_memory:.0f}"] if "rows" in name else ["", ""])
        for name, t in timings.items()
    ]
    table("Reading", ["Case", "Seconds", "CPU seconds", "Peak, MB"], lines)
