"""Tables with several rows for a person: intervals of follow-up, or one row a period."""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from causaljax._errors import DataError, listing, warn
from causaljax.frames._columns import Floats, Mask, as_numbers, check_names, tidy_levels, unusable
from causaljax.frames._events import EventKinds
from causaljax.frames._follow_up import code_times
from causaljax.frames._roles import code_labels
from causaljax.frames._row_rules import first_period, stand_ins_for_dropout
from causaljax.frames._rows import Removal, Roles, Rows

_MOST_GAPS = 0.1  # of the later rows, if clusters are to be taken for people


def refuse_people(rows: Rows, name: Hashable, bad: Any, fault: str) -> None:
    """Name the people of the `bad` rows, which are a mask or positions."""
    if len(people := rows.source[name].iloc[rows.positions[bad]].unique()):
        raise DataError(f"For {name} = {listing(tidy_levels(list(people[:1000])), 5)}, {fault}")


def _changes(rows: Rows, name: Hashable, order: Any = slice(None)) -> Mask:
    """Mark the rows, in this order and from the second on, that differ from the one before."""
    return np.diff(pd.factorize(rows.raw(name))[0][order]) != 0


def _is_updated(rows: Rows, name: Hashable, order: Any, continues: Mask) -> bool:
    return bool(
        np.any(continues & _changes(rows, name, order) & ~unusable(rows.raw(name))[order[1:]])
    )


def join_intervals(
    rows: Rows, events: Floats, fixed: Sequence[Any], of_dropout: Sequence[Any] = ()
) -> Rows:
    """Join each row of start-stop data to the one that it continues.

    The joined row has the covariates of its start, so each person counts once in every model. Rows
    stay apart across a gap, or a change of treatment, weight or another of the `fixed` columns.
    With no column of people, the clusters serve if their rows follow one another. There is a
    warning if joining loses a change in a column `of_dropout`.
    """
    roles, times = rows.roles, code_times(rows)
    if (name := roles.cluster if roles.person is None else roles.person) is None:
        return rows
    person, entry = (
        code_labels(rows.raw(name)),
        0 * times.exit if times.entry is None else times.entry,
    )
    order = np.lexsort((times.exit, entry, person))
    later, earlier = order[1:], order[:-1]
    is_same, gap = person[later] == person[earlier], entry[later] - times.exit[earlier]
    if not is_same.any():
        return rows
    if roles.person is None and (gap[is_same].min() < 0 or np.mean(gap[is_same] > 0) > _MOST_GAPS):
        return rows
    fault = "rows overlap in time. Each needs its own start, in the column that entry= names."
    refuse_people(rows, name, later[is_same & (gap < 0)], fault)
    fault = "a row follows the event. Only the time to a first event is analysed: remove it."
    refuse_people(rows, name, later[is_same & (events[earlier] > 0)], fault)
    continues = is_same & (gap == 0)
    for other in (roles.treatment, roles.weights, roles.frequency, *fixed):
        continues &= other is None or ~_changes(rows, other, order)
    if varying := [other for other in of_dropout if _is_updated(rows, other, order, continues)]:
        warn(
            f"{listing(varying)} changes between a person's rows, but the model of dropout uses "
            "only its first value. If the later ones predict both dropout and the event, the risks "
            "are wrong. Use cj.per_protocol, with one row a period, whose model uses each row's."
        )
    begins = np.append(True, ~continues)
    used, sources = rows.positions, np.arange(len(rows.used))
    sources[used[order[begins]]] = used[order[np.append(begins[1:], True)]]
    source = rows.source.copy(deep=False)
    for column in (roles.outcome, roles.event):
        source[column] = source[column].array[sources]
    roles = replace(roles, person=name)
    if (is_same & ~continues).any() and roles.cluster is None:
        roles = replace(roles, cluster=name)
    is_later = np.zeros(len(rows), bool)
    is_later[later[continues]] = True
    return replace(rows, source=source, roles=roles).without(Removal.CONTINUED, is_later)


def on_repeated_people(rows: Rows) -> str | None:
    """Warn of people who still have several rows after `join_intervals`."""
    name = rows.roles.person
    if name is None or not (count := rows.raw(name)[rows.raw(name).duplicated()].nunique()):
        return None
    return (
        f"{count:,} people have a gap or a change of treatment, and count once for each stretch of "
        "follow-up in the propensity model. That does not remove confounding that varies over "
        "time. For a treatment that changes, use cj.per_protocol."
    )


class Periods(NamedTuple):
    """Each row's person, numbered from 0, and its period, counted from 1."""

    person: Any
    number: Floats
    origin: float  # the period before the first

    @property
    def is_last(self) -> Mask:
        """Mark each person's last row."""
        return np.diff(self.person, append=-1) != 0


