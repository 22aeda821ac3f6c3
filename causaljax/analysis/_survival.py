"""The analysis of a time to an event."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from causaljax._errors import NoEstimateError, number, warn
from causaljax.analysis._call import frame_function, refuses_options_given_twice, single_analysis
from causaljax.analysis._steps import advised, on_counterparts, trimmed, weighting_of
from causaljax.core._tilts import Estimand
from causaljax.diagnostics._small_samples import on_influence, on_small_arms
from causaljax.engine._run import Solved, solve
from causaljax.formulas._terms import Terms
from causaljax.frames._columns import Floats, as_frame
from causaljax.frames._design import variables
from causaljax.frames._events import EventKinds
from causaljax.frames._follow_up import (
    check_entries,
    code_times,
    on_censored_at_zero,
    on_early_risk_sets,
    on_event_name,
    on_several_rows_each,
    refuse_blank_status,
)
from causaljax.frames._levels import Coded, code_arms
from causaljax.frames._people import join_intervals, on_repeated_people
from causaljax.frames._problem import pose
from causaljax.frames._rows import Roles, Rows, select_rows
from causaljax.models._cox import Cox
from causaljax.models._model import Model
from causaljax.pipeline._analysis import Analysis, Options, Trim
from causaljax.pipeline._builder import build_pipeline, estimator_of, refuse_entry, survival_designs
from causaljax.pipeline._estimators import Estimator
from causaljax.pipeline._survival import Survival
from causaljax.results._estimated import ByArm
from causaljax.results._follow_up import Cohort, FollowUp
from causaljax.results._survival import SurvivalResult
from causaljax.results._weighting import Weighting

_MANY_EVENTS = 50  # in each arm


@frame_function
@refuses_options_given_twice
def survival(
    data: Any,
    treatment: Hashable,
    time: Hashable,
    event: Hashable,
    propensity: Model | Analysis | Hashable,
    *,
    cause: Any = None,
    censored: Any = None,
    entry: Hashable | None = None,
    id: Hashable | None = None,
    estimand: Estimand = "ATE",
    estimator: Estimator | str = "auto",
    outcome_model: Cox | Terms | None = None,
    censoring: Cox | None = None,
    variance: str = "auto",
    weights: Hashable | None = None,
    cluster: Hashable | None = None,
    strata: Hashable | None = None,
    frequency: Hashable | None = None,
    treated: Any = None,
    missing: str = "raise",
    trim: Trim = None,
    cap: float | None = None,
    level: float = 0.95,
    draws: int | None = None,
    seed: int = 0,
    progress: bool = True,
) -> SurvivalResult:
    """Estimate the survival curves, or the risks of one cause, in two or more arms.

    Within an arm, the end of follow-up must be unrelated to the risk of the event, given the terms
    of any `censoring` model.

    Args:
        time: The name of the column of times to the event, or to the end of follow-up.
            Durations such as timedeltas are read in days.
        event: The name of the column that is 1 for an event, and 0 for the end of follow-up. With
            `cause` or `censored` it may hold any numbers or text.
        cause: The value of `event` whose risk is wanted, or a list of values. Other events compete.
        censored: The value of `event` that marks no event, or a list of values. The default is 0.
        entry: The name of a column of times of entry, on the scale of `time`. A row is at risk
            only after its entry. This goes with neither `censoring` nor the estimator "aipw".
        id: For start-stop data, the name of the column of people. Each person's rows are joined,
            and keep the covariates of the first. By default the clusters serve, if each one's rows
            follow one another in time.
        estimator: "ipw" for weighted Kaplan-Meier or Aalen-Johansen curves, or "aipw" for doubly
            robust risks and restricted means. "auto" is "aipw" with a `CrossFit`, and else "ipw".
            A `Matching` gives the curves of the matched sample.
        outcome_model: For "aipw", a `Cox` model of the event, which is fitted within each arm. By
            default it has the terms of the propensity model.
        censoring: A `Cox` model of the time to dropout, such as `Cox("treatment + age")`.

    Returns:
        The curves, with methods for risks, restricted means, quantiles and hazard ratios.

    Raises:
        DataError: The data or an option cannot be used.
        ConvergenceError: A fit has no solution.
    """
    options = Options(
        estimand=estimand,
        estimator=estimator,
        outcome_model=outcome_model,
        censoring=censoring,
        variance=variance,
        weights=weights,
        cluster=cluster,
        strata=strata,
        frequency=frequency,
        treated=treated,
        missing=missing,
        trim=trim,
        cap=cap,
        level=level,
        draws=draws,
        seed=seed,
        progress=progress,
    )
    analysis = single_analysis(propensity, options, "cj.survival")
    kinds = EventKinds(cause, censored)
    roles = Roles.of(
        analysis, treatment=treatment, outcome=time, event=event, entry=entry, person=id
    )
    rows = _select(analysis, as_frame(data), roles, kinds)
    arms = code_arms(rows, analysis.estimand, analysis.treated)
    pipeline = build_pipeline(analysis, Survival, [len(arms.levels)])
    rows, arms = trimmed(analysis, rows, arms, arms.names)
    times, events = code_times(rows), kinds.code(rows.raw(event))
    if times.entry is not None:
        refuse_entry(pipeline)
    if not (counts := np.bincount(arms.values.astype(int), events == 1)).any():
        raise NoEstimateError(f"There are no events in {kinds.describe(event)!r}.")
    problem = pose(rows, pipeline.designs, arms.values, times.exit, arms=arms.names)
    survey = problem.survey
    cohort = Cohort(
        arms.values.astype(int), times.entry, times.exit, events, survey.counts, survey.weights
    )
    summary = replace(pipeline.summary, extend=True, competing=bool(np.any(events == 2)))
    horizon = cohort.horizon
    problem = problem.having(event=events, entry=times.entry, points=np.array([horizon]))
    solved = solve(analysis, pipeline.with_summary(summary), problem)
    notes = (
        on_event_name(event) if cause is None and censored is None else None,
        kinds.on_no_censoring(rows.raw(event), events),
        on_censored_at_zero(time, times.exit, events),
        None if rows.roles.person else on_several_rows_each(rows, times.exit, np.sign(events)),
        on_repeated_people(rows)
        if any(not d.is_given and d.parsed.products for d in pipeline.designs)
        else None,
        on_early_risk_sets(times, events, arms),
        on_counterparts(solved),
        summary.on_validity(pipeline.model._facts),
        *summary.advice(solved.found, solved.problem),
        *solved.problem.notes,
        *solved.uncertainty.notes,
        on_small_arms(solved.problem, solved.found.row_weights, few_events=False),
        _on_dropout_weights(solved, counts),
    )
    cohort = cohort._replace(weight=solved.found.row_weights)
    has_weight = cohort.weight > 0
    sample = FollowUp(
        solved=solved,
        arms=arms,
        cohort=Cohort._make(None if each is None else each[has_weight] for each in cohort),
        weighting=weighting_of(Weighting, solved, arms, notes),
        event=kinds.describe(event),
        by=ByArm.of(arms, analysis.estimand, analysis.treated),
        horizon=float(horizon),
        rounding=times.rounding,
        facts=kinds.tally(rows.raw(event), events, problem.survey.counts)
        | _describe(solved, events)
        | _describe_eventless(arms, counts),
    )
    return advised(SurvivalResult(_weighting=sample.weighting, _samples=[sample]))


def _select(analysis: Analysis, frame: pd.DataFrame, roles: Roles, kinds: EventKinds) -> Rows:
    """Find the rows that can be used, with each person's intervals joined."""
    if analysis.outcome_model is not None and (name := estimator_of(analysis)._name) != "aipw":
        warn(
            f"The estimator {name} uses no outcome_model, so it was ignored. Give estimator='aipw'."
        )
    designs = [*analysis._models[0]._designs, *survival_designs(analysis)]
    refuse_blank_status(frame, roles.outcome, roles.event, kinds)
    later = analysis._censoring._designs if analysis._censoring else ()

    def join(rows: Rows) -> Rows:
        events = kinds.code(rows.raw(roles.event))
        check_entries(rows, code_times(rows), events)
        scores = [design.terms[0][0] for design in designs if design.role == "score"]
        of_dropout = dict.fromkeys(n for design in later for n in variables(design, frame.columns))
        return join_intervals(rows, events, scores, list(of_dropout))

    is_plain = roles.entry is None and roles.person is None
    return select_rows(
        frame, roles, designs, analysis.missing, later=later, join=None if is_plain else join
    )


