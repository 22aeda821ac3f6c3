"""An analysis of the arms' means: the steps that its doors share."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

from causaljax._errors import DataError, check_choice, warn
from causaljax.analysis._door import gather
from causaljax.analysis._engine import Inference, run
from causaljax.analysis._learning import learn
from causaljax.analysis._outcomes import Followed
from causaljax.analysis._sensitivity import Rerun
from causaljax.analysis._weights import Trim, on_counterparts, trimmed
from causaljax.core import Estimand, tilt_of
from causaljax.frames import Floats, Problem, Rows, code_treatment, pose
from causaljax.models import (
    ARMS,
    Censoring,
    Contrast,
    Design,
    Estimator,
    OutcomeModel,
    Output,
    Pipeline,
    ScoreModel,
    as_censoring,
    as_estimator,
)
from causaljax.results import (
    Diagnosed,
    Events,
    PropensityFit,
    Result,
    Uncertainty,
    on_influence,
    on_small_arms,
)

Advised = TypeVar("Advised", bound=PropensityFit | Diagnosed)


@dataclass(frozen=True, kw_only=True)
class Analysis:
    """The arguments of `estimate` that do not choose the rows or the propensity model."""

    estimand: Estimand
    estimator: Estimator
    outcome_model: OutcomeModel
    family: str
    treated: Any
    censoring: Censoring | None
    inference: Inference
    target: str = "population"
    scale: str = "difference"
    trim: Trim = None
    cap: float | None = None

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> "Analysis":
        """From a door's."""
        return gather(
            cls,
            arguments,
            estimator=as_estimator(arguments["estimator"]),
            censoring=as_censoring(arguments["censoring"]),
            inference=gather(Inference, arguments),
        )

    def __post_init__(self) -> None:
        check_choice("target", self.target, ("population", "sample"))

    def estimator_with(self, model: ScoreModel) -> Estimator:
        return self.estimator._beside(self.censoring)._with_outcome_model(self.outcome_model, model)

    def designs(self, model: ScoreModel) -> list[Design]:
        """The matrices of covariates that it needs with this model."""
        estimator = self.estimator_with(model)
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
        if self.trim is not None:
            t = code_treatment(rows.raw(rows.roles.treatment), self.treated)[0]
            rows = trimmed(
                rows, t, ARMS, model, self.trim, self.inference.seed, self.inference.progress
            )
        t, levels = code_treatment(rows.raw(rows.roles.treatment), self.treated)
        found = self.solve(rows, t, ARMS, model, Contrast)
        problem, output, uncertainty = found.problem, found.output, found.uncertainty
        effect, events = output.found[0], None
        if found.contrast.events and uncertainty.sizes is not None:
            events = Events(found.contrast.events, self.scale, effect.means, uncertainty.sizes)
        few = events is not None and bool(events.allowing_for(uncertainty.se[0]).few)
        return advised(
            Result._of(
                problem,
                effect.row_weights,
                details=problem.details(output.fit),
                _model=model,
                _estimand=self.estimand,
                _levels=levels,
                _cap=self.cap,
                _censoring=found.followed.describe(output, problem),
                _warnings=found.notes(few, by_arm=True),
                _unpredicted=effect.unpredicted,
                _contrast=found.contrast,
                _effect=effect,
                _uncertainty=uncertainty,
                _level=self.inference.level,
                _events=events,
                _target=self.target,
                _rerun=Rerun(
                    found.pipeline,
                    model,
                    problem.without_matrices(),
                    self.inference,
                    output.fit.logit,
                    effect.row_weights,
                ),
            )
        )

    def solve(
        self,
        rows: Rows,
        t: Floats,
        arms: tuple[str, ...],
        model: ScoreModel,
        kind: type[Contrast],
        points: Floats | None = None,
    ) -> "Solved":
        """For any number of `arms`."""
        followed = Followed.of(rows, t, self.censoring, self.family, self.scale)
        estimator, outcome = self.estimator_with(model), followed.outcome
        fitted = model._for_arms(len(arms), self.estimand)
        estimator._check_weights(fitted, len(arms), self.censoring is not None)
        contrast = kind(
            estimand=self.estimand,
            estimator=estimator,
            family=outcome.family,
            scale=self.scale,
            cap=self.cap,
            events=outcome.events,
        )
        pipeline = Pipeline(fitted, (contrast,), followed.censoring, len(arms))
        problem = pose(rows, pipeline.designs, t, outcome.values, followed.observed)
        problem = replace(problem, arms=arms).having(points=points)
        problem.check_arms()
        problem = learn(pipeline, problem, self.inference.seed, self.inference.progress)
        problem = problem.for_its_own_rows() if self.target == "sample" else problem
        return Solved(
            pipeline, contrast, followed, problem, *run(pipeline, problem, self.inference)
        )


class Solved(NamedTuple):
    pipeline: Pipeline
    contrast: Contrast
    followed: Followed
    problem: Problem
    output: Output
    uncertainty: Uncertainty

    def notes(self, few_events: bool, by_arm: bool) -> tuple[str, ...]:
        pipeline, contrast, followed, problem, output, uncertainty = self
        parts, effect = filter(None, (pipeline.model, pipeline.censoring)), output.found[0]
        notes = (
            next(filter(None, map(contrast.estimator._on_validity, parts)), None),
            *problem.notes,
            on_counterparts(pipeline.model, output, problem),
            followed.advice(output, problem),
            *contrast.advice(output.fit, effect, problem),
            *uncertainty.notes,
            on_small_arms(problem, effect.row_weights, few_events)
            or (None if few_events else on_influence(problem, uncertainty.influence, by_arm)),
        )
        return tuple(filter(None, notes))


def advised(result: Advised) -> Advised:
    for note in result._notes:
        warn(note)
    return result
