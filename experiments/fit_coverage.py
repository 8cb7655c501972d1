"""Fit simulated series of each family: the bias, and how often 95% intervals cover.

python -m experiments.fit_coverage [FAMILY]...
"""

import sys
import warnings
from collections.abc import Iterator

import jax
import numpy as np

import smcjax as sj
from experiments.benchmarks.harness import table
from smcjax.core.coordinates import named_leaves

SERIES = {"markov": 200, "long-memory": 200, "levy": 20}
CASES = {
    "markov": (sj.StochasticVolatility(-1.0, 0.95, 0.3), 600, ()),
    "long-memory": (sj.LongMemoryVolatility(0.8, 1.2, -1.0, horizon=400), 400, ()),
    "levy": (
        sj.Langevin(-0.5, sj.GeneralisedHyperbolic(sj.GIG(-0.5, 1.0, 0.5)), 0.2),
        200,
        ("lam", "skew"),
    ),
}


def rows(family: str) -> Iterator[list[str]]:
    (model, length, fixed), count = CASES[family], SERIES[family]
    fits = [
        sj.fit(model, sj.simulate(model, length, key=key).observations, key=key, fixed=fixed)
        for key in map(jax.random.key, range(count))
    ]
    good = [result for result in fits if result.converged]
    label = [f"{family}, {length}", f"{len(good)} of {count}"]
    for name in fits[0].parameters:
        truth = float(named_leaves(model)[name].value)
        misses = np.array([result.parameters[name] - truth for result in fits])
        bias = f"{misses.mean():+.3f} ({misses.std(ddof=1) / count**0.5:.3f})"
        plain = [abs(r.parameters[name] - truth) < 1.96 * r.standard_errors[name] for r in good]
        inside = [low < truth < high for low, high in (r.interval(name) for r in good)]
        yield [
            *label,
            name,
            f"{truth:.3g}",
            bias,
            f"{np.mean(plain):.0%}",
            f"{np.mean(inside):.0%}",
        ]
        label = ["", ""]


def main() -> None:
    warnings.simplefilter("ignore", RuntimeWarning)  # the table counts the fits that warn
    header = ["Family, steps", "Converged", "Parameter", "Truth", "Bias (error)"]
    found = [row for family in sys.argv[1:] or CASES for row in rows(family)]
    table("Coverage", [*header, "± 1.96 errors", "`interval`"], found)


if __name__ == "__main__":
    main()
