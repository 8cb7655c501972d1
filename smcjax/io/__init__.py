"""Reading series, writing results, plots, and the example data."""

from smcjax.io.example import example_series
from smcjax.io.reading.reader import read_series

__all__ = ["example_series", "read_series"]
