"""Results as tables."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from smcjax.filters.results import FilterResult, Save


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
