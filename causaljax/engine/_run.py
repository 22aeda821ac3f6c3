"""Running a pipeline on the arrays of a data frame, with the variance that was asked for."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from causaljax._data import Data
from causaljax._errors import ConvergenceError
from causaljax._runtime import in_float64, root_key
from causaljax.engine._cross_fitting import cross_fitted
from causaljax.engine._effort import effort_for
from causaljax.engine._intervals import Events
from causaljax.engine._linearising import Lineariser
from causaljax.engine._programs import prepare
from causaljax.engine._refits import bootstrap_draws, jackknife_refits
from causaljax.engine._uncertainty import Uncertainty, spread_of
from causaljax.frames._columns import Floats
from causaljax.frames._problem import Problem
from causaljax.inference._jackknife import jackknife_covariance
from causaljax.inference._sandwich import Sandwich
from causaljax.inference._splits import median_over_splits
from causaljax.pipeline._analysis import Analysis
from causaljax.pipeline._builder import check_own_weights
from causaljax.pipeline._cross_fitting import LearnedResponse
from causaljax.pipeline._examining import examined
from causaljax.pipeline._pipeline import Output, Pipeline, Support
from causaljax.pipeline._summaries import AnySummary, Contrast
from causaljax.pipeline._variance import Variance, choose_variance, variance_of_kind
from causaljax.propensity._cross_fit import as_scores

_TOO_FEW_CLUSTERS = 20  # for any variance but the jackknife


@dataclass(frozen=True, eq=False)
class Solved:
    """An analysis that has been run. A result keeps one, so that it can estimate more on demand.

    With repeated cross-fitting its estimates and their variance are combined over the `splits`.
    All else, such as its scores and weights, is that of the split in the middle.
    """

    analysis: Analysis
    pipeline: Pipeline
    problem: Problem
    output: Output
    _uncertainty: Uncertainty | None = None
    _lineariser: Lineariser | None = None
    splits: tuple["Solved", ...] = ()
    median_of: tuple[LearnedResponse, ...] = ()  # set if its scores are the median of these

    @property
    def found(self) -> Any:
        """What the pipeline's summary computed, such as an `Effect`."""
        return self.output.found[0]

    @property
    def uncertainty(self) -> Uncertainty:
        assert self._uncertainty is not None, "only the scores were fitted"
        return self._uncertainty

    @property
    def details(self) -> Any:
        """The treatment model's fit, with the learners' own results if it was cross-fitted."""
        scores = (as_scores(each.combined) for each in self.problem.learning if each.of_two_arms)
        return next(scores, self.output.fit)

    @property
    def events(self) -> Events | None:
        """The arms' risks or rates with their effective sizes, if the outcome counts events."""
        summary, sizes = self.pipeline.summary, self.uncertainty.sizes
        if sizes is None:
            return None
        return Events(summary.events, summary.scale, self.found.means, sizes)

    def without_matrices(self) -> "Solved":
        """Let go of the design matrices, which are large and can be built again."""
        splits = tuple(split.without_matrices() for split in self.splits)
        return replace(self, problem=self.problem.without_matrices(), splits=splits)

    def without_influence(self) -> "Solved":
        """Let go of the rows' influences, which are large and which only a `Result` shows."""
        uncertainty = self.uncertainty
        return replace(
            self, _uncertainty=replace(uncertainty, influence=uncertainty.influence[:0].copy())
        )

    def with_matrices(self) -> "Solved":
        return replace(self, problem=self.problem.with_matrices())

    @in_float64
    def rerun(self, summary: AnySummary, **arrays: Any) -> "Solved":
        """Run the same models with another summary, which may need more `arrays` in the data."""
        pipeline = self.pipeline.with_summary(summary)
        return _run_over_splits(self.analysis, pipeline, self._splits_having(arrays))

    @in_float64
    def without_variance(self, summary: AnySummary, **arrays: Any) -> Floats:
        """Return the estimates alone of such a summary."""
        pipeline, splits = self.pipeline.with_summary(summary), self._splits_having(arrays)
        return np.median([runs.estimates(pipeline, problem) for problem, runs in splits], axis=0)

    def _splits_having(self, arrays: dict[str, Any]) -> list[tuple[Problem, Lineariser]]:
        problem, splits = self.problem.with_matrices().having(**arrays), []
        for split in self.splits or [self]:
            assert split._lineariser is not None, "only the scores were fitted"
            own = problem.having(learned=split.problem.data.learned)
            splits.append((replace(own, learning=split.problem.learning), split._lineariser))
        return splits


