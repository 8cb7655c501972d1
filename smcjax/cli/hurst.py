"""`smcjax hurst`."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from smcjax.cli import catalogue, terminal
from smcjax.cli.data import load_returns, report
from smcjax.cli.filter import check_health
from smcjax.cli.options import Input, Output
from smcjax.filters.defaults import default_method
from smcjax.filters.run import run_filter
from smcjax.inference.bank import combine
from smcjax.io import tables, writer

_CLEAR = 3.0  # nats, or odds of 20 to 1


def run(
    file: Path | None,
    hursts: str,
    settings: list[str],
    particles: int | None,
    source: Input,
    output: Output,
) -> None:
    family = catalogue.FAMILIES["long-memory"]
    given = catalogue.parse_settings(settings, family)
    if "hurst" in given:
        raise ValueError("--set: hurst is what the bank varies; list its values with --hursts")
    grid = sorted(set(catalogue.numbers("--hursts", hursts)))
    if len(grid) < 2:
        raise ValueError(f"--hursts needs at least two values, got {hursts!r}")
    data = load_returns(file, source)
    members = [catalogue.complete(family, data, given | {"hurst": h})[0] for h in grid]
    particles = family.particles if particles is None else particles
    if output.out is not None:
        writer.claim(output.out, ["hurst.csv", "hurst.json", "hurst.png"], [file])

    results, key = [], jax.random.key(output.seed)
    with terminal.progress("filtering") as advance:
        for model in [family.build(**parameters) for parameters in members]:
            result = run_filter(model, data.series, default_method(model, particles), key=key)
            results.append(jax.block_until_ready(result))
            advance(len(results), len(grid))
    bank = combine(jax.tree.map(lambda *leaves: jnp.stack(leaves), *results))
    totals, best = np.asarray(bank.log_likelihood), int(bank.selected[-1])
    check_health(results[best], data, particles)

    close = [h for h, total in zip(grid, totals, strict=True) if totals[best] - total < _CLEAR]
    verdict = f"H = {grid[best]:g}"
    if len(close) > 1:
        listed = ", ".join(f"{h:g}" for h in close)
        verdict += f", but the data cannot tell {listed} apart (within {_CLEAR:g} nats)"
    if best in (0, len(grid) - 1):
        verdict += "; that is the end of the grid, so widen it with --hursts"
    if output.out is not None:
        from smcjax.io import plots

        table = tables.bank_table(data.series, bank, grid)
        writer.write_csv(output.out / "hurst.csv", table)
        plots.save(plots.bank_plot(table, grid, data.title), output.out / "hurst.png")

    summary = {
        "hursts": grid,
        "log_likelihood": totals,
        "probabilities": bank.probabilities[-1],
        "selected": grid[best],
        "indistinguishable": close if len(close) > 1 else [],
        "parameters": members,
        "particles": particles,
        "seed": output.seed,
    }
    rough = [name for name in ("mu", "sigma") if name not in given]
    facts = data.facts() | (
        {"From the data": f"{', '.join(rough)} (moment estimates)"} if rough else {}
    )
    for member, total, probability in zip(members, totals, bank.probabilities[-1], strict=True):
        facts[f"H = {member['hurst']:g}"] = (
            f"log-likelihood {total:.2f}  probability {probability:.3f}  "
            f"mu={member['mu']:.3g}  sigma={member['sigma']:.3g}"
        )
    report(output, "hurst", summary | data.summary(), facts | {"Best": verdict})