def _on_dropout_weights(solved: Solved, events_by_arm: NDArray[Any]) -> str | None:
    """Warn if a few rows make the variance, though the events are many."""
    if solved.pipeline.censoring is None or events_by_arm.min() < _MANY_EVENTS:
        return None
    return on_influence(solved.problem, solved.uncertainty.influence)


def _describe_eventless(arms: Coded, events_by_arm: NDArray[Any]) -> dict[str, str]:
    if events_by_arm.all():
        return {}
    names = " and ".join(arms.names[arm] for arm in np.flatnonzero(events_by_arm == 0))
    return {
        "No events": f"for {names}, so that risk has only an upper limit. The interval of a "
        "restricted mean leaves out the chance of such events, and is too short"
    }


def _describe(solved: Solved, events: Floats) -> dict[str, str]:
    """Write the lines of a summary that the plain weighted curves do not have."""
    facts, counts = {}, solved.problem.survey.counts
    if (dropout := solved.output.censoring_fit) is not None:
        facts["Dropout"] = (
            f"{counts[events == 0].sum():,.0f} rows are censored. Over all of follow-up, that "
            f"gives an event a weight of up to {number(dropout.factor[events > 0].max())}"
        )
    if solved.found.sets is not None:
        facts["Clusters"] = "the matched sets"
    if solved.pipeline.summary.is_robust:
        facts["Estimator"] = "aipw, with a Cox model of the outcome in each arm"
        if solved.problem.learning:
            facts["Estimator"] += (
                ", which must be right, since the cross-fitted scores are held fixed"
            )
    return facts
