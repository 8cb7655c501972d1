"""The diagonal of Table 1 in Urteaga, Bugallo and Djuric (2015)."""

import equinox as eqx
import jax

import smcjax as sj


@eqx.filter_jit
def errors(model: sj.StateSpaceModel) -> jax.Array:
    def error(key: jax.Array) -> jax.Array:
        path = sj.simulate(model, 200, key=key)
        result = sj.run_filter(
            model, path.observations, sj.Bootstrap(1000, ess_threshold=1), key=key
        )
        return ((result.mean - path.states) ** 2).mean()

    return jax.lax.map(error, jax.random.split(jax.random.key(0), 100))


if __name__ == "__main__":
    for hurst in (0.5, 0.6, 0.7, 0.8, 0.9, 0.95):
        found = errors(sj.LongMemoryVolatility(hurst, horizon=200))
        print(f"H = {hurst}: {found.mean():.3f} ({found.std() / 10:.3f})")
