"""The cells of a line, and what each holds."""

import csv

from smcjax.io.reading.numbers import is_missing, is_number
from smcjax.io.reading.times import time_kind

Row = list[str]


def kind_of(cell: str) -> str:
    """One of "date", "clock", "number", "text" and "missing"."""
    if is_missing(cell):
        return "missing"
    return time_kind(cell[:80]) or ("number" if is_number(cell[:80]) else "text")


def cells_of(line: str, delimiter: str) -> Row:
    row = next(
        csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=delimiter != "\t"), []
    )
    return [cell.strip() for cell in row]
