"""Writing results: each file whole or not at all, and never over the input."""

import contextlib
import json
import math
import os
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from smcjax import __version__

FORMAT_VERSION = 1


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary file, which becomes `path` only if the block finishes."""
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        yield draft
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def claim(folder: Path, names: Iterable[str], inputs: Iterable[Path | None]) -> None:
    """Make `folder`, and check before any work that these outputs can go there."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"--out must be a folder, but {folder} is a file")
    sources = [source for source in inputs if source is not None and source.exists()]
    for path in (folder / name for name in names):
        if path.is_dir():
            raise ValueError(f"{path} is a folder; choose another --out")
        if path.exists() and any(path.samefile(source) for source in sources):
            raise ValueError(f"the output {path} would overwrite the input; choose another --out")
    folder.mkdir(parents=True, exist_ok=True)


def plain(value: Any) -> Any:
    """`value` in the types of strict JSON, where a number that is not finite is null."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_json(summary: dict[str, Any]) -> str:
    """A summary as JSON text, stamped with the format and package versions."""
    stamp = {"format_version": FORMAT_VERSION, "smcjax_version": __version__}
    return json.dumps(plain(stamp | summary), indent=2)


def write_json(path: Path, summary: dict[str, Any]) -> None:
    with replacing(path) as draft:
        draft.write_text(to_json(summary) + "\n", encoding="utf-8")


def write_csv(path: Path, table: pd.DataFrame) -> None:
    """Write a table, with its index as the first column."""
    # A spreadsheet would run a heading that starts like a formula.
    table = table.rename(
        columns=lambda name: "'" * str(name).lstrip().startswith(tuple("=+-@")) + str(name)
    )
    with replacing(path) as draft:
        table.to_csv(draft)
