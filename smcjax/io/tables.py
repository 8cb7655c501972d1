"""Results as tables."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from smcjax.filters.results import FilterResult, Save
from smcjax.inference.bank import BankResult


def volatility(log_variance: Array) -> Array:
    return jnp.exp(log_variance / 2)


VOLATILITY = Save(quantiles=(0.05, 0.95), function=volatility)
"""What `volatility_table` needs a run to have kept."""


def volatility_table(returns: pd.Series, result: FilterResult) -> pd.DataFrame:
    """The mean of exp(x / 2) at each time, with its 5% and 95% quantiles."""
    low, high = np.asarray(volatility(result.quantiles)).T
    columns = {
        "observation": returns.to_numpy(),
        "volatility": np.asarray(result.expectation),
        "volatility_low": low,
        "volatility_high": high,
        "ess": np.asarray(result.ess),
    }
    return pd.DataFrame(columns, index=returns.index.rename("time"))


def bank_table(series: pd.Series, bank: BankResult, hursts: list[float]) -> pd.DataFrame:
    """Each H's cumulative log-likelihood and probability, and the averaged log-variance."""
    columns = {
        "observation": series.to_numpy(),
        "selected": np.array(hursts)[np.asarray(bank.selected)],
        "log_variance": np.asarray(bank.mean),
    }
    for name, values in {
        "log_likelihood": bank.cumulative,
        "probability": bank.probabilities,
    }.items():
        columns |= {f"{name}_{h:g}": np.asarray(values)[:, k] for k, h in enumerate(hursts)}
    return pd.DataFrame(columns, index=series.index.rename("time"))


def motion_table(prices: pd.Series, result: FilterResult) -> pd.DataFrame:
    """The mean and standard deviation of position and velocity at each time."""
    mean, sd = np.asarray(result.mean), np.sqrt(np.asarray(result.variance))
    columns = {"observation": prices.to_numpy()}
    for k, name in enumerate(("position", "velocity")):
        columns |= {name: mean[:, k], f"{name}_sd": sd[:, k]}
    return pd.DataFrame(
        columns | {"ess": np.asarray(result.ess)}, index=prices.index.rename("time")
    )
