"""The analysis of a time to an event."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from causaljax._errors import DataError
from causaljax.analysis._arms import subject
from causaljax.analysis._call import frame_function, requested
from causaljax.analysis._steps import advised, on_counterparts, select, trimmed, weighting_of
from causaljax.core import Estimand
from causaljax.diagnostics import on_small_arms
from causaljax.engine import solve
from causaljax.frames import (
    as_frame,
    code_arms,
    code_follow_up,
    on_censored_at_zero,
    on_event_name,
    on_several_rows_each,
    pose,
    refuse_blank_status,
)
from causaljax.models import Model
from causaljax.pipeline import AT_A_TIME, Analysis, Survival, Trim, build_pipeline
from causaljax.results import FollowUp, SurvivalResult

_STILL_FOLLOWED = 0.1  # of each arm's rows, at the time that a summary shows


@frame_function
def survival(
    data: Any,
    treatment: Hashable,
    time: Hashable,
    event: Hashable,
    propensity: Model | Analysis | Hashable,
    *,
    estimand: Estimand = "ATE",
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
    """Estimate the survival curves of two or more arms, by weighted Kaplan-Meier.

    Each row is one person, who is followed from time zero. Within an arm, the end of
    follow-up must be unrelated to the risk of the event.

    Args:
        time: The name of the column of times to the event, or to the end of follow-up.
            Durations such as timedeltas are read in days.
        event: The name of the column that is 1 for an event, and 0 for the end of follow-up.

    Returns:
        The curves, with methods for risks, restricted mean survival times and hazard ratios.

    Raises:
        DataError: The data or an option cannot be used.
        ConvergenceError: A fit has no solution.
    """
    analysis = requested(propensity, also=["estimator"])
    designs, frame = list(analysis._models[0]._designs), as_frame(data)
    refuse_blank_status(frame, time, event)
    rows = select(analysis, frame, designs, treatment=treatment, outcome=time, event=event)
    arms = code_arms(rows, analysis.estimand, analysis.treated)
    pipeline = build_pipeline(analysis, Survival, [len(arms.levels)])
    rows, arms = trimmed(analysis, rows, arms, arms.names)
    times, events, rounding = code_follow_up(rows.column(time), rows.raw(event))
    counts = np.bincount(arms.values.astype(int), events)
    if not counts.all():
        raise DataError(
            f"The {arms.names[counts.argmin()]} arm has no events, so its curve has no variance "
            "and its hazard no ratio. Compare the risks by one time with cj.arm_means, whose "
            "interval holds without events."
        )
    horizon = min(
        np.quantile(times[arms.values == arm], 1 - _STILL_FOLLOWED, method="lower")
        for arm in arms.order
    )
    problem = pose(rows, pipeline.designs, arms.values, times, arms=arms.names)
    solved = solve(
        analysis,
        pipeline.with_summary(replace(pipeline.summary, extend=True)),
        problem.having(event=events, points=np.array([horizon])),
    )
    notes = (
        on_event_name(event),
        on_censored_at_zero(time, times, events),
        on_several_rows_each(rows, times, events),
        on_counterparts(solved),
        *solved.uncertainty.notes,
        on_small_arms(solved.problem, solved.found.row_weights, few_events=False),
    )
    sample = FollowUp(
        solved=solved,
        arms=arms,
        weighting=weighting_of(solved, arms, notes),
        subject=subject(arms, analysis.estimand),
        horizon=float(horizon),
        rounding=rounding,
        found={(AT_A_TIME, horizon): (solved.output.estimates, solved.uncertainty)},
    )
    return advised(SurvivalResult(_weighting=sample.weighting, _samples=[sample]))
