"""The propensity score of a binary treatment, before any outcome is seen."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

from causaljax.analysis._call import frame_function, requested
from causaljax.analysis._steps import advised, on_counterparts, select, trimmed, weigh, weighting_of
from causaljax.core import Estimand
from causaljax.explanations import ARMS
from causaljax.frames import code_two_arms
from causaljax.models import Model
from causaljax.pipeline import DEFAULTS, Analysis, Estimator, Trim, matching_of
from causaljax.results import PropensityFit


@frame_function
def fit_propensity(
    data: Any,
    treatment: Hashable,
    model: Model | Analysis | Hashable,
    *,
    estimand: Estimand = "ATE",
    estimator: Estimator | str = "auto",
    weights: Hashable | None = None,
    frequency: Hashable | None = None,
    treated: Any = None,
    missing: str = "raise",
    trim: Trim = None,
    cap: float | None = None,
    cluster: Hashable | None = None,
    seed: int = 0,
    progress: bool = True,
) -> PropensityFit:
    """Fit and check a propensity score without looking at any outcome.

    Args:
        model: A specification such as `CBPS("age + sex")`, the name of a column of scores, or an
            `Analysis`. Its options for the outcome and the variance play no part here.
        estimator: A `Matching`, to match the rows and see the balance of the matched sample. With
            any other estimator the rows are weighted.

    Returns:
        The scores and weights, with their diagnostics.

    Raises:
        DataError: The data or an option cannot be used.
        ConvergenceError: A fit has no solution.
    """
    analysis = replace(requested(model, name="model", also=DEFAULTS), censoring=None, exposure=None)
    matching = matching_of(analysis)
    designs = [*analysis._models[0]._designs, *(matching._designs if matching else ())]
    rows = select(analysis, data, designs, treatment=treatment)
    rows, arms = trimmed(analysis, rows, code_two_arms(rows, analysis.treated), ARMS)
    solved = weigh(analysis, rows, arms.values, ARMS, matching)
    solved.pipeline.check(solved.output, solved.problem)
    notes = [*solved.problem.notes, on_counterparts(solved)]
    return advised(PropensityFit(_weighting=weighting_of(solved, arms, notes)))
