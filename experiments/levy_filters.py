"""Filters compared on Kindap and Godsill's synthetic setting, over 20 series."""

import equinox as eqx
import jax
import numpy as np

import smcjax as sj

TIMES = np.linspace(0.5, 100, 200)
MODEL = sj.Langevin(-0.5, sj.GeneralisedHyperbolic(sj.GIG(-0.8, 1.0, 0.01)), 0.1)
METHODS = {
    "`SequentialMCMC(100)`, prior proposals, as published": sj.SequentialMCMC(
        100, proposal="prior", burn_in=0
    ),
    "`SequentialMCMC(100)`": sj.SequentialMCMC(100),
    "`RaoBlackwellised(100)`, prior proposals": sj.RaoBlackwellised(100, proposal="prior"),
    "`RaoBlackwellised(100)`": sj.RaoBlackwellised(100),
    "`RaoBlackwellised(1000)`": sj.RaoBlackwellised(1000),
    "`RaoBlackwellised(10_000)`": sj.RaoBlackwellised(10_000),
}


def tuned_gaussian(y: jax.Array) -> sj.FilterResult:
    """The Kalman filter whose Brownian scale is best for this series."""
    models = eqx.filter_vmap(lambda s: sj.Langevin(-0.5, sj.Brownian(s), 0.1))(
        np.geomspace(0.3, 300, 100)
    )
    bank = sj.run_bank(models, y, times=TIMES)
    return bank.member(int(bank.selected[-1]))


def scores(result: sj.FilterResult, states: jax.Array) -> list[float]:
    error = np.asarray(result.mean - states)
    covered = np.abs(error) <= 3 * np.sqrt(result.variance)
    return [float(result.log_likelihood), np.sqrt(np.mean(error[:, 1] ** 2)), covered.mean()]


def main() -> None:
    rows: dict[str, list] = {}
    for seed in range(20):
        key = jax.random.key(seed)
        path = sj.simulate(MODEL, 200, key=key, times=TIMES)
        results = {"Gaussian, scale tuned on each series": tuned_gaussian(path.observations)}
        for name, method in METHODS.items():
            results[name] = sj.run_filter(MODEL, path.observations, method, key=key, times=TIMES)
        for name, result in results.items():
            rows.setdefault(name, []).append(scores(result, path.states))
    best = np.array(rows["`RaoBlackwellised(10_000)`"])[:, 0]
    print(
        "| Filter | Log-likelihood | Shortfall | Velocity error | Inside 3 sigma |\n|"
        + " --- |" * 5
    )
    for name, values in rows.items():
        total, error, covered = np.array(values).T
        figures = f"{np.median(total):.1f} | {np.median(best - total):.1f} | {np.median(error):.2f}"
        print(f"| {name} | {figures} | {covered.mean():.1%} |")


if __name__ == "__main__":
    main()
