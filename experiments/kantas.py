"""Kantas, Introduction to particle filtering: SIS and SIR, path degeneracy, variance rates."""

import jax
import numpy as np
import pandas as pd

import smcjax as sj
from experiments.study import Study, with_error
from smcjax.io.plots import ACCENT, INK, panels


def _degeneracy(study: Study) -> None:
    _, steps = study.run("kantas")
    problem = study.points("kantas")[-1].task.problem
    y = steps.loc[steps["run"] == 0, "observation"].to_numpy()
    exact = sj.run_filter(problem.model, y, sj.Kalman())
    steps["error"] = (steps["mean"] - np.asarray(exact.mean)[steps["step"] - 1]) ** 2

    figure, (means, ess, lines) = panels(
        "Kantas: SIS against SIR, and the paths that SIR keeps", [2, 2, 2]
    )
    means.plot(
        np.arange(1, len(y) + 1),
        exact.mean,
        color="black",
        linewidth=2.5,
        alpha=0.4,
        label="Kalman",
    )
    rows = {}
    for threshold, part in steps.groupby("method.ess_threshold"):
        name, color = ("SIR", INK) if threshold else ("SIS", ACCENT)
        first, last = part[part["replicate"] == 0], part[part["step"] == len(y)]
        means.plot(first["step"], first["mean"], color=color, linewidth=1, label=name)
        ess.semilogy(part.groupby("step")["ess"].mean(), color=color)
        rows[name] = {
            "Last ESS": with_error(last["ess"], 1),
            "Squared error from Kalman's mean": with_error(part.groupby("run")["error"].mean(), 4),
            "Log-likelihood less Kalman's": with_error(
                last["log_likelihood"] - float(exact.log_likelihood), 2
            ),
        }
    study.table("kantas_sis_sir", pd.DataFrame(rows).T.rename_axis("Filter"))

    history = sj.run_filter(
        problem.model, y, problem.method, key=jax.random.key(0), save=sj.Save(history=True)
    ).history
    indices, paths = np.arange(problem.method.n), []
    for particles, ancestors in zip(
        *map(np.asarray, (history.particles[::-1], history.ancestors[::-1])), strict=True
    ):
        paths.insert(0, particles[indices])
        indices = ancestors[indices]
    lines.plot(np.arange(1, len(y) + 1), paths, color=INK, linewidth=0.3)
    means.legend(frameon=False, ncols=3)
    means.set_ylabel("filtered mean")
    ess.set_ylabel("mean ESS")
    lines.set(
        ylabel="surviving paths",
        xlabel=f"step; {len(set(paths[0]))} of {len(indices)} first particles survive",
    )
    study.figure("kantas_sis_sir", figure)


def _slopes(variances: pd.Series) -> np.ndarray:
    """The exponents of N and T, by least squares on logarithms."""
    design = np.log(variances.index.to_frame().to_numpy(float))
    return np.linalg.lstsq(np.c_[design, np.ones(len(design))], np.log(variances.to_numpy()))[0][:2]


def _rates(study: Study) -> None:
    _, steps = study.run("kantas_rates")
    cells, rng, rows = ["method.n", "step"], np.random.default_rng(0), {}
    likelihood = np.exp(
        steps["log_likelihood"] - steps.groupby("step")["log_likelihood"].transform("max")
    )
    steps["relative"] = likelihood / likelihood.groupby(steps["step"]).transform("mean")
    claims = {
        "mean_x": ("filtered mean", "1 / N"),
        "relative": ("likelihood, relative", "T / N"),
        "mean_sum": ("smoothed sum of the path", "at least T² / N"),
    }
    figure, axes = panels("Kantas: variance between runs", [2, 2, 2])
    for axis, (column, (label, claim)) in zip(axes, claims.items(), strict=True):
        variances, table = (
            steps.groupby(cells)[column].var(),
            steps.pivot(index="replicate", columns=cells, values=column),
        )
        again = [
            _slopes(table.sample(frac=1, replace=True, random_state=rng).var() + 1e-30)
            for _ in range(200)
        ]
        fitted = [
            f"{s:.2f} ({e:.2f})"
            for s, e in zip(_slopes(variances), np.std(again, axis=0), strict=True)
        ]
        rows[label] = dict(
            zip(["Printed rate", "Exponent of N", "Exponent of T"], [claim, *fitted], strict=True)
        )
        for n, line in variances.groupby(level=0):
            axis.loglog(line.droplevel(0), "o-", label=f"N = {n}")
        axis.set_ylabel(label)
    axes[0].legend(frameon=False, ncols=4)
    axes[-1].set_xlabel("T")
    study.table("kantas_rates", pd.DataFrame(rows).T.rename_axis("Variance of"))
    study.figure("kantas_rates", figure)


def reproduce(study: Study) -> None:
    _degeneracy(study)
    _rates(study)
