"""Catania, Particle filtering for the log-normal SV model: direct sampling, SIS, bootstrap."""

import jax
import numpy as np
import pandas as pd

import smcjax as sj
from experiments.study import Study, with_error
from smcjax.io.plots import ACCENT, GREY, panels


def reproduce(study: Study) -> None:
    _, steps = study.run("catania")
    task = study.points("catania")[0].task
    series = steps[steps["run"] == 0]
    y, truth = series["observation"].to_numpy(), np.exp(series["state"].to_numpy() / 2)

    # Direct importance sampling draws whole new paths for each t: a fresh SIS run, read at t.
    def direct(t: jax.Array) -> jax.Array:
        method = sj.Bootstrap(task.problem.method.n, ess_threshold=0)
        key = jax.random.fold_in(jax.random.key(0), t)
        return sj.run_filter(task.problem.model, y, method, key=key, save=task.save).expectation[t]

    estimates = {
        "direct importance sampling": np.asarray(jax.lax.map(direct, np.arange(len(y))))[None]
    }
    for name, part in steps.groupby("filter"):
        estimates[name] = part.pivot(
            index="replicate", columns="step", values="expectation"
        ).to_numpy()

    figure, axes = panels(
        "Catania: the volatility exp(x / 2), true (grey) and filtered", [2] * len(estimates)
    )
    rows = {}
    for axis, (name, values) in zip(axes, estimates.items(), strict=True):
        axis.plot(truth, color=GREY, linewidth=0.8)
        axis.plot(values[0], color=ACCENT, linewidth=0.8)
        axis.set_ylabel(name)
        spans = {"Error, first 20 steps": slice(20), "Error, last 250": slice(-250, None)}
        errors = {
            label: pd.Series(np.sqrt(((values - truth)[:, span] ** 2).mean(axis=1)))
            for label, span in spans.items()
        }
        rows[name] = {
            label: with_error(e) if len(e) > 1 else f"{e[0]:.3f}" for label, e in errors.items()
        }
        if name == "SIS":
            totals = steps[steps["filter"] == name].groupby("step")["log_likelihood"].mean()
            rows[name]["Plain weights underflow at"] = (totals < np.log(5e-324)).idxmax()
    study.table("catania", pd.DataFrame(rows).T.fillna("").rename_axis("Filter"))
    study.figure("catania", figure)
