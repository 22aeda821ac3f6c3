"""What the first replicate shows of the data that one method will see."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from causaljax._data import Data
from causaljax._errors import DataError, listing, warn
from causaljax.core._programs import compile_once
from causaljax.formulas._factors import Factor
from causaljax.formulas._terms import Design
from causaljax.frames._counting import Counting, DropoutSteps, FollowUpRows
from causaljax.frames._design import variables
from causaljax.frames._follow_up import (
    check_entries,
    code_times,
    on_event_name,
    on_several_rows_each,
)
from causaljax.frames._people import check_periods, in_order_of_periods, join_intervals
from causaljax.frames._roles import MOST_ARMS, Outcome, classify_outcome, code_frequency
from causaljax.frames._row_rules import first_period, group_codes
from causaljax.frames._rows import Roles, Rows
from causaljax.frames._sequence import first_needed, refuse_dropout, used_as_factor, with_stand_ins
from causaljax.frames._traced import drawn_column
from causaljax.models._censoring import BetweenSteps
from causaljax.pipeline._analysis import Analysis
from causaljax.pipeline._builder import models_blank_events
from causaljax.pipeline._marginal import marginal_design
from causaljax.pipeline._pipeline import Pipeline
from causaljax.pipeline._strategy import Strategy, as_strategies
from causaljax.replicates._coding import Coding
from causaljax.simulation._design import StudyDesign
from causaljax.simulation._sample import Sample

_MOST_FACTOR_ARMS = 100


@dataclass(frozen=True, kw_only=True)
class Pilot:
    """The first replicate, as one method sees it. It fixes the shapes of the compiled programs."""

    sample: Sample
    coding: Coding
    columns: dict[str, Any]
    arms: list[int]  # the number of each treatment's arms, which is zero for a dose
    outcome: Outcome
    groups: dict[str, float | None]  # the subgroups, by what each adds to the label of a cell

    @classmethod
    def of(
        cls, sample: Sample, design: StudyDesign, analysis: Analysis, designs: list[Design]
    ) -> "Pilot":
        """The method's models use the columns in `designs`."""
        frame = sample.frame
        coding = _coding(frame, design, analysis, designs)
        if design.event is None:
            refuse_dropout(frame, coding.roles, analysis._models, analysis._censoring)
        counting = coding.counting
        if counting.steps is not None:
            frame = with_stand_ins(frame, coding.roles, dict(counting.steps.first_needed))[0]
            counting = counting._replace(steps=None)
        if counting.required:
            columns = {str(name): values.to_numpy(float) for name, values in frame.items()}
            frame = frame.loc[counting.complete(counting.with_stand_ins(columns))]
            if frame.empty:
                required = listing(counting.required)
                raise DataError(f"The first replicate has no row complete in {required}.")
        if analysis.frequency is not None:
            code_frequency(frame[analysis.frequency])
        if design.event is not None:
            _check_follow_up(Rows(frame, coding.roles, np.ones(len(frame), bool)), design)
        exposed, y = analysis.exposure is not None, frame.y.dropna().to_numpy()
        outcome = classify_outcome(y, "y", analysis.family, exposed=exposed, scale=analysis.scale)
        groups: dict[str, float | None] = {"": None}
        if design.by is not None:
            groups = _groups(frame[design.by], sample.labels.get(design.by))
        return cls(
            sample=sample,
            coding=coding,
            columns={str(name): np.asarray(values) for name, values in frame.items()},
            arms=[_count_arms(frame[name], design) for name in design.treatments],
            outcome=outcome if design.event is None else outcome._replace(events="binomial"),
            groups=groups,
        )

    def clusters_in(self, group: float | None) -> int | None:
        """Count the clusters that have weight, in a subgroup or in all the rows."""
        roles = self.coding.roles
        if roles.cluster is None:
            return None
        is_used = np.ones(len(self.columns["y"]), bool)
        for name in (roles.weights, roles.frequency):
            if name is not None:
                is_used &= self.columns[name] != 0
        if group is not None:
            is_used &= self.columns[roles.by] == group
        units = [self.columns[n][is_used] for n in (roles.strata, roles.cluster) if n is not None]
        return len(pd.DataFrame(np.column_stack(units)).drop_duplicates())

    def levels(self, designs: Iterable[Design]) -> dict[Factor, tuple[Any, ...]]:
        return self.sample.levels(designs, self.columns)

    def data(self, designs: Sequence[Design]) -> Data:
        """Code the whole first replicate, as the compiled study will."""
        sample = self.sample
        levels: Mapping[Factor, tuple[Any, ...]] = self.levels(designs)
        columns = {str(name): np.asarray(values) for name, values in sample.frame.items()}
        if (reader := sample.reader([self.coding], designs, [])) is not None:
            assert sample.drawn is not None
            read = reader.read(sample.drawn[1])
            columns, levels = reader.as_arrays(read, len(sample.frame), levels)
            columns = reader.for_counting(columns, self.coding.counting)
        code = partial(self.coding.data, designs=designs, levels=levels)
        data: Data = compile_once(code, columns, work="brief")(columns)
        return data

    def check_covariates(self, pipeline: Pipeline) -> None:
        """No term may use the outcome. Only a marginal or censoring model may use a treatment."""
        roles = self.coding.roles
        before = () if self.coding.in_steps else replace(pipeline, censoring=None).designs
        for each in pipeline.designs:
            ruled_out = {"y", roles.event, *(roles.treatments if each in before else ())}
            if used := [name for name in variables(each, self.columns) if name in ruled_out]:
                role = "treatment" if used[0] in roles.treatments else "outcome"
                raise DataError(f"A term uses the {role} {used[0]!r}. Covariates cannot.")
        if roles.frequency and (
            terms := self.sample.terms_that_ignore_counts(pipeline.designs, self.columns)
        ):
            warn(
                f"In a compiled scenario, {listing(terms)} is computed from each row once, "
                "whatever its frequency, and so differs from that term in cj.estimate. Use "
                "center() or scale(), or an uncompiled scenario."
            )


