"""Choosing the time and value columns of a table."""

import numpy as np

from smcjax.io.reading import unheaded
from smcjax.io.reading.headings import (
    AMOUNT,
    ASK,
    BID,
    DATE,
    is_bare_close,
    names_adjusted,
    names_symbol,
    names_time,
    value_rank,
    words_of,
)
from smcjax.io.reading.layout import Layout
from smcjax.io.reading.numbers import stand_ins
from smcjax.io.reading.times import are_months, fold, time_kind


def heading(layout: Layout, index: int) -> str:
    """The column's name, with its other header rows if it shares that with another column."""
    if not layout.headings or not layout.headings[0][index]:
        return f"column {index + 1}"
    main = layout.headings[0]
    rows = layout.headings if main.count(main[index]) > 1 else [main]
    return " ".join(row[index] for row in rows if row[index])


def listed(names: list[str]) -> str:
    shown = ", ".join(repr(name[:40]) for name in names[:12])
    return shown + (f" and {len(names) - 12} more" if len(names) > 12 else "")


def _listed(layout: Layout, indices: list[int]) -> str:
    return listed([heading(layout, k) for k in indices])


def find(layout: Layout, name: str, option: str) -> int:
    """The column of this name in any header row, or at this position from 1."""
    everything = list(range(len(layout.kinds)))
    labels = [[heading(layout, k), *(row[k] for row in layout.headings)] for k in everything]
    for same in (str.strip, fold):
        found = [k for k in everything if same(name) in map(same, labels[k])]
        if len(found) > 1:
            found = [k for k in found if layout.kinds[k] == "number"] or found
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
        # Eight digits may be a volume, so a later column needs a heading, or to be all dates.
        candidates = [
            k
            for k in candidates
            if k == 0
            or names_time(titles[k])
            or not layout.column(k)[0].isdigit()
            or (len(layout.sample) > 4 and all(map(time_kind, layout.column(k))))
        ]
        if len(numeric) > (value is None):
            candidates += sorted(
                (k for k in numeric if names_time(titles[k])),
                key=lambda k: "index" in fold(titles[k]),
            )
            candidates += [
                k for k in numeric if not value_rank(titles[k]) and are_months(layout.numbers(k))
            ]
            bare = [k for k in numeric if not titles[k]]
            stamps = [k for k in numeric if unheaded.are_fine_stamps(layout.numbers(k))]
            stamps = [k for k in stamps if not words_of(titles[k]) & AMOUNT]
            if (
                not candidates
                and (epoch := unheaded.epoch_column(layout, sorted({*bare, *stamps}))) is not None
            ):
                candidates.append(epoch)
            candidates += [0] if 0 in bare and unheaded.counts_up(layout.numbers(0)) else []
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
            packed = packed or (not titles[k] and unheaded.is_clock(layout, first, k))
            if kind == "clock" or (packed and k == first + 1 and "year" not in fold(titles[k])):
                return [first, k]
    return [first]


def quote_columns(layout: Layout, times: list[int], price: str) -> list[int]:
    """The column of the bid or of the ask, or for the mid both."""
    numeric = [k for k, kind in enumerate(layout.kinds) if kind == "number" and k not in times]
    sides, found = [] if layout.headings else unheaded.tick_prices(layout, numeric, times), []
    for place, (side, words) in enumerate({"bid": BID, "ask": ASK}.items()):
        if price not in (side, "mid"):
            continue
        named = {k: words_of(heading(layout, k)) for k in numeric}
        fitting = [k for k in numeric if named[k] & words and not named[k] & AMOUNT]
        fitting = [sides[place]] if len(sides) == 2 else fitting
        fitting = [k for k in fitting if "close" in named[k]] or fitting
        if len(fitting) != 1:
            raise ValueError(
                f"--price {price} needs one column of {side} prices, but there are "
                f"{len(fitting)} among {_listed(layout, numeric)}; use --column instead"
            )
        found += fitting
    return found


def _is_unused(layout: Layout, index: int) -> bool:
    """Whether a column is often zeros or stand-ins, as the last trade is in a file of quotes."""
    values = layout.numbers(index)
    values = values[~np.isnan(values)]
    return len(values) > 0 and np.mean((values == 0) | stand_ins(values)) > 0.1


def adjusted_columns(layout: Layout, value: int) -> list[int]:
    """The columns that may hold these prices adjusted for splits."""
    if names_adjusted(heading(layout, value)) or not value_rank(heading(layout, value)):
        return []
    numeric = [k for k, kind in enumerate(layout.kinds) if kind == "number"]
    found = [k for k in numeric if names_adjusted(heading(layout, k))]
    return [k for k in found if value_rank(heading(layout, k))] or found


def value_column(layout: Layout, times: list[int]) -> int:
    """The close where evident, the first quote of a tick file, or the only numeric column."""
    others = [k for k in range(len(layout.kinds)) if k not in times]
    ranks = {k: value_rank(layout.headings[0][k]) if layout.headings else 0 for k in others}
    numeric = [k for k in others if layout.kinds[k] == "number"]
    if not layout.headings and len(numeric) > 1:
        if (close := unheaded.bar_close(layout, numeric, times)) is not None:
            return close
        if prices := unheaded.tick_prices(layout, numeric, times):
            return prices[0]
    used = {k: rank and rank * (not _is_unused(layout, k)) for k, rank in ranks.items()}
    ranks = used if any(used[k] for k in numeric) else ranks
    if any(ranks.values()):
        usable = [k for k in others if ranks[k] >= 3 or k in numeric] or others
        if any(ranks[k] for k in usable):
            numeric = [k for k in usable if ranks[k] == max(ranks[j] for j in usable)]
    if len(numeric) > 1:
        titles = {k: heading(layout, k) for k in numeric}
        counter = titles.get(0) == "column 1" and unheaded.counts_up(layout.numbers(0))
        numeric = [
            k
            for k, title in titles.items()
            if not (k == 0 and counter) and not words_of(title) & AMOUNT and not names_symbol(title)
        ] or numeric
        numeric = [k for k in numeric if not names_adjusted(titles[k])] or numeric
        numeric = [k for k in numeric if is_bare_close(titles[k])] or numeric
        numeric = [k for k in numeric if layout.numbers(k).any()] or numeric
    if len(numeric) == 1:
        return numeric[0]
    if numeric:
        raise ValueError(
            f"columns {_listed(layout, numeric)} are equally likely; choose one with --column"
        )
    if len(others) == 1:
        return others[0]  # reading it names the first cell that is no number
    raise ValueError("no column holds numbers; see --column and --delimiter")
