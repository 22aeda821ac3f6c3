"""The front door for incremental effects."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from causaljax._errors import about
from causaljax.analysis._analysis import Analysis, advised
from causaljax.analysis._arms import weighting_of
from causaljax.analysis._door import front_door, gather
from causaljax.analysis._outcomes import select
from causaljax.frames import Coded, Roles, code_treatment
from causaljax.models import (
    ARMS,
    INCREMENTAL,
    Model,
    OutcomeModel,
    Shifted,
    as_model,
    as_odds,
)
from causaljax.results import Curve, Estimates, on_influence, selected

_BETWEEN = 16  # more multipliers, for the band and the plot. The curve is very smooth
_STEP = 8  # the program's number of multipliers is a multiple of this


@front_door
def incremental(
    data: Any,
    treatment: Hashable,
    outcome: Hashable,
    propensity: Model | Hashable,
    odds: Sequence[float] | float = (0.25, 0.5, 1, 2, 4),
    *,
    outcome_model: OutcomeModel = None,
    censoring: Model | Hashable | None = None,
    family: str = "auto",
    variance: str = "auto",
    weights: Hashable | None = None,
    cluster: Hashable | None = None,
    strata: Hashable | None = None,
    frequency: Hashable | None = None,
    treated: Any = None,
    missing: str = "raise",
    level: float = 0.95,
    draws: int | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Estimates:
    """The mean outcome if everyone's odds of treatment were multiplied by each of `odds`.

    It needs no overlap, since a row that is never treated stays so. The estimator uses an outcome
    model, as AIPW does. `to_frame()` and `plot()` have a band that holds over the whole range of
    `odds`, and `test()` is of a flat curve. The other arguments are those of `estimate`.
    """
    arguments = dict(locals())
    # A balancing model fits the overlap weights, which need no overlap either.
    analysis = Analysis.of(arguments | {"estimand": "ATO", "estimator": INCREMENTAL})
    asked = as_odds(odds)
    between = np.geomspace(asked.min(), asked.max(), _BETWEEN)
    apart = np.abs(np.log(between[:, None] / np.append(asked, 1))).min(axis=1) > 1e-6
    points = np.unique([*asked, 1, *between[apart]])
    roles = gather(Roles, arguments)
    model = as_model(propensity, "propensity")
    with about("Incremental effects fit the model as for the ATO"):
        model = model._for_estimand("ATO")
    rows = select(data, roles, analysis.designs(model), missing, analysis.censoring)
    t, levels = code_treatment(rows.raw(treatment), treated)
    padded = np.resize(points, -(-len(points) // _STEP) * _STEP)
    pipeline, summary, followed, problem, output, uncertainty = analysis.solve(
        rows, t, ARMS, model, Shifted, padded
    )
    notes = (
        *problem.notes,
        followed.advice(output, problem),
        *summary.advice(output.fit, output.found[0], problem),
        *uncertainty.notes,
        on_influence(problem, uncertainty.influence[:, [0, len(points) - 1]], by_arm=False),
    )
    weighting = weighting_of(
        problem,
        output,
        Coded(treatment, t, levels, (0, 1)),
        pipeline.model,
        notes,
        _estimand="ATO",
        _needs_overlap=False,
        _cap=None,
        _censoring=followed.describe(output, problem),
    )

    def fields(at: Any) -> dict[str, Any]:
        places = np.searchsorted(points, at).tolist()
        return selected(output.estimates, uncertainty, places) | {
            "_weighting": weighting,
            "_labels": pd.Index(at, name="odds"),
            "_level": level,
            "_title": f"Mean of {outcome}, with the odds of {treatment} = {levels[1]} multiplied",
            "_facts": {"Outcome family": summary.family, "Diagnostics": "of the overlap weights"},
        }

    return advised(Curve(**fields(asked), _whole=Estimates(**fields(points)), _seed=seed))
