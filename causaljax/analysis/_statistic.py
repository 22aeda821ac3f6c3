"""Running a user's own `Statistic` on a data frame."""

import numpy as np

from causaljax._errors import DataError, warn
from causaljax.diagnostics._balance import RowWeights
from causaljax.diagnostics._small_samples import on_influence, on_small_arms
from causaljax.engine._run import solve
from causaljax.frames._levels import code_two_arms
from causaljax.frames._problem import pose
from causaljax.frames._roles import code_outcome
from causaljax.frames._rows import Rows
from causaljax.pipeline._analysis import Analysis
from causaljax.pipeline._builder import build_pipeline
from causaljax.pipeline._summaries import Contrast
from causaljax.results._estimate import Estimate
from causaljax.results._statistic import OwnEstimates, own_result
from causaljax.results._weighting import Treatment, Unweighted

_ROUNDING = 1e-13


def run_statistic(analysis: Analysis, rows: Rows) -> Estimate | OwnEstimates:
    pipeline, arms = build_pipeline(analysis, Contrast, [2]), code_two_arms(rows, analysis.treated)
    outcome = code_outcome(rows.column(rows.roles.outcome), analysis.family, exposed=False)
    solved = solve(analysis, pipeline, pose(rows, pipeline.designs, arms.values, outcome.values))
    problem, uncertainty, label = solved.problem, solved.uncertainty, pipeline.model._label
    if np.all(uncertainty.se <= _ROUNDING * np.abs(solved.output.estimates)):
        raise DataError(
            f"{label} does not change with the row weights, so it has no standard error. Give its "
            "fourth argument to every count, mean and fit."
        )
    weights, counts, *_ = problem.survey
    notes = (
        *problem.notes,
        *uncertainty.notes,
        on_small_arms(problem, weights, few_events=False)
        or on_influence(problem, uncertainty.influence),
    )
    no_scores, unweighted = (
        np.full((2, len(rows)), np.nan),
        RowWeights(arms.values, weights, weights, counts),
    )
    weighting = Unweighted(
        solved.without_matrices(),
        (Treatment(arms, no_scores, unweighted),),
        np.zeros(len(rows), bool),
        tuple(filter(None, notes)),
    )
    result = own_result(weighting, is_binary=outcome.events == "binomial")
    if isinstance(result, OwnEstimates) and analysis.scale != "difference":
        raise DataError(
            f"scale= says what one number is, and {label} returns several. Leave it out, and let "
            "their names say which are logarithms."
        )
    for note in weighting.notes:
        warn(note)
    return result
