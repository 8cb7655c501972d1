"""`sample_posterior`: exact draws of the parameters, by the best sampler that the model allows."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from smcjax.core.accuracy import Accuracy, Cause, known_unreliable, warn_unless_reliable
from smcjax.core.coordinates import Coordinates
from smcjax.core.frames import labels_of, pooled_columns
from smcjax.core.model import StateSpaceModel
from smcjax.core.series import Times
from smcjax.distributions.base import HasDensity
from smcjax.filters.defaults import Job
from smcjax.filters.method import Method
from smcjax.filters.run import check_request
from smcjax.inference.objective import Objective
from smcjax.inference.posterior import traced
from smcjax.inference.posterior.averaging import Averaged, Held
from smcjax.inference.posterior.chains import Chains
from smcjax.inference.posterior.mixing import Mixing, measure_mixing
from smcjax.inference.posterior.prior import Prior, natural
from smcjax.inference.posterior.samplers import Outcome, Sampling
from smcjax.numerics.arrays import Numbers, check_count, replace
from smcjax.numerics.compilation.compiling import standard_promotion
from smcjax.numerics.compilation.control import is_traced, namespace, on_host, to_device
from smcjax.numerics.compilation.threads import meanwhile
from smcjax.numerics.draws import random

_LEAST_DRAWS = 8  # the diagnostics halve each chain, and need two pairs of lags in a half


class Posterior(Averaged):
    """The outcome of `sample_posterior`. Its `forecast` and `smooth` average over the draws.

    Attributes:
        samples: by name, of shape (chain, draw, ...), without the warm-up.
        log_likelihood: the estimate that each draw was accepted with.
        acceptance_rate: of each chain.
        r_hat, ess, tail_ess: by name, rank-normalised split R-hat, and the effective sample sizes
            for the bulk and the tails.
        mixed: whether every R-hat is below 1.01 and every ESS above 400.
        log_evidence, log_evidence_error: log p(y), and its Monte Carlo standard error. They are
            NaN if the draws cannot tell, if a prior is improper, and under `jit` or `vmap`.
        sampler: "independent", "no-U-turn" or "random walk".
    """

    samples: dict[str, Array]
    log_likelihood: Array
    acceptance_rate: Array
    r_hat: dict[str, Array]
    ess: dict[str, Array]
    mixed: Array
    tail_ess: dict[str, Array]
    log_evidence: Array
    log_evidence_error: Array
    sampler: str = eqx.field(static=True, kw_only=True)

    def to_dataframe(self) -> Any:
        """A pandas DataFrame with a row for each chain and draw, and a column for each number."""
        import pandas as pd

        places = map(range, self.log_likelihood.shape)
        index = pd.MultiIndex.from_product(places, names=["chain", "draw"])
        return pd.DataFrame(pooled_columns(self.samples, 2), index=index)

    def to_arviz(self) -> Any:
        """The draws in ArviZ's container. Needs the `arviz` extra."""
        try:
            import arviz
        except ImportError:
            raise ImportError("to_arviz needs ArviZ: pip install arviz") from None
        groups = {
            "posterior": self.samples,
            "sample_stats": {"log_likelihood_estimate": self.log_likelihood},
        }
        groups = jax.tree.map(np.asarray, groups)
        return (
            arviz.from_dict(**groups)
            if arviz.__version__.startswith("0.")
            else arviz.from_dict(groups)
        )


def _tabulate(
    coordinates: Coordinates, vectors: Float[np.ndarray, "chain draw p"]
) -> tuple[dict[str, Array], Float[Array, "chain draw entry"]]:
    """The parameters by name, and all their entries side by side."""
    samples = on_host(natural(coordinates, vectors))
    columns = [samples[slot.name].reshape(*vectors.shape[:2], -1) for slot in coordinates.slots]
    return samples, namespace(samples).concatenate(columns, axis=2)


def _diagnose(
    coordinates: Coordinates, samples: dict[str, Array], entries: Mixing, chains: Chains
) -> tuple[dict[str, Mixing], Array]:
    """The diagnostics of the `entries` by name, and whether the chains have mixed.

    An entry that cannot vary, as on a correlation's diagonal, has mixed.
    """
    xp = namespace((samples, chains))
    count = chains.log_likelihood.size
    mixed = xp.isfinite(chains.log_likelihood).all() & chains.sound
    by_name = {}
    start = 0
    for slot in coordinates.slots:
        draws = samples[slot.name]
        shape = draws.shape[2:]
        end = start + draws.size // count
        r_hat, ess, tail_ess = (values[start:end].reshape(shape) for values in entries)
        constant = ~slot.constraint.distinct(shape) & (xp.ptp(draws, axis=(0, 1)) == 0)
        by_name[slot.name] = Mixing(
            xp.where(constant, 1.0, r_hat),
            xp.where(constant, count, ess),
            xp.where(constant, count, tail_ess),
        )
        mixed &= by_name[slot.name].good
        start = end
    return by_name, mixed


