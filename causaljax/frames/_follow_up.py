"""The times and events of a survival analysis, and the layouts that it would misread."""

import re
from typing import Any

import numpy as np
import pandas as pd

from causaljax._errors import DataError, listing
from causaljax.frames._columns import (
    Floats,
    as_numbers,
    check_names,
    in_days,
    share_paired,
    tidy_levels,
    unusable,
)
from causaljax.frames._roles import as_answers
from causaljax.frames._rows import Rows

_ROUNDING = 1e-8  # of a typical time: ample for what a subtraction in float64 can lose
_FLOAT32_STEP = 2.0**-23
_COARSEST_NOISE = 2.0**-13  # the step of float32 near the year 2000
_APART = 1000  # steps between clusters of times, which shows that a few steps are only noise
# The word must be nearly the whole name: death_censored_graft_failure marks an event.
_CENSORED = re.compile(
    r".*cnsr.*|((?!not|non|un|death)[a-z]{1,5}[\W_])?"
    r"(cens|censor|censored|censoring|alive|survived|event[\W_]?free)([\W_]?(flag|ind|status|\d+))?"
)
_START = re.compile(r"start|entry|enter|begin|^_?t0$|time1")
_BY_CHANCE = 1e-4
_ONE_ROW_EACH = (
    "survival reads each row as a person who is followed from time zero, so its curves are then "
    "wrong. Give one row for each person, with the last time and event."
)


def code_follow_up(time: "pd.Series[Any]", event: "pd.Series[Any]") -> tuple[Floats, Floats, float]:
    """Return the times, the events, and the gap within which times have been tied."""
    given = as_numbers(time, "time")
    tolerance = _rounding_of(given)
    times, events = _with_ties(given, tolerance), as_answers(event)
    if negative := np.count_nonzero(times < 0):
        raise DataError(
            f"The time {time.name!r} is negative in {negative:,} rows. Count it from the start of "
            "follow-up."
        )
    if events is None:
        raise DataError(
            f"The event {event.name!r} must be 1 for an event and 0 for a censored row, but holds "
            f"{listing(tidy_levels(list(event.unique())), 5)}. Recode it; competing events are not "
            "supported."
        )
    return times, np.asarray(events, np.float64), tolerance


def _rounding_of(times: Floats) -> float:
    """Return the largest gap between two of these times that rounding alone could have made."""
    sizes = np.unique(np.abs(times[times != 0]))
    if not len(sizes):
        return 0.0
    tolerance = _ROUNDING * np.median(sizes)
    if np.array_equal(sizes.astype(np.float32), sizes):
        # Stored as float32, perhaps after a subtraction, whose operands' step then divides all.
        mantissas, exponents = np.frexp(sizes)
        bits = (mantissas * 2**24).astype(np.int64)
        step = np.min((bits & -bits) * 2.0 ** (exponents - 24))
        gaps = np.diff(sizes) / step
        is_clustered = (gaps <= 4).any() and (gaps > 4).any() and gaps[gaps > 4].min() > _APART
        if is_clustered or step <= _COARSEST_NOISE * min(1, np.median(sizes) * 16):
            tolerance = max(4 * step, 2 * _FLOAT32_STEP * np.median(sizes))
    return float(tolerance)


def _with_ties(times: Floats, tolerance: float) -> Floats:
    """Give one value to the times that differ only by rounding."""
    distinct, places = np.unique(np.append(times, 0), return_inverse=True)
    begins = np.diff(distinct, prepend=-np.inf) > tolerance
    firsts, group = np.flatnonzero(begins), np.cumsum(begins) - 1
    low, high = distinct[firsts], np.maximum.reduceat(distinct, firsts)
    # A long chain of close times is a dense sample, and not one time.
    is_tie, middle = high - low <= 2 * tolerance, np.where(low * high <= 0, 0, (low + high) / 2)
    return np.where(is_tie[group], middle[group], distinct)[places[:-1]]


def rounding_near(times: Floats, tolerance: float) -> Floats:
    """Return how far from each of these times another may lie, and still be the same time."""
    return np.maximum(tolerance, _FLOAT32_STEP * times)


