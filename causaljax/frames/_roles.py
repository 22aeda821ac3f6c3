"""The treatment, the outcome, the weights and the clusters, checked and coded."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from causaljax._errors import DataError, check_choice, listing, suggestion
from causaljax.frames._columns import Floats, as_numbers, clean, tidy_levels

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


def code_outcome(column: "pd.Series[Any]", family: str) -> tuple[Floats, str]:
    """The outcome as numbers, and its family with "auto" resolved."""
    check_choice("family", family, ("auto", "gaussian", "binomial"))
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
    binary = bool(np.all((y == 0) | (y == 1)))
    if family == "binomial" and not binary:
        raise DataError(
            f"family='binomial' needs a 0/1 outcome, but {column.name!r} holds other values."
        )
    return y, ("binomial" if binary else "gaussian") if family == "auto" else family


def code_weights(column: "pd.Series[Any]") -> Floats:
    weights = as_numbers(clean(column), "weights column")
    if negative := np.count_nonzero(weights < 0):
        raise DataError(
            f"The weights {column.name!r} are negative in {negative:,} rows. They must be 0 "
            "or more."
        )
    return weights


def code_clusters(column: "pd.Series[Any]") -> NDArray[np.intp]:
    codes, labels = pd.factorize(column)
    if len(labels) < 2:
        raise DataError(
            f"The cluster column {column.name!r} has one value. At least two clusters are needed."
        )
    return codes
