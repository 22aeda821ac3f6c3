"""The analysis of treatment strategies, from one row a person and period."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from causaljax.analysis._call import frame_function, refuses_options_given_twice, single_analysis
from causaljax.analysis._steps import advised
from causaljax.diagnostics._balance import RowWeights
from causaljax.engine._run import Solved, solve
from causaljax.frames._columns import Floats, Mask, as_frame
from causaljax.frames._design import variables
from causaljax.frames._events import EventKinds
from causaljax.frames._follow_up import on_event_name
from causaljax.frames._levels import Coded, code_levels, with_one_spelling
from causaljax.frames._people import (
    Periods,
    check_periods,
    check_strategies,
    code_strategies,
    followers,
    in_order_of_periods,
    until_first_gap,
    without_needless_gaps,
)
from causaljax.frames._problem import pose
from causaljax.frames._rows import Roles, Rows, select_rows
from causaljax.models._model import Model, scores_by_arm
from causaljax.pipeline._analysis import Analysis, Options
from causaljax.pipeline._builder import protocol_pipeline
from causaljax.results._adherence import Adherence
from causaljax.results._estimated import ByStrategy
from causaljax.results._follow_up import Cohort, FollowUp
from causaljax.results._survival import SurvivalResult
from causaljax.results._weighting import Treatment

_FEW_FOLLOWERS = 10  # of each strategy, in the period that a summary shows
_SURELY_SOME = 5  # expected changes of treatment, where none at all is seen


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
        event: The name of the column that is 1 in the period of the event, and otherwise 0.
        propensity: A model of each period's treatment, which is pooled over all rows. Include the
            previous treatment among its terms.
        strategies: A dict from each strategy's name to the treatment that it always prescribes, or
            to the name of a column that holds what it prescribes in each row.
        censoring: A model of staying until the next period, such as `GLM("treatment + marker")`.
        cause: The value of `event` whose risk is wanted, or a list of values. Other events compete.
        censored: The value of `event` that marks no event, or a list of values. The default is 0.
        cluster: The name of a column of clusters of people.
        missing: "raise" refuses rows with missing values. With "drop", a person's follow-up ends
            before their first such row.
        cap: Cap each strategy's weights at this quantile of them, such as 0.99.

    Returns:
        The curves by strategy. `result.risk(k)` includes the events of period k, and `balance()`
        and `ess` are by period.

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
    check_strategies(strategies, treatment)
    roles = Roles.of(analysis, treatment=treatment, event=event, person=id, period=period)
    kinds = EventKinds(cause, censored)
    rows = _select(
        analysis, frame, replace(roles, cluster=id) if roles.cluster is None else roles, kinds
    )
    rows, periods = in_order_of_periods(rows)
    arms = code_levels(rows, treatment, "arm")
    rows, events = with_one_spelling(rows, arms), kinds.code(rows.raw(event))
    check_periods(rows, periods, events)
    rules = code_strategies(rows, strategies, arms)
    names = Coded("strategy", np.zeros(0), tuple(strategies), tuple(range(len(strategies))))
    follows = [
        followers(rows, periods, arms.values, *pair)
        for pair in zip(rules.T, strategies, strict=True)
    ]
    pipeline = protocol_pipeline(analysis, len(arms.levels), int(periods.number.max()))
    if np.sum((events > 0) | (periods.number == periods.number.max())) == periods.person.max() + 1:
        pipeline = replace(pipeline, censoring=None)  # nobody leaves
    summary = replace(pipeline.summary, extend=True, competing=bool(np.any(events == 2)))
    horizon = _horizon(_counted(periods, events, follows, follows))
    problem = pose(rows, pipeline.designs, arms.values, periods.number, arms=arms.names).having(
        event=events, person=periods.person, prescribed=rules.clip(0), points=np.array([horizon])
    )
    solved = solve(analysis, pipeline.with_summary(summary), problem).without_influence()
    scores, survey = scores_by_arm(solved.output.fit), problem.survey
    notes = (
        on_event_name(event) if cause is None and censored is None else None,
        pipeline.model._advice(solved.details),
        _on_lasting_treatment(periods, arms, scores),
        *_on_positivity(solved),
        *solved.problem.notes,
        *solved.uncertainty.notes,
    )
    own = survey.weights / np.take_along_axis(scores, arms.values.astype(int)[None], axis=0)[0]
    weighting = Adherence(
        solved.without_matrices(),
        (Treatment(arms, scores, RowWeights(arms.values, survey.weights, own, survey.counts)),),
        solved.found.alone.any(axis=0),
        tuple(filter(None, notes)),
        strategies=names.shown,
        origin=periods.origin,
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
        facts=kinds.tally(rows.raw(event), events, survey.counts),
    )
    return advised(SurvivalResult(_weighting=weighting, _samples=[sample]))


def _select(analysis: Analysis, frame: pd.DataFrame, roles: Roles, kinds: EventKinds) -> Rows:
    designs, later = analysis._models[0]._designs, getattr(analysis._censoring, "_designs", ())
    used, for_dropout = (
        {n for d in each for n in variables(d, frame.columns)} for each in (designs, later)
    )
    frame = without_needless_gaps(frame, roles, kinds, for_dropout - used - set(roles.named()))
    return until_first_gap(select_rows(frame, roles, designs, analysis.missing, later=later), kinds)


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


def _on_lasting_treatment(periods: Periods, arms: Coded, scores: Floats) -> str | None:
    """Warn of a treatment that nobody ever leaves, where the model does not know that."""
    rows = np.flatnonzero(periods.number > 1)
    previous = arms.values[rows - 1]
    for arm, name in enumerate(arms.names):
        after = rows[previous == arm]
        if np.all(arms.values[after] == arm) and np.sum(1 - scores[arm, after]) > _SURELY_SOME:
            return (
                f"Nobody ever changes from {name}, but the treatment model gives them a chance to, "
                "so the weights are wrong. Add the previous period's treatment to its terms."
            )
    return None


def _on_positivity(solved: Solved) -> list[str]:
    notes, fit = [], solved.output.censoring_fit
    if solved.found.alone.any():
        alone = solved.pipeline.summary.describe_alone(solved.found, solved.problem)
        notes.append(f"{alone} They are listed in without_counterparts.")
    if fit is not None and fit.lost.any():
        notes.append(
            f"The model of dropout finds {fit.lost.sum():,} rows that are certain to leave, so the "
            "later periods lack people like them."
        )
    return notes
