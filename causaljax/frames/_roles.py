"""The treatment, the outcome, the weights and the clusters, checked and coded."""

import re
from collections.abc import Hashable
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from causaljax._errors import DataError, NoEstimateError, listing, suggestion, warn
from causaljax.frames._columns import Floats, as_numbers, as_text, clean, tidy_levels, unusable

MOST_ARMS = 10  # a treatment with more values is a dose
_NO_YES = (("0", "1"), ("no", "yes"), ("false", "true"))
_NUMERAL = re.compile(r"[+-]?[0-9]+(?:\.[0-9]*)?")


def fold(value: Any) -> str:
    """Return one spelling shared by 1, 1.0, True and "1", and by "Yes" and " yes"."""
    text = str(int(value) if isinstance(value, bool | np.bool_) else value).strip().casefold()
    try:
        return str(tidy_levels([float(text)])[0])
    except ValueError:
        return text


def spellings(column: "pd.Series[Any]") -> tuple[NDArray[np.intp], list[Any], list[str]]:
    codes, values = pd.factorize(column)
    levels = tidy_levels(list(values))
    return codes, levels, [fold(level) for level in levels]


def as_answers(column: "pd.Series[Any]") -> "pd.Series[float] | None":
    """Code no and yes, or false and true, as 0 and 1. Return None for any other column."""
    codes, _, folded = spellings(column)
    for pair in _NO_YES:
        if set(folded) <= set(pair):
            values = np.array([*map(pair.index, folded), np.nan])
            return pd.Series(values[codes], column.index, name=column.name)
    return None


def code_treatment(column: "pd.Series[Any]", treated: Any) -> tuple[Floats, tuple[Any, Any]]:
    """Return the treatment as 0 and 1, and the control and treated levels as they are spelt."""
    codes, levels, folded = spellings(column)
    name, distinct = column.name, sorted(set(folded))
    if len(distinct) == 1:
        raise DataError(
            f"The treatment {name!r} has only one level, {levels[0]!r}. Two arms are needed."
        )
    if len(distinct) > 2:
        other = (
            "dose_response for a dose" if len(distinct) > MOST_ARMS else "arm_means for them all"
        )
        raise DataError(
            f"The treatment {name!r} must be binary, but has {len(distinct):,} levels: "
            f"{listing(levels, 5)}. Keep two of them, or use cj.{other}."
        )
    if treated is None and tuple(distinct) not in _NO_YES:
        raise DataError(
            f"The treatment {name!r} has the levels {listing(levels)}. Say which is the treated "
            "arm with treated=."
        )
    wanted = distinct[1] if treated is None else fold(treated)
    if tuple(distinct) in _NO_YES:  # treated=True also finds "yes"
        wanted = next((distinct[pair.index(wanted)] for pair in _NO_YES if wanted in pair), wanted)
    if wanted not in distinct:
        raise DataError(
            f"treated={treated!r} is not a level of {name!r}.{suggestion(treated, levels)} "
            f"Its levels are {listing(levels)}."
        )
    is_treated = np.array([spelling == wanted for spelling in folded])
    return is_treated[codes].astype(float), (
        levels[is_treated.argmin()],
        levels[is_treated.argmax()],
    )


class Outcome(NamedTuple):
    """The outcome as numbers."""

    values: Floats
    family: str  # with "auto" resolved
    events: str | None  # "binomial" or "poisson", if the values count events
    observed: Floats | None = None  # 1 where the outcome is not missing, unless that is everywhere


def code_outcome(
    column: "pd.Series[Any]", family: str, *, exposed: bool, scale: str = "difference"
) -> Outcome:
    answers = None if column.dtype.kind == "f" else as_answers(column)
    y = as_numbers(clean(column if answers is None else answers), "outcome")
    if y.min() == y.max():
        raise NoEstimateError(
            f"The outcome {column.name!r} is {y[0]:g} in every row: there is no effect to estimate."
        )
    return classify_outcome(y, column.name, family, exposed=exposed, scale=scale)


