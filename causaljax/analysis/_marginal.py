"""The front doors for marginal models: of arms, of a dose, or of a sequence of those."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import norm

from causaljax._errors import DataError, listing
from causaljax.analysis._analysis import advised
from causaljax.analysis._door import front_door, gather
from causaljax.analysis._engine import Inference, run
from causaljax.analysis._outcomes import Followed, select
from causaljax.frames import (
    MOST_ARMS,
    Coded,
    Problem,
    Roles,
    Rows,
    as_frame,
    as_numbers,
    check_order,
    code_step,
    pose,
    select_rows,
    variables,
    with_one_spelling,
)
from causaljax.models import (
    Censoring,
    Design,
    Marginal,
    Model,
    Output,
    Pipeline,
    ScoreModel,
    Steps,
    Terms,
    as_censoring,
    as_model,
    freeze,
    marginal_design,
    refuse_cross_fitting,
    step_models,
)
from causaljax.results import (
    DoseResult,
    MarginalResult,
    Treatment,
    Weighting,
    Weightings,
    on_influence,
    on_small_arms,
)


@front_door
def marginal_model(
    data: Any,
    treatment: Hashable | Sequence[Hashable],
    outcome: Hashable,
    propensity: Model | Hashable | Sequence[Model | Hashable],
    model: Terms | None = None,
    *,
    censoring: Model | Hashable | None = None,
    family: str = "auto",
    variance: str = "auto",
    weights: Hashable | None = None,
    cluster: Hashable | None = None,
    strata: Hashable | None = None,
    frequency: Hashable | None = None,
    exposure: Hashable | None = None,
    missing: str = "raise",
    cap: float | None = None,
    level: float = 0.95,
    draws: int | None = None,
    seed: int = 0,
    progress: bool = True,
) -> MarginalResult:
    """Fit a marginal structural model: a GLM of the outcome on `model`, under stabilised weights.

    For treatments over time, give `treatment` and `propensity` as lists, in order. Each step's
    model may use the earlier treatments. A treatment has arms, unless it is a number with more than
    ten values, which is a dose. `model` is a formula in the treatments and baseline covariates, by
    default the treatments' main effects. The other arguments are those of `estimate`.
    """
    arguments = dict(locals())
    settings = gather(Inference, arguments)
    frame, lost = as_frame(data), as_censoring(censoring)
    several = isinstance(treatment, list | tuple) and treatment not in [*frame.columns.array]
    names: list[Any] = list(treatment) if several else [treatment]  # type: ignore[arg-type]
    given = list(propensity) if isinstance(propensity, list | tuple) else [propensity]
    if not names or len(names) != len(given):
        raise DataError(
            f"There are {len(names)} treatments and {len(given)} propensity models. Give a "
            "list with a model for each treatment, in order of time."
        )
    models = [as_model(each, "propensity") for each in given]
    refuse_cross_fitting("A marginal model", lost, *models)
    roles = gather(Roles, arguments, treatment=names[-1], earlier=tuple(names[:-1]))
    shape = marginal_design(names if model is None else model, [], [])
    note = check_order(names, models, shape, frame.columns)
    rows = select(
        frame, roles, [], missing, lost, [shape, *(d for m in models for d in m._designs)]
    )
    steps = [code_step(rows, name) for name in names]
    for step in steps:
        rows = with_one_spelling(rows, step)
    shape = marginal_design(model, names, [len(step.levels) for step in steps])
    fields, _ = _fit(rows, steps, models, shape, lost, family, cap, settings, note)
    return advised(MarginalResult(**fields))


@front_door
def dose_response(
    data: Any,
    treatment: Hashable,
    outcome: Hashable,
    propensity: Model,
    *,
    curve: str | None = None,
    family: str = "auto",
    variance: str = "auto",
    weights: Hashable | None = None,
    cluster: Hashable | None = None,
    strata: Hashable | None = None,
    frequency: Hashable | None = None,
    exposure: Hashable | None = None,
    missing: str = "raise",
    cap: float | None = None,
    level: float = 0.95,
    draws: int | None = None,
    seed: int = 0,
    progress: bool = True,
) -> DoseResult:
    """The `marginal_model` of one continuous treatment, weighted by its generalised score.

    `propensity` is a `GLM`, or an `Integrated` or `ModelAverage` of them, taken as Gaussian models
    of the dose. `curve` is a formula in the treatment alone, by default a straight line. The
    other arguments are those of `estimate`.
    """
    arguments = dict(locals())
    settings = gather(Inference, arguments)
    model, frame = as_model(propensity, "propensity"), as_frame(data)
    shape = Design((freeze([treatment] if curve is None else curve, "curve"),), "curve")
    if others := [name for name in variables(shape, frame.columns) if name != treatment]:
        raise DataError(f"curve may use only the treatment {treatment!r}, not {listing(others)}.")
    roles = gather(Roles, arguments)
    rows = select_rows(frame, roles, model._designs, missing)
    dose, note = Coded(treatment, as_numbers(rows.column(treatment), "treatment")), None
    if (count := len(np.unique(dose.values))) < 3:
        raise DataError(
            f"The treatment {treatment!r} has fewer than three values. For two, use cj.estimate."
        )
    if count <= MOST_ARMS:
        note = (
            f"The treatment {treatment!r} has only {count} values, so they are arms and not a dose "
            "with a normal density. These weights do not remove its confounding. Use "
            "cj.marginal_model or cj.arm_means."
        )
    fields, output = _fit(rows, [dose], [model], shape, None, family, cap, settings, note)
    return advised(DoseResult(**fields, details=output.fit.steps[0]))


def _fit(
    rows: Rows,
    steps: list[Coded],
    models: list[ScoreModel],
    shape: Design,
    censoring: Censoring | None,
    family: str,
    cap: float | None,
    settings: Inference,
    note: str | None,
) -> tuple[dict[str, Any], Output]:
    """The fields of a result."""
    followed = Followed.of(rows, steps[0].values, censoring, family)
    summary = Marginal(design=shape, family=followed.outcome.family, cap=cap)
    fitted = step_models(models, [len(step.levels) for step in steps])
    pipeline = Pipeline(fitted, (summary,), followed.censoring)
    t = np.column_stack([step.values for step in steps])
    problem = pose(rows, pipeline.designs, t, followed.outcome.values, followed.observed)
    problem = replace(problem, arms=(), steps=tuple(steps))
    problem.check_arms()
    output, uncertainty = run(pipeline, problem, settings)
    found = output.found[0]
    small = (on_small_arms(problem.of_step(k), found.row_weights, False) for k in range(len(steps)))
    notes = (
        note,
        *(part._advice(fit) for part, fit in zip(fitted.parts, output.fit.steps, strict=True)),
        found.alone.any()
        and f"{summary.describe_alone(output.fit, found, problem)} They are listed in "
        "without_counterparts.",
        followed.advice(output, problem),
        *uncertainty.notes,
        next(filter(None, small), None)
        or on_influence(problem, uncertainty.influence, by_arm=False),
    )
    weighting = Weighting._of(
        problem,
        found.row_weights,
        _model=fitted,
        _treatments=tuple(_treatments(fitted, problem, output)),
        _alone=found.alone,
        _cap=cap,
        _censoring=followed.describe(output, problem),
        _warnings=tuple(filter(None, notes)),
    )
    treatments = ", ".join(str(step.name) for step in steps)
    fields = {
        "_weighting": weighting,
        "_labels": pd.Index(problem.names(shape), name="term"),
        "_values": output.estimates,
        "_uncertainty": uncertainty,
        "_level": settings.level,
        "_title": f"Marginal model of {rows.roles.outcome} on {treatments}",
        "_facts": {"Outcome family": summary.family},
        "_encoder": problem.encoders[shape.key],
        "_family": summary.family,
    }
    return fields, output


def _treatments(fitted: Steps, problem: Problem, output: Output) -> Iterator[Treatment]:
    """Stabilised weights leave a treatment tied to the earlier ones, and so to their effects.

    So a step's balance is judged under the weights so far, with its own not stabilised by the past,
    among the rows whose earlier treatments leave it open.
    """
    found, (before, counts, *_) = output.found[0], problem.survey
    so_far = before
    for step, part, log_score, numerator in zip(
        problem.steps, fitted.parts, output.fit.log_scores, found.log_numerator, strict=True
    ):
        t, own, marginal = step.values, log_score, 0
        if step.levels:
            own = np.take_along_axis(log_score, t.astype(int)[None], axis=0)[0]
        else:
            marginal = norm.logpdf(
                t, np.average(t, weights=before), np.cov(t, aweights=before) ** 0.5
            )
        is_open = (numerator < -1e-12) | (not step.levels)
        after = (
            so_far * np.exp(marginal - own) * is_open if problem.steps[1:] else found.row_weights
        )
        so_far = so_far * np.exp(numerator - own)
        yield Treatment(
            step, np.exp(log_score), Weightings(t, before * is_open, after, counts), part._designs
        )
