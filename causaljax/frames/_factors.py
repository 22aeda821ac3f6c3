"""The factors of a formula, evaluated on a data frame."""

import functools
import inspect
import numbers
from collections.abc import Callable, Sized
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval, stateful_transform

from causaljax._errors import DataError, listing
from causaljax.formulas._factors import Factor
from causaljax.frames._columns import (
    Mask,
    as_text,
    clean,
    is_numeric,
    refuse_numbers_as_text,
    tidy_levels,
    unusable,
)
from causaljax.frames._limits import check_columns, check_levels
from causaljax.frames._roles import as_answers
from causaljax.frames._row_rules import Values, location_and_spread

# The column of a frame that holds each row's frequency. No formula can name it.
FREQUENCY = ("causaljax", "frequency")
_MOST_REPEATED = 1_000_000
_FOR_TEXT = ("str", "astype", "hashed")


class _Categorical(NamedTuple):
    """What C() returns here: its arguments, to be checked before any dummy is allocated."""

    data: Any
    contrasts: Any = None
    levels: Any = None


def _hashed(data: Any, levels: int, contrasts: Any = None, **options: Any) -> _Categorical:
    text = pd.Series(data).map(as_text)
    return _Categorical(np.asarray(TRANSFORMS["hashed"](text, levels, **options)), contrasts)


def _truth(values: Any) -> Any:
    return values == 1 if np.ndim(values) and np.isin(values, (0, 1)).all() else values


def _limited(basis: Callable[..., Any]) -> Callable[..., Any]:
    """Make a spline or a polynomial refuse too many columns before it builds any."""
    names = list(inspect.signature(basis).parameters)

    @functools.wraps(basis)
    def checked(*args: Any, **kwargs: Any) -> Any:
        given = dict(zip(names, args, strict=False)) | kwargs
        for size in (given.get(name) for name in ("df", "degree", "knots")):
            if isinstance(size, Sized | numbers.Real):
                check_columns(len(size) if isinstance(size, Sized) else float(size))
        return basis(*args, **kwargs)

    return checked


# formulaic's exp10 is the tenth power, and its hashed levels would look like numbers here.
_SCOPE = {
    **TRANSFORMS,
    **{name: _limited(TRANSFORMS[name]) for name in ("bs", "cc", "cr", "cs", "poly")},
    "C": _Categorical,
    "exp10": lambda values: 10.0**values,
    "hashed": _hashed,
    "pd": pd,
    "_truth": _truth,
}
BUILTIN = frozenset(_SCOPE) | {"float", "int", "str", "bool"}


def standardising(
    counts: Values | None, as_array: Callable[[Any], Values]
) -> dict[str, Callable[..., Values]]:
    """Return a formula's center() and scale(), for rows that count these numbers of times.

    In a data frame, `_state` keeps what they found in the fitted rows, for use on new ones.
    """

    def scaled(
        data: Any,
        center: bool | float = True,
        scale: bool | float = True,
        ddof: float = 1,
        _state: dict[str, Any] | None = None,
    ) -> Values:
        values, state = as_array(data), {} if _state is None else _state
        if not state:
            state["moments"] = location_and_spread(values, counts, center, scale, ddof)
        location, spread = state["moments"]
        return (values - location) / spread

    def centred(data: Any, _state: dict[str, Any] | None = None) -> Values:
        return scaled(data, scale=False, _state=_state)

    return {"center": centred, "scale": scaled}


def sample_size(frame: pd.DataFrame) -> int:
    return int(frame[FREQUENCY].sum()) if FREQUENCY in frame else len(frame)


