"""Data files of every supported format, as a frame of the columns that are needed."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from causaljax._errors import DataError, listing, warn
from causaljax.cli._cells import convert, tidy
from causaljax.cli._extras import require
from causaljax.cli._text import Records, find_header, read_records
from causaljax.frames import check_names

_XPORT_ZERO = 16.0**-65  # what pandas makes of a zero in a SAS transport file


@dataclass(frozen=True)
class Reading:
    """`known` names find the header row; `wanted` then says which of the columns to read."""

    known: Sequence[str]
    wanted: Callable[[Collection[str]], list[Any]]
    coded: Sequence[str] = ()  # keep their 0/1 codes, where a file also has value labels
    identifier: str | None = None  # stays text, since a long number would be rounded
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None

    def positions(self, header: Sequence[Any]) -> dict[str, int]:
        names = [tidy(str(name)) for name in header]
        wanted = self.wanted(names)
        for name in set(wanted) - set(names):  # as in SAS and Excel, case alone is no difference
            names = [
                name if n not in wanted and n.casefold() == name.casefold() else n for n in names
            ]
        check_names(pd.DataFrame(columns=names), wanted)
        return {name: names.index(name) for name in wanted}


def read_table(path: Path, reading: Reading) -> pd.DataFrame:
    """The index numbers the data rows from 1."""
    if not path.exists() or path.is_dir():
        raise DataError(f"There is no file {path}.")
    suffix = path.suffix.lower()
    if suffix not in _READERS:
        records = read_records(path, reading.known, reading.encoding)
        table = _from_records(records, reading)
        semicolons = records.delimiter == ";"
    else:
        try:
            table, semicolons = _READERS[suffix](path, reading), False
        except DataError:
            raise
        except Exception as error:  # each library has errors of its own for a damaged file
            raise DataError(f"{path} cannot be read as a {suffix} file: {error}") from None
    table = table.set_axis(pd.RangeIndex(1, len(table) + 1, name="row"))
    return convert(table, reading.identifier, reading.decimal, semicolons)


def _from_records(records: Records, reading: Reading) -> pd.DataFrame:
    header = records.header
    while header and not tidy(header[-1]):  # a delimiter at the end of the line names no column
        header = header[:-1]
    positions, rows = reading.positions(header), []
    for line, cells in records.rows:
        if not any(cell.strip() for cell in cells):
            continue
        if len(cells) < len(header) or any(cell.strip() for cell in cells[len(records.header) :]):
            raise DataError(
                f"Line {line} has {len(cells)} fields, but the header has {len(header)}. Remove it "
                "if it is a note, and put quotes around any value that holds the delimiter."
            )
        rows.append([cells[k] for k in positions.values()])
    return pd.DataFrame(rows, columns=list(positions), dtype=object)


def _select(table: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    positions = reading.positions(list(table.columns))
    return table.iloc[:, list(positions.values())].set_axis(list(positions), axis=1)


def _parquet(path: Path, reading: Reading) -> pd.DataFrame:
    require("pyarrow", "parquet", "Reading Parquet")
    table = pd.read_parquet(path)
    named_index = any(name is not None and name not in table for name in table.index.names)
    return _select(table.reset_index() if named_index else table, reading)


def _excel(path: Path, reading: Reading) -> pd.DataFrame:
    require("xlrd" if path.suffix.lower() == ".xls" else "openpyxl", "excel", "Reading Excel")
    sheets = pd.read_excel(path, sheet_name=None, header=None, dtype=object, keep_default_na=False)
    if reading.sheet is not None and reading.sheet not in sheets:
        raise DataError(f"There is no sheet {reading.sheet!r}. The sheets are {listing(sheets)}.")
    headers = {
        name: find_header(sheet.head(100).map(str).to_numpy().tolist(), reading.known)
        for name, sheet in sheets.items()
        if reading.sheet in (None, name) and not sheet.empty
    }
    if not headers:
        raise DataError(f"{path} is empty.")
    best = max(header.known for header in headers.values())
    name, *others = (name for name, header in headers.items() if header.known == best)
    if others and best:
        raise DataError(
            f"The sheets {listing([name, *others])} all have these columns. Choose one with "
            "--sheet."
        )
    sheet, row = sheets[name], headers[name].row
    body = sheet.iloc[row + 1 :].set_axis(list(sheet.iloc[row]), axis=1)
    return _select(body[~body.map(lambda cell: not str(cell).strip()).all(axis=1)], reading)


def _stata(path: Path, reading: Reading) -> pd.DataFrame:
    """A variable is a factor only if every value has a label."""
    codes = _select(pd.read_stata(path, convert_categoricals=False), reading)
    labelled = pd.read_stata(path, columns=list(codes.columns))
    for name in labelled.select_dtypes("category"):
        named = [level for level in labelled[name].cat.categories if isinstance(level, str)]
        if name in reading.coded and codes[name].dropna().isin([0, 1]).all():
            continue
        if len(named) == len(labelled[name].cat.categories):
            codes[name] = labelled[name]
        elif named:
            warn(
                f"Column {name!r} is read as numbers, including the values labelled "
                f"{listing(named)}."
            )
    return codes


def _sas(path: Path, reading: Reading) -> pd.DataFrame:
    declared = "latin-1" if path.suffix.lower() == ".xpt" else "infer"
    table = _select(pd.read_sas(path, encoding=reading.encoding or declared), reading)
    return table.replace(_XPORT_ZERO, 0.0)


_READERS = {
    **dict.fromkeys((".parquet", ".pq"), _parquet),
    **dict.fromkeys((".xlsx", ".xlsm", ".xls"), _excel),
    ".dta": _stata,
    **dict.fromkeys((".sas7bdat", ".xpt"), _sas),
}