def _summarise(outcome: Outcome) -> Posterior:
    objective, chains, (log_evidence, error), sampler = outcome
    coordinates = objective.coordinates
    samples, table = _tabulate(coordinates, chains.vectors)
    mixing, mixed = _diagnose(coordinates, samples, measure_mixing(table), chains)
    arrays = {
        "samples": samples,
        "log_likelihood": chains.log_likelihood,
        "acceptance_rate": chains.acceptance_rate,
        "r_hat": {name: own.r_hat for name, own in mixing.items()},
        "ess": {name: own.ess for name, own in mixing.items()},
        "tail_ess": {name: own.tail_ess for name, own in mixing.items()},
        "mixed": mixed,
        "log_evidence": log_evidence,
        "log_evidence_error": error,
        "_vectors": chains.vectors.reshape(-1, coordinates.size),
    }
    held = Held(replace(objective, prior=None))
    return Posterior(**to_device(arrays), sampler=sampler, _objective=held)


def _sample(sampling: Sampling, objective: Objective, prior: Prior) -> Outcome:
    """The best sampler's chains, and the evidence under the normalised prior."""
    rng = random.on_host(sampling.key)
    blank = np.zeros((sampling.chains, sampling.draws, prior.coordinates.size))
    with meanwhile(lambda: measure_mixing(blank)):  # which loads BlackJAX and compiles it
        outcome = sampling.best(objective, rng)
        survey = prior.survey(rng, 0)
    unnormalised, error = outcome.log_evidence
    log_evidence = unnormalised - survey.log_mass
    return outcome._replace(log_evidence=(log_evidence, float(np.hypot(error, survey.error))))


def _mixing_advice(result: Posterior, sound: np.ndarray | bool) -> str:
    worst = max(np.nan_to_num(value, nan=np.inf).max() for value in result.r_hat.values())
    least = min(np.nan_to_num(n).min() for n in jax.tree.leaves((result.ess, result.tail_ess)))
    cause = "" if sound else ", and over 1% of NUTS's paths diverged"
    return (
        f"R-hat is up to {worst:.3f}, the effective size down to {least:.0f}, "
        f"{np.mean(np.asarray(result.acceptance_rate)):.0%} were accepted{cause}; use more draws, "
        "a longer warm-up or more particles"
    )


@standard_promotion
def sample_posterior(
    model: StateSpaceModel,
    y: Numbers,
    priors: Mapping[str, HasDensity | None],
    method: Method | None = None,
    *,
    key: PRNGKeyArray,
    times: Times = None,
    inputs: PyTree = None,
    draws: int = 1000,
    warmup: int = 400,
    chains: int = 4,
    progress: Callable[[int, int], None] | None = None,
) -> Posterior:
    """Draw parameters from their posterior, which is sought from those of `model`.

    Under `jit` or `vmap` it can only take a random walk from them.

    Args:
        priors: by parameter name, anything with `log_prob`; or None for a weak prior
            about the starting value. Parameters not named are held fixed.
        method: by default the model's best likelihood, with as few particles as serve.
        draws: the iterations of each chain to keep.
        warmup: about how many to learn the proposal on; more are taken while it is poor.
        progress: called with the iterations done and their total.

    The other arguments are those of `run_filter`.
    """
    prior = Prior.of(model, priors)
    given = (model, y, priors, key, times, inputs)
    job: Job = "noisy posterior" if is_traced((prior, given)) else "posterior"
    problem = check_request(model, y, method, key, times, inputs, job=job)
    objective = replace(Objective.of(prior.coordinates, problem), prior=prior)
    sampling = Sampling(
        method,
        check_count("chains", chains),
        check_count("warmup", warmup),
        check_count("draws", draws, _LEAST_DRAWS),
        problem.key,
        progress,
    )
    with np.errstate(all="ignore"):  # in NumPy's algebra a failed probe is a NaN
        if is_traced(objective):
            outcome = traced.random_walk(sampling, objective)
        else:
            outcome = _sample(sampling, objective, prior)
        result = replace(_summarise(outcome), labels=labels_of(y))
    accuracy = Accuracy.unless(~result.mixed, Cause.NOT_MIXED)
    remedy = _mixing_advice(result, outcome.chains.sound) if known_unreliable(accuracy) else ""
    result = result._checked(prior, problem.key, accuracy, remedy)
    warn_unless_reliable("sample_posterior", result)
    return result
