"""Formats that store each column's type: Parquet, and those of Stata, SAS and SPSS."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from causaljax._errors import listing, warn
from causaljax.cli._extras import require
from causaljax.cli._reading import Reading
from causaljax.frames import as_frame, as_text

STATISTICAL = {
    ".dta": "read_dta",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
}


def holds_parquet(folder: Path) -> bool:
    """Directly, or in partitions named key=value."""
    return any(
        holds_parquet(entry)
        if entry.is_dir() and "=" in entry.name
        else entry.suffix in (".parquet", ".pq")
        for entry in folder.iterdir()
    )


def read_parquet(path: Path, reading: Reading) -> pd.DataFrame:
    require("pyarrow", "parquet", "Reading Parquet")
    from pyarrow import parquet

    stored = parquet.read_table(path)
    table = as_frame(stored)
    # A folder's partition columns come back as factors, whatever was written.
    for column in (stored.schema.pandas_metadata or {}).get("columns", ()):
        name, kind = column["name"], column["pandas_type"]
        if kind.startswith(("int", "uint", "float")) and name in table.select_dtypes("category"):
            table[name] = pd.to_numeric(table[name].astype(object))
    named_index = any(name is not None and name not in table for name in table.index.names)
    return reading.select(table.reset_index() if named_index else table)


def read_statistical(path: Path, reading: Reading) -> pd.DataFrame:
    """A variable is a factor only if it is text, or if every value has a label."""
    import pyreadstat

    suffix = path.suffix.lower()
    read = partial(
        getattr(pyreadstat, STATISTICAL[suffix]), str(path), dates_as_pandas_datetime=True
    )
    options = {"encoding": reading.encoding} if reading.encoding and suffix != ".por" else {}
    try:
        table, meta = read(**options)
    except UnicodeDecodeError:  # the file does not say what it is in
        if options:
            raise
        table, meta = read(encoding="LATIN1")
    stored = {name: table.columns[k] for name, k in reading.positions(list(table.columns)).items()}
    table = reading.select(table)
    for name, codes in table.items():
        labels = meta.variable_value_labels.get(stored[str(name)], {})
        if labels and not (name in reading.coded and codes.dropna().isin([0, 1]).all()):
            table[name] = _labelled(codes, labels)
    return table


def _labelled(codes: "pd.Series[Any]", labels: Mapping[Any, str]) -> "pd.Series[Any]":
    present = sorted(codes.dropna().unique())
    named = [labels[code] for code in present if code in labels]
    if len(named) == len(present):
        # Codes that share a label are still different levels.
        levels = {
            code: label if named.count(label) == 1 else f"{label} ({as_text(code)})"
            for code, label in zip(present, named, strict=True)
        }
        return codes.map(levels).astype(pd.CategoricalDtype(list(levels.values())))
    if named and not isinstance(present[0], str):
        warn(
            f"Column {codes.name!r} is read as numbers, including the values labelled "
            f"{listing(named)}."
        )
    return codes
