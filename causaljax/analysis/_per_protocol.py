"""The analysis of treatment strategies, from one row a person and period."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from causaljax._data import Staying
from causaljax._errors import listing
from causaljax.analysis._call import frame_function, refuses_options_given_twice, single_analysis
from causaljax.analysis._steps import advised
from causaljax.diagnostics._balance import RowWeights
from causaljax.diagnostics._protocols import (
    on_capped_grace,
    on_copied_treatment,
    on_lasting_treatment,
    on_late_signal,
    on_leaving_at_deviations,
    on_nobody_changing,
    on_rows_cut_short,
)
from causaljax.engine._run import Solved, solve
from causaljax.frames._columns import Floats, Mask, as_frame, unusable
from causaljax.frames._design import variables
from causaljax.frames._events import EventKinds
from causaljax.frames._follow_up import on_event_name
from causaljax.frames._levels import Coded, code_levels, with_one_spelling
from causaljax.frames._people import (
    Periods,
    check_periods,
    in_order_of_periods,
    refuse_people,
    until_first_blank,
    until_first_gap,
    without_needless_gaps,
)
from causaljax.frames._problem import pose
from causaljax.frames._row_rules import UNKNOWN, staying_responses
from causaljax.frames._rows import Roles, Rows, select_rows
from causaljax.frames._strategies import Protocol, protocol_of
from causaljax.models._model import Model, scores_by_arm
from causaljax.pipeline._analysis import Analysis, Options
from causaljax.pipeline._builder import models_blank_events, protocol_pipeline
from causaljax.pipeline._strategy import as_strategies
from causaljax.results._adherence import Adherence, flow_of
from causaljax.results._estimated import ByStrategy
from causaljax.results._follow_up import Cohort, FollowUp
from causaljax.results._survival import SurvivalResult
from causaljax.results._weighting import Treatment

_FEW_FOLLOWERS = 10  # of each strategy, in the period that a summary shows
_FEWEST_BLANK = 5  # events, for a model of their own where they could be dropped


@frame_function
@refuses_options_given_twice
def per_protocol(
    data: Any,
    id: Hashable,
    period: Hashable,
    treatment: Hashable,
    event: Hashable,
    propensity: Model | Analysis | Hashable,
    strategies: Mapping[Any, Any],
    censoring: Model | Hashable | None = None,
    *,
    cause: Any = None,
    censored: Any = None,
    variance: str = "auto",
    weights: Hashable | None = None,
    cluster: Hashable | None = None,
    strata: Hashable | None = None,
    missing: str = "raise",
    cap: float | None = None,
    level: float = 0.95,
    draws: int | None = None,
    seed: int = 0,
    progress: bool = True,
) -> SurvivalResult:
    """Estimate the risks had everyone kept to each of some strategies, as in a target trial.

    A person counts under a strategy for as long as their treatments are those that it prescribes,
    with a weight that makes up for those who deviate or leave. The variance is by person.

    Args:
        data: A pandas or polars data frame with one row for each person and period, in any order.
            Within a row, the covariates come before the treatment, and that before the event.
        id: The name of the column of people.
        period: The name of the column of periods, which are whole numbers. Everyone starts in the
            same one, and has a row for each until their event or until they leave.
        event: The name of the column that is 1 in the period of the event, and otherwise 0. With
            `censoring`, it may be blank in the period in which a person is lost.
        propensity: A model of each period's treatment, which is pooled over all rows. Include the
            previous treatment among its terms.
        strategies: A dict from each strategy's name to the treatment that it always prescribes, to
            the name of a column that holds what it prescribes in each row, or to a `Strategy`. That
            may have a grace period or excused deviations, or be the natural course.
        censoring: A model of staying in follow-up, such as `GLM("treatment + marker")`.
        cause: The value of `event` whose risk is wanted, or a list of values. Other events compete.
        censored: The value of `event` that marks no event, or a list of values. The default is 0.
        cluster: The name of a column of clusters of people.
        missing: "raise" refuses rows with missing values. With "drop", a person's follow-up ends
            before their first such row.
        cap: Cap each strategy's weights at this quantile of them, such as 0.99.

    Returns:
        The curves by strategy. `result.risk(k)` includes the events of period k, and
        `adherence()`, `balance()` and `ess` are by period.

    Raises:
        DataError: The data or an option cannot be used.
        ConvergenceError: A fit has no solution.
    """
    options = Options(
        censoring=censoring,
        variance=variance,
        weights=weights,
        cluster=cluster,
        strata=strata,
        missing=missing,
        cap=cap,
        level=level,
        draws=draws,
        seed=seed,
        progress=progress,
    )
    analysis = single_analysis(propensity, options, "cj.per_protocol", also_allowed=["estimator"])
    frame = as_frame(data)
    protocol_pipeline(analysis, 2, 1)  # which refuses wrong options before the data are read
    strategies = as_strategies(strategies, treatment)
    roles = Roles.of(analysis, treatment=treatment, event=event, person=id, period=period)
    kinds = EventKinds(cause, censored)
    rows = _select(
        analysis, frame, replace(roles, cluster=id) if roles.cluster is None else roles, kinds
    )
    rows, periods = in_order_of_periods(rows)
    arms = code_levels(rows, treatment, "arm")
    rows, events = with_one_spelling(rows, arms), np.zeros(len(rows))
    is_seen = ~unusable(column := rows.raw(event))
    events[is_seen] = kinds.code(column := column[is_seen])
    check_periods(rows, periods, events)
    protocols = [protocol_of(rows, periods, arms, *each) for each in strategies.items()]
    names = Coded("strategy", np.zeros(0), tuple(strategies), tuple(range(len(strategies))))
    follows = [each.follows & is_seen for each in protocols]
    pipeline = protocol_pipeline(analysis, len(arms.levels), int(periods.number.max()))
    staying = _staying(periods, events, is_seen, protocols, pipeline.censoring is not None)
    if all(response is None for response in staying):
        pipeline = replace(pipeline, censoring=None)
    summary = replace(pipeline.summary, extend=True, competing=bool(np.any(events == 2)))
    horizon = _horizon(_counted(periods, events, follows, follows))
    has_free_rows = any(strategy._has_free_rows for strategy in strategies.values())
    problem = pose(rows, pipeline.designs, arms.values, periods.number, arms=arms.names).having(
        event=events,
        person=periods.person,
        prescribed=np.column_stack([each.prescribed for each in protocols]),
        free=np.column_stack([each.free for each in protocols]) if has_free_rows else None,
        staying=staying,
        points=np.array([horizon]),
    )
    solved = solve(analysis, pipeline.with_summary(summary), problem).without_influence()
    scores, survey = scores_by_arm(solved.output.fit), problem.survey
    may_go_on = is_seen & (events == 0) & (periods.number < periods.number.max())
    notes = (
        on_event_name(event) if cause is None and censored is None else None,
        pipeline.model._advice(solved.details),
        on_rows_cut_short(periods, arms, scores, may_go_on, protocols),
        *_on_strategies(solved, periods, arms, scores, protocols),
        *_on_dropout(solved, protocols),
        *solved.problem.notes,
        *solved.uncertainty.notes,
    )
    own = survey.weights / _of_own_arm(scores, arms)
    is_lost = ~is_seen | (may_go_on & periods.is_last)
    weighting = Adherence(
        solved.without_matrices(),
        (Treatment(arms, scores, RowWeights(arms.values, survey.weights, own, survey.counts)),),
        solved.found.alone.any(axis=0),
        tuple(filter(None, notes)),
        strategies=names.shown,
        graces=tuple(strategy.grace for strategy in strategies.values()),
        origin=periods.origin,
        flow=flow_of(protocols, periods, events, is_lost, period),
    )
    sample = FollowUp(
        solved=solved,
        arms=names,
        cohort=_counted(periods, events, follows, solved.found.row_weights),
        weighting=weighting,
        event=kinds.describe(event),
        by=ByStrategy(treatment),
        horizon=horizon,
        origin=periods.origin,
        facts=kinds.tally(column, events[is_seen], survey.counts[is_seen]),
    )
    return advised(SurvivalResult(_weighting=weighting, _samples=[sample]))


def _select(analysis: Analysis, frame: pd.DataFrame, roles: Roles, kinds: EventKinds) -> Rows:
    designs, later = analysis._models[0]._designs, getattr(analysis._censoring, "_designs", ())
    used, for_dropout = (
        {n for d in each for n in variables(d, frame.columns)} for each in (designs, later)
    )
    for_dropout -= used | set(roles.named())
    filled = without_needless_gaps(frame, roles, kinds, for_dropout)
    blanks = int(np.sum(unusable(frame[roles.event]) & ~unusable(frame[roles.treatment])))
    keeps_blanks = models_blank_events(analysis) and (
        analysis.missing != "drop" or blanks >= _FEWEST_BLANK
    )
    rows = select_rows(
        filled,
        roles,
        designs,
        analysis.missing,
        later=later,
        may_censor=not later,
        blank_events=keeps_blanks,
    )
    rows = until_first_blank(until_first_gap(rows, kinds), kinds, analysis.missing)
    if unusable(rows.raw(roles.event)).any():
        for name in sorted(for_dropout, key=str):
            fault = (
                f"{name!r} is missing. Some events are blank, so the model of dropout needs it in "
                "every row, those of events and of the last period too."
            )
            refuse_people(rows, roles.person, unusable(frame[name])[rows.positions], fault)
    return rows


def _staying(
    periods: Periods, events: Floats, is_seen: Mask, protocols: list[Protocol], has_model: bool
) -> Staying:
    if not has_model:
        return Staying()
    is_followed = np.logical_or.reduce([each.follows for each in protocols])
    responses = staying_responses(
        is_followed, events > 0, ~is_seen, ~periods.is_last, periods.number
    )
    return Staying(*(each if np.any(each == 0) else None for each in responses))


def _counted(
    periods: Periods, events: Floats, follows: Iterable[Mask], weights: Iterable[Floats | Mask]
) -> Cohort:
    """Count the rows that follow each strategy, and sum their weights, by period and event."""
    group = 3 * periods.number.astype(int) + events.astype(int)
    counts = np.array([np.bincount(group[own], minlength=group.max() + 1) for own in follows])
    sums = np.array([np.bincount(group, own) for own in weights], np.float64)
    strategy, groups = np.nonzero(counts)
    time, event = np.divmod(groups, 3.0)
    return Cohort(strategy, time - 1, time, event, counts[strategy, groups], sums[strategy, groups])


def _horizon(cohort: Cohort) -> float:
    """The last period in which every strategy has some followers to speak of."""
    table = pd.Series(cohort.rows).groupby([cohort.time, cohort.arm]).sum().unstack(fill_value=0)
    return float(max(table.index[table.min(axis=1) >= _FEW_FOLLOWERS], default=1))


def _of_own_arm(scores: Floats, arms: Coded) -> Floats:
    return np.take_along_axis(scores, arms.values.astype(int)[None], axis=0)[0]


def _on_strategies(
    solved: Solved, periods: Periods, arms: Coded, scores: Floats, protocols: list[Protocol]
) -> Iterator[str | None]:
    problem, found, is_first = solved.problem, solved.found, periods.number == 1
    lasting = on_lasting_treatment(periods, arms, scores, problem.rows.roles.period)
    yield lasting
    for each in () if lasting else protocols:
        levels = (rows for _, rows in problem.levels(solved.pipeline.model._designs))
        yield on_copied_treatment(each, periods, arms.values, scores, levels)
    for each in protocols:
        yield on_nobody_changing(each, periods, arms.values)
        yield on_late_signal(each, periods)
    if solved.analysis.cap is not None:
        own_score = _of_own_arm(scores, arms)
        for each, *weights in zip(protocols, found.eligible, found.row_weights, strict=True):
            yield on_capped_grace(each, periods, own_score, *weights)
    if long := [each.label for each in protocols if each.strategy.grace >= periods.number.max()]:
        yield (
            f"The grace period of {listing(long)} lasts to the end of follow-up, so nobody has to "
            "start. grace counts periods, and not days."
        )
    pairs = zip(protocols, found.eligible, strict=True)
    if assigned := [each.label for each, eligible in pairs if not eligible[is_first].all()]:
        yield (
            f"The treatment model's terms decide who begins {listing(assigned)}, so each risk is "
            "that of the people who did. That is right if those terms are the arm of a randomised "
            "trial. Otherwise the strategies are compared in different people."
        )
    if found.alone.any():
        alone = solved.pipeline.summary.describe_alone(found, problem)
        yield f"{alone} They are listed in without_counterparts."


def _on_dropout(solved: Solved, protocols: list[Protocol]) -> Iterator[str | None]:
    if (fit := solved.output.censoring_fit) is None:
        return
    is_followed = np.logical_or.reduce([each.follows for each in protocols])
    if (lost := fit.lost & is_followed).any():
        yield (
            f"The model of dropout finds {lost.sum():,} rows that are certain to leave, so the "
            "later periods lack people like them. That does no harm if its terms mark a known end "
            "of follow-up, which is unrelated to the risk. Otherwise the later risks are wrong."
        )
    deviates = np.logical_or.reduce([each.reached for each in protocols]) & ~is_followed
    if (goes_on := solved.problem.data.staying.goes_on) is not None:
        rows = deviates & (np.asarray(goes_on) != UNKNOWN)
        yield on_leaving_at_deviations(np.asarray(goes_on)[rows] == 1, expit(fit.logit[rows]))
