"""The front door for a continuous treatment."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from causaljax._errors import DataError, listing, warn
from causaljax._runtime import in_float64
from causaljax.analysis._engine import Inference, run
from causaljax.frames import (
    MOST_ARMS,
    Roles,
    as_frame,
    as_numbers,
    code_outcome,
    pose,
    select_rows,
    variables,
)
from causaljax.models import Curve, Design, Model, Pipeline, as_model, freeze
from causaljax.results import DoseResult, on_influence


@in_float64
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
    """Fit a marginal model for a continuous treatment, weighted by its generalised score.

    `propensity` is a `GLM`, or an `Integrated` or `ModelAverage` of them, taken as Gaussian models
    of the dose. `curve` is a formula in the treatment alone, by default a straight line. The
    other arguments are those of `estimate`.
    """
    settings = Inference(variance=variance, level=level, draws=draws, seed=seed, progress=progress)
    model, frame = as_model(propensity, "propensity")._for_dose(), as_frame(data)
    shape = Design((freeze([treatment] if curve is None else curve, "curve"),), "curve")
    if others := [name for name in variables(shape, frame.columns) if name != treatment]:
        raise DataError(f"curve may use only the treatment {treatment!r}, not {listing(others)}.")
    roles = Roles(
        treatment=treatment,
        outcome=outcome,
        weights=weights,
        cluster=cluster,
        strata=strata,
        frequency=frequency,
        exposure=exposure,
    )
    rows = select_rows(frame, roles, model._designs, missing)
    t = as_numbers(rows.column(treatment), "treatment")
    if (doses := len(np.unique(t))) < 3:
        raise DataError(
            f"The treatment {treatment!r} has fewer than three values. For two, use cj.estimate."
        )
    coded = code_outcome(rows.column(outcome), family, exposed=exposure is not None)
    summary = Curve(design=shape, family=coded.family, cap=cap)
    pipeline = Pipeline(model, (summary,))
    problem = pose(rows, pipeline.designs, t, coded.values)
    output, uncertainty = run(pipeline, problem, settings)
    notes = (
        _on_arms(treatment, doses),
        *uncertainty.notes,
        on_influence(problem, uncertainty.influence, by_arm=False),
    )
    result = DoseResult._of(
        problem,
        output.found[0].row_weights,
        details=output.fit,
        _model=model,
        _cap=cap,
        _warnings=tuple(filter(None, notes)),
        _curve=summary,
        _coef=output.estimates,
        _uncertainty=uncertainty,
        _level=level,
    )
    for note in result._notes:
        warn(note)
    return result


def _on_arms(treatment: Hashable, doses: int) -> str | None:
    if doses > MOST_ARMS:
        return None
    return (
        f"The treatment {treatment!r} has only {doses} values, so they are arms and not a dose "
        "with a normal density. These weights do not remove its confounding. Compare two arms at a "
        "time with cj.estimate."
    )
