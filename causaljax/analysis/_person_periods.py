"""From one row a person, with dates, to one row a person and period."""

import datetime
import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from causaljax._errors import DataError, check_between, check_count, listing, warn
from causaljax.frames._columns import Floats, Mask, as_frame, check_names, tidy_levels

_ADDED = ("period", "treated", "treated_before")
_MOST_ROWS = 200_000_000
_DAY = pd.Timedelta(days=1)


def person_periods(
    data: Any,
    id: Hashable,
    *,
    start: Hashable | None,
    end: Hashable,
    event: Hashable,
    treated_from: Hashable,
    treated_until: Hashable | None = None,
    length: float | datetime.timedelta,
    periods: int | None = None,
    censored: Any = 0,
) -> pd.DataFrame:
    """Turn one row a person into the rows by period that `per_protocol` takes.

    Period k holds the times after k lengths from the person's start, up to and including k + 1
    lengths. The start itself is in period 0. A person counts as treated in every period in which
    they were treated at any time, so choose periods in which the event is rare.

    Args:
        data: A pandas or polars data frame with one row for each person.
        id: The name of the column of people.
        start: The name of the column with each person's time zero. It and the other times are all
            dates, or all numbers. None means that the others are already times since then.
        end: The name of the column with the time of the event, or else of the end of follow-up.
        event: The name of the column that says how follow-up ended.
        treated_from: The name of the column with the time at which treatment began. It is missing
            for those who were never treated.
        treated_until: The name of a column with the time at which it ended, if it did.
        length: The length of a period, in days for dates, and otherwise in the unit of the times.
        periods: The number of periods after which all follow-up ends. By default there is no limit.
        censored: The value of `event` that marks no event.

    Returns:
        The data with a row for each person and period, and the further columns `period`, `treated`
        and `treated_before`, which is the previous period's treatment. The event is `censored` in
        every period but its own.

    Raises:
        DataError: A time is missing or out of order. The message names the person.
    """
    frame = as_frame(data)
    timed = [name for name in (start, end, treated_from, treated_until) if name is not None]
    check_names(frame, [id, event, *timed])
    if taken := [name for name in _ADDED if name in frame.columns]:
        raise DataError(f"The data has a column {listing(taken)} already. Rename it.")
    no_event = _no_event(frame[event], censored)
    if periods is not None:
        check_count("periods", periods)
    times, are_days = _as_times(frame, timed, start)
    if isinstance(length, datetime.timedelta) and are_days:
        length = length / _DAY
    check_between("length", length, 0, math.inf)
    never = np.full(len(frame), np.nan)
    zero, last = times.get(start, np.zeros(len(frame))), times[end]
    begun, ended = times[treated_from], times.get(treated_until, never)

    if frame[id].isna().any():
        raise DataError(f"Some rows have no value of {id!r}.")
    since = "0" if start is None else repr(start)
    faults: dict[str, Mask] = {
        "there is more than one row.": frame[id].duplicated().to_numpy(),
        f"{start!r} is missing.": ~np.isfinite(zero),
        f"{end!r} is missing.": ~np.isfinite(last),
        f"{event!r} is missing.": frame[event].isna().to_numpy(),
        f"{end!r} is before {since}.": last < zero,
        f"{treated_from!r} is before {since}. Those who are treated already are not eligible for "
        "a trial of starting treatment.": begun < zero,
        f"{treated_from!r} is after {end!r}. Correct it, or make it missing if treatment began "
        "only after follow-up.": begun > last,
        f"{treated_until!r} does not follow a {treated_from!r}.": ~np.isnan(ended)
        & ~(ended >= begun),
    }
    for fault, is_wrong in faults.items():
        if is_wrong.any():
            people = tidy_levels(list(frame[id][is_wrong].unique()[:1000]))
            raise DataError(f"For {id} = {listing(people, 5)}, {fault}")

    final, first_on, last_on = (_period_of(each - zero, length) for each in (last, begun, ended))
    counts = np.minimum(final + 1, periods or np.inf)
    if counts.sum() > _MOST_ROWS:
        raise DataError(f"That would make {counts.sum():,.0f} rows. Give a greater length.")
    counts = counts.astype(int)
    source = np.repeat(np.arange(len(frame)), counts)
    period = np.arange(len(source)) - (counts.cumsum() - counts)[source]
    treated = (period >= first_on[source]) & ~(period > last_on[source])
    rows = frame.iloc[source].reset_index(drop=True)
    rows[event] = rows[event].where(period == final[source], no_event)
    before = np.roll(treated, 1) & (period > 0)
    return rows.assign(period=period, treated=1 * treated, treated_before=1 * before)


def _no_event(column: "pd.Series[Any]", censored: Any) -> Any:
    """Return the value that marks no event, in the column's own type."""
    if not np.isscalar(censored):
        raise DataError("censored must be one value of the event column.")
    kinds = list(column.dropna().unique())
    if found := [kind for kind in kinds if kind == censored]:
        return found[0]
    holds = f"No row of {column.name!r} is {censored!r}. It holds {listing(tidy_levels(kinds), 5)}."
    if censored != 0 or not pd.api.types.is_numeric_dtype(column):
        raise DataError(f"{holds} Name the value that marks no event with censored=.")
    if len(kinds) > 1:
        warn(
            f"{holds} So everyone is taken to have had an event. If one of those values marks "
            "none, as 1 may in R, give it as censored=."
        )
    return column.dtype.type(0)


def _period_of(time: Floats, length: Any) -> Floats:
    """A time at the end of a period belongs to it, though division may round it over."""
    return np.maximum(np.ceil(np.round(time / length, 9)) - 1, 0)


def _as_times(
    frame: pd.DataFrame, names: list[Hashable], start: Hashable | None
) -> tuple[dict[Hashable, Floats], bool]:
    """Read the columns as numbers, and say whether those are days."""
    times, kinds = {}, set()
    for name in names:
        column = frame[name]
        if column.isna().all():
            times[name] = np.full(len(column), np.nan)
            continue
        if column.dtype.kind not in "iufmM":
            column = _parsed(column)
        kinds.add(column.dtype.kind if column.dtype.kind in "mM" else "f")
        if column.dtype.kind == "M":  # by the local calendar, so that summer time moves no date
            column = column.dt.tz_localize(None) - pd.Timestamp(0)
        in_numbers = pd.to_timedelta(column) / _DAY if column.dtype.kind == "m" else column
        times[name] = in_numbers.to_numpy(float, na_value=np.nan)
    if len(kinds) > 1 or (start is None and kinds == {"M"}):
        raise DataError(
            f"{listing(names)} must all be dates, with a start, or else all be numbers."
        )
    return times, kinds != {"f"}


def _parsed(column: "pd.Series[Any]") -> "pd.Series[Any]":
    values = column.astype(object).mask(column.astype(str).str.strip() == "")
    if pd.api.types.infer_dtype(values) in ("integer", "floating", "mixed-integer-float"):
        return pd.to_numeric(values)
    dates = pd.to_datetime(values, format="ISO8601", errors="coerce")
    # A number in text, such as "1200", would be read as a year.
    is_unread = values.notna() & (dates.isna() | ~values.astype(str).str.contains("-"))
    if is_unread.any():
        raise DataError(
            f"{column.name!r} holds {values[is_unread].iloc[0]!r}, which is neither a number nor "
            "a date such as 2020-12-31. Convert it with pd.to_numeric or pd.to_datetime."
        )
    return dates
