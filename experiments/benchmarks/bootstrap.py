"""The bootstrap filter on stochastic volatility, beside other libraries.

1,000 steps, systematic resampling below half the particles. Imports sit inside the
contenders, so that each process loads only its own library.
"""

import itertools
from typing import Any

import numpy as np

from experiments.benchmarks.harness import PARTICLES_PYTHON, Contender, Work, race, table

MU, PHI, SIGMA = -1.0, 0.97, 0.2
SPREAD = SIGMA / (1 - PHI**2) ** 0.5


def returns(length: int = 1000) -> np.ndarray:
    noise = np.random.default_rng(0).normal(size=(length, 2))
    x, y = MU + SPREAD * noise[0, 0], []
    for shock, error in noise:
        y.append(np.exp(x / 2) * error)
        x = MU + PHI * (x - MU) + SIGMA * shock
    return np.array(y)


def ours(n: int, length: int = 1000, own_model: bool = False) -> Work:
    import jax
    import jax.numpy as jnp

    import smcjax as sj

    class Volatility(sj.StateSpaceModel):
        mu: jax.Array = sj.parameter()
        phi: jax.Array = sj.parameter(sj.Interval(-1, 1))
        sigma: jax.Array = sj.parameter(sj.Positive())

        def initial(self, step: sj.Step) -> sj.Normal:
            return sj.Normal(self.mu, self.sigma / jnp.sqrt(1 - self.phi**2))

        def transition(self, x: jax.Array, step: sj.Step) -> sj.Normal:
            return sj.Normal(self.mu + self.phi * (x - self.mu), self.sigma)

        def observation(self, x: jax.Array, step: sj.Step) -> sj.Normal:
            return sj.Normal(0.0, jnp.exp(x / 2))

    model = (Volatility if own_model else sj.StochasticVolatility)(MU, PHI, SIGMA)
    y, key, run, method = returns(length), jax.random.key(0), sj.run_filter, sj.Bootstrap(n)
    return lambda: float(run(model, y, method, key=key).log_likelihood)


def likelihood_only(n: int) -> Work:
    """On the JAX peers' terms: under `jit`, returning nothing but the log-likelihood."""
    import smcjax as sj

    model, run, method = sj.StochasticVolatility(MU, PHI, SIGMA), sj.run_filter, sj.Bootstrap(n)
    return _compiled(lambda key, y: run(model, y, method, key=key).log_likelihood)


def _move(key: Any, x: Any) -> Any:
    import jax

    return MU + PHI * (x - MU) + SIGMA * jax.random.normal(key)


def _log_density(y: Any, x: Any) -> Any:
    import jax.numpy as jnp

    return -(y**2 * jnp.exp(-x) + x + np.log(2 * np.pi)) / 2


def _compiled(log_likelihood: Any) -> Work:
    import jax

    run, y = jax.jit(log_likelihood), jax.numpy.asarray(returns())
    keys = itertools.cycle([jax.random.key(seed) for seed in range(100)])
    return lambda: float(run(next(keys), y))


def smcx(n: int) -> Work:
    import jax
    import smcx

    def initial(key: Any, count: int) -> Any:
        return MU + SPREAD * jax.random.normal(key, (count,))

    def log_likelihood(key: Any, y: Any) -> Any:
        return smcx.bootstrap_filter(
            key, initial, _move, lambda y, x: _log_density(y[0], x), y, n, store_history=False
        ).marginal_loglik

    return _compiled(log_likelihood)


def cuthbert(n: int) -> Work:
    import cuthbert
    import jax
    from cuthbert.smc.particle_filter import build_filter
    from cuthbertlib.resampling import ess_decorator, systematic

    method = build_filter(
        lambda key: MU + SPREAD * jax.random.normal(key),
        lambda key, x, y: _move(key, x),
        lambda before, x, y: _log_density(y, x),
        n,
        ess_decorator(systematic.resampling, 0.5),
    )

    def log_likelihood(key: Any, y: Any) -> Any:
        first, rest = jax.random.split(key)
        states = cuthbert.filter(method, y, method.init_prepare(key=first), key=rest)
        return states.log_normalizing_constant[-1]

    return _compiled(log_likelihood)


def particles(n: int) -> Work:
    import particles
    from particles import state_space_models as models

    problem = models.Bootstrap(ssm=models.StochVol(mu=MU, rho=PHI, sigma=SIGMA), data=returns())

    def work() -> float:
        run = particles.SMC(fk=problem, N=n, resampling="systematic", ESSrmin=0.5)
        run.run()
        return run.logLt

    return work


def main() -> None:
    rows = []
    for n in (1000, 10_000, 100_000):
        peers = {
            "smcx": Contender("bootstrap:smcx", {"n": n}),
            "cuthbert": Contender("bootstrap:cuthbert", {"n": n}),
            "particles": Contender("bootstrap:particles", {"n": n}, PARTICLES_PYTHON),
        }
        own = {
            "smcjax": Contender("bootstrap:ours", {"n": n}),
            "smcjax, user's model": Contender("bootstrap:ours", {"n": n, "own_model": True}),
            "smcjax, likelihood only": Contender("bootstrap:likelihood_only", {"n": n}),
        }
        timings = race(own | peers, rounds={1000: 15, 10_000: 5, 100_000: 3}[n])
        best = min(timings[name].warm for name in peers)
        for name, (warm, compiling, memory, (*_, value)) in timings.items():
            figures = f"{warm / n * 1e6:.1f} {best / warm:.1f} {compiling:.1f} {memory:.0f}"
            rows.append([f"{n:,}", name, *figures.split(), f"{value:.1f}"])
    header = ["Particles", "Library", "ns", "Against best peer", "Compile, s", "Peak, MB"]
    table("Bootstrap filter, a particle a step", [*header, "Log-likelihood"], rows)

    lengths = {
        f"{t:,}": Contender("bootstrap:ours", {"n": 10_000, "length": t}) for t in (1000, 30_000)
    }
    rows = [[name, f"{timing.peak_memory:.0f}"] for name, timing in race(lengths, 1).items()]
    table("Memory against length, 10,000 particles", ["Steps", "Peak, MB"], rows)
