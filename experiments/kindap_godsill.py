"""Kindap and Godsill, Generalised hyperbolic state-space models: Figures 1 and 2."""

import numpy as np
import pandas as pd

from experiments.study import Study, with_error
from smcjax.io import plots, read_series


def _motion(steps: pd.DataFrame, observed: pd.Series) -> pd.DataFrame:
    columns = {"observation": observed.to_numpy()}
    for k, name in enumerate(("position", "velocity")):
        columns |= {
            name: steps[f"mean_{k}"].to_numpy(),
            f"{name}_sd": np.sqrt(steps[f"variance_{k}"].to_numpy()),
        }
    return pd.DataFrame(columns | {"ess": steps["ess"].to_numpy()}, observed.index)


def reproduce(study: Study) -> None:
    _, steps = study.run("kindap_godsill")
    first = steps[steps["replicate"] == 0]
    first = first.set_index(first["step"] / 2)
    figure = plots.motion_plot(
        _motion(first, first["observation"]), "Kindap and Godsill, Figure 1 (truth dashed)"
    )
    rows = {}
    for k, (axis, name) in enumerate(zip(figure.axes[:2], ("position", "velocity"), strict=True)):
        axis.plot(first[f"state_{k}"], "--", color="black", linewidth=0.7)
        inside = (steps[f"mean_{k}"] - steps[f"state_{k}"]) ** 2 < 9 * steps[f"variance_{k}"]
        rows[name] = {
            "Share of true states inside 3 sigma": with_error(inside.groupby(steps["run"]).mean())
        }
    study.table("kindap_godsill", pd.DataFrame(rows).T.rename_axis("State"))
    study.figure("kindap_godsill_figure_1", figure)

    if study.ticks is None:
        print("Figure 2 needs a tick file: make reproduce TICKS=FILE")
        return
    prices = read_series(study.ticks).dropna()
    every = max(len(prices) // 200, 1)  # the paper thins its ticks to 200
    changes = {"data.files": [str(study.ticks.resolve())], "data.every": every}
    _, steps = study.run("kindap_godsill_ticks", changes)
    table = _motion(steps[steps["replicate"] == 0], prices.iloc[::every])
    study.figure(
        "kindap_godsill_figure_2",
        plots.motion_plot(table, f"Kindap and Godsill, Figure 2, on {study.ticks.name}"),
    )
