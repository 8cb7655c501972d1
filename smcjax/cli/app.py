"""The commands. Each imports its work only when run, so that `--help` is instant."""

import atexit
import gc
import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

from cyclopts import App, CycloptsError, Parameter

from smcjax import __version__
from smcjax.cli import cache, terminal
from smcjax.cli.options import (
    After,
    Choice,
    Choices,
    File,
    Fixed,
    Input,
    ModelName,
    Output,
    Particles,
    Settings,
    Ticks,
    Trial,
)

app = App(
    name="smcjax",
    help="Infer the hidden state behind a series of prices with particle filters.",
    help_format="plaintext",
    version=__version__,
    suppress_keyboard_interrupt=False,
)
_SWITCH = 2e-4  # seconds that a thread waits for the interpreter; the usual is 25 times as long
_AFTER, _INPUT, _OUTPUT, _TICKS, _TRIAL = After(), Input(), Output(), Ticks(), Trial()


@app.command(name="filter")
def filter_(
    file: File = None,
    /,
    *,
    model: Annotated[Choices | None, Parameter(help="The model; sv by default.")] = None,
    settings: Settings = None,
    parameters: Annotated[Path | None, Parameter(help="The JSON that fit wrote.")] = None,
    particles: Particles = None,
    after: After = _AFTER,
    ticks: Ticks = _TICKS,
    source: Input = _INPUT,
    output: Output = _OUTPUT,
) -> None:
    """Estimate the hidden state at each time, and the likelihood."""
    from smcjax.cli.filter import run

    run(file, model, settings or [], parameters, particles, after, ticks, source, output)


@app.command
def fit(
    file: File = None,
    /,
    *,
    model: Choice = "sv",
    settings: Settings = None,
    fixed: Fixed = None,
    posterior: Annotated[bool, Parameter(help="Also sample the posterior.", negative="")] = False,
    particles: Particles = None,
    ticks: Ticks = _TICKS,
    source: Input = _INPUT,
    output: Output = _OUTPUT,
) -> None:
    """Estimate a model's parameters by maximum likelihood, starting from any that are set."""
    from smcjax.cli.fit import run

    run(file, model, settings or [], fixed or [], posterior, particles, ticks, source, output)


@app.command
def backtest(
    file: File = None,
    /,
    *,
    model: Choice = "sv",
    settings: Settings = None,
    fixed: Fixed = None,
    particles: Particles = None,
    trial: Trial = _TRIAL,
    source: Input = _INPUT,
    output: Output = _OUTPUT,
) -> None:
    """Forecast each day's risk from the days before it, and test those forecasts."""
    from smcjax.cli.backtest import run

    run(file, model, settings or [], fixed or [], particles, trial, source, output)


@app.command
def hurst(
    file: File = None,
    /,
    *,
    hursts: Annotated[str, Parameter(help="The values of H.")] = "0.5,0.6,0.7,0.8,0.9,0.95",
    settings: Settings = None,
    particles: Particles = None,
    source: Input = _INPUT,
    output: Output = _OUTPUT,
) -> None:
    """Compare Hurst parameters for the volatility, with a bank of filters."""
    from smcjax.cli.hurst import run

    run(file, hursts, settings or [], particles, source, output)


@app.command
def inspect(
    file: Annotated[Path, Parameter(help="The file to read.")],
    /,
    *,
    source: Input = _INPUT,
    output: Output = _OUTPUT,
) -> None:
    """Show how a file is read."""
    from smcjax.cli.inspect import run

    run(file, source, output)


@app.command
def simulate(
    *,
    length: Annotated[int, Parameter(help="The number of steps.")],
    model: ModelName = "sv",
    settings: Settings = None,
    output: Output = _OUTPUT,
) -> None:
    """Draw a series from a model, as CSV."""
    from smcjax.cli.simulate import run

    run(model, length, settings or [], output)


@app.command
def run(
    config: Annotated[Path, Parameter(help="A TOML file.")],
    /,
    *,
    out: Annotated[Path | None, Parameter(help="The results' folder; out/NAME by default.")] = None,
    seed: Annotated[int | None, Parameter(help="Replaces the config's seed.")] = None,
    json: Annotated[bool, Parameter(help="Print one JSON object.", negative="")] = False,
    scheduler: Annotated[str | None, Parameter(help="The address of a Dask scheduler.")] = None,
    memory: Annotated[float | None, Parameter(help="A chunk's budget, in GiB a device.")] = None,
    chunk_size: Annotated[int | None, Parameter(help="The most runs in a chunk.")] = None,
) -> None:
    """Run a batch experiment, or resume it."""
    from smcjax.cli.run import run

    run(config, out, seed, json, scheduler, memory, chunk_size)


def _collect_seldom() -> None:
    """Spare the garbage collector its walks over the libraries, as they load and at exit."""
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)


def _share_cores() -> None:
    """For fits in threads, beside GARCH models in Python. Call before NumPy is imported.

    The fits make many short compiled calls, and idle OpenBLAS threads would spin on their cores.
    """
    sys.setswitchinterval(_SWITCH)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def _show_warning(message: Warning | str, *_: object) -> None:
    """Show our own warnings. Those of other libraries mean nothing to a command's user."""
    frames = (frame for frame, _ in traceback.walk_stack(sys._getframe(1)))
    modules = (frame.f_globals.get("__name__", "") for frame in frames)
    issuer = next(name for name in modules if name not in ("warnings", "_py_warnings"))
    if not cache.mend(str(message)) and issuer.startswith("smcjax."):
        terminal.warn(str(message))


def _explained(error: Exception) -> Exception:
    """An error as the user should see it. One that is a fault of ours keeps its traceback."""
    from smcjax.numerics.compilation.memory import out_of_memory

    if out_of_memory(error):
        detail = str(error).strip().partition("\n")[0]
        return MemoryError(
            "out of memory; use fewer particles or steps" + (f" ({detail})" if detail else "")
        )
    if isinstance(error, RuntimeError):
        raise error
    return error


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and turn bad input into one line on standard error."""
    ours = arguments is None  # the process
    if ours:
        _collect_seldom()
        if sys.argv[1:2] == ["backtest"]:
            _share_cores()
    # The parser would take a lone "-", for standard input, as an option; Path drops the "./".
    arguments = [
        "./-" if word == "-" else word
        for word in (sys.argv[1:] if arguments is None else arguments)
    ]
    if (unsafe := cache.switch_on()) is not None:
        terminal.warn(unsafe)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning  # type: ignore[assignment]
            app(arguments, exit_on_error=False, print_error=False, result_action="return_value")
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except CycloptsError as error:
        terminal.error(error)
        return 2
    except (ValueError, TypeError, OSError, OverflowError, MemoryError, RuntimeError) as error:
        terminal.error(_explained(error))
        return 1
    except KeyboardInterrupt:
        if ours:  # an ordinary exit would wait for compiled code, which nothing can interrupt
            sys.stdout.flush()
            os._exit(130)
        return 130
    return 0
