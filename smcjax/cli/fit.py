"""`smcjax fit`."""

import math
from pathlib import Path
from typing import Any

import jax
import numpy as np

from smcjax.cli import catalogue, fit_posterior, on_grid, terminal, tick_verdict
from smcjax.cli.data import Data, report
from smcjax.cli.options import Input, Output, Ticks
from smcjax.cli.programs import kept
from smcjax.core.padding import pad, shared_length
from smcjax.filters.run import check_request
from smcjax.inference.checks import selection
from smcjax.inference.fitting.fit import FitResult, fit
from smcjax.io import frames, writer
from smcjax.io.summary import Summary
from smcjax.numerics.compilation.compiling import compiling_with

_FEATURES = {"df": "heavy tails", "rho": "leverage", "skew": "skew"}


def _rows(parameters: dict[str, Any], result: FitResult) -> dict[str, str]:
    """The table of the fit's summary, with its first column as the labels."""
    table = frames.estimates(result)
    heading, *lines = Summary("", {}, table.set_axis([""] * len(table))).table_text().splitlines()
    rows = {"Parameter": heading} | {f"  {a}": b for a, b in zip(table.index, lines, strict=True)}
    held = [f"{name}={parameters[name]}" for name in result.fixed if name in parameters]
    return rows | ({"Held fixed": "  ".join(held)} if held else {})


def _choice(parameters: dict[str, Any], data: Data, auto: bool) -> dict[str, str]:
    """What `--model auto` chose, or else whether it would choose more."""
    if auto:
        chosen = [words for name, words in _FEATURES.items() if name in parameters]
        return {"Chosen by BIC": ", ".join(chosen) or "no heavy tails, leverage or skew"}
    lacking = [
        name for name in selection.suggested(data.series.to_numpy()) if name not in parameters
    ]
    signs = " and ".join(_FEATURES[name] for name in lacking)
    return {"Note": f"the returns show signs of {signs}; try --model auto"} if lacking else {}


def run(
    file: Path | None,
    name: str,
    settings: list[str],
    fixed: list[str],
    posterior: bool,
    particles: int | None,
    ticks: Ticks,
    source: Input,
    output: Output,
) -> None:
    auto, name = name == "auto", "sv" if name == "auto" else name
    family = catalogue.FAMILIES[name]
    given = catalogue.parse_settings(settings, family)
    data = family.load(file, source, ticks)
    inferred = data.timed and ticks.tick_size is None
    data = tick_verdict.with_inferred_grid(data) if inferred else data
    start, _ = catalogue.complete(family, data, given)
    key, method = jax.random.key(output.seed), None
    if auto:
        optional = [extra for extra in selection.EXTRAS if extra not in given]
        full = family.model(selection.EXTRAS | start, data)
        with compiling_with(kept):
            chosen = selection.rough_fit(full, data.series.to_numpy(), fixed, key, optional)
        start = {name: float(value) for name, value in selection.values_of(chosen).items()}
    model = family.model(start, data)
    if particles is not None:
        checked_request = check_request(
            model, data.series, None, key, data.times, job="fit", particles=particles
        )
        method = checked_request.method
    if output.out is not None:
        writer.claim(output.out, ["fit.json", "fit.png", *fit_posterior.FILES], [file])

    free = ["scale"] if "delta" in fixed and "scale" not in fixed and start.get("delta") else []
    y = data.series.to_numpy()
    if not data.timed:  # so that tomorrow's file finds today's programs
        y = pad(y, None, None, shared_length(len(y)))[0]
    with terminal.progress("fitting") as advance, compiling_with(kept):
        result = fit(
            model,
            y,
            method,
            key=key,
            times=data.times,
            fixed=fixed,
            free=free,
            progress=lambda stage, count: advance(count, None, stage),
        )
    if data.timed:
        tick_verdict.refuse_collapse(result, data)
    if not np.isfinite(result.log_likelihood):
        raise ValueError(f"the fit failed, so nothing is written: it {result.message}")
    parameters, total = start | result.parameters, float(result.log_likelihood)
    error = float(result.log_likelihood_error)
    if family.scalar and particles is None and result.method.random:
        exact = on_grid.log_likelihood(family.model(parameters, data), data)
        total, error = (total, error) if exact is None else (exact, 0.0)
    aic, bic = (penalty * result.size - 2 * total for penalty in (2, math.log(data.count)))

    if output.out is not None:
        from smcjax.io import plots

        plots.save(plots.trace_plot(result, data.title), output.out / "fit.png")
    summary: dict[str, Any] = {
        "model": name,
        "log_likelihood": total,
        "log_likelihood_error": error,
        "parameters": parameters,
        "standard_errors": result.standard_errors,
        "fixed": [name for name in result.fixed if name in start],
        "converged": result.converged,
        "reliable": result.reliable,
        "message": result.message,
        "aic": aic,
        "bic": bic,
        "steps": result.steps,
        "skipped_steps": result.skipped,
        "seed": output.seed,
    }
    facts = {
        "Model": family.title,
        "Outcome": f"{result.message} ({result.steps} gradient steps, {result.skipped} skipped)",
        "Log-likelihood": f"{total:.2f}",
        "AIC, BIC": f"{aic:.2f}, {bic:.2f}",
        **_rows(parameters, result),
    }
    if family.scalar:
        facts |= _choice(parameters, data, auto)
    if "scale" in result.fixed and "scale" not in fixed:
        facts["Note"] = "delta and scale are not separately identified, so scale is held fixed"
    if data.timed:
        with compiling_with(kept):
            summary["baselines"] = tick_verdict.baselines(data)
        facts |= tick_verdict.describe(total, summary["baselines"], data, inferred)
    if posterior:
        with compiling_with(kept):
            summary["posterior"], more = fit_posterior.sample(result, data, method, output)
        facts |= more
    report(output, "fit", summary | data.summary(), data.facts() | facts)
