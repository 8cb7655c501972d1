"""Urteaga, Bugallo and Djuric (2017): Figures 1 to 5, and Tables 1 to 3."""

import itertools

import pandas as pd

from experiments.study import Study, with_error
from experiments.urteaga_2015 import autocorrelation_figure
from smcjax.io.plots import ACCENT, INK, panels

CASE = ["process", "model.hurst"]
CASES = pd.MultiIndex.from_product([["AR", "MA", "ARMA"], [0.5, 0.7, 0.9]], names=["Process", "H"])
# As printed. Table 2's header is garbled; its columns are taken to follow Table 3's.
COLUMNS = [
    ("known a, b", "known"),
    ("known a, b", "unknown"),
    *((name, variance) for variance, name in itertools.product(["known", "unknown"], ["DA", "IS"])),
]
TABLE_1 = """
1.108 1.195    1.395 1.440    1.120 1.197
1.022 1.069    1.059 1.114    0.874 0.941
1.595 1.620    1.785 1.852    1.721 1.736
"""
TABLE_2 = """
1.10 1.13 1.67 1.73 1.45 1.59    1.41 1.44 2.58 5.99 1.93 3.19    1.13 1.18 2.43 6.60 1.78 6.49
1.03 1.08 1.10 1.19 1.14 1.38    1.09 1.11 1.19 1.27 1.19 1.37    0.88 0.91 0.96 1.11 0.98 1.25
1.64 1.65 2.86 3.63 2.32 2.36    1.75 1.79 3.09 4.12 2.78 2.46    1.74 1.75 4.35 20.62 2.58 2.57
"""
TABLE_3 = """
737 711 753 211 620 174    712 696 750 195 607 207    735 725 772 200 629 179
767 745 785 220 711 193    753 746 785 210 710 206    791 779 835 229 741 202
654 663 669 84 531 86      610 606 627 79 467 84      646 638 673 63 505 93
"""


def _beside(runs: pd.DataFrame, value: str, digits: int, printed: str) -> pd.DataFrame:
    ours = runs.groupby([*CASE, "filter", "sigma"])[value].apply(with_error, digits)
    cells = printed.split()
    columns = COLUMNS[: len(cells) // len(CASES)]
    pairs = zip(itertools.product(CASES, columns), cells, strict=True)
    texts = [f"{ours.get((*case, *column), '')} / {cell}" for (case, column), cell in pairs]
    rows = [texts[k : k + len(columns)] for k in range(0, len(texts), len(columns))]
    return pd.DataFrame(rows, CASES, [f"{name}; {variance} sigma" for name, variance in columns])


def _known_figures(study: Study, steps: pd.DataFrame) -> None:
    cases = steps.groupby(CASE, sort=False)
    tracks, axes = panels(
        "2017, Figure 2: true (black) and filtered states, with unknown variance", [1] * len(cases)
    )
    scales, (scale,) = panels(
        "2017, Figure 3: the estimate of a variance of 1 (median of runs)", [3.5]
    )
    for axis, ((process, hurst), part) in zip(axes, cases, strict=True):
        first = part[part["replicate"] == 0]
        axis.plot(first["step"], first["state"], color="black", linewidth=0.8)
        axis.plot(first["step"], first["mean"], color=ACCENT, linewidth=0.8)
        axis.set_ylabel(f"{process}\nH = {hurst}")
        scale.plot(part.groupby("step")["noise_variance"].median(), label=f"{process}, H = {hurst}")
    scale.set(xlabel="step", ylabel="Eq. 56")
    scale.legend(frameon=False, ncols=3)
    study.figure("urteaga_2017_figure_2", tracks)
    study.figure("urteaga_2017_figure_3", scales)


def _coefficient_figures(study: Study, steps: pd.DataFrame) -> None:
    steps = steps[steps["process"] == "ARMA"]
    hurst = min(steps["model.hurst"].unique(), key=lambda h: abs(h - 0.7))
    for variance, part in steps[steps["model.hurst"] == hurst].groupby("sigma"):
        number, truths = 4, {"coefficient_mean_0": ("a", 0.85), "coefficient_mean_1": ("b", 0.8)}
        if variance == "unknown":
            number, truths = 5, truths | {"noise_variance": ("variance", 1.0)}
        title = (
            f"2017, Figure {number}: ARMA(1, 1), H = {hurst}, {variance} variance; DA red, IS blue"
        )
        figure, axes = panels(title, [2] * len(truths))
        for axis, (column, (label, truth)) in zip(axes, truths.items(), strict=True):
            for (name, _), run in part.groupby(["filter", "replicate"]):
                axis.plot(
                    run["step"], run[column], color=ACCENT if name == "DA" else INK, linewidth=0.6
                )
            axis.axhline(truth, color="black")
            axis.set(ylabel=label, yscale="log" if label == "variance" else "linear")
        study.figure(f"urteaga_2017_figure_{number}", figure)


def reproduce(study: Study) -> None:
    known, _ = study.run("urteaga_2017")
    unknown, unknown_steps = study.run("urteaga_2017_unknown")
    runs = pd.concat([known.assign(filter="known a, b"), unknown])
    study.table("urteaga_2017_table_1", _beside(runs, "mse", 3, TABLE_1))
    study.table("urteaga_2017_table_2", _beside(runs, "mse", 2, TABLE_2))
    study.table("urteaga_2017_table_3", _beside(runs, "mean_ess", 0, TABLE_3))
    study.figure(
        "urteaga_2017_figure_1", autocorrelation_figure("2017, Figure 1: fractional Gaussian noise")
    )
    _known_figures(study, study.run("urteaga_2017_figures")[1])
    _coefficient_figures(study, unknown_steps)
