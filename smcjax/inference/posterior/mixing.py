"""Whether Markov chains have mixed."""

import jax.numpy as jnp
from jaxtyping import Array, Float


def split_statistics(samples: Float[Array, "chain draw ..."]) -> tuple[Array, Array]:
    """Split R-hat, and the effective sample size by Geyer's initial positive sequence."""
    half = samples.shape[1] // 2
    chains = jnp.concatenate([samples[:, :half], samples[:, -half:]])
    means = chains.mean(axis=1, keepdims=True)
    power = jnp.abs(jnp.fft.rfft(chains - means, 2 * half, axis=1)) ** 2
    autocovariance = jnp.fft.irfft(power, axis=1)[:, :half].mean(axis=0) / half
    within = autocovariance[0] * half / (half - 1)
    total = autocovariance[0] + means[:, 0].var(axis=0, ddof=1)
    rho = 1 - (within - autocovariance) / total
    pairs = rho[: half // 2 * 2].reshape(-1, 2, *rho.shape[1:]).sum(axis=1)
    time = 2 * jnp.sum(jnp.where(jnp.cumprod(pairs > 0, axis=0), pairs, 0.0), axis=0) - 1
    return jnp.sqrt(total / within), len(chains) * half / jnp.maximum(time, 1)
