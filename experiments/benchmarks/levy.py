"""Kindap and Godsill's run (200 observations, 100 proposals), and GIG paths in bulk."""

from experiments.benchmarks.harness import Contender, Work, race, table


def filtering(name: str) -> Work:
    import jax

    import smcjax as sj
    from experiments.levy_filters import METHODS, MODEL, TIMES

    key = jax.random.key(0)
    y = sj.simulate(MODEL, 200, key=key, times=TIMES).observations
    return lambda: float(
        sj.run_filter(MODEL, y, METHODS[name], key=key, times=TIMES).log_likelihood
    )


def paths(count: int) -> Work:
    import jax

    import smcjax as sj

    process, key = sj.GIG(-0.8, 1.0, 0.01), jax.random.key(0)
    return lambda: float(process.sample(key, count)[0])


def main() -> None:
    from experiments.levy_filters import METHODS

    names = [name for name in METHODS if "(10_000)" not in name]
    cases = {name: Contender("levy:filtering", {"name": name}) for name in names}
    cases["a million unit-time GIG paths, summed"] = Contender("levy:paths", {"count": 1_000_000})
    rows = [[name, f"{t.warm * 1e3:.0f}", f"{t.compiling:.1f}"] for name, t in race(cases).items()]
    table("Levy models", ["Case", "Milliseconds", "Compile, s"], rows)
