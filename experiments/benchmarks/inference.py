"""Smoothing and posterior sampling on stochastic volatility, beside particles 0.4."""

import warnings

import numpy as np

from experiments.benchmarks.bootstrap import MU, PHI, SIGMA, returns
from experiments.benchmarks.harness import PARTICLES_PYTHON, Contender, Work, race, table

N, ITERATIONS = 1000, 50


def ours(task: str) -> Work:
    import jax

    import smcjax as sj

    model, y, key = sj.StochasticVolatility(MU, PHI, SIGMA), returns(), jax.random.key(0)
    if task == "smooth":
        return lambda: float(sj.smooth(model, y, sj.Bootstrap(N), key=key).mean[0])
    priors = {"mu": sj.Normal(0, 10), "phi": sj.Normal(0.9, 0.1), "sigma": sj.Normal(0.2, 0.1)}
    sizes = {"draws": ITERATIONS // 2, "warmup": ITERATIONS // 2, "chains": 1}

    def sample() -> float:
        with warnings.catch_warnings(action="ignore"):  # so short a chain cannot mix
            return float(
                sj.sample_posterior(model, y, priors, sj.Bootstrap(N), key=key, **sizes).samples[
                    "phi"
                ][0, -1]
            )

    return sample


def theirs(task: str) -> Work:
    import particles
    from particles import distributions, mcmc
    from particles import state_space_models as models

    y = returns()

    def smooth() -> float:
        problem = models.Bootstrap(ssm=models.StochVol(mu=MU, rho=PHI, sigma=SIGMA), data=y)
        run = particles.SMC(fk=problem, N=N, store_history=True)
        run.run()
        return float(run.hist.backward_sampling_mcmc(N)[0].mean())

    def sample() -> float:
        laws = {
            "mu": distributions.Normal(MU, 0.1),
            "rho": distributions.TruncNormal(PHI, 0.01, 0.9, 0.99),
            "sigma": distributions.TruncNormal(SIGMA, 0.1, 0.05, 1),
        }
        # Steps so small that, as in ours, every proposal is in range and costs a filter run.
        options = {"adaptive": False, "rw_cov": 1e-10 * np.eye(3)}
        prior = distributions.StructDist(laws)
        run = mcmc.PMMH(
            ssm_cls=models.StochVol, prior=prior, data=y, Nx=N, niter=ITERATIONS, **options
        )
        run.run()
        return float(run.chain.theta["rho"][-1])

    return smooth if task == "smooth" else sample


def main() -> None:
    rows = []
    for task, label in {
        "smooth": "backward smoothing",
        "sample": f"{ITERATIONS} PMMH iterations",
    }.items():
        cases = {
            "ours": Contender("inference:ours", {"task": task}),
            "theirs": Contender("inference:theirs", {"task": task}, PARTICLES_PYTHON),
        }
        a, b = (timing.warm for timing in race(cases, 5 if task == "smooth" else 1).values())
        rows.append([label, f"{a:.3f}", f"{b:.3f}", f"{b / a:.1f}"])
    table("1,000 steps, 1,000 particles", ["Task", "smcjax, s", "particles, s", "Ratio"], rows)
