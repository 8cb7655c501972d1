"""Fit 20 simulated series of each family: the bias, and how often 95% intervals cover.

python -m experiments.fit_coverage [FAMILY]...
"""

import sys
import warnings

import jax
import numpy as np

import smcjax as sj
from smcjax.core.coordinates import named_leaves

SERIES = 20
CASES = {
    "markov": (sj.StochasticVolatility(-1.0, 0.95, 0.3), 600, ()),
    "long-memory": (sj.LongMemoryVolatility(0.8, 1.2, -1.0, horizon=400), 400, ()),
    "levy": (
        sj.Langevin(-0.5, sj.GeneralisedHyperbolic(sj.GIG(-0.5, 1.0, 0.5, slots=16)), 0.2),
        200,
        ("lam", "skew"),
    ),
}


def main() -> None:
    warnings.simplefilter("ignore", RuntimeWarning)  # the table counts the fits that warn
    print(
        "| Family, steps | Converged | Parameter | Truth | Bias (error) | Covered |\n|"
        + " --- |" * 6
    )
    for family in sys.argv[1:] or CASES:
        model, length, fixed = CASES[family]
        fits = []
        for key in map(jax.random.key, range(SERIES)):
            y = sj.simulate(model, length, key=key).observations
            fits.append(sj.fit(model, y, key=key, fixed=fixed))
        good = [result for result in fits if result.converged]
        label = f"{family}, {length} | {len(good)} of {SERIES}"
        for name in fits[0].parameters:
            truth = float(named_leaves(model)[name].value)
            misses = np.array([result.parameters[name] - truth for result in fits])
            covered = sum(
                bool(abs(r.parameters[name] - truth) < 1.96 * r.standard_errors[name]) for r in good
            )
            bias = f"{misses.mean():+.3f} ({misses.std(ddof=1) / SERIES**0.5:.3f})"
            print(
                f"| {label} | {name} | {truth:.3g} | {bias} | {covered} of {len(good)} |",
                flush=True,
            )
            label = " | "


if __name__ == "__main__":
    main()