def _check_follow_up(rows: Rows, design: StudyDesign) -> None:
    """Refuse, on the first replicate, the layouts that every replicate would fail on or misread."""
    column, is_named = rows.raw(design.event), design.cause is not None
    if not is_named and (note := on_event_name(design.event)):
        warn(note)
    if not is_named and column.max() > 1:
        raise DataError(f"The event {design.event!r} has several kinds. Name one with cause=.")
    events = np.asarray(column > 0, np.float64)
    if design.strategies is not None:
        rows, periods = in_order_of_periods(rows)
        check_periods(rows, periods, events[rows.positions])
    elif design.entry is not None:
        check_entries(rows, times := code_times(rows), events)
        if len(join_intervals(rows, events, ())) < len(rows) or on_several_rows_each(
            rows, times.exit, events
        ):
            raise DataError(
                "The scenario draws start-stop rows, and a study does not join them. Draw one row "
                "for each person, or call cj.survival in an uncompiled method."
            )


def _coding(
    frame: pd.DataFrame, design: StudyDesign, analysis: Analysis, designs: list[Design]
) -> Coding:
    *earlier, last = design.treatments
    rules: tuple[Strategy, ...] = ()
    if design.strategies is not None:
        rules = tuple(as_strategies(design.strategies, last).values())
    read = (name for rule in rules for name in (rule.treatment, rule.excused))
    roles = Roles.of(
        analysis,
        treatment=last,
        earlier=tuple(earlier),
        outcome="y" if design.strategies is None else None,
        event=design.event,
        entry=design.entry,
        person=design.id,
        period=design.period,
        prescribed=tuple(name for name in read if isinstance(name, str)),
        by=design.by,
    )
    roles = replace(roles, cluster=roles.cluster or design.id)
    return Coding(
        roles=roles,
        treated=analysis.treated,
        in_steps=design.is_marginal,
        censored=analysis.censoring is not None and design.event is None,
        points=tuple(map(float, design.times or design.odds or ())),
        quantiles=tuple(map(float, design.quantiles or ())),
        counting=_counting(frame, design, analysis, designs, roles),
        cause=design.cause,
        rules=rules,
        drops_out=bool(rules) and analysis._censoring is not None,
        restricts=analysis.trim is not None or design.by is not None,
    )