def in_order_of_periods(rows: Rows) -> tuple[Rows, Periods]:
    """Sort the rows by person and period, so that a large table is read in sequence."""
    roles = rows.roles
    person = code_labels(rows.raw(roles.person))
    period = as_numbers(rows.column(roles.period), "period")
    if (period % 1 != 0).any():
        raise DataError(f"Number the periods in {roles.period!r} as 0, 1, 2, and so on.")
    ranks, distinct = pd.factorize(period, sort=True)
    order, origin = np.argsort(person * len(distinct) + ranks), float(distinct[0] - 1)
    periods = Periods(person[order].astype(np.int32), period[order] - origin, origin)
    return replace(rows, order=rows.positions[order]), periods


def check_periods(rows: Rows, periods: Periods, events: Floats) -> None:
    """Check that each person has one row for every period, from the first until they leave."""
    roles, name = rows.roles, rows.roles.person
    is_later, step = np.diff(periods.person, prepend=-1) == 0, np.diff(periods.number, prepend=0)
    faults = {
        f"a value of {roles.period!r} is repeated. Give one row for each person and period.": (
            is_later & (step == 0)
        ),
        f"there is a gap in {roles.period!r}, which must rise by 1 from row to row. Fill the gap, "
        "or end that person's rows before it.": is_later & (step > 1),
        f"the first period, {periods.origin + 1:g}, has no row. Count {roles.period!r} from each "
        "person's own start.": ~is_later & (periods.number > 1),
        "a row follows the event. Remove the rows after it.": is_later & (np.roll(events, 1) > 0),
    }
    for other in dict.fromkeys((roles.weights, roles.cluster, roles.strata)):
        if other is not None and other != name:
            fault = (
                f"{other!r} changes between periods. It must be the same in all of a person's rows."
            )
            faults[fault] = is_later & np.append(False, _changes(rows, other))
    for fault, bad in faults.items():
        refuse_people(rows, name, bad, fault)


def _all_periods(column: "pd.Series[Any]") -> Floats:
    return pd.to_numeric(column.astype(object), errors="coerce").to_numpy(float, na_value=np.nan)


def _all_events(column: "pd.Series[Any]", kinds: EventKinds) -> Mask:
    has_event = ~unusable(column)
    has_event[has_event] = kinds.code(column[has_event]) > 0
    return has_event


def without_needless_gaps(
    frame: pd.DataFrame, roles: Roles, kinds: EventKinds, names: Collection[Any]
) -> pd.DataFrame:
    """Fill the gaps of columns that only the model of dropout uses, in the rows that it omits."""
    check_names(frame, [*roles.named(), *names])
    if not (gaps := {name: gap for name in names if (gap := unusable(frame[name])).any()}):
        return frame
    periods, has_event = _all_periods(frame[roles.period]), _all_events(frame[roles.event], kinds)
    filled = frame.copy(deep=False)
    for name, gap in gaps.items():
        filled[name] = frame[name].array[stand_ins_for_dropout(gap, has_event, periods)]
    return filled


def until_first_gap(rows: Rows, kinds: EventKinds) -> Rows:
    """End each person's follow-up before their first row that was dropped for missing values."""
    if (dropped := rows.removed.get(Removal.MISSING)) is None:
        return rows
    events = _all_events(rows.source[rows.roles.event], kinds)
    lost, expected = events[dropped].sum(), events[rows.used].mean() * dropped.sum()
    if lost > 1.5 * expected + 4 * np.sqrt(expected + 1):
        warn(
            f"{lost:,} of the {dropped.sum():,} incomplete rows have an event, where "
            f"{expected:.0f} would by chance. Dropping them makes every risk too low. Fill in "
            "their values, for example from the period before."
        )
    people = pd.factorize(rows.source[rows.roles.person])[0]
    periods = _all_periods(rows.source[rows.roles.period])
    if (is_later := (periods > first_period(dropped, people, periods))[rows.used]).any():
        warn(
            f"{is_later.sum():,} rows follow an incomplete row of their person, and were dropped "
            "too. Those people count as having left there."
        )
    return rows.without(Removal.AFTER_MISSING, is_later)


def until_first_blank(rows: Rows, kinds: EventKinds, missing: str) -> Rows:
    """Keep the row in which a person is lost, whose event is blank, and no later one."""
    column, name = rows.raw(rows.roles.event), rows.roles.person
    if not (is_blank := unusable(column)).any():
        return rows
    people, periods = pd.factorize(rows.raw(name))[0], _all_periods(rows.raw(rows.roles.period))
    is_after_loss = periods > first_period(is_blank, people, periods)
    is_after_event = periods > first_period(_all_events(column, kinds), people, periods)
    if (resumed := is_after_loss & ~is_blank).any():
        if missing != "drop":
            fault = (
                f"{column.name!r} is blank, and known in a later period. Fill it in, or end their "
                "follow-up there with missing='drop'."
            )
            refuse_people(rows, name, resumed, fault)
        warn(
            f"{resumed.sum():,} rows follow a blank event of their person, and were dropped. Those "
            "people count as having left there."
        )
    return rows.without(Removal.AFTER_END, is_after_loss | (is_after_event & is_blank))
