"""The steps that the data-frame functions share: select rows, trim them, solve, and advise."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from causaljax._errors import DataError, warn
from causaljax.diagnostics._balance import RowWeights
from causaljax.diagnostics._small_samples import on_small_arms
from causaljax.engine._run import Solved, fit_scores, solve
from causaljax.explanations._scores import describe_alone, without_counterparts
from causaljax.formulas._terms import Design
from causaljax.frames._columns import Floats, as_frame
from causaljax.frames._levels import Coded
from causaljax.frames._problem import Problem, pose
from causaljax.frames._roles import code_censored, code_outcome
from causaljax.frames._rows import Roles, Rows, Trimming, select_rows
from causaljax.models._censoring import Censoring
from causaljax.models._model import scores_by_arm
from causaljax.pipeline._analysis import Analysis
from causaljax.pipeline._builder import (
    build_pipeline,
    contrast_of,
    estimator_of,
    outside,
    trim_bounds,
    weighting_pipeline,
)
from causaljax.pipeline._estimators import Matching
from causaljax.pipeline._marginal import Marginal
from causaljax.pipeline._summaries import AnySummary
from causaljax.results._diagnosed import Diagnosed
from causaljax.results._weighting import Treatment, Weighting

Advised = TypeVar("Advised", bound=Diagnosed)
Kind = TypeVar("Kind", bound=Weighting)


def designs_of(analysis: Analysis) -> list[Design]:
    """List the matrices of covariates that an analysis of the arms' means needs."""
    contrast = contrast_of(analysis)
    if analysis.outcome_model is not None and contrast.outcome_model is None:
        warn(f"The estimator {contrast.estimator._name} uses no outcome_model, so it was ignored.")
    return [*analysis._models[0]._designs, *contrast.designs]


def select(analysis: Analysis, data: Any, designs: list[Design], **columns: Any) -> Rows:
    """Find the rows that can be used. `columns` names the treatment, the outcome and the like."""
    roles, censoring = Roles.of(analysis, **columns), analysis._censoring
    may_censor = estimator_of(analysis)._takes("factor")
    return select_rows(
        as_frame(data), roles, designs, analysis.missing, censoring=censoring, may_censor=may_censor
    )


def weigh(
    analysis: Analysis,
    rows: Rows,
    t: Floats,
    names: tuple[str, ...],
    matching: Matching | None = None,
) -> Solved:
    """Fit the scores and weights alone, with the treatment standing in for an outcome."""
    pipeline = weighting_pipeline(analysis, len(names), matching)
    rows = replace(rows, roles=replace(rows.roles, exposure=None))
    return fit_scores(analysis, pipeline, pose(rows, pipeline.designs, t, t, arms=names))


def trimmed(
    analysis: Analysis, rows: Rows, arms: Coded, names: tuple[str, ...]
) -> tuple[Rows, Coded]:
    """Remove the rows with extreme scores, if the analysis trims. Errors call the arms `names`."""
    if (bounds := trim_bounds(analysis, len(names))) is None:
        return rows, arms
    removed = outside(weigh(analysis, rows, arms.values, names).output.fit, bounds)
    reason = Trimming(*bounds)
    if len(np.unique(arms.values[~removed])) < len(names):
        raise DataError(f"Removing the rows with {reason} would empty an arm. Trim less.")
    return rows.without(reason, removed), arms._replace(values=arms.values[~removed])


def solve_outcome(
    analysis: Analysis,
    kind: type[AnySummary],
    rows: Rows,
    treatments: Sequence[Coded],
    names: tuple[str, ...] = (),
    marginal: Marginal | None = None,
    **arrays: Any,
) -> Solved:
    """Code the outcome, and estimate a `kind` of summary of it.

    `names` are those of a single treatment's arms. A `marginal` model takes their place. Any
    `arrays` are further fields of the data.
    """
    column, t = rows.column(rows.roles.outcome), treatments[0].values
    exposed, scale = analysis.exposure is not None, analysis.scale
    if analysis.censoring is None:
        outcome = code_outcome(column, analysis.family, exposed=exposed, scale=scale)
    else:
        outcome = code_censored(column, t, analysis.family, exposed=exposed, scale=scale)
    counts = [len(each.levels) for each in treatments]
    pipeline = build_pipeline(analysis, kind, counts, outcome.family, outcome.events, marginal)
    if outcome.observed is None:
        arrays.pop("present", None)
        pipeline = replace(pipeline, censoring=None)
    steps = () if marginal is None else tuple(treatments)
    if steps:
        t = np.column_stack([step.values for step in steps])
    problem = pose(
        rows, pipeline.designs, t, outcome.values, outcome.observed, arms=names, steps=steps
    )
    return solve(analysis, pipeline, problem.having(**arrays))


def weighting_of(
    kind: type[Kind],
    solved: Solved,
    arms: Coded,
    notes: Iterable[str | None],
    needs_overlap: bool = True,
) -> Kind:
    """Gather what a result keeps of an analysis of one treatment with arms."""
    fit, found, survey = solved.output.fit, solved.found, solved.problem.survey
    rows = RowWeights(arms.values, survey.weights, found.row_weights, survey.counts)
    alone = without_counterparts(fit.logit, found.target, solved.problem)
    scores = scores_by_arm(fit)
    if solved.pipeline.model._facts.scoreless:
        scores = np.full_like(scores, np.nan)
    return kind(
        solved.without_matrices(),
        (Treatment(arms, scores, rows),),
        alone if found.unpredicted is None else alone | found.unpredicted.any(axis=0),
        tuple(filter(None, (solved.pipeline.model._advice(solved.details), *notes))),
        needs_overlap,
    )


def advised(result: Advised) -> Advised:
    for note in result._weighting.first.notes:
        warn(note)
    return result


def notes_on_means(
    solved: Solved, few_events: bool, on_variance: Callable[[Problem, Floats], str | None]
) -> list[str | None]:
    """List what may be wrong with an estimate of the arms' means, or of their contrast."""
    contrast, problem, uncertainty = solved.pipeline.summary, solved.problem, solved.uncertainty
    invalid = (contrast.on_validity(model._facts) for model in solved.pipeline.models)
    return [
        next(filter(None, invalid), None),
        *problem.notes,
        on_counterparts(solved),
        on_censoring(solved),
        *contrast.advice(solved.output.fit, solved.found, problem),
        *uncertainty.notes,
        on_small_arms(problem, solved.found.row_weights, few_events)
        or (None if few_events else on_variance(problem, uncertainty.influence)),
    ]


def on_counterparts(solved: Solved) -> str | None:
    logit, target, problem = solved.output.fit.logit, solved.found.target, solved.problem
    if (alone := without_counterparts(logit, target, problem)).any():
        kept = "keep a weight of one" if logit.ndim == 1 else "count in the arms that have them"
        return (
            f"{describe_alone(alone, target, problem)} They {kept}, and are listed in "
            "without_counterparts. trim=0.01 would leave them out."
        )
    designs = solved.pipeline.model._own_designs
    if not np.isinf(logit).any() and (levels := problem.one_sided(designs)):
        return f"{'; '.join(levels[:5])}. No weights can balance that: merge or remove such rows."
    return None


def on_censoring(solved: Solved) -> str | None:
    censoring, fit = solved.pipeline.censoring, solved.output.censoring_fit
    if not isinstance(censoring, Censoring) or not fit.lost.any():
        return None
    return f"{censoring.describe_lost(fit, solved.problem)} The estimate lacks them."
