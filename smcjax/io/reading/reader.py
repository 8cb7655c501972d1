"""Reading one series from a file, as people download and save them."""

import contextlib
import dataclasses
import warnings
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from smcjax.io.reading import columns, symbols
from smcjax.io.reading.headings import DATE, words_of
from smcjax.io.reading.layout import Layout, Quick, find_layout
from smcjax.io.reading.numbers import (
    has_points,
    is_missing,
    parse_numbers,
    plain_numbers,
    without_stand_ins,
)
from smcjax.io.reading.period import Bound, between
from smcjax.io.reading.sources import read_text
from smcjax.io.reading.splits import warn_of_splits, without_splits
from smcjax.io.reading.times import parse_times, plain_times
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


@dataclasses.dataclass(frozen=True)
class _Options:
    column: str | None
    time_column: str | None
    decimal: str | None
    date_order: str | None
    price: str | None
    symbol: str | None
    start: Bound
    end: Bound


def _chosen_columns(layout: Layout, options: _Options) -> tuple[list[int], list[int], list[int]]:
    """The columns of the time, of the value (two for a mid), and of its adjusted forms."""
    value = None if options.column is None else columns.find(layout, options.column, "--column")
    times = columns.time_columns(layout, options.time_column, value)
    if value in times:
        raise ValueError("--column and --time-column must differ")
    if not times and (options.start, options.end) != (None, None):
        raise ValueError("--from and --to need a column of times; see --time-column")
    if options.price is not None:
        return times, columns.quote_columns(layout, times, options.price), []
    if value is not None:
        return times, [value], []
    value = columns.value_column(layout, times)
    return times, [value], columns.adjusted_columns(layout, value)


def _values(layout: Layout, cells: pd.Series, times: list[int], decimal: str | None) -> np.ndarray:
    if cells.dtype == float:
        return without_stand_ins(cells.to_numpy(copy=True))
    others = [
        cell
        for k, kind in enumerate(layout.kinds)
        if kind == "number" and k not in times
        for cell in layout.column(k)
    ]
    return without_stand_ins(
        parse_numbers(cells, decimal, others, points_group=layout.delimiter == ";")
    )


def _series(layout: Layout, options: _Options) -> pd.Series:
    symbol = options.symbol
    if symbol is not None and (own := symbols.narrowed(layout, symbol)) is not None:
        layout, symbol = own, None
    times, sides, adjusted = _chosen_columns(layout, options)
    labels = symbols.label_columns(layout, times, sides + adjusted)
    quick: dict[int, Quick] = {times[0]: plain_times} if len(times) == 1 else {}
    for k in sides + adjusted:
        if has_points(layout.column(k), options.decimal, layout.delimiter == ";"):
            quick[k] = plain_numbers
    table = layout.read([*times, *sides], [*adjusted, *labels], quick)
    written = bool(times) and table[times[0]].dtype.kind != "M"
    if written and (undated := table[times[0]].to_numpy() == "").any():
        table = table[~undated | ~table[sides[0]].map(lambda cell: is_missing(str(cell)))]
    if symbol is not None:
        table = table[symbols.rows_of(layout, table[labels], symbol)]

    values, *ask = (_values(layout, table[k], times, options.decimal) for k in sides)
    name = columns.heading(layout, sides[0])
    if ask:
        values, name = (values + ask[0]) / 2, "mid"
    if (count := np.sum(~np.isnan(values))) < 2:
        raise ValueError(f"too few values: column {name!r} has {count}, and at least 2 are needed")
    if options.column is None and not (np.abs(values) > 0).any():
        raise ValueError(f"column {name!r} holds only zeros; choose another with --column")
    index = None
    if times:
        title = columns.heading(layout, times[0])
        dated = bool(words_of(title) & DATE)
        cells = _time_cells(table, times)
        index = parse_times(cells, options.date_order, dated) if written else pd.Index(cells)
        index = index.rename(title)
    whole = pd.Series(values, index, name=name)
    symbols.check_single(layout, table[labels], whole)
    series = _in_time_order(between(whole, options.start, options.end))
    for k in adjusted:
        # A column that was not asked for may be unreadable, and its order has been warned of.
        with contextlib.suppress(ValueError):
            with warnings.catch_warnings(action="ignore"):
                values = _values(layout, table[k], times, options.decimal)
                other = pd.Series(values, index, name=columns.heading(layout, k))
                other = _in_time_order(between(other, options.start, options.end))
            series = without_splits(series, other)
    warn_of_splits(series)
    return series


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
    symbol: str | None = None,
    start: Bound = None,
    end: Bound = None,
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
        symbol: the ticker, name or number to take from a file that holds several.
        start, end: the first and last period to keep, each of them whole: 2020, "2020-03",
            "2020-03-02" or "2020-03-02T09:30". Plain numbers, where the times are.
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
    column, time_column, symbol = (
        None if name is None else str(name) for name in (column, time_column, symbol)
    )
    if symbol is not None and not symbol.strip():
        raise ValueError("--symbol must not be empty")
    options = _Options(column, time_column, decimal, date_order, price, symbol, start, end)
    try:
        return _series(find_layout(read_text(source, encoding), delimiter, column), options)
    except ValueError as error:
        named = isinstance(source, str | Path) and str(source) != "-"
        raise ValueError(f"{source if named else 'the input'}: {error}") from None
