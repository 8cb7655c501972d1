"""From a path or a stream to UTF-8 text with plain line ends, whatever it was saved as."""

import codecs
import gzip
import io
import re
import sys
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

import pandas as pd

SIZE_LIMIT = 2**31
"""Bytes, packed or unpacked: about 25 million rows of daily prices with six columns."""
_CHUNK = 2**24
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _check_size(size: int) -> None:
    if size > SIZE_LIMIT:
        raise ValueError(f"it holds more than the limit of {SIZE_LIMIT / 2**30:g} GiB; split it")


def _drain(stream: IO[bytes] | gzip.GzipFile, keep: bool = True) -> bytes:
    chunks, size = [], 0
    while chunk := stream.read(_CHUNK):
        size += len(chunk)
        _check_size(size)
        chunks.append(chunk if keep else b"")
    return b"".join(chunks)


def _gunzip(raw: bytes) -> bytes:
    _check_size(int.from_bytes(raw[-4:], "little"))  # the stated size, modulo 4 GiB
    if 1100 * len(raw) > SIZE_LIMIT:  # deflate's best ratio; measure before holding it all
        _drain(gzip.GzipFile(fileobj=io.BytesIO(raw)), keep=False)
    return _drain(gzip.GzipFile(fileobj=io.BytesIO(raw)))


def _with_extra(extra: str, convert: Any, raw: bytes) -> bytes:
    try:
        return convert(io.BytesIO(raw)).encode()
    except ImportError:
        raise ValueError(
            f"reading it needs the {extra} extra: pip install '/path/to/smcjax[{extra}]'"
        ) from None


def _spreadsheet(stream: IO[bytes]) -> str:
    sheets = pd.read_excel(
        stream, sheet_name=None, header=None, dtype=object, engine="openpyxl", na_filter=False
    )
    filled = {name: sheet for name, sheet in sheets.items() if len(sheet)}
    if not filled:
        return ""
    name = max(filled, key=lambda name: len(filled[name]))
    if len(filled) > 1:
        warnings.warn(f"took the longest of {len(filled)} sheets, {name!r}", stacklevel=2)
    return filled[name].to_csv(sep="\t", header=False, index=False)


def _parquet(stream: IO[bytes]) -> str:
    from pyarrow import parquet

    file = parquet.ParquetFile(stream)
    groups = [file.metadata.row_group(k).total_byte_size for k in range(file.num_row_groups)]
    _check_size(max(sum(groups), 8 * file.metadata.num_rows * file.metadata.num_columns))
    table = file.read().to_pandas()
    return table.to_csv(sep="\t", index=not isinstance(table.index, pd.RangeIndex))


def _unzip(raw: bytes) -> bytes:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        _check_size(sum(member.file_size for member in archive.infolist()))
        if "xl/workbook.xml" in archive.namelist():
            return _with_extra("xlsx", _spreadsheet, raw)
        names = [
            name for name in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", name)
        ]
        tables = (
            names
            if len(names) == 1
            else [n for n in names if re.search(r"\.(csv|tsv|xlsx)$", n.lower())]
        )
        if len(tables) != 1:
            raise ValueError(
                f"the archive must hold one table, but holds {names[:8]}; unpack the one you want"
            )
        with archive.open(tables[0]) as member:
            return _drain(member)


def _unpack(raw: bytes) -> bytes:
    for _ in range(3):  # a workbook in a zip, say
        try:
            if raw.startswith(b"\x1f\x8b"):
                raw = _gunzip(raw)
            elif raw.startswith((b"PK\x03\x04", b"PK\x05\x06")):
                raw = _unzip(raw)
            elif raw.startswith(b"PAR1"):
                raw = _with_extra("parquet", _parquet, raw)
        except (
            OSError,
            EOFError,
            zlib.error,
            zipfile.BadZipFile,
            RuntimeError,
            KeyError,
            SyntaxError,
        ) as error:
            raise ValueError(
                f"it is damaged or encrypted, and cannot be unpacked ({error})"
            ) from None
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is an old Excel workbook; save it as xlsx or CSV")
    return raw


def _encoding(raw: bytes) -> str:
    for mark, name in _MARKS.items():
        if raw.startswith(mark):
            return name
    even, odd = raw[:4000:2].count(0), raw[1:4000:2].count(0)
    if max(even, odd) > len(raw[:4000]) / 4 > min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        raw.isascii() or raw.decode()
    except UnicodeDecodeError:
        # A detector guesses wildly from a few accents or currency signs. Those suit the
        # Western page; only other alphabets give whole words of high bytes.
        words = re.findall(rb"[\x80-\xff]{3,}", raw[:_CHUNK])
        if not words and not re.search(rb"[\x81\x8d\x8f\x90\x9d]", raw):
            return "cp1252"
        from charset_normalizer import from_bytes

        pages = ["cp1251", "cp1250", "gb18030", "cp932", "cp949", "cp1253", "cp850", "mac_roman"]
        lines = [line for line in raw[:_CHUNK].splitlines()[:5000] if not line.isascii()]
        guess = from_bytes(b"\n".join(lines), cp_isolation=pages).best()
        return guess.encoding if guess else "latin-1"
    return "utf-8"


def read_text(source: str | Path | IO[Any], encoding: str | None) -> bytes:
    """The whole table as UTF-8. `source` is a path, "-" for standard input, or a stream."""
    given: Any = sys.stdin if str(source) == "-" else source
    if isinstance(given, str | Path):
        _check_size(Path(given).stat().st_size)
        with open(given, "rb") as stream:
            raw = _drain(stream)
    elif isinstance(given, io.StringIO):
        raw = given.read().encode()
    else:
        raw = _drain(getattr(given, "buffer", given))
    raw = _unpack(raw)
    name = encoding or _encoding(raw)
    try:
        text = (
            raw
            if name == "utf-8" and not encoding
            else raw.decode(name).removeprefix("\ufeff").encode()
        )
    except (LookupError, UnicodeError) as error:
        raise ValueError(f"it is not {name} text ({error}); give the right --encoding") from None
    text = text.rstrip(b"\x00\x1a")
    if b"\x00" in text:
        raise ValueError("it is not a text table, a zip, gzip, xlsx or Parquet file")
    return (
        re.sub(rb"\r+\n?", b"\n", text)
        if b"\r\r\n" in text[:4000]
        else text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    )
