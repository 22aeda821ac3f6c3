"""The treatment, the outcome, the weights and the clusters, checked and coded."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from causaljax._errors import DataError, check_choice, listing, suggestion, warn
from causaljax.core import FAMILIES
from causaljax.frames._columns import Floats, as_numbers, as_text, clean, tidy_levels

_NO_YES = (("0", "1"), ("no", "yes"), ("false", "true"))


def _fold(value: Any) -> str:
    """A spelling shared by 1, 1.0, True and "1", and by "Yes" and " yes"."""
    text = str(int(value) if isinstance(value, bool | np.bool_) else value).strip().casefold()
    try:
        return str(tidy_levels([float(text)])[0])
    except ValueError:
        return text


def _spellings(column: "pd.Series[Any]") -> tuple[NDArray[np.intp], list[Any], list[str]]:
    codes, values = pd.factorize(column)
    levels = tidy_levels(list(values))
    return codes, levels, [_fold(level) for level in levels]


def code_treatment(column: "pd.Series[Any]", treated: Any) -> tuple[Floats, tuple[Any, Any]]:
    """The 0/1 treatment, and the (control, treated) levels as the data spell them."""
    codes, levels, folded = _spellings(column)
    name, distinct = column.name, sorted(set(folded))
    if len(distinct) == 1:
        raise DataError(
            f"The treatment {name!r} has only one level, {levels[0]!r}. Two arms are needed."
        )
    if len(distinct) > 2:
        raise DataError(
            f"The treatment {name!r} must be binary, but has {len(distinct):,} levels: "
            f"{listing(levels, 5)}. Keep two of them, or use cj.dose_response for a "
            "continuous dose."
        )
    if treated is None and tuple(distinct) not in _NO_YES:
        raise DataError(
            f"The treatment {name!r} has the levels {listing(levels)}. Say which is the treated "
            "arm with treated=."
        )
    wanted = distinct[1] if treated is None else _fold(treated)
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
    """`family` has "auto" resolved. `events` says what kind the values count, if they do."""

    values: Floats
    family: str
    events: str | None


def code_outcome(
    column: "pd.Series[Any]", family: str, *, exposed: bool, scale: str = "difference"
) -> Outcome:
    if column.dtype.kind != "f":
        codes, _, folded = _spellings(column)
        for pair in _NO_YES:
            if set(folded) <= set(pair):
                column = pd.Series(
                    np.array([pair.index(s) for s in folded])[codes], name=column.name
                )
    y = as_numbers(clean(column), "outcome")
    if y.min() == y.max():
        raise DataError(
            f"The outcome {column.name!r} is {y[0]:g} in every row: there is no effect to estimate."
        )
    return classify_outcome(y, column.name, family, exposed=exposed, scale=scale)


def classify_outcome(y: Floats, name: Any, family: str, *, exposed: bool, scale: str) -> Outcome:
    check_choice("family", family, ("auto", *FAMILIES))
    binary, low, high = bool(np.all((y == 0) | (y == 1))), y.min(), y.max()
    if family == "auto":
        family = "poisson" if exposed else "binomial" if binary else "gaussian"
    if family == "binomial" and not binary:
        raise DataError(f"family='binomial' needs a 0/1 outcome, but {name!r} holds other values.")
    if family == "poisson" and low < 0:
        raise DataError(f"family='poisson' needs counts, but {name!r} has negative values.")
    if exposed and family != "poisson":
        raise DataError("exposure= makes the outcome a rate, which needs family='poisson'.")
    if exposed and scale == "log_odds_ratio":
        raise DataError("A rate has no odds. With exposure=, use scale='log_rate_ratio'.")
    if scale != "difference" and not binary and low < high and np.all((y == low) | (y == high)):
        warn(
            f"The outcome {name!r} has only the values {low:g} and {high:g}, so this compares the "
            "means of those codes. If they mark an event, code it as 0 and 1."
        )
    return Outcome(
        y,
        family,
        "binomial" if binary and not exposed else "poisson" if family == "poisson" else None,
    )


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


def code_exposure(column: "pd.Series[Any]") -> Floats:
    exposure = as_numbers(clean(column), "exposure")
    if bad := np.count_nonzero(exposure <= 0):
        raise DataError(
            f"The exposure {column.name!r} is zero or negative in {bad:,} rows. It must be "
            "positive."
        )
    return exposure


def code_labels(column: "pd.Series[Any]") -> NDArray[np.intp]:
    """Clusters or strata, numbered in the order that they appear."""
    if column.dtype == object and pd.api.types.infer_dtype(column) != "string":
        column = column.map(as_text)
    elif column.dtype.kind == "f" and (np.spacing(np.abs(column.to_numpy())) > 1).any():
        warn(
            f"The labels in {column.name!r} are too long for floating point, which may have merged "
            "some. Read them as text or as whole numbers."
        )
    return pd.factorize(column)[0]
