"""The mean outcome under each of any number of arms."""

from collections.abc import Hashable
from functools import partial
from typing import Any

from causaljax.analysis._call import frame_function, refuses_options_given_twice, single_analysis
from causaljax.analysis._steps import (
    advised,
    designs_of,
    notes_on_means,
    select,
    solve_outcome,
    trimmed,
    weighting_of,
)
from causaljax.core._tilts import Estimand
from causaljax.diagnostics._small_samples import on_arm_means
from causaljax.frames._levels import code_arms
from causaljax.models._model import Model
from causaljax.pipeline._analysis import Analysis, Options, OutcomeModel, Trim
from causaljax.pipeline._builder import estimator_of, refuse_whole_methods
from causaljax.pipeline._estimators import Estimator
from causaljax.pipeline._summaries import Means
from causaljax.results._estimated import ByArm, Estimated, Measure
from causaljax.results._labelled import Estimates, crude_means
from causaljax.results._weighting import Weighting


@frame_function
@refuses_options_given_twice
def arm_means(
    data: Any,
    treatment: Hashable,
    outcome: Hashable,
    propensity: Model | Analysis | Hashable,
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
    """Estimate the target population's mean outcome under each of two or more arms.

    With more than two arms a `GLM` or `CBPS` is multinomial, and `BoostedCART` and `CrossFit` fit
    each arm against the rest.

    Args:
        treatment: The name of the treatment's column. Each of its levels is an arm.

    Returns:
        The means, labelled by level. `result.contrast(a, b, scale)` compares two of them.

    Raises:
        DataError: The data or an option cannot be used.
        ConvergenceError: A fit has no solution.
    """
    options = Options(
        estimand=estimand,
        estimator=estimator,
        outcome_model=outcome_model,
        censoring=censoring,
        family=family,
        variance=variance,
        weights=weights,
        cluster=cluster,
        strata=strata,
        frequency=frequency,
        exposure=exposure,
        treated=treated,
        missing=missing,
        trim=trim,
        cap=cap,
        level=level,
        draws=draws,
        seed=seed,
        progress=progress,
    )
    analysis = single_analysis(propensity, options, "cj.arm_means")
    refuse_whole_methods(analysis, "cj.arm_means")
    rows = select(analysis, data, designs_of(analysis), treatment=treatment, outcome=outcome)
    estimator_of(analysis)._check(analysis, len(rows))
    arms = code_arms(rows, analysis.estimand, analysis.treated)
    rows, arms = trimmed(analysis, rows, arms, arms.names)
    solved = solve_outcome(analysis, Means, rows, [arms], arms.names)
    means, order = solved.pipeline.summary, list(arms.order)
    few_events = solved.events is not None and bool(solved.events.few)
    notes = notes_on_means(solved, few_events, on_arm_means)
    weighting = weighting_of(Weighting, solved, arms, notes)
    by = ByArm.of(arms, analysis.estimand, analysis.treated)
    estimated = Estimated(Measure.of_outcome(rows.roles, means), by)
    result = Estimates(
        _weighting=weighting,
        _estimated=estimated,
        _crude=partial(crude_means, weighting, estimated),
        _labels=arms.shown,
        _values=solved.output.estimates[order],
        _uncertainty=solved.uncertainty.at(order),
        _level=analysis.level,
        _facts={"Estimator": means.estimator._name, "Outcome family": means.family},
    )
    return advised(result)
