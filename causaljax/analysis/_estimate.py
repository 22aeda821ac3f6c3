"""The front doors for a binary treatment."""

from collections.abc import Hashable
from typing import Any

from causaljax.analysis._analysis import Analysis, advised
from causaljax.analysis._door import front_door, gather
from causaljax.analysis._outcomes import select
from causaljax.analysis._weights import Trim, on_counterparts, trimmed, weigh
from causaljax.core import Estimand, check_cap, tilt_of
from causaljax.frames import Roles, as_frame, code_treatment, select_rows
from causaljax.models import (
    ARMS,
    Estimator,
    Model,
    OutcomeModel,
    as_model,
)
from causaljax.results import PropensityFit, Result


@front_door
def estimate(
    data: Any,
    treatment: Hashable,
    outcome: Hashable,
    propensity: Model | Hashable,
    *,
    estimand: Estimand = "ATE",
    estimator: Estimator | str = "auto",
    outcome_model: OutcomeModel = None,
    censoring: Model | Hashable | None = None,
    target: str = "population",
    family: str = "auto",
    scale: str = "difference",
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
) -> Result:
    """Estimate the effect of a binary treatment.

    Args:
        data: A pandas or polars data frame.
        treatment: The treatment's column.
        outcome: The outcome's column.
        propensity: A specification such as `CBPS("age + sex")`, or a column of scores.
        estimand: ATE, ATT, ATC, ATO, ATM, ATEN, or a tilting function h(e) in jax.numpy.
        estimator: "ipw", "horvitz_thompson", "aipw", "tmle", "bang_robins", "g_computation",
            "subclassification" or "matching"; or a `Subclassification` or `Matching` with options.
            "auto" is "ipw", or with a `CrossFit` "aipw".
        outcome_model: Terms, or a `CrossFit`; by default as the propensity model.
        censoring: A model of the outcome being observed, such as `GLM("qsmk + age")`. Rows whose
            outcome is missing then stay in the target, and in the other fits.
        target: "population", or "sample" for an interval for the effect in these rows.
        family: The outcome model's. "auto" is "poisson" with `exposure`, "binomial" for a 0/1
            outcome, and otherwise "gaussian".
        scale: "difference", "log_risk_ratio", "log_odds_ratio" or "log_rate_ratio".
        variance: "sandwich", "jackknife", "bootstrap", or "fixed" to take the scores as known.
            "auto" is the jackknife with 50 clusters or fewer, else the sandwich where that holds,
            else the bootstrap.
        weights: A column of sampling weights.
        cluster: A column of cluster labels.
        strata: A column of survey strata. Clusters may be numbered within them.
        frequency: A column of how many identical rows each row stands for.
        exposure: A column of time at risk, which makes the means rates.
        treated: The treated arm's level, unless the treatment is 0/1, yes/no or true/false.
        missing: "raise", or "drop" to leave out and report the incomplete rows.
        trim: Remove rows with a score outside [trim, 1 − trim], or a (low, high) pair, and refit.
        cap: Cap each arm's weights at this quantile of them, such as 0.99.
        level: The interval's confidence level.
        draws: Bootstrap draws: by default 500, or 200 for boosted and semiparametric scores.
        seed: Of the bootstrap, and of the folds.
        progress: Whether long fits show a bar on standard error.

    Raises:
        DataError: The data or an option cannot be used.
        ConvergenceError: A fit has no solution.
    """
    arguments = dict(locals())
    analysis = Analysis.of(arguments)
    roles = gather(Roles, arguments)
    model = as_model(propensity, "propensity")
    return analysis.run(
        select(data, roles, analysis.designs(model), missing, analysis.censoring), model
    )


@front_door
def fit_propensity(
    data: Any,
    treatment: Hashable,
    model: Model | Hashable,
    *,
    estimand: Estimand = "ATE",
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
    """Fit and check a propensity score without looking at any outcome. Arguments as `estimate`."""
    check_cap(cap)
    tilt_of(estimand)
    chosen = as_model(model, "model")._for_estimand(estimand)
    roles = Roles(treatment=treatment, weights=weights, cluster=cluster, frequency=frequency)
    rows = select_rows(as_frame(data), roles, chosen._designs, missing)
    if trim is not None:
        t = code_treatment(rows.raw(treatment), treated)[0]
        rows = trimmed(rows, t, ARMS, chosen, trim, seed, progress)
    t, levels = code_treatment(rows.raw(treatment), treated)
    pipeline, problem, output = weigh(rows, t, ARMS, chosen, seed, progress, estimand, cap)
    pipeline.check(output, problem)
    notes = tuple(filter(None, [*problem.notes, on_counterparts(chosen, output, problem)]))
    return advised(
        PropensityFit._of(
            problem,
            output.found[0].row_weights,
            details=problem.details(output.fit),
            _model=chosen,
            _estimand=estimand,
            _levels=levels,
            _cap=cap,
            _warnings=notes,
        )
    )
