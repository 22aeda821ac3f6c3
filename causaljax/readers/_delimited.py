"""Delimited text as people save it: its encoding, its delimiter and its header row."""

import codecs
import csv
import io
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from causaljax._errors import DataError, warn
from causaljax.readers._cells import tidy

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SEARCHED_LINES = 100


class Header(NamedTuple):
    """A candidate for the header row. Of two candidates, the better one compares as larger."""

    known: int
    width: int
    row: int


class Records(NamedTuple):
    header: list[str]
    rows: Iterator[tuple[int, list[str]]]  # with their line numbers
    delimiter: str


def find_header(rows: Sequence[Sequence[str]], known: Sequence[str]) -> Header:
    """Find the first row with the most `known` column names, or else with the most cells."""
    folded = {name.casefold() for name in known}
    names = [{tidy(cell).casefold() for cell in row} - {""} for row in rows]
    headers = [Header(len(folded & cells), len(cells), k) for k, cells in enumerate(names)]
    return max(headers, key=lambda header: header[:2], default=Header(0, 0, 0))


def read_records(path: Path, known: Sequence[str], encoding: str | None) -> Records:
    text = _decode(path, encoding).lstrip("\ufeff").rstrip("\x1a")
    if not text.strip():
        raise DataError(f"{path} is empty.")
    csv.field_size_limit(2**31 - 1)
    opening = list(itertools.islice(io.StringIO(text[:2_000_000], newline=""), _SEARCHED_LINES))
    # Line by line, so that a stray quote in a title cannot swallow the header.
    headers = {
        delimiter: find_header([next(_reader([line], delimiter), []) for line in opening], known)
        for delimiter in ",;\t| "
    }
    delimiter = max(headers, key=lambda d: (headers[d].known, d != " ", headers[d].width))
    lines, skipped = io.StringIO(text, newline=""), headers[delimiter].row
    rows = _numbered(_reader(itertools.islice(lines, skipped, None), delimiter), skipped)
    return Records(next(rows)[1], rows, delimiter)


def _reader(lines: Any, delimiter: str) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _numbered(reader: Any, skipped: int) -> Iterator[tuple[int, list[str]]]:
    line, width = skipped + 1, None
    for cells in reader:
        width = width or len(cells)
        # An unclosed quote takes whole rows into one value, and would drop them in silence.
        if reader.line_num + skipped > line and any(
            part.count(reader.dialect.delimiter) >= max(width - 1, 2)
            for cell in cells
            for part in cell.splitlines()[1:]
        ):
            raise DataError(
                f"A quote opens on line {line} and runs over the rows below. Close or remove it."
            )
        yield line, cells
        line = reader.line_num + skipped + 1


def _decode(path: Path, encoding: str | None) -> str:
    raw = path.read_bytes()
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    chosen = encoding or marked or _unmarked_utf16(raw[:4096])
    if chosen is None and b"\0" in raw:
        raise DataError(
            f"{path} is not a text file. Other formats are known by their endings: .parquet, "
            ".xlsx, .xls, .dta, .sas7bdat, .xpt, .sav and .por."
        )
    try:
        return raw.decode(chosen or "utf-8")
    except (UnicodeError, LookupError) as error:
        if chosen:
            raise DataError(
                f"{path} cannot be read as {chosen}: {error}. Check --encoding."
            ) from None
    warn(
        f"{path} is not UTF-8, so it was read as Windows-1252. If names look wrong, give "
        "--encoding."
    )
    # The five bytes that the code page leaves undefined stay distinct, so no two levels merge.
    return raw.decode("cp1252", errors="backslashreplace")


def _unmarked_utf16(start: bytes) -> str | None:
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 100:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
