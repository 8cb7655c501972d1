"""Text for a person. Results go to standard output, everything else to standard error."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any


def _printable(text: Any) -> str:
    """One line, in which a file's own text cannot steer the terminal."""
    return "".join(c if c.isprintable() else " " if c.isspace() else "?" for c in str(text))


def warn(message: str) -> None:
    print(f"warning: {_printable(message)}", file=sys.stderr)


def error(cause: BaseException) -> None:
    named = isinstance(cause, OSError) and cause.filename is not None
    message = f"{cause.filename}: {cause.strerror}" if named else cause  # type: ignore[attr-defined]
    print(f"error: {_printable(message)}", file=sys.stderr)


def facts(rows: dict[str, Any]) -> None:
    """Print labelled lines, aligned."""
    width = max(map(len, rows))
    for label, value in rows.items():
        print(f"{label:<{width}}  {_printable(value)}")


@contextlib.contextmanager
def progress(label: str) -> Iterator[Callable[..., None]]:
    """A function of the work done, its total if known, and its unit: a bar, or lines in a log."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task(label, total=None)

            def show(done: int, total: int | None, unit: str = "") -> None:
                text = f"{label}: {unit} {done}" if unit else label
                bar.update(task, completed=done, total=total, description=text)

            yield show
        return
    last = time.monotonic()

    def log(done: int, total: int | None, unit: str = "") -> None:
        nonlocal last
        if time.monotonic() - last > 3 and done != total:
            last = time.monotonic()
            count = f"{unit} {done}" if total is None else f"{done} of {total}"
            print(f"{label}: {count}", file=sys.stderr, flush=True)

    yield log
