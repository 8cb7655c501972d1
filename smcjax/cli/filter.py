"""`smcjax filter`."""

import functools
import importlib
from pathlib import Path
from typing import Any, cast

import jax
import numpy as np

from smcjax.cli import catalogue, on_grid, terminal
from smcjax.cli.data import Data, report
from smcjax.cli.filter_reports import Reports
from smcjax.cli.options import After, Input, Output, Ticks, check_level
from smcjax.cli.programs import kept
from smcjax.core.faults import Fault
from smcjax.core.warnings import collecting_warnings
from smcjax.filters.defaults import default_method
from smcjax.filters.particle import ParticleMethod
from smcjax.filters.pieces import run_in_pieces
from smcjax.filters.remedies import would_more_particles_help
from smcjax.filters.results import FilterResult, Save
from smcjax.filters.run import solve
from smcjax.io import tables, writer
from smcjax.numerics.arrays import check_count
from smcjax.numerics.compilation.compiling import compiling_with

_LONGEST_FORECAST = 10_000  # forty years of days; its 20,000 paths take several GiB


def check_health(result: FilterResult, data: Data) -> dict[str, Any]:
    """Refuse a failed run, warn of one that is not reliable, and describe its weakest step."""
    if not result.ok:
        where = data.time(int(result.failed_at))
        raise ValueError(Fault(int(result.reason)).describe(str(where)))
    ess = np.asarray(result.ess)
    worst = int(ess.argmin())
    health = {"mean_ess": ess.mean(), "lowest_ess": ess[worst], "lowest_ess_time": data.time(worst)}
    if result.reliable:
        return health | {"reliable": True}
    step = int(result.accuracy.step)
    place = f"{data.time(step)} (observation {data.series.iloc[step]:.6g})"
    remedy = "check the data there, or try a model with heavier tails"
    if would_more_particles_help(result.accuracy):
        remedy = "use more --particles"
    message = f"{result.accuracy.describe(place)}; {remedy}"
    terminal.warn(message)
    return health | {"reliable": False, "warning": message}


def _check_units(mu: float, data: Data) -> None:
    """Warn of a level of volatility that was meant for returns in other units."""
    seen = float(data.series.std())
    if seen > 0 and abs(mu / 2 - np.log(seen)) > np.log(20):
        terminal.warn(
            f"mu={mu:.3g} is far from the log-variance of these returns, {2 * np.log(seen):.3g}; "
            "check that both are in percent, or neither"
        )


def run(
    file: Path | None,
    name: str | None,
    settings: list[str],
    stored: Path | None,
    particles: int | None,
    after: After,
    ticks: Ticks,
    source: Input,
    output: Output,
) -> None:
    if name == "auto" and stored is None:
        raise ValueError("--model auto chooses by fitting; run fit with it, and pass --parameters")
    name = None if name == "auto" else name
    name, given = (name or "sv", {}) if stored is None else catalogue.load_parameters(stored, name)
    family = catalogue.FAMILIES[name]
    given |= catalogue.parse_settings(settings, family)
    if after.forecast is not None:
        check_count("--forecast", after.forecast)
        if after.forecast > _LONGEST_FORECAST:
            raise ValueError(
                f"--forecast must be at most {_LONGEST_FORECAST:,} steps, got {after.forecast:,}"
            )
    for option, used in {
        "--level": after.level is not None,
        "--calibrate": after.calibrate,
    }.items():
        if used and (after.forecast is None or family.takes_prices):
            raise ValueError(f"{option} is for --forecast with a volatility model")
    if stored is not None:
        source = catalogue.stored_input(stored, source)
    if after.level is not None:
        check_level(after.level)
    if stored is not None and family.takes_prices:
        ticks = catalogue.stored_ticks(stored, ticks, source)
    data = family.load(file, source, ticks)
    parameters, estimated = catalogue.complete(family, data, given)
    model = family.model(parameters, data)
    if "mu" in given:
        _check_units(given["mu"], data)
    if estimated and after.forecast is not None:
        terminal.warn(
            "this forecast rests on rough moment estimates; "
            "run smcjax fit, and pass its fit.json as --parameters"
        )
    method = default_method(model, family.particles if particles is None else particles)
    if output.out is not None:
        names = ["filter.csv", "filter.json", "filter.png", "forecast.csv"]
        writer.claim(output.out, [*names, "diagnostics.csv", "diagnostics.png"], [file, stored])

    program = kept(solve)

    def solver(*arguments: Any) -> FilterResult:
        pending = program(*arguments)
        if output.out is not None:  # JAX works in the background while matplotlib loads
            importlib.import_module("smcjax.io.plots")
        return pending

    save = Save() if output.out is None or family.takes_prices else tables.VOLATILITY
    with terminal.progress("filtering") as advance:
        key = jax.random.key(output.seed)
        gridded = family.scalar and particles is None
        result = on_grid.run(model, data, save, solver) if gridded else None
        if result is None:
            result = run_in_pieces(
                model, data.series, method, key, data.times, save, advance, family.piece, solver
            )
    health = check_health(result, data)
    more = Reports(model, data, result, cast(ParticleMethod, method).n, key, output)
    with compiling_with(kept):
        smoothed = more.smooth() if after.smooth else {}
        with collecting_warnings():  # these rest on the same filter, whose warnings have been given
            if after.forecast is not None:
                more.forecast(after.forecast, after.level, after.calibrate)
            if after.diagnose:
                more.diagnose()

    if output.out is not None:
        from smcjax.io import plots

        tabulate, draw = (
            (tables.motion_table, plots.motion_plot)
            if family.takes_prices
            else (tables.volatility_table, functools.partial(plots.volatility_plot, unit=data.unit))
        )
        table = tabulate(data.series, result).assign(**smoothed)
        writer.write_csv(output.out / "filter.csv", table)
        plots.save(draw(table, data.title), output.out / "filter.png")
    summary = {
        "model": name,
        "log_likelihood": result.log_likelihood,
        "parameters": parameters,
        "moment_estimates": estimated,
        "method": type(result.method).__name__,
        "particles": result.method.n,
        "seed": output.seed,
    }
    points = "particles" if result.method.random else "nodes of a grid"
    facts = {
        "Model": f"{family.title}, {result.method.n} {points}",
        **catalogue.describe(parameters, estimated),
        "Log-likelihood": f"{result.log_likelihood:.2f}",
        "ESS": "mean {mean_ess:.0f}, lowest {lowest_ess:.0f} at {lowest_ess_time}".format(**health),
    }
    report(
        output,
        "filter",
        summary | data.summary() | health | more.summary,
        data.facts() | facts | more.facts,
    )
