"""The front door for a continuous treatment."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from causaljax._errors import DataError, listing, warn
from causaljax._runtime import in_float64
from causaljax.analysis._engine import Inference, run
from causaljax.frames import Roles, as_frame, as_numbers, code_outcome, pose, select_rows, variables
from causaljax.models import Curve, Design, Model, Pipeline, as_model, freeze
from causaljax.results import DoseResult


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
    missing: str = "raise",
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
    roles = Roles(treatment=treatment, outcome=outcome, weights=weights, cluster=cluster)
    rows = select_rows(frame, roles, model._designs, missing)
    t = as_numbers(rows.column(treatment), "treatment")
    if len(np.unique(t)) < 3:
        raise DataError(
            f"The treatment {treatment!r} has fewer than three values. For two, use cj.estimate."
        )
    y, family = code_outcome(rows.column(outcome), family)
    summary = Curve(design=shape, family=family)
    pipeline = Pipeline(model, (summary,))
    problem = pose(rows, pipeline.designs, t, y)
    output, uncertainty = run(pipeline, problem, settings)
    result = DoseResult._of(
        problem,
        details=output.fit,
        _model=model,
        _row_weights=output.found[0].row_weights,
        _curve=summary,
        _coef=output.estimates,
        _uncertainty=uncertainty,
        _level=level,
    )
    for note in result._notes:
        warn(note)
    return result
