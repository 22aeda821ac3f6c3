"""Columns of any frame and dtype, as float64 numbers or as categories."""

import datetime
import decimal
import numbers
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from causaljax._errors import DataError, check_name, listing, suggestion

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]
EXACT_FLOATS = 2**53  # float64 holds every whole number below this


def as_frame(data: Any) -> pd.DataFrame:
    """Convert a pandas, polars or Arrow table, or a dict of columns, to pandas.

    Whole numbers beside a missing value stay whole, since 64-bit identifiers would merge as floats.
    """
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)
    if hasattr(data, "get_columns"):  # polars, whose own conversion would need pyarrow
        return pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()})
    if hasattr(data, "to_pandas"):
        from_arrow = type(data).__module__.startswith("pyarrow")
        return _from_arrow(data) if from_arrow else as_frame(data.to_pandas())
    if isinstance(data, Mapping):
        columns = {name: _from_values(values) for name, values in data.items()}
        if len({np.shape(column) for column in columns.values()} - {()}) > 1 or any(
            np.ndim(column) > 1 for column in columns.values()
        ):
            raise DataError("The columns of a dict must be flat, and all of one length.")
        return pd.DataFrame(columns)
    raise DataError(f"data must be a pandas or polars data frame, not a {type(data).__name__}.")


def _from_arrow(table: Any) -> pd.DataFrame:
    try:
        return table.to_pandas(integer_object_nulls=True)
    except (NotImplementedError, TypeError, ValueError, OverflowError):
        pass  # some column has a type that pandas lacks, which matters only if it is used
    columns = {}
    for name in table.column_names:
        try:
            columns[name] = table.select([name]).to_pandas(
                integer_object_nulls=True, ignore_metadata=True
            )[name]
        except (NotImplementedError, TypeError, ValueError, OverflowError):
            columns[name] = pd.Series(np.fromiter(table[name], object))
    return pd.DataFrame(columns)


def _from_values(values: Any) -> Any:
    """Convert one column of a dict. NumPy alone would turn NaN into text, and ignore a mask."""
    if isinstance(values, np.ma.MaskedArray):
        return np.array(values.tolist(), object)
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return getattr(values, "array", values)
    if hasattr(values, "is_null") and hasattr(values, "to_list"):
        return _from_polars(values)
    if isinstance(values, list | tuple):
        return np.array([None if value is np.ma.masked else value for value in values], object)
    return np.asarray(values)


def _from_polars(column: Any) -> Any:
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), categories=column.dtype.categories.to_list())
    exact = column.dtype.is_float() or (column.dtype.is_integer() and not column.null_count())
    exact = exact and "128" not in str(column.dtype)  # which NumPy lacks
    return column.to_numpy() if exact else np.fromiter(column.to_list(), object)


def check_names(frame: pd.DataFrame, names: Iterable[Any]) -> None:
    repeated = set(frame.columns[frame.columns.duplicated()])
    for name in names:
        check_name(name)
        if name not in frame.columns:
            hint = (
                suggestion(name, frame.columns) or f" The columns are {listing(frame.columns, 12)}."
            )
            if isinstance(name, str) and "+" in name:
                hint = " To fit a formula, wrap it in a model, as in cj.GLM('age + sex')."
            elif isinstance(name, str) and name.startswith(("I(", "C(")):
                hint = " A list holds names of columns. Write terms as one formula: 'a + I(b > 1)'."
            raise DataError(f"There is no column {name!r}.{hint}")
        if name in repeated:
            raise DataError(f"Several columns are named {name!r}. Rename all but one.")


def clean(column: "pd.Series[Any]") -> "pd.Series[Any]":
    """Return text, categories or float64, in which no power of a small integer overflows."""
    column = for_terms(column)
    if isinstance(column.dtype, pd.PeriodDtype | pd.IntervalDtype):
        return column.astype("category")
    if column.dtype.kind in "mM":
        name = column.name if str(column.name).isidentifier() else "x"
        cure = (
            f"C({name}.dt.year) or I(({name} - {name}.min()).dt.days)"
            if column.dtype.kind == "M"
            else f"I({name}.dt.days)"
        )
        raise DataError(
            f"Column {column.name!r} holds {type(column.dropna().iloc[0]).__name__} values. Say "
            f"how to use them in a formula, as in {cure}."
        )
    return column.astype(float) if column.dtype.kind in "iu" else column


def for_terms(column: "pd.Series[Any]") -> "pd.Series[Any]":
    """Do as `clean` does, except that dates and whole numbers too long for float64 are kept."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype | pd.PeriodDtype | pd.IntervalDtype):
        return column
    if dtype.kind in "mM":
        return _as_times(column, dtype.kind)
    if dtype.kind not in "biuf":
        column = column.astype(object)
        if pd.api.types.infer_dtype(column) == "string":
            return column
        kinds = {type(value) for value in column.dropna()}
        if any(issubclass(kind, str) for kind in kinds):
            return column.map(as_text, na_action="ignore").astype(object)
        for kind, code in ((datetime.date, "M"), (datetime.timedelta, "m")):
            if kinds and all(issubclass(k, kind) for k in kinds):
                return _as_times(column, code)
        if kinds and kinds <= {pd.Period, pd.Interval}:
            return column.astype("category")
        if others := [
            k for k in kinds if not issubclass(k, numbers.Real | decimal.Decimal | np.bool_)
        ]:
            raise DataError(
                f"Column {column.name!r} holds {others[0].__name__} values. Convert it to numbers "
                "or to text."
            )
    values = column.to_numpy(float, na_value=np.nan)
    if dtype.kind != "f" and (np.abs(values) >= EXACT_FLOATS).any():
        whole = pd.array(column.astype(object).where(column.notna(), None).tolist())
        if whole.dtype.kind in "iu":
            return pd.Series(whole, column.index, name=column.name)
    return pd.Series(values, column.index, name=column.name, copy=False)


def _as_times(column: "pd.Series[Any]", kind: str) -> "pd.Series[Any]":
    if isinstance(column.dtype, np.dtype | pd.DatetimeTZDtype) and column.dtype.kind == kind:
        return column
    values = column.astype(object)
    return pd.to_datetime(values) if kind == "M" else pd.to_timedelta(values)


def in_days(duration: Any) -> Any:
    """Convert a duration, or a column of them, to days."""
    return duration / pd.Timedelta(days=1)


def as_text(value: Any) -> str:
    """Return one spelling for 7, 7.0 and "7", which a spreadsheet mixes in one column."""
    return str(tidy_levels([value])[0])


def is_numeric(column: "pd.Series[Any]") -> bool:
    return bool(column.dtype.kind == "f")


def unusable(column: "pd.Series[Any]") -> Mask:
    """Mark the values that are missing or infinite."""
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
    held = f"numbers, but also {listing(stray, 4)}" if len(stray) else "numbers stored as text"
    raise DataError(
        f"Column {column.name!r} holds {held}. Correct those values or mark them as missing, and "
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


def share_paired(values: Any, others: Any) -> float:
    """Return the share of the values that can each be paired with an equal one of the others."""
    counts, available = (pd.Series(each).value_counts() for each in (values, others))
    pairs = np.minimum(counts, available.reindex(counts.index, fill_value=0)).sum()
    return float(pairs / max(len(values), 1))


def tidy_levels(levels: Collection[Any]) -> list[Any]:
    """Return the levels as people write them: 2 and not 2.0."""
    plain = [level.item() if isinstance(level, np.generic) else level for level in levels]
    return [int(v) if isinstance(v, float) and v.is_integer() else v for v in plain]
