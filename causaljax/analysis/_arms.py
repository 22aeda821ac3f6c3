"""The mean outcome under each of any number of arms."""

from collections.abc import Hashable
from typing import Any

from causaljax.analysis._call import frame_function, requested
from causaljax.analysis._steps import (
    advised,
    designs_of,
    notes_on_means,
    select,
    solve_outcome,
    trimmed,
    weighting_of,
)
from causaljax.core import Estimand, estimand_name
from causaljax.frames import Coded, code_arms
from causaljax.models import Model
from causaljax.pipeline import Analysis, Estimator, Means, OutcomeModel, Trim, estimator_of
from causaljax.results import Estimates, selected


@frame_function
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
    analysis = requested(propensity)
    rows = select(analysis, data, designs_of(analysis), treatment=treatment, outcome=outcome)
    estimator_of(analysis)._check(analysis, len(rows))
    arms = code_arms(rows, analysis.estimand, analysis.treated)
    rows, arms = trimmed(analysis, rows, arms, arms.names)
    solved = solve_outcome(analysis, Means, rows, [arms], arms.names)
    means, few = solved.pipeline.summary, solved.events is not None and bool(solved.events.few)
    measure = "Mean" if analysis.exposure is None else "Rate"
    return advised(
        Estimates(
            **selected(solved.output.estimates, solved.uncertainty, list(arms.order)),
            _weighting=weighting_of(solved, arms, notes_on_means(solved, few, by_arm=False)),
            _labels=arms.shown,
            _level=analysis.level,
            _title=f"{measure} of {outcome} {subject(arms, analysis.estimand)}",
            _facts={"Estimator": means.estimator._name, "Outcome family": means.family},
            _events=means.events,
        )
    )


def subject(arms: Coded, estimand: Estimand) -> str:
    """Write the end of a title, such as "by dose (ATE)"."""
    focal = f" of {arms.levels[1]}" if estimand == "ATT" else ""
    return f"by {arms.name} ({estimand_name(estimand)}{focal})"
