"""Picking one table from a text that holds several, or sections of metadata."""

import dataclasses
import itertools
import re
import warnings
from collections.abc import Iterator

from smcjax.io.reading.cells import Row, cells_of, kind_of
from smcjax.io.reading.headings import names_time, value_rank
from smcjax.io.reading.times import fold

_MOST_PROSE = 20_000  # lines; more are rows with several labels each
_FEW_ROWS = 6  # a table with fewer, above a longer one, is a summary


@dataclasses.dataclass
class _Section:
    """The lines `above` begin at the offset `start`, and the rows run from `body` to `end`."""

    start: int
    body: int
    end: int
    above: list[Row]


def _lines(text: bytes, at: int, delimiter: str, back: bool = False) -> Iterator[tuple[int, Row]]:
    """The offset and cells of each line from this offset on, or of each before it."""
    while at > 0 if back else at < len(text):
        start = text.rfind(b"\n", 0, at - 1) + 1 if back else at
        end = text.find(b"\n", start) % (len(text) + 1)
        yield start, cells_of(text[start:end].decode(errors="replace"), delimiter)
        at = start if back else end + 1


def _kinds(row: Row) -> list[str]:
    return [kind for kind in map(kind_of, row[:40]) if kind != "missing"]


def _is_prose(row: Row) -> bool:
    """Whether a line is empty, a title or a heading."""
    kinds = _kinds(row)
    if "date" in kinds or (len(kinds) - kinds.count("text") > 1 and kinds[0] != "text"):
        return False
    return not kinds or 2 * kinds.count("text") > len(kinds)


def _is_record(row: Row) -> bool:
    """Whether a line is a row of a series, and not a setting such as "Decimals,4"."""
    kinds = _kinds(row)
    return bool(kinds) and (kinds[0] != "text" or {"date", "number"} <= set(kinds))


def _is_heading(row: Row) -> bool:
    return "text" in _kinds(row[1:]) and not row[0].startswith("#")


def _form(cell: str) -> tuple[str, int]:
    """What tells one table's times from another's, such as months from years."""
    return kind_of(cell), len(cell) * cell.isdigit()


def _starts_table(before: Row, above: list[Row], after: Row) -> bool:
    """Whether these lines between two rows head a new table, and are not damage or a remark."""
    headings = [row for row in above if _is_heading(row)]
    timed = any(not row[0] or any(map(names_time, row)) for row in headings)
    if _is_record(before):
        priced = any(value_rank(cell) for row in headings for cell in row)
        fresh = bool(headings) or _form(before[0]) != _form(after[0])
        return timed or priced or (fresh and not all(map(any, above)))
    return timed and len(headings) < len(above)


def _sections(text: bytes, delimiter: str) -> list[_Section]:
    # Only lines with no plain number or time are looked at, so that a long table costs little.
    mark = re.escape(delimiter.encode())
    plain = rb"[^\n%b\dA-Za-z]*+\d(?:\d{3}-\d\d-\d|[^\n%bA-Za-z]*+(?![A-Za-z]))" % (mark, mark)
    wordy = re.compile(
        rb"\n(?!(?:[^\n%b]*+%b)*?%b)(?=[^\n]*[A-Za-z\x80-\xff])" % (mark, mark, plain)
    )

    def prose(at: int, back: bool = False) -> tuple[list[Row], int | None, Row]:
        """The lines up to the next row, that row's offset, and the row."""
        passed: list[Row] = []
        for offset, row in itertools.islice(_lines(text, at, delimiter, back), _MOST_PROSE):
            if not _is_prose(row):
                return passed, offset, row
            passed.append(row)
        return passed, None, []

    above, at, _ = prose(0)
    sections = [_Section(0, at or 0, len(text), above)]
    while at is not None and (found := wordy.search(text, at)):
        below, at, following = prose(found.end())
        if below and at is not None:
            before, last, row = prose(found.end(), back=True)
            above = before[::-1] + below
            if _starts_table(row, above, following):
                sections[-1].end = text.index(b"\n", last)
                sections.append(_Section(sections[-1].end + 1, at, len(text), above))
    return sections


