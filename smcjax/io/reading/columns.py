"""Choosing the time and value columns of a table."""

import numpy as np

from smcjax.io.reading.headings import AMOUNT, ASK, BID, DATE, names_time, value_rank, words_of
from smcjax.io.reading.layout import Layout
from smcjax.io.reading.numbers import to_number
from smcjax.io.reading.times import fold


def heading(layout: Layout, index: int) -> str:
    """The column's name, with its other header rows if it shares that with another column."""
    if not layout.headings or not layout.headings[0][index]:
        return f"column {index + 1}"
    main = layout.headings[0]
    rows = layout.headings if main.count(main[index]) > 1 else [main]
    return " ".join(row[index] for row in rows if row[index])


def _listed(layout: Layout, indices: list[int]) -> str:
    names = [repr(heading(layout, k)[:40]) for k in indices]
    return ", ".join(names[:12]) + (f" and {len(names) - 12} more" if len(names) > 12 else "")


def find(layout: Layout, name: str, option: str) -> int:
    """The column of this name in any header row, or at this position from 1."""
    everything = list(range(len(layout.kinds)))
    labels = [[heading(layout, k), *(row[k] for row in layout.headings)] for k in everything]
    for same in (str.strip, fold):
        found = [k for k in everything if same(name) in map(same, labels[k])]
        if len(found) > 1:
            best = max(value_rank(heading(layout, k)) for k in found)
            found = [k for k in found if value_rank(heading(layout, k)) == best]
        if len(found) > 1:
            raise ValueError(
                f"{option} {name!r} fits columns {[k + 1 for k in found]}; give one by its number"
            )
        if found:
            return found[0]
    if name.isdecimal() and int(name) - 1 in everything:
        return int(name) - 1
    raise ValueError(f"{option}: no column {name!r}; it has {_listed(layout, everything)}")


def _numbers(layout: Layout, index: int) -> np.ndarray:
    cells = [row[index] if index < len(row) else "" for row in layout.sample]
    return np.array(
        [
            to_number(cell, ".") if "," not in cell or "." in cell else to_number(cell, ",")
            for cell in cells
        ],
        float,
    )


def _counts_up(layout: Layout, index: int) -> bool:
    """Whether an unheaded column could be years, row numbers or epoch times."""
    values = _numbers(layout, index)
    steps = np.diff(values)
    steady = len(steps) > 0 and ((steps >= 0).all() or (steps <= 0).all())
    return bool(steady and ((values >= 1e8).all() or ((values % 1 == 0).all() and steps.all())))


def time_columns(layout: Layout, name: str | None, value: int | None) -> list[int]:
    """The column of times, followed by one of times of day if there is one; or nothing."""
    kinds = [None if k == value else kind for k, kind in enumerate(layout.kinds)]
    titles = layout.headings[0] if layout.headings else [""] * len(kinds)
    numeric = [k for k, kind in enumerate(kinds) if kind == "number"]
    if name is not None:
        first = find(layout, name, "--time-column")
    else:
        candidates = [
            k for kind in ("date", "clock") for k in range(len(kinds)) if kinds[k] == kind
        ]
        # Eight digits may be a volume, so a later column of them needs a heading to count.
        candidates = [
            k
            for k in candidates
            if k == 0 or names_time(titles[k]) or not layout.column(k)[0].isdigit()
        ]
        if len(numeric) > (value is None):
            candidates += sorted(
                (k for k in numeric if names_time(titles[k])),
                key=lambda k: "index" in fold(titles[k]),
            )
            candidates += (
                [0] if kinds[0] == "number" and not titles[0] and _counts_up(layout, 0) else []
            )
        unread = [k for k, kind in enumerate(kinds) if kind == "text" and names_time(titles[k])]
        unread += (
            [0] if kinds[0] == "text" and sum(map(str.isdigit, layout.column(0)[0])) > 3 else []
        )
        if not candidates + unread:
            return []
        first = (candidates + unread)[0]  # an unreadable time is refused, since it sets the order
    if kinds[first] == "date" and ":" not in layout.column(first)[0]:
        for k, kind in enumerate(kinds):
            timed = names_time(titles[k]) and not words_of(titles[k]) & DATE
            packed = (
                kind == "number"
                and timed
                and all(c.isdigit() and len(c) in (4, 6, 9) for c in layout.column(k))
            )
            if kind == "clock" or (packed and k == first + 1 and "year" not in fold(titles[k])):
                return [first, k]
    return [first]


def _is_quote(layout: Layout, numeric: list[int], times: list[int]) -> bool:
    """Whether unheaded intraday columns are a bid and an ask, and not open, high and low."""
    if layout.headings or not times or (len(times) == 1 and len(layout.column(times[0])[0]) < 12):
        return False
    bid, *rest = (_numbers(layout, k) for k in numeric[:3])
    gaps = [np.nanmedian(np.abs(other - bid)) / np.nanmedian(bid) for other in rest]
    return bool(gaps[0] < 0.02 and min(gaps[1:], default=1) > 0.3 and np.mean(rest[0] >= bid) > 0.9)


def quote_columns(layout: Layout, times: list[int], price: str) -> list[int]:
    """The column of the bid or of the ask, or for the mid both."""
    numeric = [k for k, kind in enumerate(layout.kinds) if kind == "number" and k not in times]
    unheaded, found = len(numeric) > 1 and _is_quote(layout, numeric, times), []
    for place, (side, words) in enumerate({"bid": BID, "ask": ASK}.items()):
        if price not in (side, "mid"):
            continue
        named = {k: words_of(heading(layout, k)) for k in numeric}
        fitting = [k for k in numeric if named[k] & words and not named[k] & AMOUNT]
        fitting = [numeric[place]] if unheaded else fitting
        fitting = [k for k in fitting if "close" in named[k]] or fitting
        if len(fitting) != 1:
            raise ValueError(
                f"--price {price} needs one column of {side} prices, but there are "
                f"{len(fitting)} among {_listed(layout, numeric)}; use --column instead"
            )
        found += fitting
    return found


def value_column(layout: Layout, times: list[int]) -> int:
    """The close where evident, the first quote of a tick file, or the only numeric column."""
    others = [k for k in range(len(layout.kinds)) if k not in times]
    ranks = {k: value_rank(layout.headings[0][k]) if layout.headings else 0 for k in others}
    numeric = [k for k in others if layout.kinds[k] == "number"]
    if any(ranks.values()):
        usable = [k for k in others if ranks[k] >= 3 or k in numeric] or others
        if any(ranks[k] for k in usable):
            numeric = [k for k in usable if ranks[k] == max(ranks[j] for j in usable)]
    if len(numeric) > 1:
        unheaded_count = (
            [0]
            if layout.kinds[0] == "number"
            and heading(layout, 0) == "column 1"
            and _counts_up(layout, 0)
            else []
        )
        numeric = [
            k
            for k in numeric
            if k not in unheaded_count and not words_of(heading(layout, k)) & AMOUNT
        ] or numeric
    if len(numeric) == 1 or (numeric and _is_quote(layout, numeric, times)):
        return numeric[0]
    if numeric:
        raise ValueError(
            f"columns {_listed(layout, numeric)} are equally likely; choose one with --column"
        )
    if len(others) == 1:
        return others[0]  # reading it names the first cell that is no number
    raise ValueError("no column holds numbers; see --column and --delimiter")
