"""Files that hold the series of several symbols."""

import dataclasses
import re
import warnings

import numpy as np
import pandas as pd

from smcjax.io.reading.columns import heading, listed
from smcjax.io.reading.headings import AMOUNT, names_symbol, names_time, value_rank, words_of
from smcjax.io.reading.layout import Layout
from smcjax.io.reading.times import fold
from smcjax.io.returns import time_values


def label_columns(layout: Layout, times: list[int], values: list[int]) -> list[int]:
    """The columns that could tell one symbol's rows from another's, the likeliest first."""

    def repeats(*columns: int) -> bool:
        return 2 * len({tuple(row[k] for k in columns) for row in layout.sample}) <= len(
            layout.sample
        )

    found, crowded = [], bool(times) and repeats(*times)
    for k, kind in enumerate(layout.kinds):
        title, cells = heading(layout, k), layout.column(k)
        whole = kind == "date" or (kind == "number" and all(map(str.isdigit, cells)))
        other = names_time(title) or value_rank(title) or words_of(title) & (AMOUNT - {"id"})
        coded = whole and not other and (crowded or repeats(k))
        if k not in times + values and (names_symbol(title) or kind == "text" or coded):
            found.append(k)
    return sorted(
        found, key=lambda k: (not names_symbol(heading(layout, k)), layout.kinds[k] != "text")
    )


def narrowed(layout: Layout, symbol: str) -> Layout | None:
    """The layout without other symbols' columns, if the headings name this one."""
    if any(fold(symbol) in map(fold, layout.column(k)) for k in label_columns(layout, [], [])):
        return None
    name = re.compile(rf"(?<![^\W_]){re.escape(fold(symbol))}(?![^\W_])")
    numeric = [k for k, kind in enumerate(layout.kinds) if kind in ("number", "missing")]
    for fits in (name.fullmatch, name.search):
        if own := [k for k in numeric if any(fits(fold(row[k])) for row in layout.headings)]:
            break
    else:
        return None
    main = layout.headings[0]
    hidden = {k for k in numeric if k not in own and main[k] and not names_time(main[k])}
    return dataclasses.replace(
        layout,
        kinds=["missing" if k in hidden else kind for k, kind in enumerate(layout.kinds)],
        headings=[
            ["" if k in hidden else cell for k, cell in enumerate(row)] for row in layout.headings
        ],
    )


def _groups(cells: pd.Series) -> tuple[np.ndarray, list[str]]:
    codes, names = pd.factorize(cells.to_numpy())
    merged, names = pd.factorize(np.array([name.strip() for name in names], object))
    return merged[codes], list(names)


def rows_of(layout: Layout, labels: pd.DataFrame, symbol: str) -> np.ndarray:
    """Which rows are this symbol's."""
    groups = {k: _groups(labels[k]) for k in labels}
    for same in (str.strip, fold, lambda name: fold(name).lstrip("0")):
        for codes, names in groups.values():
            if found := [j for j, name in enumerate(names) if name and same(name) == same(symbol)]:
                return np.isin(codes, found)
    if not groups:
        raise ValueError(f"--symbol: no heading names {symbol!r}, and no column holds symbols")
    k = next((k for k in groups if len(groups[k][1]) > 1), labels.columns[0])
    raise ValueError(f"--symbol: no {symbol!r}; {heading(layout, k)!r} has {listed(groups[k][1])}")


def _share_times(codes: np.ndarray, times: np.ndarray) -> bool:
    """Whether many times are repeated, and these labels are just what tells their rows apart."""
    moments, distinct = pd.factorize(times)
    repeats = len(times) - len(distinct)
    if repeats < max(2, 0.1 * len(times)) or codes.max() >= 1.5 * np.bincount(moments).max():
        return False
    return len(times) - len(pd.unique(codes * len(distinct) + moments)) <= 0.02 * repeats


def _differ_in_level(codes: np.ndarray, values: np.ndarray) -> bool:
    """Whether the price, in time order, leaps whenever the label changes."""
    if values.min() <= 0:
        return False
    logs, grouped = np.log(values), np.argsort(codes, kind="stable")
    across = np.abs(np.diff(logs))[np.diff(codes) != 0]
    within = np.abs(np.diff(logs[grouped]))[np.diff(codes[grouped]) == 0]
    least = 0.02 if len(across) >= 5 else 0.2
    return len(within) > codes.max() and np.median(across) > max(least, 8 * np.mean(within))


def check_single(layout: Layout, labels: pd.DataFrame, series: pd.Series) -> None:
    """Refuse rows, given in the file's order, that belong to more than one series."""
    _check_labels(layout, labels, series)
    _check_one_pass(series, labels.index)


def _check_labels(layout: Layout, labels: pd.DataFrame, series: pd.Series) -> None:
    present = series.notna().to_numpy()
    groups = {k: _groups(labels[k][present]) for k in labels}
    named = [k for k in groups if names_symbol(heading(layout, k))]
    identified = any(len(groups[k][1]) == 1 and groups[k][1][0] for k in named)
    if varied := [k for k in groups if len(set(groups[k][1]) - {""}) > 1]:
        order = np.argsort(time_values(series.index)[present], kind="stable")
        times, values = time_values(series.index)[present][order], series.to_numpy()[present][order]
    for k in varied:
        codes, names = groups[k][0][order], groups[k][1]
        in_turn = np.count_nonzero(np.diff(codes)) < len(names)
        if k in named and in_turn and identified:
            continue  # one security under a new name
        leaps = "" not in names and _differ_in_level(codes, values)
        about = f"{len(names)} symbols under {heading(layout, k)!r}: {listed(names)}"
        if leaps or _share_times(codes, times) or (k in named and not in_turn):
            raise ValueError(f"it holds {about}; choose one with --symbol")
        if k in named:
            warnings.warn(
                f"the file holds {about}; one follows another, so they were taken for one series "
                "(see --symbol)",
                stacklevel=2,
            )
            identified = True


def _check_one_pass(series: pd.Series, lines: pd.Index) -> None:
    """Refuse series that are stacked with nothing to label them."""
    if series.index.is_monotonic_increasing or series.index.is_monotonic_decreasing:
        return
    times = time_values(series.index)
    fresh = np.flatnonzero(np.r_[True, times[1:] != times[:-1]])
    rows = pd.DataFrame({"time": times[fresh], "value": series.to_numpy()[fresh]})
    clashes = (rows.duplicated("time") & ~rows.duplicated()).to_numpy()
    rising = np.mean(times[fresh][1:] > times[fresh][:-1])
    if clashes.sum() >= max(3, 0.25 * len(rows)) and abs(rising - 0.5) > 0.25:
        raise ValueError(
            f"line {lines[fresh[np.argmax(clashes)]]}: the times start again with other values, "
            "as if several series were stacked; split the file, or see --time-column"
        )
