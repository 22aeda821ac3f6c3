"""The steps that the doors for a binary treatment share."""

import numbers
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from causaljax._errors import DataError, check_between, check_choice, warn
from causaljax.analysis._engine import Inference, run, run_without_variance
from causaljax.analysis._learning import learn
from causaljax.core import Estimand, tilt_of
from causaljax.frames import Problem, Rows, code_outcome, code_treatment, pose
from causaljax.models import (
    Contrast,
    Design,
    Estimator,
    OutcomeModel,
    Output,
    Pipeline,
    ScoreModel,
    as_estimator,
    describe_alone,
    scores_of,
    without_counterparts,
)
from causaljax.results import Events, PropensityFit, Result, on_influence, on_small_arms

Trim = float | tuple[float, float] | None
Fit = TypeVar("Fit", bound=PropensityFit)


@dataclass(frozen=True, kw_only=True)
class Analysis:
    """The arguments of `estimate` that do not choose the rows or the propensity model."""

    estimand: Estimand
    estimator: Estimator
    outcome_model: OutcomeModel
    target: str
    family: str
    scale: str
    treated: Any
    trim: Trim
    cap: float | None
    inference: Inference

    def __post_init__(self) -> None:
        check_choice("target", self.target, ("population", "sample"))

    def designs(self, model: ScoreModel) -> list[Design]:
        """The matrices that it needs with this model."""
        estimator = self.estimator._with_outcome_model(self.outcome_model, model)
        if self.target == "sample" and not estimator._takes_outcome_model:
            raise DataError(
                "target='sample' rests on an outcome model's residuals, and "
                f"{estimator._name} has none. Use estimator='aipw' or 'tmle'."
            )
        if self.outcome_model is not None and not estimator._takes_outcome_model:
            warn(f"The estimator {estimator._name} uses no outcome_model, so it was ignored.")
        return [*model._designs, *estimator._designs]

    def run(self, rows: Rows, model: ScoreModel) -> Result:
        tilt_of(self.estimand)
        self.estimator._check(self.estimand, len(rows))
        model = model._for_estimand(self.estimand)
        seed, progress = self.inference.seed, self.inference.progress
        rows = trimmed(rows, model, self.treated, self.trim, seed, progress)
        t, levels = code_treatment(rows.raw(rows.roles.treatment), self.treated)
        exposed = rows.roles.exposure is not None
        outcome = code_outcome(
            rows.column(rows.roles.outcome), self.family, exposed=exposed, scale=self.scale
        )
        contrast = Contrast(
            estimand=self.estimand,
            estimator=self.estimator._with_outcome_model(self.outcome_model, model),
            family=outcome.family,
            scale=self.scale,
            cap=self.cap,
            events=outcome.events,
        )
        pipeline = Pipeline(model, (contrast,))
        problem = pose(rows, pipeline.designs, t, outcome.values)
        problem.check_arms()
        problem = learn(pipeline, problem, seed, progress)
        problem = problem.for_its_own_rows() if self.target == "sample" else problem
        output, uncertainty = run(pipeline, problem, self.inference)
        effect, events = output.found[0], None
        if outcome.events and uncertainty.sizes is not None:
            events = Events(outcome.events, self.scale, effect.means, uncertainty.sizes)
            events = events.allowing_for(uncertainty.se[0])
            events = events if events.few else None
        notes = (
            contrast.estimator._on_validity(model),
            *problem.notes,
            on_counterparts(model, output, problem),
            *contrast.advice(output.fit, effect, problem),
            *uncertainty.notes,
            on_small_arms(problem, effect.row_weights, events is not None)
            or (None if events else on_influence(problem, uncertainty.influence, by_arm=True)),
        )
        return advised(
            Result._of(
                problem,
                effect.row_weights,
                details=problem.details(output.fit),
                _model=model,
                _estimand=self.estimand,
                _levels=levels,
                _cap=self.cap,
                _warnings=tuple(filter(None, notes)),
                _unpredicted=effect.unpredicted,
                _contrast=contrast,
                _effect=effect,
                _uncertainty=uncertainty,
                _level=self.inference.level,
                _few_events=events,
                _target=self.target,
            )
        )


def weigh(
    rows: Rows,
    model: ScoreModel,
    treated: Any,
    seed: int,
    progress: bool,
    estimand: Estimand = "ATE",
    cap: float | None = None,
) -> tuple[Pipeline, Problem, tuple[Any, Any], Output]:
    """The scores and weights of IPW, with the treatment standing in for an outcome."""
    t, levels = code_treatment(rows.raw(rows.roles.treatment), treated)
    weighting = Contrast(
        estimand=estimand,
        estimator=as_estimator("ipw"),
        family="gaussian",
        scale="difference",
        cap=cap,
    )
    pipeline = Pipeline(model, (weighting,))
    problem = pose(replace(rows, roles=replace(rows.roles, exposure=None)), pipeline.designs, t, t)
    problem = learn(pipeline, problem, seed, progress)
    return pipeline, problem, levels, run_without_variance(pipeline, problem)


def trimmed(
    rows: Rows, model: ScoreModel, treated: Any, trim: Trim, seed: int, progress: bool
) -> Rows:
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
    _, problem, _, output = weigh(rows, model, treated, seed, progress)
    score = scores_of(output.fit)
    outside = (score < low) | (score > high)
    reason = f"a score outside [{low:g}, {high:g}]"
    if len(np.unique(problem.t[~outside])) < 2:
        raise DataError(f"Removing the rows with {reason} would empty an arm. Trim less.")
    return rows.without(reason, outside)


def on_counterparts(model: ScoreModel, output: Output, problem: Problem) -> str | None:
    fit, target = output.fit, output.found[0].target
    if (alone := without_counterparts(fit.logit, target, problem)).any():
        return (
            f"{describe_alone(alone, target, problem)} They keep a weight of one, and are listed "
            "in without_counterparts. trim=0.01 would leave them out."
        )
    if not np.isinf(fit.logit).any() and (levels := problem.one_sided(model._own_designs)):
        return f"{'; '.join(levels[:5])}. No weights can balance that: merge or remove such rows."
    return None


def advised(fit: Fit) -> Fit:
    for note in fit._diagnosis[1]:
        warn(note)
    return fit
