"""Reading back the JSON that a command wrote."""

import json
from pathlib import Path
from typing import Any

from smcjax.io.writer import FORMAT_VERSION


def check_version(content: Any, path: Path) -> None:
    """Refuse a file that is not ours, or that a later release wrote."""
    version = content.get("format_version") if isinstance(content, dict) else None
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"{path} has no format_version, so smcjax did not write it")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format_version {version}, newer than {FORMAT_VERSION}; upgrade smcjax"
        )


def read_json(path: Path) -> dict[str, Any]:
    """What `write_json` wrote, in this release or an earlier one."""
    try:
        content = json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is not JSON: {error}") from None
    check_version(content, path)
    return content


def read_parameters(path: Path) -> tuple[str, dict[str, Any]]:
    """The model's name and its parameters, from the JSON of `fit`, `filter` or `simulate`."""
    content = read_json(path)
    if not isinstance(content.get("model"), str) or not isinstance(content.get("parameters"), dict):
        raise ValueError(f"{path} names no model and parameters; use the fit.json of smcjax fit")
    return content["model"], content["parameters"]
