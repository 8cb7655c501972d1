"""Reading one series from a file, as people download and save them."""

import warnings
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from smcjax.io.reading import columns
from smcjax.io.reading.headings import DATE, words_of
from smcjax.io.reading.layout import Layout, find_layout
from smcjax.io.reading.numbers import is_missing, parse_numbers
from smcjax.io.reading.sources import read_text
from smcjax.io.reading.times import parse_times
from smcjax.io.returns import time_label

_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " "}


def _in_time_order(series: pd.Series) -> pd.Series:
    times = series.index
    if np.sum(times[1:] < times[:-1]) > np.sum(times[1:] > times[:-1]):
        series, times = series.iloc[::-1], times[::-1]
    if (early := np.flatnonzero(times[1:] < times[:-1])).size:
        first = time_label(times[early[0] + 1])
        warnings.warn(
            f"times are out of order, first {first} ({len(early)} in all); they were sorted",
            stacklevel=4,
        )
        series = series.sort_index(kind="stable")
        times = series.index
    if (repeats := np.flatnonzero(times[1:] == times[:-1])).size:
        first = time_label(times[repeats[0]])
        warnings.warn(
            f"times are repeated, first {first} ({len(repeats)} in all); all rows were kept",
            stacklevel=4,
        )
    return series


def _time_cells(table: pd.DataFrame, times: list[int]) -> pd.Series:
    if len(times) == 1:
        return table[times[0]]
    packed = r"^\s*(\d\d)(\d\d)(\d\d)?(\d{3})?\s*$"
    clock = table[times[1]].str.replace(
        packed, lambda m: f"{m[1]}:{m[2]}:{m[3] or '00'}.{m[4] or 0}", regex=True
    )
    return table[times[0]] + " " + clock


def _series(
    layout: Layout,
    column: str | None,
    time_column: str | None,
    decimal: str | None,
    date_order: str | None,
    price: str | None,
) -> pd.Series:
    value = None if column is None else columns.find(layout, column, "--column")
    times = columns.time_columns(layout, time_column, value)
    sides = [] if price is None else columns.quote_columns(layout, times, price)
    if value is None:
        value = sides[0] if sides else columns.value_column(layout, times)
    if value in times:
        raise ValueError("--column and --time-column must differ")
    table, name = layout.read([*times, value, *sides[1:]]), columns.heading(layout, value)
    if times and (table[times[0]] == "").any():
        table = table[(table[times[0]] != "") | ~table[value].map(is_missing)]

    others = [
        cell
        for k, kind in enumerate(layout.kinds)
        if kind == "number" and k not in times
        for cell in layout.column(k)
    ]
    values, *ask = (
        parse_numbers(table[k], decimal, others, points_group=layout.delimiter == ";")
        for k in [value, *sides[1:]]
    )
    if ask:
        values, name = (values + ask[0]) / 2, "mid"
    if (count := np.sum(~np.isnan(values))) < 2:
        raise ValueError(f"too few values: column {name!r} has {count}, and at least 2 are needed")
    if not times:
        return pd.Series(values, name=name)
    title = columns.heading(layout, times[0])
    index = parse_times(_time_cells(table, times), date_order, bool(words_of(title) & DATE))
    return _in_time_order(pd.Series(values, index.rename(title), name=name))


def read_series(
    source: str | Path | IO[Any],
    *,
    column: str | None = None,
    time_column: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    price: str | None = None,
) -> pd.Series:
    """One column of a table, oldest first, named by its heading, with NaN where missing.

    Whatever the file leaves ambiguous raises a ValueError that names the option to give.

    Args:
        source: a path, "-" for standard input, or an open file.
        column, time_column: a heading, or a position counted from 1.
        decimal: "." or ",".
        date_order: "dmy", "mdy" or "ymd", for dates written in numbers alone.
        delimiter: one character, "tab" or "space".
        encoding: the name of a Python codec.
        price: "bid", "ask" or "mid", in place of `column`, for a file of quotes.
    """
    delimiter = _DELIMITERS.get(delimiter or "", delimiter)
    if decimal not in (None, ".", ","):
        raise ValueError(f"--decimal must be . or , but got {decimal!r}")
    if date_order not in (None, "dmy", "mdy", "ymd"):
        raise ValueError(f"--date-order must be dmy, mdy or ymd, got {date_order!r}")
    if delimiter is not None and (len(delimiter.encode()) != 1 or delimiter in '"\r\n'):
        raise ValueError(f"--delimiter must be one character, tab or space, got {delimiter!r}")
    if price not in (None, "bid", "ask", "mid"):
        raise ValueError(f"--price must be bid, ask or mid, got {price!r}")
    if price is not None and column is not None:
        raise ValueError("--price and --column both choose the values; give one of them")
    names = (None if name is None else str(name) for name in (column, time_column))
    try:
        return _series(
            find_layout(read_text(source, encoding), delimiter), *names, decimal, date_order, price
        )  # type: ignore[call-arg]
    except ValueError as error:
        named = isinstance(source, str | Path) and str(source) != "-"
        raise ValueError(f"{source if named else 'the input'}: {error}") from None
