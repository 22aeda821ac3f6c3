"""The propensity score of a binary treatment, before any outcome is seen."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

from causaljax.analysis._call import frame_function, refuses_options_given_twice, single_analysis
from causaljax.analysis._steps import advised, on_counterparts, select, trimmed, weigh, weighting_of
from causaljax.core._tilts import Estimand
from causaljax.explanations._scores import ARMS
from causaljax.frames._levels import code_two_arms
from causaljax.models._model import Model
from causaljax.pipeline._analysis import DEFAULTS, Analysis, Options, Trim
from causaljax.pipeline._builder import matching_of, refuse_whole_methods
from causaljax.pipeline._estimators import Estimator
from causaljax.results._propensity_fit import PropensityFit
from causaljax.results._weighting import TwoArmWeighting


@frame_function
@refuses_options_given_twice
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
    options = Options(
        estimand=estimand,
        estimator=estimator,
        weights=weights,
        cluster=cluster,
        frequency=frequency,
        treated=treated,
        missing=missing,
        trim=trim,
        cap=cap,
        seed=seed,
        progress=progress,
    )
    analysis = single_analysis(
        model, options, "cj.fit_propensity", argument="model", also_allowed=DEFAULTS
    )
    refuse_whole_methods(analysis, "cj.fit_propensity, which sees no outcome")
    analysis = replace(analysis, censoring=None, exposure=None)
    matching = matching_of(analysis)
    designs = [*analysis._models[0]._designs, *(matching._designs if matching else ())]
    rows = select(analysis, data, designs, treatment=treatment)
    rows, arms = trimmed(analysis, rows, code_two_arms(rows, analysis.treated), ARMS)
    solved = weigh(analysis, rows, arms.values, ARMS, matching)
    solved.pipeline.check(solved.output, solved.problem)
    notes = [*solved.problem.notes, on_counterparts(solved)]
    return advised(PropensityFit(_weighting=weighting_of(TwoArmWeighting, solved, arms, notes)))
