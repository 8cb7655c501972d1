"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein, 2010).

An unbiased likelihood estimate can stand in for the likelihood: the chain's target stays
the exact posterior, and the estimate's noise only slows the mixing.
"""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from smcjax.core.coordinates import Coordinates, Slot, matching, named_leaves
from smcjax.core.model import StateSpaceModel, check_model
from smcjax.core.series import Times
from smcjax.distributions.adapter import supports
from smcjax.distributions.base import HasDensity
from smcjax.filters.method import Method
from smcjax.filters.run import pose
from smcjax.inference.objective import Objective
from smcjax.inference.posterior.mixing import split_statistics
from smcjax.numerics import loops, random
from smcjax.numerics.arrays import Numbers, check_count, concrete, each, select
from smcjax.numerics.compiling import compiled, standard_promotion
from smcjax.numerics.linalg import cholesky, matmul

_BLOCK = 25  # iterations between adaptations, and between reports of progress
_WEAK_SD = 2.0
_MOST_R_HAT, _LEAST_ESS = 1.1, 40


Priors = dict[str, HasDensity | None]


class Posterior(eqx.Module):
    """The outcome of `sample_posterior`.

    Attributes:
        samples: by name, of shape (chain, draw, ...), without the warm-up.
        log_likelihood: the estimate that each draw was accepted with.
        acceptance_rate: of each chain.
        r_hat, ess: by name, split R-hat and the effective sample size.
        mixed: whether every R-hat is below 1.1 and every ESS above 40.
    """

    samples: dict[str, Array]
    log_likelihood: Array
    acceptance_rate: Array
    r_hat: dict[str, Array]
    ess: dict[str, Array]
    mixed: Array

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


class _Chains(NamedTuple):
    vector: Array
    log_likelihood: Array
    log_prior: Array


def _density(slot: Slot, prior: HasDensity, value: Array) -> Array:
    """A prior's log-density. One on single entries counts a symmetric matrix's pairs once."""
    misfit = f"priors[{slot.name!r}] does not fit a parameter of shape {value.shape}"
    try:
        terms = jnp.asarray(prior.log_prob(value))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{misfit}: {error}") from error
    if terms.size > 1 and terms.squeeze().shape not in [
        value.squeeze().shape[: k + 1] for k in range(value.ndim)
    ]:
        raise ValueError(f"{misfit}: its log_prob has shape {terms.shape}")
    if terms.shape == value.shape:
        terms = jnp.where(slot.constraint.distinct(value.shape), terms, 0.0)
    return terms.sum()


def _log_prior(coordinates: Coordinates, priors: Priors, vector: Array) -> Array:
    """The prior density of the unconstrained vector."""
    total, values = jnp.zeros(()), coordinates.values(vector)
    for slot in coordinates.slots:
        prior, value = priors[slot.name], values[slot.name]
        if prior is None:
            total -= jnp.sum((slot.of(vector) / _WEAK_SD) ** 2) / 2
            continue
        free = slot.of(coordinates.offset + coordinates.units * vector)
        density = _density(slot, prior, value) + slot.constraint.log_jacobian(free)
        total += jnp.where(supports(prior, value) & ~jnp.isnan(density), density, -jnp.inf)
    return total


@compiled
def _block(
    objective: Objective, priors: Priors, chains: _Chains, cov: Array, key: PRNGKeyArray
) -> tuple[_Chains, tuple]:
    """`_BLOCK` random-walk iterations of every chain."""
    size = objective.coordinates.size
    factor = cholesky(cov) * 2.3 / size**0.5

    def iterate(now: _Chains, key: PRNGKeyArray) -> tuple[_Chains, tuple]:
        keys = random.split(key, 3)
        vector = now.vector + matmul(factor, random.normal(keys[0], (size,)))
        prior = _log_prior(objective.coordinates, priors, vector)
        new = _Chains(vector, objective(vector, keys[1])[0], prior)
        gain = (new.log_likelihood - now.log_likelihood) + (new.log_prior - now.log_prior)
        accepted = jnp.log(random.uniform(keys[2])) < gain
        now = select(accepted, new, now)
        return now, (now.vector, now.log_likelihood, accepted)

    keys = random.split(key, (len(chains.vector), _BLOCK))
    return each(lambda pair: loops.scan(iterate, *pair), (chains, keys))


@jax.jit
def _adapt(cov: Array, vectors: Array, accepted: Array, weights: Array) -> Array:
    """Move the proposal toward the spread within chains, over the draws that `weights` picks."""
    weights = weights / weights.sum()
    offsets = vectors - jnp.einsum("t,ctd->cd", weights, vectors)[:, None]
    spread = jnp.einsum("t,cti,ctj->ij", weights, offsets, offsets) / len(vectors)
    rate = accepted.mean()
    blend = jnp.minimum(rate * 4, 0.5)
    return ((1 - blend) * cov + blend * spread) * jnp.where(
        rate < 0.03, 0.4, jnp.where(rate > 0.5, 2.0, 1.0)
    )


def _mixing(slot: Slot, samples: Array) -> tuple[Array, Array]:
    """R-hat and the ESS. An entry that cannot vary, as on a correlation's diagonal, has mixed."""
    r_hat, ess = split_statistics(samples)
    constant = ~slot.constraint.distinct(r_hat.shape) & (jnp.ptp(samples, axis=(0, 1)) == 0)
    return jnp.where(constant, 1.0, r_hat), jnp.where(constant, samples.size // ess.size, ess)


@compiled
def _summarise(coordinates: Coordinates, blocks: list[tuple], draws: int) -> Posterior:
    vectors, totals, accepted = (
        jnp.concatenate(parts, axis=1)[:, :draws] for parts in zip(*blocks, strict=True)
    )
    samples = jax.vmap(jax.vmap(lambda vector: coordinates.values(vector)))(vectors)
    statistics = {slot.name: _mixing(slot, samples[slot.name]) for slot in coordinates.slots}
    r_hat, ess = ({name: pair[k] for name, pair in statistics.items()} for k in (0, 1))
    good = [jnp.all((r < _MOST_R_HAT) & (n > _LEAST_ESS)) for r, n in statistics.values()]
    mixed = jnp.all(jnp.array(good)) & jnp.isfinite(totals).all()
    return Posterior(samples, totals, accepted.mean(axis=1), r_hat, ess, mixed)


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
    """Draw parameters from their posterior, starting near those of `model`.

    Args:
        priors: by parameter name, anything with `log_prob`; or None for a weak prior
            about the starting value. Parameters not named are held fixed.
        method: by default the model's best, with particles in proportion to the length.
        draws, warmup: the iterations of each chain to keep, and to adapt on before that.
        progress: called with the iterations done and their total.

    The other arguments are those of `run_filter`.
    """
    check_model(model)
    leaves = named_leaves(model)
    by_name: Priors = {}
    for pattern, prior in priors.items():
        if prior is not None and not isinstance(prior, HasDensity):
            raise TypeError(f"priors[{pattern!r}] must be a distribution, got {prior!r}")
        by_name |= dict.fromkeys(matching(leaves, pattern, "priors"), prior)
    coordinates = Coordinates.of(
        model, {name: leaf for name, leaf in leaves.items() if name in by_name}
    )
    problem = pose(model, y, method, key, times, inputs, job="posterior")
    objective = Objective.of(coordinates, problem)
    draws, chains = check_count("draws", draws, 8), check_count("chains", chains)
    warm, kept = -(-check_count("warmup", warmup, 1) // _BLOCK), -(-draws // _BLOCK)

    size, keys = coordinates.size, random.split(problem.key, warm + kept)
    start = concrete(compiled(_log_prior)(coordinates, by_name, jnp.zeros(size)))
    if start is not None and not np.isfinite(start):
        raise ValueError("the model's parameters must start where the priors have positive density")
    # With no likelihood yet, each chain takes its first usable proposal, which scatters them.
    state = _Chains(jnp.zeros((chains, size)), jnp.zeros(chains) - jnp.inf, jnp.zeros(chains))
    cov, history, blocks = (
        jnp.eye(size) * min(16 / len(problem.y), 0.25),
        jnp.zeros((chains, warm, _BLOCK, size)),
        [],
    )
    for k in range(warm + kept):
        state, block = _block(objective, by_name, state, cov, keys[k])
        if k < warm:
            history = history.at[:, k].set(block[0])
            recent = np.repeat((np.arange(warm) >= k // 2) & (np.arange(warm) <= k), _BLOCK)
            cov = _adapt(cov, history.reshape(chains, -1, size), block[2], recent)
        else:
            blocks.append(block)
        if progress is not None:
            jax.block_until_ready(state)
            progress((k + 1) * _BLOCK, len(keys) * _BLOCK)

    result = _summarise(coordinates, blocks, draws)
    if concrete(result.mixed) is not None and not result.mixed:
        worst = max(np.nan_to_num(value, nan=np.inf).max() for value in result.r_hat.values())
        warnings.warn(
            f"the chains did not mix (R-hat up to {worst:.2f}, {result.acceptance_rate.mean():.0%} "
            "accepted); use more draws, a longer warm-up or more particles",
            RuntimeWarning,
            stacklevel=2,
        )
    return result
