"""The front doors for a binary treatment."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from causaljax._runtime import in_float64
from causaljax.analysis._engine import Inference
from causaljax.analysis._two_arms import Analysis, Trim, advise, fit_scores, trimmed
from causaljax.core import Estimand, tilt_of
from causaljax.frames import Roles, as_frame, select_rows
from causaljax.models import Estimator, Model, Terms, as_estimator, as_model, raise_for_weights
from causaljax.results import PropensityFit, Result


@in_float64
def estimate(
    data: Any,
    treatment: Hashable,
    outcome: Hashable,
    propensity: Model | Hashable,
    *,
    estimand: Estimand = "ATE",
    estimator: Estimator | str = "ipw",
    outcome_model: Terms | None = None,
    family: str = "auto",
    scale: str = "difference",
    variance: str = "auto",
    weights: Hashable | None = None,
    cluster: Hashable | None = None,
    treated: Any = None,
    missing: str = "raise",
    trim: Trim = None,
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
        estimator: "ipw", "horvitz_thompson", "aipw", "bang_robins", "subclassification" or
            "matching"; or a `Subclassification` or `Matching` with options.
        outcome_model: Terms for AIPW and Bang-Robins; by default the propensity model's.
        family: The outcome model's. "auto" is "binomial" for a 0/1 outcome, else "gaussian".
        scale: "difference", "log_risk_ratio" or "log_odds_ratio".
        variance: "sandwich", "bootstrap", or "fixed" to take the scores as known. "auto" is the
            sandwich where that holds, else the bootstrap.
        weights: A column of sampling weights.
        cluster: A column of cluster labels.
        treated: The treated arm's level, unless the treatment is 0/1, yes/no or true/false.
        missing: "raise", or "drop" to leave out and report the incomplete rows.
        trim: Remove rows with a score outside [trim, 1 − trim], or a (low, high) pair, and refit.
        level: The interval's confidence level.
        draws: Bootstrap draws: by default 500, or 200 for boosted and semiparametric scores.
        seed: The bootstrap's seed.
        progress: Whether the bootstrap shows a bar on standard error.

    Raises:
        DataError: The data or an option cannot be used.
        ConvergenceError: A fit has no solution.
    """
    analysis = Analysis(
        estimand=estimand,
        estimator=as_estimator(estimator),
        outcome_model=outcome_model,
        family=family,
        scale=scale,
        treated=treated,
        trim=trim,
        inference=Inference(
            variance=variance, level=level, draws=draws, seed=seed, progress=progress
        ),
    )
    roles = Roles(treatment=treatment, outcome=outcome, weights=weights, cluster=cluster)
    model = as_model(propensity, "propensity")
    return analysis.run(select_rows(as_frame(data), roles, analysis.designs(model), missing), model)


@in_float64
def fit_propensity(
    data: Any,
    treatment: Hashable,
    model: Model | Hashable,
    *,
    estimand: Estimand = "ATE",
    weights: Hashable | None = None,
    treated: Any = None,
    missing: str = "raise",
    trim: Trim = None,
) -> PropensityFit:
    """Fit and check a propensity score without looking at any outcome. Arguments as `estimate`."""
    tilt, chosen = tilt_of(estimand), as_model(model, "model")._for_estimand(estimand)
    rows = select_rows(
        as_frame(data), Roles(treatment=treatment, weights=weights), chosen._designs, missing
    )
    problem, levels, fit = fit_scores(trimmed(rows, chosen, treated, trim), chosen, treated)
    row_weights = problem.weights * np.asarray(tilt.weight(fit.logit, problem.data.t))
    raise_for_weights(fit.logit, row_weights, problem)
    result = PropensityFit._of(
        problem,
        details=fit,
        _model=chosen,
        _row_weights=row_weights,
        _estimand=estimand,
        _levels=levels,
    )
    advise(result, problem)
    return result
