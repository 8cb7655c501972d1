"""What `smcjax filter` does on request after filtering: smooth, forecast, and check the model."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from smcjax.cli.data import Data
from smcjax.cli.options import Output
from smcjax.core.model import StateSpaceModel
from smcjax.filters.defaults import default_method
from smcjax.filters.results import FilterResult
from smcjax.filters.run import pose
from smcjax.io import tables, writer


@dataclasses.dataclass
class Reports:
    """A finished filter, and what has been added to its summary and its printed facts."""

    model: StateSpaceModel
    data: Data
    result: FilterResult
    particles: int
    key: PRNGKeyArray
    output: Output
    summary: dict[str, Any] = dataclasses.field(default_factory=dict)
    facts: dict[str, Any] = dataclasses.field(default_factory=dict)

    def smooth(self) -> dict[str, np.ndarray]:
        """The smoothed columns for the filter's table."""
        from smcjax.inference.smoothing.smooth import smooth

        n, (y, times) = (
            min(self.particles, 2000),
            (self.data.series, self.data.times),
        )  # it keeps T by N
        method = pose(self.model, y, None, self.key, times, job="likelihood", particles=n).method
        smoothed = smooth(self.model, self.data.series, method, key=self.key, times=self.data.times)
        counts = np.asarray(smoothed.distinct_ancestors)
        self.summary["smoothing"] = {
            "median_ancestors": np.median(counts),
            "fewest_ancestors": counts.min(),
        }
        self.facts["Smoothing"] = (
            f"rests on {np.median(counts):.0f} distinct ancestors a step, at least {counts.min()}"
        )
        return tables.smoothed_columns(smoothed)

    def forecast(self, horizon: int) -> None:
        from smcjax.inference.forecasting import forecast

        times = self.data.ahead(horizon)
        future = forecast(self.model, self.result, horizon, key=self.key, draws=20_000, times=times)
        table = tables.forecast_table(future, times, self.data.elapsed[-1])
        self.summary["forecast"] = table.to_dict("list")
        for step in sorted({1, horizon}):
            self.facts[f"{step} ahead"] = "  ".join(
                f"{name}={value:.6g}" for name, value in table.loc[step].items()
            )
        if self.output.out is not None:
            writer.write_csv(self.output.out / "forecast.csv", table)

    def diagnose(self) -> None:
        from smcjax.inference.checks.diagnose import diagnose

        method = default_method(self.model, self.particles)
        found = diagnose(self.model, self.data.series, method, key=self.key, times=self.data.times)
        scores = {
            "uniformity_p_value": found.uniformity,
            "mean_log_score": np.nanmean(found.log_score),
            "mean_crps": np.nanmean(found.crps),
            "log_likelihood_sd": found.log_likelihood_variance**0.5,
        }
        self.summary["diagnostics"] = scores
        self.facts["Checks"] = "  ".join(f"{name}={value:.3g}" for name, value in scores.items())
        self.facts["Particles"] = found.advice
        if self.output.out is not None:
            from smcjax.io import plots

            writer.write_csv(
                self.output.out / "diagnostics.csv", found.to_dataframe().rename_axis("time")
            )
            plots.save(
                plots.diagnostic_plot(found, self.data.title), self.output.out / "diagnostics.png"
            )
