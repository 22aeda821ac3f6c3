"""Telling the analyses of imputed copies of one data set from other results."""

from typing import Any

import numpy as np

from causaljax._errors import DataError, listing, warn
from causaljax.frames._columns import Floats, share_paired
from causaljax.frames._design import variables
from causaljax.frames._rows import Removal, Rows
from causaljax.pipeline._summaries import Contrast
from causaljax.results._adherence import Adherence
from causaljax.results._weighting import Weighting

_MOST_UNEQUAL = 0.2  # imputed values may decide who is eligible, so sizes can differ
_LEAST_SHARED = 0.1  # of a column's values, most of which are observed and so in every copy
_MANY_VALUES = 20
_MOST_SPREAD = 1.5  # the ratio of two copies' standard deviations
_FOR_COPIES = (
    "pool is for imputed copies of one data set, without the incomplete original. To compare "
    "subgroups, use cj.subgroups."
)


def check_imputations(each: list[Weighting]) -> None:
    """Refuse results that Rubin's rules do not apply to."""
    first, *others = each
    if len(kinds := dict.fromkeys(map(_kind, each))) > 1:
        raise DataError(f"The results must come from one analysis, unlike: {'; '.join(kinds)}.")
    _check_sizes([weighting.rows for weighting in each])
    for other in others:
        # A user's own models are equal only to themselves, so their descriptions stand for them.
        is_same_fit = repr(first.solved.analysis._models) == repr(other.solved.analysis._models)
        if not is_same_fit and first.rows.source.equals(other.rows.source):
            raise DataError(f"The results are of different models on the same data. {_FOR_COPIES}")
        _check_units(first.rows, other.rows)
    doubts = [_are_strangers(first, other) for other in others]
    if any(doubts):
        warn(f"The results share almost no value of their continuous columns. {_FOR_COPIES}")


def _kind(weighting: Weighting) -> str:
    analysis, summary = weighting.solved.analysis, weighting.solved.pipeline.summary
    named = {
        "estimator": summary.estimator._name if isinstance(summary, Contrast) else None,
        "family": getattr(summary, "family", "Cox")
        if any(not d.is_given for d in summary.designs)
        else None,
        "target": analysis.target,
        "trim": analysis.trim,
        "weights": analysis.weights is not None,
        "exposure": analysis.exposure,
        "event": weighting.rows.roles.event,
        "grace": weighting.graces if isinstance(weighting, Adherence) else None,
    }
    return ", ".join(f"{name}={value!r}" for name, value in named.items() if value)


def _check_sizes(each: list[Rows]) -> None:
    sizes = sorted(len(rows.used) for rows in each)
    dropped = sorted({int(np.sum(rows.removed.get(Removal.MISSING, 0))) for rows in each})
    if (
        sizes[0] == sizes[-1]
        and dropped[1:]
        and (not dropped[0] or np.ptp(dropped) > sizes[0] / 20)
    ):
        raise DataError(
            f"The results leave out different numbers of incomplete rows ({listing(dropped)}). "
            + _FOR_COPIES
        )
    is_odd_one = len(sizes) > 2 and sizes[1] == sizes[-1] and sizes[0] < 0.97 * sizes[1]
    if is_odd_one or sizes[0] < (1 - _MOST_UNEQUAL) * sizes[-1]:
        raise DataError(
            f"The results are of different people, with from {sizes[0]:,} to {sizes[-1]:,} rows. "
            + _FOR_COPIES
        )


@np.errstate(divide="ignore", invalid="ignore")
def _check_units(first: Rows, second: Rows) -> None:
    for name in filter(None, (first.roles.outcome, first.roles.exposure)):
        a, b = (_numbers(rows, name) for rows in (first, second))
        if (
            len(a)
            and len(b)
            and abs(np.log(a.std() / b.std())) > np.log(_MOST_SPREAD)
            and share_paired(a[a != 0], b) < 0.5
        ):
            raise DataError(f"{name!r} has another unit or meaning in some of the results.")


def _are_strangers(first: Weighting, second: Weighting) -> bool:
    """Whether two results seem to be of other people. If that is plain, refuse them."""
    a, b = first.rows, second.rows
    used = (n for d in first.solved.pipeline.designs for n in variables(d, a.source.columns))
    pairs = [(_numbers(a, n), _numbers(b, n)) for n in {a.roles.outcome, *used} if n in b.source]
    shares = [share_paired(*pair) for pair in pairs if len(np.unique(pair[0])) > _MANY_VALUES]
    seem_so = bool(shares) and max(shares) < _LEAST_SHARED
    is_unequal = len(a.used) != len(b.used)
    by_group = not is_unequal and Removal.ELSEWHERE in a.removed and Removal.ELSEWHERE in b.removed
    is_other_group = by_group and a.source.equals(b.source) and not np.any(a.used & b.used)
    if (
        is_other_group
        or (seem_so and is_unequal)
        or (_are_interleaved(a, b) and (seem_so or is_unequal))
    ):
        raise DataError(f"The results are of different people. {_FOR_COPIES}")
    return seem_so


def _numbers(rows: Rows, name: Any) -> Floats:
    """Return a column's values, or none if they are not numbers."""
    is_number = rows.source[name].dtype.kind in "iufm"
    return rows.column(name).dropna().to_numpy(float) if is_number else np.zeros(0)


def _are_interleaved(first: Rows, second: Rows) -> bool:
    """Whether two tables look like parts of one, with labels that mingle but never coincide."""
    a, b = first.source.index, second.source.index
    if a.dtype.kind not in "iu" or b.dtype.kind not in "iu" or a.isin(b).any():
        return False
    # Copies that were stacked person by person have labels at one fixed distance.
    is_shifted = np.isin(a + (b.min() - a.min()), b).mean() > 0.8
    return bool(a.min() < b.max() and b.min() < a.max() and not is_shifted)
