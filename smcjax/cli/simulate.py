"""`smcjax simulate`."""

import sys

import jax
import numpy as np
import pandas as pd

from smcjax.cli import catalogue
from smcjax.cli.data import report
from smcjax.cli.options import Output
from smcjax.core.simulation import simulate
from smcjax.io import writer


def run(name: str, length: int, settings: list[str], output: Output) -> None:
    family = catalogue.FAMILIES[name]
    parameters = family.typical | catalogue.parse_settings(settings, family)
    model = family.build(**parameters)
    if output.out is not None:
        writer.claim(output.out, ["simulation.csv", "simulation.json"], [])
    path = simulate(model, length, key=jax.random.key(output.seed))
    names = ["position", "velocity"] if family.takes_prices else ["log_variance"]
    states = np.asarray(path.states).reshape(length, -1).T
    columns = {
        "observation": np.asarray(path.observations),
        **dict(zip(names, states, strict=True)),
    }
    table = pd.DataFrame(columns).rename_axis("time")
    summary = {"model": name, "parameters": parameters, "observations": length, "seed": output.seed}
    if output.out is not None:
        writer.write_csv(output.out / "simulation.csv", table)
    elif output.json:
        summary["series"] = columns
    else:
        table.to_csv(sys.stdout)
        return
    facts = {"Model": family.title, **catalogue.describe(parameters, []), "Steps": length}
    report(output, "simulation", summary, facts)