def _counting(
    frame: pd.DataFrame,
    design: StudyDesign,
    analysis: Analysis,
    designs: list[Design],
    roles: Roles,
) -> Counting:
    def names_in(chosen: Iterable[Design]) -> set[str]:
        return {name for each in chosen for name in variables(each, frame.columns)}

    shape = [] if design.model is None else [marginal_design(design.model, [], [])]
    covariates = names_in([*designs, *shape]) if analysis.missing == "drop" else set()
    for name in (*roles.named(), *sorted(covariates)):
        drawn_column(dict(frame), name)
    required, follow_up = set[str](), None
    if analysis.missing == "drop":
        # What a strategy prescribes may be missing once the person has deviated from it.
        required = covariates | {*roles.earlier, *roles.single.values()}
        if analysis.censoring is not None and design.event is None:
            required.remove("y")
    placing: tuple[str, ...] = ()
    if design.strategies is not None:
        required.add(roles.event)
        if models_blank_events(analysis) and _marks_loss_by_blanks(frame, roles):
            placing = roles.person, roles.period, roles.treatment
        if analysis.missing == "drop":
            for_treatment = names_in(each for model in analysis._models for each in model._designs)
            for_dropout = tuple(sorted(covariates - for_treatment - set(roles.named())))
            follow_up = FollowUpRows(
                roles.person, roles.period, roles.event, () if placing else for_dropout
            )
    return Counting(
        required=tuple(sorted(required)),
        weights=roles.weights,
        frequency=roles.frequency,
        follow_up=follow_up,
        blank=(roles.event, placing) if placing else None,
        steps=_dropout_steps(frame, design, analysis),
        by=design.by,
    )


def _marks_loss_by_blanks(frame: pd.DataFrame, roles: Roles) -> bool:
    """Whether a row with a treatment and a blank event is one in which a person is lost.

    If any such row follows the end of its person's follow-up, they all merely fill the table.
    """
    rows = frame.dropna(subset=[roles.person, roles.period, roles.treatment])
    period, is_blank = rows[roles.period].to_numpy(float), rows[roles.event].isna().to_numpy()
    ends = (rows[roles.event] != 0).to_numpy()
    end = first_period(ends, group_codes(rows[roles.person].to_numpy()), period)
    return bool(is_blank.any() and not np.any(is_blank & (period > end)))


def _dropout_steps(
    frame: pd.DataFrame, design: StudyDesign, analysis: Analysis
) -> DropoutSteps | None:
    models, censoring = analysis._models, analysis._censoring
    if not (isinstance(censoring, BetweenSteps) and design.is_marginal and models):
        return None
    steps = first_needed(design.treatments, models, censoring, frame.columns)
    for name in steps:
        drawn_column(dict(frame), name)
    return DropoutSteps((*design.treatments, "y"), tuple(steps.items()))


def _count_arms(t: "pd.Series[float]", design: StudyDesign) -> int:
    """Count the arms 0, 1, 2, …, or return zero for a dose."""
    is_factor = design.model is not None and used_as_factor(
        t.name, marginal_design(design.model, [], [])
    )
    if np.isin(t, range(_MOST_FACTOR_ARMS if is_factor else MOST_ARMS)).all():
        return max(int(t.max()) + 1, 2)
    if is_factor:
        raise DataError(f"model has C({t.name}), so draw must code its arms as 0, 1, 2, and so on.")
    return 0


def _groups(column: "pd.Series[float]", labels: tuple[Any, ...] | None) -> dict[str, float | None]:
    if len(levels := np.unique(column)) > MOST_ARMS:
        raise DataError(f"by={column.name!r} has more than {MOST_ARMS} levels. Merge them in draw.")
    digits = 6 if len({f"{level:g}" for level in levels}) == len(levels) else 17
    shown = (f"{level:.{digits}g}" if labels is None else labels[int(level)] for level in levels)
    return {f", {column.name} = {s}": float(level) for s, level in zip(shown, levels, strict=True)}
