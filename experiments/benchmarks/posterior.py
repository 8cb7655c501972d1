"""Effective draws a second for stochastic volatility, beside NumPyro's NUTS on the whole path.

Both have Kim, Shephard and Chib's priors, four chains of 1,000 draws, and two cores. Each runs once
in a fresh process, so compiling is included. `RETURNS` may name CSV files in place of a simulated
series: of prices if they have a Close column, and otherwise with percent returns in the last.
"""

import os
import sys
import time
from typing import Any

import numpy as np

from experiments.benchmarks.bootstrap import returns
from experiments.benchmarks.harness import Contender, Work, race, table

NAMES = ("mu", "phi", "sigma")


def _series(source: str) -> np.ndarray:
    if source.isdigit():
        return returns(int(source))
    import pandas as pd

    frame = pd.read_csv(source)
    y = 100 * np.diff(np.log(frame["Close"])) if "Close" in frame else frame.iloc[:, -1].to_numpy()
    return y - y.mean()


def _priors() -> dict[str, Any]:
    import numpyro.distributions as dist
    from numpyro.distributions import constraints, transforms

    signed = transforms.AffineTransform(-1, 2, domain=constraints.unit_interval)
    return {
        "mu": dist.Normal(0, 10**0.5),
        "phi": dist.TransformedDistribution(dist.Beta(20, 1.5), signed),
        "sigma": dist.TransformedDistribution(
            dist.InverseGamma(2.5, 0.025), transforms.PowerTransform(0.5)
        ),
    }


def _ours(y: np.ndarray) -> dict[str, Any]:
    import jax

    import smcjax as sj

    start = sj.StochasticVolatility(0.0, 0.9, 0.3)
    return sj.sample_posterior(start, y, _priors(), key=jax.random.key(0)).samples


def _nuts(y: np.ndarray, centred: bool) -> dict[str, Any]:
    import jax
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist

    def model() -> None:
        mu, phi, sigma = (
            numpyro.sample(name, distribution) for name, distribution in _priors().items()
        )
        scales = jnp.full(len(y), sigma).at[0].divide(jnp.sqrt(1 - phi**2))
        if centred:
            x = numpyro.sample("x", dist.Normal(0.0, jnp.ones(len(y))).mask(False))
            numpyro.factor("moves", dist.Normal(phi * jnp.append(0, x[:-1]), scales).log_prob(x))
        else:
            shocks = scales * numpyro.sample("shocks", dist.Normal(0.0, jnp.ones(len(y))))
            x = jax.lax.scan(lambda x, shock: (phi * x + shock,) * 2, 0.0, shocks)[1]
        numpyro.sample("y", dist.Normal(0.0, jnp.exp((mu + x) / 2)), obs=y)

    start = numpyro.infer.init_to_value(values={"mu": 0.0, "phi": 0.9, "sigma": 0.3})
    sizes = {"num_warmup": 400, "num_samples": 1000, "num_chains": 4, "progress_bar": False}
    layout = "parallel" if jax.local_device_count() >= 4 else "vectorized"  # as on one GPU
    chains = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model, init_strategy=start), chain_method=layout, **sizes
    )
    chains.run(jax.random.key(0))
    return chains.get_samples(group_by_chain=True)


def sample(sampler: str, source: str) -> Work:
    """The work gives its seconds, the least bulk ESS, and each mean with its error."""
    import numpyro

    import smcjax
    from smcjax.inference.posterior.mixing import measure_mixing

    if sampler != "smcjax":
        numpyro.set_host_device_count(4)  # so that its chains run side by side
    y, _ = _series(source), smcjax.sample_posterior

    def work() -> Any:
        began = time.perf_counter()
        found = _ours(y) if sampler == "smcjax" else _nuts(y, sampler == "NUTS, centred")
        draws = np.stack([found[name] for name in NAMES], axis=-1).astype(float)
        seconds = time.perf_counter() - began
        sizes = np.asarray(measure_mixing(draws).ess, float)
        pairs = zip(draws.mean(axis=(0, 1)), draws.std(axis=(0, 1)) / sizes**0.5, strict=True)
        return [seconds, sizes.min(), *(f"{mean:.4f} ± {error:.4f}" for mean, error in pairs)]

    return work


def sequential(source: str, particles: int | None) -> Work:
    """The work gives the log-evidence and its error. No `particles` means the default filter."""
    import jax

    import smcjax as sj

    y, priors, learn = _series(source), _priors(), sj.sequential_posterior
    start = sj.StochasticVolatility(0.0, 0.9, 0.3)
    method = None if particles is None else sj.Bootstrap(particles)

    def work() -> Any:
        found = learn(start, y, priors, method, key=jax.random.key(0))
        return f"{found.log_evidence:.2f} ± {found.log_evidence_error:.2f}"

    return work


def _sequential_table(sources: list[str]) -> None:
    rows = []
    for source in sources:
        contenders = {
            name: Contender("posterior:sequential", {"source": source, "particles": particles})
            for name, particles in {"default": None, "`Bootstrap(512)`": 512}.items()
        }
        for name, timing in race(contenders, 1).items():
            seconds = (f"{timing.warm + timing.compiling:.1f}", f"{timing.warm:.1f}")
            rows.append([os.path.basename(source), name, *seconds, timing.value])
    header = ["Series", "Filter", "First call, s", "Warm, s", "Log-evidence"]
    table("`sequential_posterior`", header, rows)


def main() -> None:
    rows, sources = [], os.environ.get("RETURNS", "1000").split()
    for source in sources:
        for sampler in ("smcjax", "NUTS, non-centred", "NUTS, centred"):
            contender = Contender("posterior:sample", {"sampler": sampler, "source": source})
            seconds, size, *means = race({sampler: contender}, 0)[sampler].value
            figures = f"{seconds:.1f} {size:.0f} {size / seconds:.1f}".split()
            rows.append([os.path.basename(source), sampler, *figures, *means])
            print(*rows[-1], file=sys.stderr)  # a long series takes NUTS many minutes
    header = ["Series", "Sampler", "Seconds", "Least ESS", "ESS a second", *NAMES]
    table("Posteriors, compiling included", header, rows)
    _sequential_table(sources)
