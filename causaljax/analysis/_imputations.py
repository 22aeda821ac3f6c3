"""Telling the analyses of imputed copies of one data set from other results."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from causaljax._errors import DataError, listing, warn
from causaljax.frames import Floats, Mask, Rows, is_numeric
from causaljax.pipeline import Marginal
from causaljax.results import ELSEWHERE, Weighting

_MOST_UNEQUAL = 0.1  # imputed values may decide who is eligible, so sizes can differ a little
_LEAST_SHARED = 0.1  # of the outcomes, most of which are observed and so the same in every copy
_MANY_VALUES = 20
_MOST_SPREAD = 1.5


def check_imputations(weightings: Sequence[Sequence[Weighting]]) -> None:
    """Refuse results that Rubin's rules do not apply to. Each has a weighting for each subgroup."""
    kinds = dict.fromkeys(_kind(each[0]) for each in weightings)
    if len(kinds) > 1:
        raise DataError(f"The results must come from one analysis, unlike: {'; '.join(kinds)}.")
    first, *others = (each[0].rows for each in weightings)
    if len(dropped := {_dropped(rows) for rows in (first, *others)}) > 1:
        raise DataError(
            "The results leave out different numbers of incomplete rows "
            f"({listing(sorted(dropped))}), so one is not of an imputed data set. Leave the "
            "incomplete original out."
        )
    whole = len(weightings[0]) > 1
    for note in dict.fromkeys(filter(None, (_compare(first, rows, whole) for rows in others))):
        warn(note)


def _kind(weighting: Weighting) -> str:
    summary, roles = weighting.solved.pipeline.summary, weighting.rows.roles
    family = summary.family if isinstance(summary, Marginal) else None
    named = {
        "family": family,
        "target": weighting.solved.analysis.target,
        "weights": roles.weights is not None,
        "exposure": roles.exposure,
        "event": roles.event,
    }
    return ", ".join(f"{name}={value!r}" for name, value in named.items() if value)


def _dropped(rows: Rows) -> int:
    return int(np.sum(rows.removed.get("missing values", 0)))


def _sampled(rows: Rows, whole: bool) -> Mask:
    """Mark the rows that the analysis began with, before any were dropped or trimmed."""
    everyone = np.ones(len(rows.used), bool)
    return everyone if whole else everyone & ~rows.removed.get(ELSEWHERE, ~everyone)


@np.errstate(divide="ignore", invalid="ignore")
def _compare(first: Rows, second: Rows, whole: bool) -> str | None:
    """Refuse two data sets that plainly hold other people or units, and warn if they seem to."""
    tables = [rows.source[_sampled(rows, whole)] for rows in (first, second)]
    small, large = sorted(map(len, tables))
    for name in filter(None, (first.roles.outcome, first.roles.exposure)):
        a, b = (_values(rows, name) for rows in (first, second))
        if abs(np.log(a.std() / b.std())) > np.log(_MOST_SPREAD) and _shared(a[a != 0], b) < 0.5:
            raise DataError(
                f"{name!r} has another unit or meaning in some of the results. Give it one."
            )
    a, b = (_values(rows, first.roles.outcome) for rows in (first, second))
    strangers = len(np.unique(a)) > _MANY_VALUES and _shared(a, b) < _LEAST_SHARED
    if small < (1 - _MOST_UNEQUAL) * large or (
        _interleaved(*tables) and (strangers or small < large)
    ):
        raise DataError(
            f"The results are of different people, with {len(tables[0]):,} and {len(tables[1]):,} "
            "rows. pool is for imputed copies of one data set, without the incomplete original. To "
            "compare subgroups, use cj.subgroups."
        )
    if not strangers:
        return None
    return (
        f"The results share almost no value of {first.roles.outcome!r}, so they do not seem to be "
        "imputations of one data set. Rubin's rules hold only for those."
    )


def _values(rows: Rows, name: Any) -> Floats:
    column = rows.column(name).dropna()
    return np.asarray(column if is_numeric(column) else pd.factorize(column)[0], float)


def _shared(a: Floats, b: Floats) -> float:
    """Return the share of the values of `a` that a value of `b` can be paired with."""
    counts, others = (pd.Series(values).value_counts() for values in (a, b))
    return float(
        np.minimum(counts, others.reindex(counts.index, fill_value=0)).sum() / max(len(a), 1)
    )


def _interleaved(first: pd.DataFrame, second: pd.DataFrame) -> bool:
    """Whether two tables look like parts of one, with labels that mingle but never coincide."""
    a, b = first.index, second.index
    if a.dtype.kind not in "iu" or b.dtype.kind not in "iu" or a.isin(b).any():
        return False
    # Copies that were stacked person by person have labels at one fixed distance.
    return (
        bool(a.min() < b.max() and b.min() < a.max())
        and np.isin(a + (b.min() - a.min()), b).mean() < 0.9
    )
