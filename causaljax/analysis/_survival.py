"""The front door for a time to an event."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from causaljax._errors import DataError
from causaljax.analysis._analysis import advised
from causaljax.analysis._arms import into_arms, subject, weighting_of
from causaljax.analysis._door import front_door, gather
from causaljax.analysis._engine import Inference, run
from causaljax.analysis._weights import Trim, on_counterparts
from causaljax.core import Estimand
from causaljax.frames import Floats, Problem, Roles, as_frame, code_follow_up, pose, select_rows
from causaljax.models import (
    Means,
    Model,
    Output,
    Pipeline,
    Survival,
    TreatmentModel,
    as_model,
    refuse_cross_fitting,
    weighting_only,
)
from causaljax.results import AT_A_TIME, FollowUp, SurvivalResult, Uncertainty, on_small_arms

_STILL_FOLLOWED = 0.1  # of each arm's rows, at the time that a summary shows


@front_door
def survival(
    data: Any,
    treatment: Hashable,
    time: Hashable,
    event: Hashable,
    propensity: Model | Hashable,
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
    """Weighted Kaplan-Meier curves of two or more arms, with risks, restricted means and hazards.

    `time` is that to the event or to the end of follow-up, and `event` is 1 or 0 for which it was.
    Within an arm, the end of follow-up must be unrelated to the risk. The other arguments are
    those of `arm_means`.
    """
    arguments = dict(locals())
    settings = gather(Inference, arguments)
    roles = gather(Roles, arguments, outcome=time)
    model = as_model(propensity, "propensity")
    refuse_cross_fitting("A survival analysis", model)
    rows = select_rows(as_frame(data), roles, model._designs, missing)
    rows, arms = into_arms(rows, model, estimand, treated, trim, settings)
    times, events = code_follow_up(rows.column(time), rows.raw(event))
    counts = np.bincount(arms.values.astype(int), events)
    if not counts.all():
        raise DataError(
            f"The {arms.names[counts.argmin()]} arm has no events, so its curve has no variance "
            "and its hazard no ratio. Compare the risks by one time with cj.arm_means, whose "
            "interval holds without events."
        )
    fitted = model._for_arms(len(counts), estimand)
    problem = pose(rows, fitted._designs, arms.values, times).having(event=events)
    problem = replace(problem, arms=arms.names)
    problem.check_arms()
    measure = partial(_measure, fitted, weighting_only(estimand, cap), problem, settings)
    horizon = min(
        np.quantile(times[arms.values == arm], 1 - _STILL_FOLLOWED, method="lower")
        for arm in arms.order
    )
    output, uncertainty = measure(AT_A_TIME, np.array([horizon]))
    notes = (
        on_counterparts(fitted, output, problem),
        *uncertainty.notes,
        on_small_arms(problem, output.found[0].row_weights, few_events=False),
    )
    weighting = weighting_of(problem, output, arms, fitted, notes, _estimand=estimand, _cap=cap)
    sample = FollowUp(
        arms=arms,
        time=times,
        event=events,
        weighting=weighting,
        measure=measure,
        level=level,
        subject=subject(arms, estimand),
        horizon=float(horizon),
        found={(AT_A_TIME, horizon): (output.estimates, uncertainty)},
    )
    return advised(SurvivalResult(_weighting=weighting, _samples=[sample]))


def _measure(
    model: TreatmentModel,
    weighting: Means,
    problem: Problem,
    settings: Inference,
    measures: tuple[str, ...],
    times: Floats,
) -> tuple[Output, Uncertainty]:
    summary = Survival(weighting=weighting, measures=measures, extend=True)
    pipeline = Pipeline(model, (summary,), arms=len(problem.arms))
    return run(pipeline, problem.having(points=times), settings)
