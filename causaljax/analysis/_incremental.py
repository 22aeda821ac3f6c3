"""Incremental effects: the mean outcome if the odds of treatment were multiplied."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from causaljax.analysis._call import frame_function, refuses_options_given_twice, single_analysis
from causaljax.analysis._steps import (
    advised,
    designs_of,
    on_censoring,
    select,
    solve_outcome,
    weighting_of,
)
from causaljax.diagnostics._small_samples import on_influence
from causaljax.explanations._scores import ARMS
from causaljax.frames._levels import code_two_arms
from causaljax.models._model import Model
from causaljax.pipeline._analysis import Analysis, Options, OutcomeModel
from causaljax.pipeline._builder import as_odds, for_incremental
from causaljax.pipeline._summaries import IncrementalMeans
from causaljax.results._estimated import ByOdds, Estimated, Measure
from causaljax.results._incremental import Curve
from causaljax.results._labelled import Estimates
from causaljax.results._weighting import Weighting

_BETWEEN = 16  # more multipliers, for the band and the plot. The curve is very smooth
_STEP = 8  # the program's number of multipliers is a multiple of this


@frame_function
@refuses_options_given_twice
def incremental(
    data: Any,
    treatment: Hashable,
    outcome: Hashable,
    propensity: Model | Analysis | Hashable,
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
    """Estimate the mean outcome if everyone's odds of treatment were multiplied by a number.

    It needs no overlap, since a row that is never treated stays so. The estimator uses an outcome
    model, as AIPW does.

    Args:
        odds: The multipliers, which are positive. The multiplier 1 leaves things as they are.

    Returns:
        The means, labelled by multiplier. `to_frame()` and `plot()` have a band that holds over
        the whole range of `odds`, and `test()` tests that the curve is flat.

    Raises:
        DataError: The data or an option cannot be used.
        ConvergenceError: A fit has no solution.
    """
    options = Options(
        outcome_model=outcome_model,
        censoring=censoring,
        family=family,
        variance=variance,
        weights=weights,
        cluster=cluster,
        strata=strata,
        frequency=frequency,
        treated=treated,
        missing=missing,
        level=level,
        draws=draws,
        seed=seed,
        progress=progress,
    )
    analysis = for_incremental(single_analysis(propensity, options, "cj.incremental"))
    asked = as_odds(odds)
    between = np.geomspace(asked.min(), asked.max(), _BETWEEN)
    apart = np.abs(np.log(between[:, None] / np.append(asked, 1))).min(axis=1) > 1e-6
    points = np.unique([*asked, 1, *between[apart]])
    rows = select(analysis, data, designs_of(analysis), treatment=treatment, outcome=outcome)
    arms = code_two_arms(rows, analysis.treated)
    padded = np.resize(points, -(-len(points) // _STEP) * _STEP)
    solved = solve_outcome(analysis, IncrementalMeans, rows, [arms], ARMS, points=padded)
    summary, problem, uncertainty = solved.pipeline.summary, solved.problem, solved.uncertainty
    notes = (
        *problem.notes,
        on_censoring(solved),
        *summary.advice(solved.output.fit, solved.found, problem),
        *uncertainty.notes,
        on_influence(problem, uncertainty.influence[:, [0, len(points) - 1]]),
    )
    everywhere = list(range(len(points)))
    whole = Estimates(
        _weighting=weighting_of(Weighting, solved, arms, notes, needs_overlap=False),
        _estimated=Estimated(
            Measure.of_outcome(rows.roles, summary), ByOdds(arms.name, arms.levels[1])
        ),
        _labels=pd.Index(points, name="odds"),
        _values=solved.output.estimates[everywhere],
        _uncertainty=uncertainty.at(everywhere),
        _level=analysis.level,
        _facts={"Outcome family": summary.family, "Diagnostics": "of the overlap weights"},
    )
    return advised(Curve._within(whole, np.searchsorted(points, asked).tolist(), analysis.seed))
