"""The example data."""

from importlib.resources import as_file, files

import pandas as pd

from smcjax.io.reading.reader import read_series

CREDIT = "pound/yen, 2012-2021, derived from the European Central Bank's euro reference rates"


def example_series() -> pd.Series:
    """Daily yen per pound, 2012 to 2021.

    Source: European Central Bank, euro foreign exchange reference rates. The series is
    derived (yen per euro over pounds per euro), and is not one that the ECB publishes.
    """
    with as_file(files("smcjax.io") / "gbpjpy.csv") as path:
        return read_series(path)
