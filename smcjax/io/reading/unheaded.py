"""What the numbers themselves say that a column holds, where no heading does."""

import contextlib
import itertools
import re
import warnings

import numpy as np
import pandas as pd

from smcjax.io.reading.layout import Layout
from smcjax.io.reading.times import epoch_seconds, parse_times


def _is_steady(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return len(steps) > 0 and bool((steps >= 0).all() or (steps <= 0).all())


def counts_up(values: np.ndarray) -> bool:
    """Whether these could be years, row numbers or epoch times."""
    whole = (values % 1 == 0).all() and np.diff(values).all()
    return _is_steady(values) and bool(whole or (values >= 1e8).all())


def are_fine_stamps(values: np.ndarray) -> bool:
    """Whether these are epoch times in milliseconds or less, under whatever heading."""
    return len(values) >= 10 and _is_steady(values) and values.min() >= 1e12


def is_clock(layout: Layout, date: int, index: int) -> bool:
    """Whether a column such as 093000 holds the times of day that repeated dates lack."""
    dates, cells = layout.column(date), layout.column(index)
    clock = re.compile(r"([01]\d|2[0-3])[0-5]\d([0-5]\d(\d{3})?)?")
    return 2 * len(set(dates)) <= len(dates) and all(map(clock.fullmatch, cells))


def epoch_column(layout: Layout, candidates: list[int]) -> int | None:
    """The column of epoch times. Trade numbers are as large, but rise by about one a row."""
    merits, starts = {}, {}
    for k in candidates:
        values = layout.numbers(k)
        seconds = epoch_seconds(values)
        if seconds is None or (k > 0 and seconds < 6e8) or not np.ptp(values) > 0:
            continue
        steps, fine = np.diff(values), values[0] >= 1e11
        if min(np.mean(steps < 0), np.mean(steps > 0)) > 0.1 and k > 0:
            continue
        uneven = not steps.all() or bool((values % 1).any())
        serial = not uneven and np.median(np.abs(steps)) < (20 if fine else 2)
        merits[k], starts[k] = (seconds >= 6e8, not serial, fine, uneven), seconds
    best = [k for k in merits if merits[k] == max(merits.values())]
    if any(abs(starts[k] - starts[best[0]]) > 32 * 86400 for k in best):
        raise ValueError(
            f"columns {[k + 1 for k in best]} could each be the time; choose one with --time-column"
        )
    if not best:
        return None
    counting = (np.abs(np.diff(layout.numbers(best[0]))) == 1).all()
    if counting and bar_close(layout, [k for k in candidates if k != best[0]], best[:1]) is None:
        warnings.warn(
            f"took column {best[0] + 1} for epoch times, but it counts by one, as trade numbers "
            "do; if it is those, the order is right and the times are not",
            stacklevel=2,
        )
    return best[0]


def _runs_backwards(layout: Layout, times: list[int]) -> bool:
    if times:
        cells = pd.Series([" ".join(row[k] for k in times) for row in layout.sample], dtype=object)
        for order, given in itertools.product((None, "dmy"), (cells, layout.column(times[0]))):
            with contextlib.suppress(ValueError):  # the whole column is judged later
                found = parse_times(pd.Series(given, dtype=object), order, False)
                return bool(np.sum(found[1:] < found[:-1]) > np.sum(found[1:] > found[:-1]))
    return False


def bar_close(layout: Layout, numeric: list[int], times: list[int]) -> int | None:
    """The close, if four columns in a row are an open, a high, a low and a close in any order."""
    for first in range(len(numeric) - 3):
        four = numeric[first : first + 4]
        bars = np.array([layout.numbers(k) for k in four])
        bars = bars[:, (bars > 0).all(axis=0)]
        if bars.shape[1] < 2:
            continue
        highs, lows = ((bars == edge).mean(axis=1) for edge in (bars.max(0), bars.min(0)))
        high = max((1, 2, 0, 3), key=lambda k: highs[k])
        low = max((k for k in (2, 3, 1, 0) if k != high), key=lambda k: lows[k])
        left, right = (k for k in range(4) if k not in (high, low))
        # The prices of four different things may keep their order too, but lie far apart.
        narrow = np.mean(bars[high] - bars[low]) <= 8 * np.mean(np.abs(np.diff(bars[right])))
        if min(highs[high], lows[low]) < 0.95 or not narrow:
            continue
        bars = bars[:, ::-1] if _runs_backwards(layout, times) else bars
        # A bar opens near the close before it.
        usual, swapped = (
            np.mean(np.abs(bars[opening, 1:] - bars[closing, :-1]))
            for opening, closing in ((left, right), (right, left))
        )
        if swapped < 0.6 * usual and bars.shape[1] >= 10:
            return four[left]
        if usual < 0.7 * swapped or ((high, low) == (1, 2) and 0.8 * usual <= swapped):
            return four[right]
    return None


def tick_prices(layout: Layout, numeric: list[int], times: list[int]) -> list[int]:
    """The bid and the ask, or the one price among sizes and numbers; or nothing."""
    if not times or (len(times) == 1 and layout.kinds[times[0]] == "date"):
        if not times or len(layout.column(times[0])[0]) < 12:
            return []
    elif layout.kinds[times[0]] == "number" and epoch_seconds(layout.numbers(times[0])) is None:
        return []
    columns, roughness = {k: layout.numbers(k) for k in numeric}, {}
    for k, values in columns.items():
        present = values[~np.isnan(values)]
        serial = _is_steady(present) and (present % 1 == 0).all()
        if len(set(present)) > 1 and present.min() > 0 and not serial:
            roughness[k] = np.mean(np.abs(np.diff(np.log(present))))
    if not roughness:
        return []
    price = min(roughness, key=lambda k: roughness[k])
    gaps = {k: pd.Series(values / columns[price] - 1).dropna() for k, values in columns.items()}
    near = [k for k, gap in gaps.items() if len(gap) and gap.abs().median() < 0.02]
    if len(near) > 2:
        near = [k for k in near if k in roughness]  # not a size that is always 1
    if any(rough < 0.1 for k, rough in roughness.items() if k not in near):
        return []
    level = [k for k, gap in gaps.items() if len(gap) and gap.abs().max() < 0.3 and k not in near]
    if any(columns[k][0] > 10 for k in level):
        return []  # a third price, which happens not to move
    if len(near) == 1:
        return near if roughness[price] < 0.02 else []
    for bid, ask in itertools.permutations(near, 2) if len(near) == 2 else ():
        if np.mean(columns[ask] < columns[bid]) < 0.1:
            return [bid, ask]
    return []
