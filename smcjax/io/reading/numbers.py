"""Numbers as people write them."""

import re
import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd

MISSING = {
    "",
    ".",
    "..",
    "...",
    "-",
    "--",
    "\u2013",
    "\u2014",
    "?",
    "null",
    "none",
    "nan",
    "na",
    "n/a",
    "n.a.",
    "nd",
    "#n/a",
    "#na",
    "#nv",
    "#n/a n/a",
    "<na>",
    "nil",
    ":",
    "*",
    "***",
    "n.d.",
    "(na)",
    "missing",
}
_LETTER_CODE = re.compile(r"\s*(?:\.?[A-Za-z]{1,2}|\._|\([A-Za-z]\))\s*")
_NINES = {float("9" * whole + "." + "9" * part) for whole in range(2, 11) for part in range(7)}
_OTHER_STAND_INS = {-float(digit * count) for digit in "45678" for count in range(2, 7)}
_STAND_INS = {*_NINES, *(-x for x in _NINES), *_OTHER_STAND_INS, -0.9999, -999.25, -32767, -32768}
_CODES = "USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|CNY|HKD|SEK|NOK|DKK|PLN|CZK|INR|BRL|RUB|ZAR|MXN"
_UNIT = rf"[A-Z]{{0,2}}\$|[%\u00a2-\u00a5\u20a0-\u20bf\uffe5]|{_CODES}|kr\.?|z\u0142|K\u010d|Fr\."
_DRESSED = re.compile(
    rf"['\s]*([-+(]?)\s*(?:{_UNIT})?\s*([-+(]?)([\d.,][\d.,'\u2019\s]*?(?:[eE][-+]?\d+)?)\s*(\)?)\s*(?:{_UNIT})?\s*([-)]?)\s*"
)


def _pattern(decimal: str) -> re.Pattern[str]:
    group = "[" + ",."[decimal == ","] + r"'\u2019\s]"
    whole = rf"\d+|[1-9]\d{{0,2}}(?:(?:{group}\d{{3}})+|(?:,\d\d)+,\d{{3}})"  # the last is Indian
    return re.compile(rf"(?=.?\d)({whole})?(?:[{decimal}](\d*))?([eE][-+]?\d+)?")


_PATTERNS = {decimal: _pattern(decimal) for decimal in ".,"}


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in MISSING


def to_number(cell: str, decimal: str) -> float | None:
    """The cell's value with this decimal mark, or None if it is then no number."""
    dressed = _DRESSED.fullmatch(cell.replace("\u2212", "-"))
    if dressed is None:
        return None
    signs = dressed[1] + dressed[2] + dressed[4] + dressed[5]
    bare = _PATTERNS[decimal].fullmatch(dressed[3])
    if bare is None or signs not in ("", "+", "-", "()"):
        return None
    value = float(re.sub(r"\D", "", bare[1] or "0") + "." + (bare[2] or "") + (bare[3] or ""))
    return None if np.isinf(value) else value if signs in ("", "+") else -value


def is_number(cell: str) -> bool:
    return to_number(cell, ".") is not None or to_number(cell, ",") is not None


def stand_ins(values: np.ndarray) -> np.ndarray:
    """Which are numbers such as -99.99 that mean "missing": those far beyond all the others."""
    found = np.zeros(len(values), bool)
    ends = np.fmin.reduce(values, initial=0), np.fmax.reduce(values, initial=0)
    if not any(end in _STAND_INS or abs(end) >= 1e30 for end in ends):
        return found
    suspect = np.isin(values, list(_STAND_INS)) | (np.abs(values) >= 1e30)
    rest = values[~suspect & ~np.isnan(values)]
    if not len(rest):
        return suspect & (values < 0)
    low, size = rest.min(), np.abs(rest).max()
    for code in np.unique(values[suspect]):
        where = values == code
        if -code in _NINES:
            far = code < 1.5 * low or (code < low and code % 1 != 0 and where.sum() > 2)
        else:
            far = abs(code) > (20 if abs(code) < 100 else 3) * size or code < -100 < 0 < low
        found |= where & far
    return found


def _warn_of_codes(codes: list[str], count: int) -> None:
    warnings.warn(
        f"took {', '.join(codes[:6])} to mean a missing value ({count} in all)", stacklevel=2
    )


def without_stand_ins(values: np.ndarray) -> np.ndarray:
    if not (found := stand_ins(values)).any():
        return values
    _warn_of_codes([f"{code:.12g}" for code in np.unique(values[found])], found.sum())
    return np.where(found, np.nan, values)


def _evident_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark that most of the first cells to show one show."""
    votes = []
    for cell in cells:
        point, comma = to_number(cell, "."), to_number(cell, ",")
        if (point is None) != (comma is None):
            votes.append("." if comma is None else ",")
            if len(votes) == 25:
                break
    return max(".,", key=votes.count) if votes else None


def has_points(cells: list[str], decimal: str | None, points_group: bool) -> bool:
    """Whether the decimal mark is known to be a point."""
    return decimal == "." or (decimal is None and not points_group and _evident_mark(cells) == ".")


def plain_numbers(cells: pd.Series) -> np.ndarray | None:
    """The values at a tenth of the cost, if all are bare numbers with decimal points."""
    try:
        values = np.array(cells.to_numpy(), float)
    except ValueError:
        return None
    return None if np.isinf(values).any() or "_" in "".join(cells.to_numpy()) else values


def parse_numbers(
    cells: pd.Series, decimal: str | None, others: list[str], points_group: bool
) -> np.ndarray:
    """Values of cells indexed by line, with NaN for the missing.

    `others` are cells of other columns, which may show the decimal mark. A lone point is
    taken for one unless `points_group`, as it may in a file with semicolons.
    """
    codes, distinct = pd.factorize(cells)

    def where(k: int) -> str:
        return f"line {cells.index[np.argmax(codes == k)]}: {distinct[k].strip()[:40]!r}"

    decimal = decimal or _evident_mark(distinct) or _evident_mark(others)
    if decimal is None:
        for k, cell in enumerate(distinct):
            if to_number(cell, ".") != to_number(cell, ",") and ("," in cell or points_group):
                raise ValueError(
                    f"{where(k)} could hold decimals or thousands; give --decimal . or --decimal ,"
                )
    numbers = [np.nan if is_missing(cell) else to_number(cell, decimal or ".") for cell in distinct]
    lettered = [
        k for k, cell in enumerate(distinct) if numbers[k] is None and _LETTER_CODE.fullmatch(cell)
    ]
    if lettered and len(lettered) < sum(number is not None for number in numbers):
        _warn_of_codes(
            [repr(distinct[k].strip()) for k in lettered], np.isin(codes, lettered).sum()
        )
        for k in lettered:
            numbers[k] = np.nan
    if None in numbers:
        k = numbers.index(None)
        hint = (
            f" with the decimal mark {decimal!r} (see --decimal)"
            if is_number(distinct[k])
            else "; correct it, or choose another --column"
        )
        raise ValueError(f"{where(k)} is not a number{hint}")
    return np.array(numbers, float)[codes]
