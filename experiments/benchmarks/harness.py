"""Timing contenders against each other.

Each contender gets a process of its own, so that its compile time is cold and its peak
memory its own. The processes then take turns, so that a slow spell of the machine
falls on all alike. Only the standard library is used: some run in another environment.
"""

import importlib
import json
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).parents[2]
PARTICLES_PYTHON = str(ROOT / ".venv-particles" / "bin" / "python")
Work = Callable[[], float]
"""It gives a Python number from its results, which makes it wait for the device to finish."""


class Contender(NamedTuple):
    """`function`, as "module:name", takes `arguments` and returns the work to time."""

    function: str
    arguments: dict[str, Any]
    python: str = sys.executable


class Timing(NamedTuple):
    """Seconds for a warm call (the fastest) and extra for the first; megabytes; the answers."""

    warm: float
    compiling: float
    peak_memory: float
    values: list[float]

    @property
    def value(self) -> float:
        return self.values[-1]


def race(contenders: dict[str, Contender], rounds: int = 7) -> dict[str, Timing]:
    """Time each contender once cold and `rounds` times warm."""
    workers, replies = {}, {name: [] for name in contenders}
    try:
        for turn in range(rounds + 1):
            for name, (function, arguments, python) in contenders.items():
                if turn == 0:
                    command = [python, "-m", __name__, function, json.dumps(arguments)]
                    workers[name] = subprocess.Popen(
                        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, cwd=ROOT
                    )
                time.sleep(0.02)  # let the last contender's threads stop spinning
                print(file=workers[name].stdin, flush=True)
                reply = workers[name].stdout.readline()
                if not reply:
                    raise RuntimeError(f"the contender {name} stopped; its error is above")
                replies[name].append(json.loads(reply))
    finally:
        for worker in workers.values():
            worker.communicate()
    timings = {}
    for name, (first, *rest) in replies.items():
        rest = rest or [first]
        warm = min(reply[0] for reply in rest)
        timings[name] = Timing(
            warm, max(first[0] - warm, 0), rest[-1][1], [reply[2] for reply in rest]
        )
    return timings


def table(title: str, header: list[str], rows: list[list[str]]) -> None:
    """Print a Markdown table."""
    print(f"\n{title}\n")
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(row) + " |", flush=True)


def _peak_megabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # getrusage would count the parent's peak too
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def _serve(function: str, arguments: str) -> None:
    module, name = function.split(":")
    work = getattr(importlib.import_module(f"{__package__}.{module}"), name)(
        **json.loads(arguments)
    )
    for _ in sys.stdin:
        began = time.perf_counter()
        value = work()
        print(json.dumps([time.perf_counter() - began, _peak_megabytes(), value]), flush=True)


if __name__ == "__main__":
    _serve(*sys.argv[1:])