@dataclass
class Evaluator:
    """One factor, with what it learnt from the fitted data: its levels, or a transform's state."""

    factor: Factor
    state: dict[str, Any] = field(default_factory=dict)
    levels: list[Any] | None = None
    contrasts: Any = None
    fitted: bool = False

    def __call__(self, frame: pd.DataFrame) -> "pd.Series[Any] | pd.DataFrame":
        """Evaluate it, as categories, numbers, or a frame of numbers such as a spline's basis."""
        if FREQUENCY in frame and not self.factor.is_arithmetic:
            return self._with_repeats(frame)
        values = self._evaluate(frame) if self.factor.is_code else frame[self.factor.source]
        if not self.factor.is_code and self.levels is None and values.dtype == np.float64:
            result = self._finite(values)  # the usual case, which needs nothing more
        elif isinstance(values, _Categorical):
            self.contrasts, declared = values.contrasts, values.levels
            result = self._categories(self._as_column(values.data, frame), declared, len(frame))
        elif isinstance(values, dict) or np.ndim(values) == 2:
            result = self._finite(
                pd.DataFrame(values if isinstance(values, dict) else np.asarray(values))
            )
        else:
            column = clean(self._as_column(values, frame))
            if self.levels is None and (self.fitted or is_numeric(column)):
                result = self._finite(column)
            else:
                refuse_numbers_as_text(column)
                result = self._categories(column, None, sample_size(frame))
        self.fitted = True
        return result

    def is_row_wise(self, fitted: pd.DataFrame) -> bool:
        """Whether a few rows, each taken alone, get the values that they had among all."""
        whole = self(fitted)
        for row in np.linspace(0, len(fitted) - 1, 5).astype(int):
            try:
                alone = np.asarray(self(fitted.iloc[[row]].reset_index(drop=True)))
            except DataError:
                return False
            among = np.asarray(whole.iloc[[row]])
            if not (
                np.allclose(alone, among, 1e-9, 1e-12) if self.levels is None else alone == among
            ):
                return False
        return True

    def gaps(self, frame: pd.DataFrame) -> Mask:
        """Mark the rows in which the term has no value, although it handles missing ones."""
        values = self._evaluate(frame)
        values = values.data if isinstance(values, _Categorical) else values
        table = (
            pd.DataFrame(values)
            if np.ndim(values) == 2 or isinstance(values, dict)
            else self._as_column(values, frame).to_frame()
        )
        return np.logical_or.reduce([unusable(column) for _, column in table.items()])

    def _evaluate(self, frame: pd.DataFrame) -> Any:
        code, aliases = self.factor.code()
        names = self.factor.variables(frame.columns, BUILTIN)
        if not code.startswith("C(") and not set(code) & {"'", '"'}:
            for name in set(names) - self.factor.variables_under(_FOR_TEXT):
                refuse_numbers_as_text(frame[name])
        columns = {name: frame[name] for name in names}
        for name, strict in self.factor.operands().items():
            if name in columns and columns[name].dtype.kind == "O":
                columns[name] = self._as_operand(columns[name], strict)
        if set(code) & {"'", '"'}:  # the filling may be a new level
            filled = self.factor.variables_under(("fillna",)).intersection(names)
            columns |= {
                n: columns[n].astype(object) for n in filled if columns[n].dtype == "category"
            }
        if not code.startswith(("C(", "hashed(")):  # only a factor needs long identifiers whole
            columns |= {
                name: c.astype(float) for name, c in columns.items() if c.dtype.kind in "iu"
            }
        scope = {**_SCOPE, "Q": columns.__getitem__}
        if self.factor.standardises:
            counts = frame[FREQUENCY].to_numpy() if FREQUENCY in frame else None
            for name, function in standardising(counts, np.asarray).items():
                scope[name] = stateful_transform(function)
        scope |= {name: columns[name] for name in names if str(name).isidentifier()}
        scope |= {alias: columns[name] for alias, name in aliases.items()}
        try:
            with np.errstate(all="ignore"):
                values = stateful_eval(code, scope, None, self.state, None)
        except DataError as error:
            raise DataError(f"The term {self.factor} cannot be computed. {error}") from None
        except Exception as error:
            cure = " Write powers with **." if "^" in code else ""
            raise DataError(f"The term {self.factor} cannot be computed: {error}.{cure}") from error
        return getattr(values, "__wrapped__", values)

    def _as_operand(self, column: "pd.Series[Any]", strict: bool) -> "pd.Series[Any]":
        """Read text as numbers where the term uses it so. Otherwise x == 1 would never hold."""
        levels = column.dropna().unique()
        if not any(isinstance(level, str) for level in levels):
            return column
        if (answers := as_answers(column)) is not None:
            return answers
        numbers = pd.to_numeric(column.astype(object), errors="coerce")
        if numbers.count() == column.count():
            return numbers.astype(float)
        if strict:
            raise DataError(
                f"The term {self.factor} takes {column.name!r} as numbers, but it holds "
                f"{listing(levels, 4)}. Compare it with one of those, in quotes."
            )
        return column

    def _with_repeats(self, frame: pd.DataFrame) -> "pd.Series[Any] | pd.DataFrame":
        """Evaluate it on rows repeated by their frequencies, to get knots and medians right."""
        shrink = min(1, max(_MOST_REPEATED, len(frame)) / sample_size(frame))
        repeats = np.ceil(frame[FREQUENCY].to_numpy() * shrink).astype(int)
        needed = frame[self.factor.variables(frame.columns, BUILTIN)]
        values = self(needed.iloc[np.repeat(np.arange(len(frame)), repeats)].reset_index(drop=True))
        return values.iloc[np.cumsum(repeats) - repeats].reset_index(drop=True)

    def _as_column(self, values: Any, frame: pd.DataFrame) -> "pd.Series[Any]":
        if np.shape(values) != (len(frame),):
            raise DataError(f"The term {self.factor} does not give one value for each row.")
        return pd.Series(values, name=str(self.factor), copy=False).set_axis(frame.index)

    def _finite(self, values: Any) -> Any:
        if np.ndim(values) == 1 and not is_numeric(values):
            raise DataError(f"{self.factor} was numeric in the fitted data, and is not here.")
        if not (is_finite := np.isfinite(values.to_numpy(float))).all():
            bad = np.count_nonzero(~is_finite.reshape(len(values), -1).all(axis=1))
            raise DataError(
                f"The term {self.factor} is NaN or infinite in {bad:,} rows. Change the "
                "transformation, or remove those rows."
            )
        return values

    def _categories(self, column: "pd.Series[Any]", declared: Any, size: int) -> "pd.Series[Any]":
        if missing := int(column.isna().sum()):
            raise DataError(f"The factor {self.factor} has no value in {missing:,} rows.")
        codes, seen = pd.factorize(column, sort=True)
        present = tidy_levels(list(seen))
        if self.levels is None:
            check_levels(str(self.factor), len(present), size)
            self.levels = present if declared is None else [v for v in declared if v in present]
        if unseen := [level for level in present if level not in self.levels]:
            known = "the fit never saw" if self.fitted else "its `levels` do not list"
            raise DataError(
                f"The factor {self.factor} has levels that {known}: {listing(unseen)}. "
                f"The known levels are {listing(self.levels)}."
            )
        positions = np.array([self.levels.index(level) for level in present])
        return pd.Series(pd.Categorical.from_codes(positions[codes], pd.Index(self.levels)))
