"""Table 2 of a paper: the events in each arm, and the crude estimates beside the adjusted ones."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from causaljax.frames._columns import Floats, Mask
from causaljax.results._cells import as_count, decimals, fixed
from causaljax.results._estimated import Estimated
from causaljax.results._stack import Diagnostics
from causaljax.results._weighting import Weighting


class Tally(NamedTuple):
    """What was observed in one arm, with no weights. What an outcome does not have is NaN."""

    people: float
    events: float
    time: float

    @property
    def fraction(self) -> str:
        people = as_count(self.people)
        return people if np.isnan(self.events) else f"{as_count(self.events)}/{people}"

    @property
    def rate(self) -> str:
        """The events in 1,000 units of person-time."""
        rate = 1000 * self.events / self.time
        return fixed(rate, decimals(rate / 10))


class Line(NamedTuple):
    """A row of the table. It holds one estimate, as text."""

    estimated: Estimated
    crude: str
    adjusted: str

    @property
    def label(self) -> str:
        estimated = self.estimated
        return f"{estimated.arms}: {estimated.name} {estimated.measure.when}".rstrip()


def outcome_table(weighting: Diagnostics, lines: Sequence[Line], level: float) -> pd.DataFrame:
    """Lay out one analysis. The counts are means over any imputations."""
    (imputations,) = weighting.samples().values()
    counts, first = _counts(imputations), lines[0].estimated
    headings, rows = list(next(iter(counts.values()))), []
    if first.measure.event is not None:  # the counts would seem to be of a risk's own time
        for arm, name, _ in imputations[0].members():
            rows.append(
                [
                    f"{name}: {first.measure.event.name}, in all follow-up",
                    *counts.pop(arm).values(),
                    "",
                    "",
                ]
            )
    for line in lines:
        own = {} if line.estimated.is_effect else counts.get(line.estimated.labels[0], {})
        cells = [own.get(heading, "") for heading in headings]
        rows.append([line.label, *cells, line.crude, line.adjusted])
    span = f"{100 * level:g}% CI"
    labels = pd.Index([row[0] for row in rows], name=f"Outcome: {first.measure.subject}")
    columns = [*headings, f"Crude ({span})", f"Adjusted ({first.target}; {span})"]
    return pd.DataFrame([row[1:] for row in rows], labels, columns)


def describe_events(weighting: Diagnostics) -> dict[str, str]:
    """Write the lines of a summary that give each arm's events and person-time."""
    facts = {}
    for names, imputations in weighting.samples().items():
        first = imputations[0]
        if not first.has_groups:
            continue
        for (_, arm, _), tally in zip(first.members(), _tallies(imputations), strict=True):
            if np.isnan(tally.events):
                continue
            text = f"{as_count(tally.events)} among {as_count(tally.people)} people"
            if not np.isnan(tally.time):
                time = f"a person-time of {as_count(tally.time)} ({_unit_of_time(first)})"
                text += f", in {time}, or {tally.rate} per 1,000"
            facts[", ".join(("Events", *names, arm))] = text
    return facts


def _counts(imputations: Sequence[Weighting]) -> dict[Hashable, dict[str, str]]:
    """Write each arm's counts, under their headings."""
    first = imputations[0]
    levels = [level for level, _, _ in first.members()]
    counts: dict[Hashable, dict[str, str]] = {level: {} for level in levels}
    for matched in (False,) if first.unmatched is None else (False, True):
        among = ", matched" if matched else ""
        for level, tally in zip(levels, _tallies(imputations, matched), strict=True):
            heading = "People" if np.isnan(tally.events) else "Events/people"
            counts[level][heading + among] = tally.fraction
            if not np.isnan(tally.time):
                unit = _unit_of_time(first)
                counts[level][f"Person-time ({unit}){among}"] = as_count(tally.time)
                counts[level][f"Rate per 1,000{among}"] = tally.rate
    return counts


def _unit_of_time(weighting: Weighting) -> str:
    roles = weighting.rows.roles
    if roles.period is not None:
        return "periods"
    name = roles.outcome if roles.exposure is None else roles.exposure
    return "days" if weighting.rows.is_duration(name) else str(name)


def _tallies(imputations: Sequence[Weighting], matched: bool = False) -> list[Tally]:
    each = []
    for weighting in imputations:
        kept = weighting.solved.found.row_weights > 0 if matched else True
        each.append([_tally(weighting, rows & kept) for _, _, rows in weighting.members()])
    return [Tally(*map(float, numbers)) for numbers in np.mean(each, axis=0)]


def _tally(weighting: Weighting, rows: Mask) -> Tally:
    problem, roles = weighting.solved.problem, weighting.rows.roles
    data, counts = problem.data, problem.survey.counts[rows]

    def total(values: Floats) -> float:
        return float(counts @ values[rows])

    people = float(counts.sum())
    if data.event is not None:
        events = total(np.asarray(data.event) == 1)
        if roles.period is not None:
            return Tally(total(problem.y == 1), events, people)
        people = problem.survey.counts[weighting.first_rows(rows)].sum()
        entry = 0 if data.entry is None else np.asarray(data.entry)
        return Tally(people, events, total(problem.y - entry))
    if data.exposure is not None:
        return Tally(people, total(problem.y), total(np.asarray(data.exposure)))
    has_events = roles.outcome is not None and weighting.solved.pipeline.summary.events
    return Tally(people, total(problem.y) if has_events else np.nan, np.nan)