def solve(analysis: Analysis, pipeline: Pipeline, problem: Problem) -> Solved:
    """Compute the estimates and their variance. A failure raises an error that explains it."""
    problem.check_arms()
    variance = "fixed" if pipeline.facts.given_scores else analysis.variance
    pipeline, problem = _with_trial(analysis, pipeline, problem, variance)
    problems, work = [], effort_for(pipeline, problem)
    for split in cross_fitted(analysis, pipeline, problem):
        split = replace(split, data=split.data.for_target(analysis.target))
        problems.append((_seeded(analysis, pipeline, split), Lineariser(work)))
    return _run_over_splits(analysis, pipeline, problems)


def _with_trial(
    analysis: Analysis, pipeline: Pipeline, problem: Problem, variance: str | None
) -> tuple[Pipeline, Problem]:
    """Try any model or statistic of the user's own, and keep the warnings with the problem."""
    is_survey = analysis.weights is not None
    model, notes = examined(pipeline.model, problem.data, variance, is_survey=is_survey)
    if model is pipeline.model:
        return pipeline, problem
    check_own_weights(analysis, pipeline := replace(pipeline, model=model))
    return pipeline, replace(problem, notes=tuple(notes))


def _run_over_splits(
    analysis: Analysis, pipeline: Pipeline, problems: list[tuple[Problem, Lineariser]]
) -> Solved:
    splits = [_run_with_variance(analysis, pipeline, *each) for each in problems]
    if len(splits) == 1:
        return splits[0]
    estimates = np.stack([split.output.estimates for split in splits])
    covs = np.stack([split.uncertainty.cov for split in splits])
    medians, variances, middle = median_over_splits(estimates, np.diagonal(covs, axis1=1, axis2=2))
    # Medians of covariances need not make a covariance, so the correlations are of their mean.
    deviations = estimates - medians
    mean = covs.mean(axis=0) + deviations.T @ deviations / len(splits)
    rescaling = np.sqrt(variances / np.where(np.diagonal(mean) > 0, np.diagonal(mean), 1))
    lower, upper = (splits[k] for k in middle[:, -1])
    found = lower.found
    if type(pipeline.summary) is Contrast:
        found = found._replace(
            estimate=medians[0],
            means=(found.means + upper.found.means) / 2,
            augmentation=(found.augmentation + upper.found.augmentation) / 2,
        )
    uncertainty = lower.uncertainty.plus(
        mean * np.outer(rescaling, rescaling) - lower.uncertainty.cov
    )
    if uncertainty.sizes is not None:  # equal estimates would leave the middle split to rounding
        sizes = np.median(np.array([split.uncertainty.sizes for split in splits]), axis=0)
        uncertainty = replace(uncertainty, sizes=sizes)
    return replace(
        lower,
        output=lower.output._replace(estimates=medians, found=(found,)),
        _uncertainty=replace(uncertainty, repeats=len(splits)),
        splits=tuple(split.without_influence() for split in splits),
    )


def _seeded(analysis: Analysis, pipeline: Pipeline, problem: Problem) -> Problem:
    return problem.having(ties=root_key(analysis.seed)) if pipeline.facts.given_scores else problem


def fit_scores(analysis: Analysis, pipeline: Pipeline, problem: Problem) -> Solved:
    """Compute the scores and weights, with no variance. Only a failed fit raises an error."""
    pipeline, problem = _with_trial(analysis, pipeline, problem, None)
    splits = cross_fitted(analysis, pipeline, problem)
    median_of = tuple(split.learning[0] for split in splits) if splits[1:] else ()
    problem = _seeded(analysis, pipeline, _with_median_scores(splits) if median_of else splits[0])
    output = jax.device_get(prepare(_run, pipeline, None, problem, effort_for(pipeline, problem))())
    output = pipeline.unpadded(output, problem.data)
    pipeline.check_fit(output.fit, problem)
    return Solved(analysis, pipeline, problem, output, median_of=median_of)


