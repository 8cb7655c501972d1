"""`smcjax fit`."""

import math
from pathlib import Path
from typing import Any

import jax
import numpy as np

from smcjax.cli import catalogue, terminal
from smcjax.cli.data import report
from smcjax.cli.options import Input, Output
from smcjax.filters.run import default_method
from smcjax.inference.fitting import FitResult, fit
from smcjax.io import writer


def _rows(parameters: dict[str, Any], result: FitResult) -> dict[str, str]:
    rows = {"Parameter": f"{'estimate':>12}  standard error"}
    for name, values in parameters.items():
        errors = np.ravel(result.standard_errors.get(name, np.nan))
        for k, value in enumerate(np.ravel(values)):
            error = (
                "fixed"
                if name in result.fixed
                else f"{errors[k]:.3g}"
                if result.converged
                else "none"
            )
            rows[f"  {name}{k + 1 if np.ndim(values) else ''}"] = f"{value:>12.5g}  {error}"
    return rows


def run(
    file: Path | None,
    name: str,
    settings: list[str],
    fixed: list[str],
    particles: int | None,
    source: Input,
    output: Output,
) -> None:
    family = catalogue.FAMILIES[name]
    given = catalogue.parse_settings(settings, family)
    data = family.load(file, source)
    start, _ = catalogue.complete(family, data, given)
    model = family.build(**start)
    method = None if particles is None else default_method(model, particles)
    if output.out is not None:
        writer.claim(output.out, ["fit.json", "fit.png"], [file])

    free = ["scale"] if "delta" in fixed and "scale" not in fixed and start["delta"] > 0 else []
    with terminal.progress("fitting") as advance:
        result = fit(
            model,
            data.series,
            method,
            key=jax.random.key(output.seed),
            times=data.times,
            fixed=fixed,
            free=free,
            progress=lambda stage, count: advance(count, None, stage),
        )
    parameters, total = start | result.parameters, float(result.log_likelihood)
    aic, bic = (penalty * result.size - 2 * total for penalty in (2, math.log(data.count)))

    if output.out is not None:
        from smcjax.io import plots

        plots.save(plots.trace_plot(result, data.title), output.out / "fit.png")
    summary = {
        "model": name,
        "log_likelihood": total,
        "parameters": parameters,
        "standard_errors": result.standard_errors,
        "fixed": [name for name in result.fixed if name in start],
        "converged": result.converged,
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
    if "scale" in result.fixed and "scale" not in fixed:
        facts["Note"] = "delta and scale are not separately identified, so scale is held fixed"
    report(output, "fit", summary | data.summary(), data.facts() | facts)
