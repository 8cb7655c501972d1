"""Whole commands on the example data: their imports, a first run, and a second."""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from experiments.benchmarks.harness import table

COMMANDS = ("filter", "filter --out out", "fit")


def run(command: str, folder: str) -> tuple[float, float]:
    """The seconds that a command takes with its cache in `folder`, and those spent importing."""
    settings = {"JAX_COMPILATION_CACHE_DIR": f"{folder}/cache", "PYTHONPROFILEIMPORTTIME": "1"}
    words = [str(Path(sys.executable).with_name("smcjax")), *command.split()]
    began = time.perf_counter()
    done = subprocess.run(
        words, cwd=folder, env=os.environ | settings, capture_output=True, text=True
    )
    seconds = time.perf_counter() - began
    if done.returncode:
        raise RuntimeError(f"smcjax {command} failed: {done.stderr[-1000:]}")
    return seconds, sum(map(int, re.findall(r"import time: +(\d+)", done.stderr))) / 1e6


def row(command: str, rounds: int = 3) -> list[str]:
    """The second run is the fastest of `rounds`, and the imports are that run's own."""
    with tempfile.TemporaryDirectory() as folder:
        first, _ = run(command, folder)
        second, imports = min(run(command, folder) for _ in range(rounds))
    return [
        f"`smcjax {command}`",
        *(f"{x:.2f}" for x in (imports, first, second, second / imports)),
    ]


def main() -> None:
    header = ["Command", "Imports, s", "First run, s", "Second run, s", "Second / imports"]
    table("Commands", header, [row(command) for command in COMMANDS])
