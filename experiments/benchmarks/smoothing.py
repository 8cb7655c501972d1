"""Backward smoothing of stochastic volatility, beside particles 0.4."""

from experiments.benchmarks.bootstrap import MU, PHI, SIGMA, returns
from experiments.benchmarks.harness import PARTICLES_PYTHON, Contender, Work, race, table

N = 1000


def ours() -> Work:
    import jax

    import smcjax as sj

    model, y, key = sj.StochasticVolatility(MU, PHI, SIGMA), returns(), jax.random.key(0)
    return lambda: float(sj.smooth(model, y, sj.Bootstrap(N), key=key).mean[0])


def theirs() -> Work:
    import particles
    from particles import state_space_models as models

    y = returns()

    def smooth() -> float:
        problem = models.Bootstrap(ssm=models.StochVol(mu=MU, rho=PHI, sigma=SIGMA), data=y)
        run = particles.SMC(fk=problem, N=N, store_history=True)
        run.run()
        return float(run.hist.backward_sampling_mcmc(N)[0].mean())

    return smooth


def main() -> None:
    cases = {
        "ours": Contender("smoothing:ours", {}),
        "theirs": Contender("smoothing:theirs", {}, PARTICLES_PYTHON),
    }
    a, b = (timing.warm for timing in race(cases, 5).values())
    rows = [["backward smoothing", f"{a:.3f}", f"{b:.3f}", f"{b / a:.1f}"]]
    table("1,000 steps, 1,000 particles", ["Task", "smcjax, s", "particles, s", "Ratio"], rows)
