"""What the papers' scripts share: running their configs, and writing tables and figures."""

import dataclasses
import time
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from smcjax.batch import run_config
from smcjax.batch.config import changed, checked, expand, read_config
from smcjax.batch.points import Point, plan
from smcjax.io import plots

CONFIGS = Path(__file__).parents[1] / "configs"


@dataclasses.dataclass
class Study:
    """One reproduction. A quick one runs each grid's last point, twice, with 50 particles."""

    out: Path
    quick: bool
    ticks: Path | None = None

    def config(self, name: str, changes: dict[str, Any] | None = None) -> dict[str, Any]:
        config = changed(read_config(CONFIGS / f"{name}.toml"), changes or {})
        if not self.quick:
            return config
        labels, settings = list(expand(checked(config)))[-1]
        # One-value axes keep the columns that the scripts group by.
        grid = {key: [value] if "." in key else {value: {}} for key, value in labels.items()}
        if "method.n" in grid:
            grid["method.n"] = [50]
        return changed(settings, {"method.n": 50}) | {"replicates": 2, "grid": grid}

    def points(self, name: str) -> list[Point]:
        return plan(checked(self.config(name)), CONFIGS)

    def run(
        self, name: str, changes: dict[str, Any] | None = None
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The runs, and any kept steps with each run's place in the grid."""
        began = time.perf_counter()
        runs, steps, _ = run_config(self.config(name, changes), self.out / name)
        if not runs["ok"].all():
            raise RuntimeError(f"{name}: {runs['error'].dropna().iloc[0]}")
        print(f"{name}: {len(runs)} runs in {time.perf_counter() - began:.0f} s", flush=True)
        if steps is None:
            return runs, pd.DataFrame()
        return runs, steps.merge(runs.loc[:, :"replicate"], on="run")

    def table(self, name: str, table: pd.DataFrame) -> None:
        """Write a Markdown table."""
        table = table.reset_index()
        rows = [list(table.columns), ["---"] * table.shape[1], *table.to_numpy(object).tolist()]
        text = "".join("| " + " | ".join(map(str, row)) + " |\n" for row in rows)
        (self.out / f"{name}.md").write_text(text)

    def figure(self, name: str, figure: Figure) -> None:
        plots.save(figure, self.out / f"{name}.png")


def with_error(values: pd.Series, digits: int = 3) -> str:
    """The mean, and its standard error in brackets."""
    return f"{values.mean():.{digits}f} ({values.sem():.{digits}f})"