def _with_median_scores(splits: list[Problem]) -> Problem:
    """With no estimate to take the median of, take that of each row's logit."""
    first, learned = splits[0], [split.data.learned for split in splits]
    assert learned[0] is not None
    logit: Any = np.median([each.logit for each in learned if each is not None], axis=0)
    learning = tuple(
        replace(each, combined=each.combined._replace(natural=logit[None]))
        if each.of_two_arms
        else each
        for each in first.learning
    )
    return replace(first.having(learned=learned[0]._replace(logit=logit)), learning=learning)


def _run_with_variance(
    analysis: Analysis, pipeline: Pipeline, problem: Problem, lineariser: Lineariser
) -> Solved:
    """The sandwich comes first, so that a failure is raised before any time goes into refits."""
    variance = choose_variance(analysis, pipeline, problem.survey.cluster_count)
    sandwich, output, support = lineariser.run(pipeline, variance.holds_scores, problem)
    pipeline.check(output, problem)
    (idle,) = pipeline.idle_rows(output)
    active = problem if idle is None else problem.without_clusters_of(idle)
    if active is not problem:
        variance = choose_variance(analysis, pipeline, active.survey.cluster_count)
        sandwich, _, support = lineariser.run(pipeline, variance.holds_scores, active)
    uncertainty = _uncertainty(analysis, pipeline, active, lineariser, variance, sandwich, support)
    return Solved(analysis, pipeline, problem, output, uncertainty, lineariser)


def _uncertainty(
    analysis: Analysis,
    pipeline: Pipeline,
    problem: Problem,
    lineariser: Lineariser,
    variance: Variance,
    sandwich: Sandwich,
    support: Support,
) -> Uncertainty:
    """Do any refits. With variance="auto", a variance that fails gives way to the next best."""
    clusters = problem.survey.cluster_count
    cov, draws, refits, notes = None, None, None, []
    if variance.kind == "jackknife":
        try:
            refits = jackknife_refits(pipeline, problem, support, analysis.progress)
            cov = jackknife_covariance(*refits)
        except ConvergenceError as error:
            if analysis.variance != "auto":
                raise
            variance = choose_variance(analysis, pipeline, clusters=None)
            notes.append(
                f"{error} The {variance.kind} stands in, and its interval may be too short."
            )
            sandwich = lineariser.run(pipeline, variance.holds_scores, problem)[0]
    elif clusters is not None and clusters < _TOO_FEW_CLUSTERS:
        allowed = not pipeline.facts.resampling_fails
        cure = " variance='jackknife' holds its level." if allowed else ""
        notes.append(f"With {clusters} clusters this interval is too short.{cure}")
    regular = np.all(np.isfinite(sandwich.cov))
    if not regular and cov is None and analysis.variance == "auto" and _may_bootstrap(pipeline):
        variance = variance_of_kind("bootstrap", analysis, pipeline, clusters)
    if variance.kind == "bootstrap":
        draws = bootstrap_draws(pipeline, problem, variance.draws, analysis.seed, analysis.progress)
        cov = spread_of(draws)
    if not regular:
        if cov is None:
            raise ConvergenceError(
                "The sandwich variance does not exist: the solution is not regular, because the "
                "data do not determine every parameter. Use variance='bootstrap', or a model with "
                "fewer parameters or a ridge penalty."
            )
        sandwich = lineariser.run(pipeline, True, problem)[0]
    uses_t = variance.uses_t(problem.survey.sampling)
    uncertainty = Uncertainty(
        variance=variance.kind,
        cov=np.asarray(sandwich.cov) if cov is None else cov,
        influence=np.asarray(sandwich.influence),
        draws=draws,
        refits=refits,
        clusters=clusters,
        degrees=float(support.degrees) if uses_t else np.inf,
        sizes=None if support.sizes[0] is None else np.asarray(support.sizes[0]),
        notes=tuple(notes),
        by_cluster=problem.survey.totals_by_cluster(np.asarray(sandwich.influence)),
    )
    if (bias := support.bias[0]) is None:
        return uncertainty
    return replace(uncertainty.plus(np.full((1, 1), bias)), bias=float(bias))


def _may_bootstrap(pipeline: Pipeline) -> bool:
    """Whether the bootstrap, which needs no derivative, stands in for a sandwich that has none.

    It does for a flexible model, whose solution need not be regular.
    """
    facts = pipeline.facts
    return facts.costly and facts.refitted and not (facts.given_scores or facts.resampling_fails)


def _run(pipeline: Pipeline, _: None, data: Data) -> Output:
    return pipeline.run(data)