def as_observed(asked: Floats, times: Floats, tolerance: float) -> Floats:
    """Replace each time that is `asked` for by one of `times`, if they differ only by rounding."""
    known = np.unique(times)
    nearest = known[np.searchsorted((known[1:] + known[:-1]) / 2, asked)]
    return np.where(np.abs(nearest - asked) <= rounding_near(asked, tolerance), nearest, asked)


def refuse_blank_status(frame: pd.DataFrame, time: Any, event: Any) -> None:
    """Refuse blanks that stand for one status, since dropping them would leave only the other."""
    check_names(frame, [time, event])
    no_time, no_event = unusable(frame[time]), unusable(frame[event])
    if not (no_time | no_event).any() or no_event.all():
        return
    if (status := as_answers(frame[event][~no_event])) is None:
        return
    had_event, blank = np.asarray(status) == 1, no_time[~no_event]
    if no_event.mean() > 0.02 and had_event.any() and no_event.sum() > 10 * np.sum(~had_event):
        raise DataError(
            f"The event {event!r} is blank where it is not 1, so nearly every censored row "
            f"would be dropped. Set it to 0 there, and {time!r} to the end of their follow-up."
        )
    for kind, rows in (("censored row", ~had_event), ("row with an event", had_event)):
        if rows.any() and not rows.all() and blank[rows].mean() > 0.5 + blank[~rows].mean():
            extent = "every" if blank[rows].all() else "many a"
            raise DataError(
                f"The time {time!r} is blank for {extent} {kind} ({blank[rows].sum():,} "
                f"of {rows.sum():,}), and seldom for the others. Dropping them would bias the "
                "curves. Fill in the time at which their follow-up ended."
            )


def on_censored_at_zero(name: Any, times: Floats, events: Floats) -> str | None:
    censored = times[events == 0]
    if np.sum(censored == 0) < max(10, 0.9 * len(censored)):
        return None
    return (
        f"The time {name!r} is 0 for nearly every censored row, so those rows are never at risk. "
        "If the zeros stand for blanks, fill in the time at which their follow-up ended."
    )


def on_event_name(name: Any) -> str | None:
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", str(name)).lower()
    if not _CENSORED.fullmatch(words):
        return None
    return (
        f"The event column is named {name!r}, which usually marks the rows without an event. Here "
        "1 must mark an event. Give 1 minus that column, or rename it if it is right."
    )


def on_several_rows_each(rows: Rows, times: Floats, events: Floats) -> str | None:
    """Warn of start-stop data, which has a row for each interval of a person's follow-up."""
    for name, column in rows.source.items():
        if _START.search(str(name).lower()) and column.dtype.kind in "iufm":
            given = in_days(column) if column.dtype.kind == "m" else column
            start = given.to_numpy(float, na_value=np.nan)[rows.used]
            later, ends = (v.astype(np.float32) for v in (start[start > 0], times[events == 0]))
            if len(later) >= 10 and np.all(start < times) and share_paired(later, ends) >= 0.9:
                return (
                    f"{name!r} begins where other rows end, as in start-stop data. {_ONE_ROW_EACH}"
                )
    if (cluster := rows.roles.cluster) is None:
        return None
    units = [rows.raw(name) for name in (rows.roles.strata, cluster) if name is not None]
    by_cluster = pd.DataFrame({"time": times, "event": events}).groupby(units, observed=True)
    sizes, counts = by_cluster.size().to_numpy(), by_cluster.event.sum().to_numpy()
    if counts.max() > 1 or not (shared := sizes > 1).any():
        return None
    # No cluster has two events. In an ordinary one, an event is seldom the last time either.
    pairs = (sizes * (sizes - 1) / 2).sum() * (counts[shared].sum() / sizes[shared].sum()) ** 2
    own_size = by_cluster.time.transform("size").to_numpy()[events == 1]
    is_last = (by_cluster.time.rank(method="min").to_numpy()[events == 1] == own_size).all()
    if max(pairs, is_last * np.log(own_size).sum()) < -np.log(_BY_CHANCE):
        return None
    return (
        f"No cluster of {cluster!r} has more than one event, as when its rows are the intervals "
        f"of one person in start-stop data. {_ONE_ROW_EACH}"
    )