def classify_outcome(
    y: Floats, name: Hashable, family: str, *, exposed: bool, scale: str
) -> Outcome:
    binary = bool(np.all((y == 0) | (y == 1)))
    if family == "auto" and exposed:
        family = "poisson"
    elif family == "auto":
        family = "binomial" if binary else "gaussian"
    if family == "binomial" and not binary:
        raise DataError(f"family='binomial' needs a 0/1 outcome, but {name!r} holds other values.")
    if family == "poisson" and y.min() < 0:
        raise DataError(f"family='poisson' needs counts, but {name!r} has negative values.")
    if exposed and family != "poisson":
        raise DataError("exposure= makes the outcome a rate, which needs family='poisson'.")
    if exposed and scale == "log_odds_ratio":
        raise DataError("A rate has no odds. With exposure=, use scale='log_rate_ratio'.")
    if scale != "difference" or family == "poisson":
        warn_of_codes(y, name)
    if binary and not exposed:
        return Outcome(y, family, "binomial")
    is_count = family == "poisson" and np.all(y == np.floor(y))
    return Outcome(y, family, "poisson" if is_count else None)


def warn_of_codes(y: Floats, name: Hashable) -> None:
    """Warn of an outcome with two values other than 0 and 1, such as 1 and 2."""
    low, high = y.min(), y.max()
    if low < high and (low, high) != (0, 1) and np.all((y == low) | (y == high)):
        warn(
            f"The outcome {name!r} has only the values {low:g} and {high:g}, so this compares the "
            "means of those codes. If they mark an event, code it as 0 and 1."
        )


def code_censored(
    column: "pd.Series[Any]", t: Floats, family: str, *, exposed: bool, scale: str
) -> Outcome:
    """Code an outcome that may be missing. Each gap is filled by a value from its own arm."""
    seen = column.notna().to_numpy()
    if not seen.any():
        raise DataError(f"The outcome {column.name!r} is missing in every row.")
    if unusable(column[seen]).any():
        raise DataError(f"The outcome {column.name!r} is infinite in some rows. Correct them.")
    outcome = code_outcome(clean(column[seen]), family, exposed=exposed, scale=scale)
    values = pd.Series(np.nan, range(len(seen)))
    values[seen] = outcome.values
    filled = values.fillna(values.groupby(t).transform("first")).fillna(outcome.values[0])
    observed = None if seen.all() else seen.astype(float)
    return outcome._replace(values=np.asarray(filled, np.float64), observed=observed)


def code_weights(column: "pd.Series[Any]") -> Floats:
    weights = as_numbers(clean(column), "weights column")
    if negative := np.count_nonzero(weights < 0):
        raise DataError(
            f"The weights {column.name!r} are negative in {negative:,} rows. They must be 0 "
            "or more."
        )
    return weights


def code_frequency(column: "pd.Series[Any]") -> Floats:
    counts = as_numbers(clean(column), "frequency column")
    if bad := np.count_nonzero(np.isfinite(counts) & ((counts < 0) | (counts != np.floor(counts)))):
        raise DataError(
            f"The frequency {column.name!r} must hold whole numbers, 0 or more, unlike {bad:,} of "
            "its rows. Sampling weights go in weights=."
        )
    return counts


def code_labels(column: "pd.Series[Any]") -> NDArray[np.intp]:
    """Number the clusters, or the strata, in the order that they appear."""
    if column.dtype.kind == "f" and (np.spacing(np.abs(column.to_numpy())) > 1).any():
        warn(
            f"The labels in {column.name!r} are too long for floating point, which may have merged "
            "some. Read them as text or as whole numbers."
        )
    codes, labels = pd.factorize(column)
    if column.dtype.kind != "O":
        return codes
    mixed = pd.api.types.infer_dtype(np.asarray(labels)) != "string"
    texts = pd.Series([as_text(label) for label in labels], dtype=object)
    values = texts.map(_as_value)
    spelt = values[~texts.duplicated()]
    if len(twins := spelt[spelt.duplicated()]):
        warn(
            f"The labels {listing(labels[values == twins.iloc[0]], 3)} in {column.name!r} spell "
            f"one number, and are taken as {'one' if mixed else 'different'}. Check that they are."
        )
    # Where a sheet stored some as numbers, it has turned "007" into 7.
    return pd.factorize(values)[0][codes] if mixed else codes


def _as_value(text: str) -> Any:
    return Decimal(text) if _NUMERAL.fullmatch(text) else text
