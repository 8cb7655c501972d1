"""An experiment's folder: its manifest, its finished chunks, and its tables."""

import json
import platform
import uuid
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from smcjax import __version__
from smcjax.batch.chunks import Outcome
from smcjax.batch.config import Table
from smcjax.io import writer
from smcjax.io.stored import read_json

FILES = ("manifest.json", "results.csv", "steps.csv")


class Results(NamedTuple):
    """One row a run; one row a run and kept step, if any were kept; and how they were made."""

    runs: pd.DataFrame
    steps: pd.DataFrame | None
    manifest: dict[str, Any]


def load_results(folder: str | Path) -> Results:
    """The tables and manifest of a finished experiment."""
    folder = Path(folder)
    manifest, steps = read_json(folder / "manifest.json"), folder / "steps.csv"
    return Results(
        pd.read_csv(folder / "results.csv"),
        pd.read_csv(steps) if steps.exists() else None,
        manifest,
    )


class Store:
    """The folder of one config. It refuses a folder that holds anything else's results."""

    def __init__(self, folder: Path, config: Table, fingerprint: str) -> None:
        self.folder, self.chunks = folder, folder / "chunks"
        versions = {name: version(name) for name in ("jax", "jaxlib", "equinox", "numpy")}
        self.manifest = {
            "fingerprint": fingerprint,
            "seed": config["seed"],
            "config": config,
            "versions": {"python": platform.python_version(), **versions},
        }
        if (folder / "manifest.json").exists():
            old = read_json(folder / "manifest.json")
            if (old.get("fingerprint"), old.get("smcjax_version")) != (fingerprint, __version__):
                raise ValueError(
                    f"{folder} holds the results of another config, data, model or release; "
                    "choose another --out, or remove that folder"
                )
        elif any((folder / name).exists() for name in (*FILES, "chunks")):
            raise ValueError(f"{folder} holds results with no manifest; choose another --out")
        else:
            writer.claim(folder, FILES, [])
            writer.write_json(folder / "manifest.json", self.manifest)
        self.chunks.mkdir(exist_ok=True)

    def finished(self) -> list[Outcome]:
        """The saved chunks. One that a crash of the machine left unreadable is run again."""
        outcomes = []
        for path in sorted(self.chunks.glob("*.json")):
            try:
                outcomes.append(Outcome(**json.loads(path.read_bytes())))
            except ValueError:
                path.unlink()
        return outcomes

    def save(self, outcome: Outcome) -> None:
        path = self.chunks / f"{outcome.results['run'][0]:08}-{uuid.uuid4().hex[:8]}.json"
        with writer.replacing(path) as draft:
            draft.write_text(json.dumps(outcome._asdict()))

    def conclude(
        self, labels: pd.DataFrame, outcomes: list[Outcome], errors: dict[int, str]
    ) -> Results:
        """Write the tables. `labels` has each run's place in the grid."""
        rows = [pd.DataFrame(outcome.results) for outcome in outcomes] or [
            pd.DataFrame(columns=["run", "failed_at"])
        ]
        table = labels.join(pd.concat(rows).drop_duplicates("run").set_index("run"))
        table.insert(len(labels.columns), "ok", table["failed_at"] == -1)
        table["error"] = pd.Series(errors, dtype=object)
        table.loc[table["failed_at"].notna() & ~table["ok"], "error"] = (
            "no particle explains an observation, or the model gave NaN"
        )
        writer.write_csv(self.folder / "results.csv", table)
        if steps := [pd.DataFrame(outcome.steps) for outcome in outcomes if outcome.steps["run"]]:
            kept = pd.concat(steps).drop_duplicates(["run", "step"]).sort_values(["run", "step"])
            writer.write_csv(self.folder / "steps.csv", kept.set_index("run"))
        devices = sorted({outcome.device for outcome in outcomes})
        writer.write_json(self.folder / "manifest.json", self.manifest | {"devices": devices})
        return load_results(self.folder)