def _continues(text: bytes, first: _Section, second: _Section, delimiter: str) -> bool:
    """Whether the second only repeats the heading over other times, as in joined downloads."""
    if [row for row in second.above if any(row)] != [row for row in first.above if any(row)][-1:]:
        return False
    rows = [next(_lines(text, part.body, delimiter))[1] for part in (first, second)]
    kinds = [kind_of(cell) for cell in rows[0]]
    key = kinds.index("date") if "date" in kinds else 0
    if key >= len(rows[1]) or _form(rows[0][key]) != _form(rows[1][key]):
        return False
    if "text" in kinds and kinds.index("text") < len(rows[1]):
        label = kinds.index("text")
        if rows[0][label] != rows[1][label]:
            return True  # another symbol
    old, new = (
        {
            tuple(cells_of(line, delimiter)[key : key + 1])
            for line in text[part.body : part.end].decode(errors="replace").split("\n")
        }
        for part in (first, second)
    )
    return 2 * len(old & new) <= min(len(old), len(new))


def _preamble(above: list[Row]) -> int:
    """How many lines lie above a heading that is whole and set apart, and so needs none of them."""
    for place in range(len(above) - 1, max(len(above) - 8, 0), -1):
        row = above[place]
        if _is_heading(row) and all(row[:2]) and any(map(names_time, row)):
            before = [line for line in above[max(place - 2, 0) : place] if any(line)]
            titled = bool(before) and sum(map(bool, before[-1])) < 2
            # An empty line sets it apart only if the lines before are not all spaced like that.
            spaced = not any(above[place - 1]) and all(
                map(any, above[max(place - 3, 0) : place - 1])
            )
            return place if titled or spaced else 0
    return 0


def one_table(text: bytes, delimiter: str, column: str | None) -> tuple[bytes, int]:
    """The first table (with this column, if any has it), and the number of lines above it."""
    tables: list[list[_Section]] = []
    for section in _sections(text, delimiter):
        if tables and _continues(text, tables[-1][0], section, delimiter):
            tables[-1].append(section)
        else:
            tables.append([section])

    def top(table: list[_Section]) -> list[Row]:
        lines = zip(range(5), _lines(text, table[0].body, delimiter), strict=False)
        return [row for _, (offset, row) in lines if offset < table[0].end]

    def length(table: list[_Section]) -> int:
        return text.count(b"\n", table[0].body, table[-1].end) + 1

    def line(table: list[_Section]) -> int:
        return text.count(b"\n", 0, table[0].body) + 1

    chosen = tables[0]
    if len(tables) > 1:
        series = [table for table in tables if sum(map(_is_record, top(table))) > 1] or tables
        fitting = [
            table
            for table in series
            if column and any(fold(column) in map(fold, row) for row in table[0].above)
        ] or series
        longest = max(map(length, fitting))
        chosen = next(
            table
            for table in fitting
            if length(table) == longest
            or (length(table) >= _FEW_ROWS and _kinds(top(table)[0])[0] != "text")
            or length(table) >= max(_FEW_ROWS, longest / 2)
        )
        later = [t for t in tables[tables.index(chosen) + 1 :] if _is_record(top(t)[0])]
        if others := [t for t in tables if t is not chosen and t in series + later]:
            starts = ", ".join(str(line(table)) for table in others[:8])
            warnings.warn(
                f"the file holds {len(others) + 1} tables; took the one at line {line(chosen)}, "
                f"and left out what starts at line {starts}",
                stacklevel=2,
            )
    first, *rest = chosen
    start = first.start
    for _ in range(_preamble(first.above)):
        start = text.index(b"\n", start) + 1
    parts = [text[start : first.end]]
    for section in rest:  # empty lines in place of a heading keep the lines' numbers
        parts += [b""] * len(section.above) + [text[section.body : section.end]]
    return b"\n".join(parts), text.count(b"\n", 0, start)
