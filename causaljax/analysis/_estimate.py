"""The front doors for a binary treatment."""

import dataclasses
import numbers
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from causaljax._errors import DataError, check_between, warn
from causaljax._runtime import in_float64
from causaljax.analysis import _failures
from causaljax.analysis._columns import as_frame
from causaljax.analysis._engine import Problem, Resampling, fit_only, pose
from causaljax.analysis._fit import PropensityFit
from causaljax.analysis._limits import check_matching
from causaljax.analysis._prepare import Roles, Rows, select_rows
from causaljax.analysis._result import Result
from causaljax.analysis._roles import code_outcome, code_treatment
from causaljax.analysis._uncertainty import check_level, run_with_uncertainty
from causaljax.models._estimators import Estimator, Matching, as_estimator
from causaljax.models._model import Model
from causaljax.models._parametric import as_model
from causaljax.models._pipeline import Output, Pipeline
from causaljax.models._recipe import choose_variance, make_recipe
from causaljax.models._terms import Terms
from causaljax.propensity._tilts import Estimand, tilt_of

Trim = float | tuple[float, float] | None


@in_float64
def estimate(
    data: Any,
    treatment: Hashable,
    outcome: Hashable,
    propensity: Model | Hashable,
    *,
    estimand: Estimand = "ATE",
    estimator: Estimator = "ipw",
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
    options = Options(
        estimand,
        as_estimator(estimator),
        outcome_model,
        family,
        scale,
        variance,
        treated,
        trim,
        level,
        Resampling(draws, seed, progress),
    )
    pipeline = options.pipeline(as_model(propensity, "propensity"))
    roles = Roles(treatment, outcome, weights, cluster)
    return analyse(select_rows(as_frame(data), roles, pipeline.designs, missing), pipeline, options)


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
    tilt = tilt_of(estimand)
    pipeline = Pipeline(as_model(model, "model")._for_estimand(estimand), ())
    rows = select_rows(as_frame(data), Roles(treatment, weights=weights), pipeline.designs, missing)
    problem, levels, fit = _fit_scores(
        _trim(rows, pipeline.model, treated, trim), pipeline.model, treated
    )
    row_weights = problem.weights * np.asarray(tilt.weight(fit.logit, problem.data.t))
    _failures.raise_for_weights(problem, fit.logit, row_weights)
    common = (problem.rows, problem.encoders, pipeline.model, problem.t, row_weights)
    result = PropensityFit(*common, fit, estimand, levels)
    _advise(result, problem)
    return result


@dataclass(frozen=True)
class Options:
    """The arguments of `estimate` that do not choose the rows or the propensity model."""

    estimand: Estimand
    estimator: Estimator
    outcome_model: Terms | None
    family: str
    scale: str
    variance: str
    treated: Any
    trim: Trim
    level: float
    resampling: Resampling

    def pipeline(self, model: Model) -> Pipeline:
        check_level(self.level)
        recipe = make_recipe(
            model, self.estimand, self.estimator, self.outcome_model, self.family, self.scale
        )
        if self.outcome_model is not None and recipe.outcome is None:
            warn(
                "outcome_model is used only by the estimators 'aipw' and 'bang_robins', so "
                "it was ignored."
            )
        return Pipeline(model._for_estimand(self.estimand), (recipe,))


def analyse(rows: Rows, pipeline: Pipeline, options: Options) -> Result:
    model = pipeline.model
    variance = choose_variance(options.variance, model, pipeline.recipes[0])
    if isinstance(options.estimator, Matching):
        check_matching(len(rows))
    rows = _trim(rows, model, options.treated, options.trim)
    t, levels = code_treatment(rows.raw(rows.roles.treatment), options.treated)
    y, family = code_outcome(rows.column(rows.roles.outcome), options.family)
    recipe = dataclasses.replace(pipeline.recipes[0], family=family)
    pipeline = Pipeline(model, (recipe,))
    problem = pose(rows, pipeline, t, y)
    _failures.raise_for_tiny_arms(problem)

    def check(output: Output) -> None:
        _failures.raise_for_fit(problem, model, output.fit)
        _failures.raise_for_effect(problem, recipe, output.fit.logit, output.effects[0])

    output, uncertainty = run_with_uncertainty(
        pipeline, problem, variance, options.resampling, check
    )
    effect = output.effects[0]
    result = Result(
        rows,
        problem.encoders,
        model,
        t,
        effect.row_weights,
        output.fit,
        options.estimand,
        levels,
        recipe,
        effect,
        uncertainty,
        options.level,
    )
    _advise(result, problem)
    return result


def _fit_scores(rows: Rows, model: Model, treated: Any) -> tuple[Problem, tuple[Any, Any], Any]:
    t, levels = code_treatment(rows.raw(rows.roles.treatment), treated)
    pipeline = Pipeline(model, ())
    problem = pose(rows, pipeline, t, t)
    fit = fit_only(pipeline, problem)
    _failures.raise_for_fit(problem, model, fit)
    return problem, levels, fit


def _trim(rows: Rows, model: Model, treated: Any, trim: Trim) -> Rows:
    if trim is None:
        return rows
    if isinstance(trim, tuple | list):
        valid = len(trim) == 2 and all(isinstance(end, numbers.Real) for end in trim)
        if not (valid and 0 <= trim[0] < trim[1] <= 1):
            raise DataError(f"trim must be (low, high) with 0 ≤ low < high ≤ 1, not {trim!r}.")
        low, high = trim
    else:
        check_between("trim", trim, 0, 0.5)
        low, high = trim, 1 - trim
    problem, _, fit = _fit_scores(rows, model, treated)
    outside = (fit.score < low) | (fit.score > high)
    reason = f"a score outside [{low:g}, {high:g}]"
    if len(np.unique(problem.t[~outside])) < 2:
        raise DataError(f"Removing the rows with {reason} would empty an arm. Trim less.")
    return rows.without(reason, outside)


def _advise(fit: PropensityFit, problem: Problem) -> None:
    if levels := _failures.one_sided(problem, fit._model._own_designs):
        warn(f"{'; '.join(levels[:5])}. No weights can balance that: merge or remove such rows.")
    for note in fit._diagnose()[1]:
        warn(note)
