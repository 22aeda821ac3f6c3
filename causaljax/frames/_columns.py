"""Columns of any frame and dtype, as float64 numbers or as categories."""

import decimal
import numbers
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from causaljax._errors import DataError, listing, suggestion

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]


def as_frame(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)
    if hasattr(data, "get_columns"):  # polars, whose own conversion would need pyarrow
        return pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()})
    if hasattr(data, "to_pandas"):
        return as_frame(data.to_pandas())
    if isinstance(data, Mapping):
        return pd.DataFrame({name: np.asarray(values) for name, values in data.items()})
    raise DataError(f"data must be a pandas or polars data frame, not a {type(data).__name__}.")


def _from_polars(column: Any) -> Any:
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), categories=column.dtype.categories.to_list())
    return column.to_numpy() if column.dtype.is_numeric() else column.to_list()


def check_names(frame: pd.DataFrame, names: Iterable[Any]) -> None:
    repeated = set(frame.columns[frame.columns.duplicated()])
    for name in names:
        if not isinstance(name, str | numbers.Number | tuple):
            raise DataError(f"Give a column's name, not a {type(name).__name__}.")
        if name not in frame.columns:
            hint = (
                suggestion(name, frame.columns) or f" The columns are {listing(frame.columns, 12)}."
            )
            if isinstance(name, str) and "+" in name:
                hint = " To fit a formula, wrap it in a model, as in cj.GLM('age + sex')."
            raise DataError(f"There is no column {name!r}.{hint}")
        if name in repeated:
            raise DataError(f"Several columns are named {name!r}. Rename all but one.")


def clean(column: "pd.Series[Any]") -> "pd.Series[Any]":
    """float64, so that no power of a small integer type overflows, or else text or categories."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return column
    if dtype.kind in "biuf":
        return pd.Series(
            column.to_numpy(float, na_value=np.nan), column.index, name=column.name, copy=False
        )
    values = column.astype(object)
    kinds = {type(value) for value in values.dropna().unique()}
    if all(issubclass(kind, numbers.Real | decimal.Decimal | np.bool_) for kind in kinds):
        return values.where(values.notna(), np.nan).astype(float)
    if not any(issubclass(kind, str) for kind in kinds):
        raise DataError(
            f"Column {column.name!r} holds {kinds.pop().__name__} values. Convert it to numbers "
            "(such as days since a date) or to text."
        )
    return values.map(str, na_action="ignore").astype(object)


def is_numeric(column: "pd.Series[Any]") -> bool:
    return bool(column.dtype.kind == "f")


def unusable(column: "pd.Series[Any]") -> Mask:
    """Missing or infinite values."""
    infinite = column.isin([np.inf, -np.inf]) if column.dtype == object else False
    if column.dtype.kind == "f":
        return np.asarray(~np.isfinite(column.to_numpy(float, na_value=np.nan)))
    return np.asarray(column.isna() | infinite)


def refuse_numbers_as_text(column: "pd.Series[Any]") -> None:
    """Text that is mostly numbers is a damaged number column, and must not become a factor."""
    if column.dtype != object:
        return
    counts = column.value_counts()
    texts = pd.Series(counts.index, dtype=object)
    digits = texts.str.replace(r"(?<=\d)[,' ](?=\d)|[$€£%]", "", regex=True)
    if 2 * counts[pd.to_numeric(digits, errors="coerce").notna().to_numpy()].sum() <= counts.sum():
        return
    stray = texts[pd.to_numeric(texts, errors="coerce").isna()]
    found = f"numbers, but also {listing(stray, 4)}" if len(stray) else "numbers stored as text"
    raise DataError(
        f"Column {column.name!r} holds {found}. Correct those values or mark them as missing, and "
        "store the column as numbers. If it is a factor, write it inside C() in a formula."
    )


def as_numbers(column: "pd.Series[Any]", role: str) -> Floats:
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = clean(column.astype(object))
    if not is_numeric(column):
        refuse_numbers_as_text(column)
        raise DataError(
            f"The {role} {column.name!r} must be numeric, but holds {listing(column.unique(), 4)}."
        )
    return column.to_numpy()


def tidy_levels(levels: Collection[Any]) -> list[Any]:
    """Levels as people wrote them: 2 and not 2.0."""
    plain = [level.item() if isinstance(level, np.generic) else level for level in levels]
    return [int(v) if isinstance(v, float) and v.is_integer() else v for v in plain]
