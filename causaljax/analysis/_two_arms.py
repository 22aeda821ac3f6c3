"""The steps that the doors for a binary treatment share."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from causaljax._errors import DataError, check_between, warn
from causaljax.analysis._engine import Inference, fit_only, run
from causaljax.core import Estimand, tilt_of
from causaljax.frames import Problem, Rows, code_outcome, code_treatment, pose
from causaljax.models import Contrast, Design, Estimator, Pipeline, ScoreModel, Terms
from causaljax.results import PropensityFit, Result

Trim = float | tuple[float, float] | None


@dataclass(frozen=True, kw_only=True)
class Analysis:
    """The arguments of `estimate` that do not choose the rows or the propensity model."""

    estimand: Estimand
    estimator: Estimator
    outcome_model: Terms | None
    family: str
    scale: str
    treated: Any
    trim: Trim
    inference: Inference

    def designs(self, model: ScoreModel) -> list[Design]:
        """The matrices that it needs with this model."""
        estimator = self.estimator._with_outcome_model(self.outcome_model, model)
        if self.outcome_model is not None and not estimator._takes_outcome_model:
            warn(
                "outcome_model is used only by the estimators 'aipw' and 'bang_robins', so it was "
                "ignored."
            )
        return [*model._designs, *estimator._designs]

    def run(self, rows: Rows, model: ScoreModel) -> Result:
        tilt_of(self.estimand)
        self.estimator._check(self.estimand, len(rows))
        model = model._for_estimand(self.estimand)
        rows = trimmed(rows, model, self.treated, self.trim)
        t, levels = code_treatment(rows.raw(rows.roles.treatment), self.treated)
        y, family = code_outcome(rows.column(rows.roles.outcome), self.family)
        estimator = self.estimator._with_outcome_model(self.outcome_model, model)
        contrast = Contrast(
            estimand=self.estimand, estimator=estimator, family=family, scale=self.scale
        )
        pipeline = Pipeline(model, (contrast,))
        problem = pose(rows, pipeline.designs, t, y)
        problem.check_arms()
        output, uncertainty = run(pipeline, problem, self.inference)
        result = Result._of(
            problem,
            details=output.fit,
            _model=model,
            _row_weights=output.found[0].row_weights,
            _estimand=self.estimand,
            _levels=levels,
            _contrast=contrast,
            _effect=output.found[0],
            _uncertainty=uncertainty,
            _level=self.inference.level,
        )
        advise(result, problem)
        return result


def fit_scores(rows: Rows, model: ScoreModel, treated: Any) -> tuple[Problem, tuple[Any, Any], Any]:
    t, levels = code_treatment(rows.raw(rows.roles.treatment), treated)
    pipeline = Pipeline(model)
    problem = pose(rows, pipeline.designs, t, t)
    return problem, levels, fit_only(pipeline, problem)


def trimmed(rows: Rows, model: ScoreModel, treated: Any, trim: Trim) -> Rows:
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
    problem, _, fit = fit_scores(rows, model, treated)
    outside = (fit.score < low) | (fit.score > high)
    reason = f"a score outside [{low:g}, {high:g}]"
    if len(np.unique(problem.t[~outside])) < 2:
        raise DataError(f"Removing the rows with {reason} would empty an arm. Trim less.")
    return rows.without(reason, outside)


def advise(fit: PropensityFit, problem: Problem) -> None:
    if levels := problem.one_sided(fit._model._own_designs):
        warn(f"{'; '.join(levels[:5])}. No weights can balance that: merge or remove such rows.")
    for note in fit._diagnosis[1]:
        warn(note)
