"""Where compiled code is kept between commands. Importing this does not start JAX."""

import contextlib
import os
import re
import time
from pathlib import Path

STARTED = time.time()
_VARIABLE = "JAX_COMPILATION_CACHE_DIR"
_COMPLAINT = re.compile(r"Error (\w+) persistent compilation cache entry for '([^']*)'")


def switch_on() -> None:
    """Have JAX keep all that it compiles, unless told otherwise. Call before importing JAX."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    os.environ.setdefault(_VARIABLE, os.path.join(home, "smcjax"))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def folder() -> Path | None:
    """The cache's folder, if there is one on this machine."""
    name = os.environ.get(_VARIABLE)
    return Path(name) if name and "://" not in name else None


def mend(warning: str) -> bool:
    """Deal with a warning if it is about JAX's cache, and say whether it was.

    JAX compiles afresh when it cannot read an entry, but never writes over one. It names
    only the function, so all of that function's entries go.
    """
    complaint, place = _COMPLAINT.match(warning), folder()
    if complaint is None or place is None:
        return False
    if complaint[1] == "reading":
        with contextlib.suppress(OSError):
            for path in place.iterdir():
                if path.name.startswith(f"{complaint[2]}-") and path.name.endswith("-cache"):
                    path.unlink(missing_ok=True)
    return True
