"""Which rows of a drawn table an analysis uses, and how many times each of them counts.

The columns are numbers, in NumPy or in compiled code. The rules are those of `_row_rules`.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from causaljax.frames._row_rules import (
    first_period,
    group_codes,
    stand_ins_for_dropout,
    stand_ins_for_step,
    steps_reached,
)

NumberColumns = Mapping[str, Any]


class FollowUpRows(NamedTuple):
    """The columns of a table with one row a person and period.

    `for_dropout` lists those that only the model of dropout uses.
    """

    person: str
    period: str
    event: str
    for_dropout: tuple[str, ...]


class DropoutSteps(NamedTuple):
    """The columns of a sequence of treatments, between which people may leave.

    Attributes:
        timed: The treatments in order of time, and then the outcome.
        first_needed: Each column of the models, with the step at which it is first used.
    """

    timed: tuple[str, ...]
    first_needed: tuple[tuple[str, int], ...]

    def present(self, columns: NumberColumns) -> Any:
        """Mark the steps that each row reaches, as (n, steps)."""
        xp = columns[self.timed[0]].__array_namespace__()
        known = xp.isfinite(xp.stack([columns[name] for name in self.timed], axis=1))
        return steps_reached(known)[:, None] > np.arange(len(self.timed) - 1)[None]


class Counting(NamedTuple):
    """How an analysis counts the rows of a table.

    Attributes:
        required: A row that is not finite in each of these columns is left out.
        follow_up: With it, so are the later rows of that row's person.
        blank: The event, which may be blank after all in a row that has these other columns.
        by: The column of subgroups, within each of which a term such as a spline is computed.
    """

    required: tuple[str, ...] = ()
    weights: str | None = None
    frequency: str | None = None
    follow_up: FollowUpRows | None = None
    steps: DropoutSteps | None = None
    by: str | None = None
    blank: tuple[str, tuple[str, ...]] | None = None

    @property
    def names(self) -> list[str]:
        """The columns that it reads, apart from those of an analysis's roles."""
        in_steps = () if self.steps is None else self.steps.first_needed
        return [*self.required, *(name for name, _ in in_steps)]

    def stand_ins(self, columns: NumberColumns) -> dict[str, Any]:
        """For each column with gaps that no model is fitted to, the row that each value is from."""
        sources = {}
        if (follow_up := self.follow_up) is not None:
            has_event, period = columns[follow_up.event] > 0, columns[follow_up.period]
            for name in follow_up.for_dropout:
                is_gap = ~_is_finite(columns, [name])
                sources[name] = stand_ins_for_dropout(is_gap, has_event, period)
        if self.steps is not None:
            present = self.steps.present(columns)
            for step in range(1, present.shape[1]):
                names = [name for name, first in self.steps.first_needed if first == step]
                rows = stand_ins_for_step(present[:, step], _is_finite(columns, names))
                sources |= dict.fromkeys(names, rows)
        return sources

    def with_stand_ins(self, columns: NumberColumns) -> dict[str, Any]:
        return with_sources(columns, self.stand_ins(columns))

    def complete(self, columns: NumberColumns) -> Any:
        """Mark the rows that are used, among columns that have their stand-ins, or return None."""
        if not self.required:
            return None
        if self.blank is not None:
            event, others = self.blank
            xp = columns[event].__array_namespace__()
            columns = {**columns, event: xp.where(_is_finite(columns, others), 0, columns[event])}
        complete = _is_finite(columns, self.required)
        if self.follow_up is None:
            return complete
        person, period = group_codes(columns[self.follow_up.person]), columns[self.follow_up.period]
        return complete & (period <= first_period(~complete, person, period))

    def counts(self, columns: NumberColumns) -> Any:
        """Return how many times each row counts in a term such as center(), or None for once."""
        counts = None if self.frequency is None else columns[self.frequency]
        has_weight = None if self.weights is None else columns[self.weights] != 0
        for is_used in (has_weight, self.complete(columns)):
            if is_used is not None:
                xp = is_used.__array_namespace__()
                counts = xp.where(is_used, 1.0 if counts is None else counts, 0.0)
        return counts


def with_sources(columns: NumberColumns, sources: Mapping[str, Any]) -> dict[str, Any]:
    return {**columns, **{name: columns[name][rows] for name, rows in sources.items()}}


def _is_finite(columns: NumberColumns, names: Sequence[str]) -> Any:
    xp = columns[names[0]].__array_namespace__()
    return xp.isfinite(xp.stack([columns[name] for name in names])).all(axis=0)
