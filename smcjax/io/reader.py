"""Reading one series from a file."""

from pathlib import Path

import pandas as pd


def read_series(
    source: str | Path, *, column: str | None = None, time_column: str | None = None
) -> pd.Series:
    """Read a CSV file whose first column, unless another is named, holds times."""
    table = pd.read_csv(source)
    for name in (column, time_column):
        if name is not None and name not in table:
            raise ValueError(f"no column {name!r}; the file has {list(table)}")
    if time_column is not None or table.shape[1] > 1:
        times = table.pop(time_column or table.columns[0])
        numeric = pd.api.types.is_numeric_dtype(times)
        table.index = pd.Index(times if numeric else pd.to_datetime(times, format="ISO8601"))
    evident = [name for name in table if name.lower() in ("close", "observation")]
    choices = [column] if column else evident or list(table)
    if len(choices) != 1:
        raise ValueError(f"choose one of the columns {choices} with --column")
    return table[choices[0]].astype(float).sort_index(kind="stable")
