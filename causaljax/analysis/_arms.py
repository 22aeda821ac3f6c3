"""The front door for any number of arms."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from causaljax.analysis._analysis import Analysis, advised
from causaljax.analysis._door import front_door, gather
from causaljax.analysis._engine import Inference
from causaljax.analysis._outcomes import select
from causaljax.analysis._weights import Trim, trimmed
from causaljax.core import Estimand, estimand_name, tilt_of
from causaljax.frames import Coded, Problem, Roles, Rows, code_arms
from causaljax.models import (
    Estimator,
    Means,
    Model,
    OutcomeModel,
    Output,
    ScoreModel,
    TreatmentModel,
    as_model,
    scores_of,
    without_counterparts,
)
from causaljax.results import Estimates, Events, Treatment, Weighting, Weightings, selected


@front_door
def arm_means(
    data: Any,
    treatment: Hashable,
    outcome: Hashable,
    propensity: Model | Hashable,
    *,
    estimand: Estimand = "ATE",
    estimator: Estimator | str = "auto",
    outcome_model: OutcomeModel = None,
    censoring: Model | Hashable | None = None,
    family: str = "auto",
    variance: str = "auto",
    weights: Hashable | None = None,
    cluster: Hashable | None = None,
    strata: Hashable | None = None,
    frequency: Hashable | None = None,
    exposure: Hashable | None = None,
    treated: Any = None,
    missing: str = "raise",
    trim: Trim = None,
    cap: float | None = None,
    level: float = 0.95,
    draws: int | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Estimates:
    """The target population's mean outcome under each of two or more arms, labelled by level.

    `result.contrast(a, b, scale)` compares two of them. With more than two arms a `GLM` or `CBPS`
    is multinomial, and `BoostedCART` and `CrossFit` fit each arm against the rest. `treated` names
    the ATT's target arm, and `trim` removes the rows with any score below it. The other arguments
    are those of `estimate`.
    """
    arguments = dict(locals())
    analysis = Analysis.of(arguments)
    roles = gather(Roles, arguments)
    model = as_model(propensity, "propensity")
    rows = select(data, roles, analysis.designs(model), missing, analysis.censoring)
    rows, arms = into_arms(rows, model, estimand, treated, trim, analysis.inference)
    found = analysis.solve(rows, arms.values, arms.names, model, Means)
    problem, output, events, sizes = (
        found.problem,
        found.output,
        found.contrast.events,
        found.uncertainty.sizes,
    )
    few = bool(
        events and sizes is not None and Events(events, "difference", output.estimates, sizes).few
    )
    weighting = weighting_of(
        problem,
        output,
        arms,
        found.pipeline.model,
        found.notes(few, by_arm=False),
        _estimand=estimand,
        _cap=cap,
        _censoring=found.followed.describe(output, problem),
    )
    measure = "Mean" if exposure is None else "Rate"
    return advised(
        Estimates(
            **selected(output.estimates, found.uncertainty, list(arms.order)),
            _weighting=weighting,
            _labels=arms.shown,
            _level=level,
            _title=f"{measure} of {outcome} {subject(arms, estimand)}",
            _facts={
                "Estimator": found.contrast.estimator._name,
                "Outcome family": found.contrast.family,
            },
            _events=events,
        )
    )


def into_arms(
    rows: Rows, model: ScoreModel, estimand: Estimand, treated: Any, trim: Trim, settings: Inference
) -> tuple[Rows, Coded]:
    tilt_of(estimand)
    arms = code_arms(rows, estimand, treated)
    if trim is None:
        return rows, arms
    fitted = model._for_arms(len(arms.levels), estimand)
    kept = trimmed(rows, arms.values, arms.names, fitted, trim, settings.seed, settings.progress)
    return kept, arms._replace(values=arms.values[kept.used[rows.used]])


def subject(arms: Coded, estimand: Estimand) -> str:
    focal = f" of {arms.levels[1]}" if estimand == "ATT" else ""
    return f"by {arms.name} ({estimand_name(estimand)}{focal})"


def weighting_of(
    problem: Problem,
    output: Output,
    arms: Coded,
    model: TreatmentModel,
    notes: Iterable[str | None],
    **fields: Any,
) -> Weighting:
    effect, scores, survey = output.found[0], scores_of(output.fit), problem.survey
    scores = np.stack([1 - scores, scores]) if scores.ndim == 1 else scores
    rows = Weightings(arms.values, survey.weights, effect.row_weights, survey.counts)
    alone = without_counterparts(output.fit.logit, effect.target, problem)
    return Weighting._of(
        problem,
        effect.row_weights,
        _model=model,
        _treatments=(Treatment(arms, scores, rows),),
        _alone=alone if effect.unpredicted is None else alone | effect.unpredicted.any(axis=0),
        _warnings=tuple(filter(None, (model._advice(problem.details(output.fit)), *notes))),
        **fields,
    )
