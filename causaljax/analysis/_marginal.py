"""Marginal models: of arms, of a dose, or of a sequence of those."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from causaljax._errors import DataError, listing
from causaljax.analysis._call import (
    analysis_in_steps,
    frame_function,
    refuses_options_given_twice,
    single_analysis,
)
from causaljax.analysis._steps import advised, on_censoring, select, solve_outcome
from causaljax.diagnostics._balance import RowWeights
from causaljax.diagnostics._small_samples import on_influence, on_small_arms
from causaljax.formulas._terms import Design, Terms, freeze
from causaljax.frames._columns import Floats, as_frame, as_numbers, clean, is_numeric
from causaljax.frames._design import variables
from causaljax.frames._levels import Coded, code_step, with_one_spelling
from causaljax.frames._problem import Problem
from causaljax.frames._roles import MOST_ARMS
from causaljax.frames._rows import Roles, Rows, select_rows
from causaljax.frames._sequence import (
    check_order,
    first_needed,
    marginal_summary,
    on_numbered_arms,
    refuse_dropout,
    used_as_factor,
    with_stand_ins,
)
from causaljax.models._censoring import BetweenSteps
from causaljax.models._composite import Steps
from causaljax.models._model import Model
from causaljax.pipeline._analysis import Analysis, Options
from causaljax.pipeline._marginal import Marginal, marginal_design
from causaljax.pipeline._pipeline import Output
from causaljax.results._estimated import ByTerm, Estimated, Measure, Quantity
from causaljax.results._marginal import MEANS, DoseResult, MarginalResult
from causaljax.results._weighting import Treatment, Weighting


@frame_function
@refuses_options_given_twice
def marginal_model(
    data: Any,
    treatment: Hashable | Sequence[Hashable],
    outcome: Hashable,
    propensity: Model | Analysis | Hashable | Sequence[Model | Analysis | Hashable],
    model: Terms | None = None,
    *,
    censoring: Model | Hashable | Sequence[Model | Hashable] | None = None,
    family: str = "auto",
    variance: str = "auto",
    weights: Hashable | None = None,
    cluster: Hashable | None = None,
    strata: Hashable | None = None,
    frequency: Hashable | None = None,
    exposure: Hashable | None = None,
    missing: str = "raise",
    cap: float | None = None,
    level: float = 0.95,
    draws: int | None = None,
    seed: int = 0,
    progress: bool = True,
) -> MarginalResult:
    """Fit a marginal structural model: a GLM of the outcome on `model`, under stabilised weights.

    Args:
        treatment: The name of the treatment's column, or a list of names in order of time. A
            treatment has arms, unless it is a number with more than ten values, which is a dose.
            Writing it within C() in `model` makes arms of any numbers.
        propensity: A propensity model or an `Analysis`, or a list with one for each treatment.
            Each step's model may use the earlier treatments.
        model: A formula in the treatments and baseline covariates. By default it has the main
            effect of each treatment. One that it leaves out is taken as assigned at random.
        censoring: A model of whether the outcome is observed. For dropout between the steps, give
            a list with a model for each treatment: that of staying until the next treatment or,
            after the last, until the outcome. A row has left where its later treatments and its
            outcome are all missing.

    Returns:
        The coefficients. `result.predict` gives the mean outcome under any regime.

    Raises:
        DataError: The data or an option cannot be used.
        ConvergenceError: A fit has no solution.
    """
    options = Options(
        censoring=censoring,
        family=family,
        variance=variance,
        weights=weights,
        cluster=cluster,
        strata=strata,
        frequency=frequency,
        exposure=exposure,
        missing=missing,
        cap=cap,
        level=level,
        draws=draws,
        seed=seed,
        progress=progress,
    )
    frame = as_frame(data)
    several = isinstance(treatment, list | tuple) and treatment not in [*frame.columns.array]
    names: list[Any] = list(treatment) if several else [treatment]  # type: ignore[arg-type]
    given = list(propensity) if isinstance(propensity, list | tuple) else [propensity]
    analysis = analysis_in_steps(given, options, "cj.marginal_model", also_allowed=["estimator"])
    models = list(analysis._models)
    if not names or len(names) != len(models):
        raise DataError(
            f"There are {len(names)} treatments and {len(models)} propensity models. Give a "
            "list with a model for each treatment, in order of time."
        )
    roles = Roles.of(analysis, treatment=names[-1], earlier=tuple(names[:-1]), outcome=outcome)
    shape = marginal_design(names if model is None else model, [], [])
    note = check_order(names, models, shape, frame.columns)
    refuse_dropout(frame, roles, models, analysis._censoring)
    present = None
    if isinstance(analysis._censoring, BetweenSteps):
        needed = first_needed(names, models, analysis._censoring, frame.columns)
        frame, reached = with_stand_ins(frame, roles, needed)
        present = 1.0 * (reached[:, None] > np.arange(len(names)))
    later = [shape, *(design for each in models for design in each._designs)]
    rows = select_rows(
        frame,
        roles,
        [],
        analysis.missing,
        later=later,
        censoring=analysis._censoring,
        may_censor=True,
    )
    steps = [code_step(rows, name, used_as_factor(name, shape)) for name in names]
    for step in steps:
        rows = with_one_spelling(rows, step)
    shape = marginal_design(model, names, [len(step.levels) for step in steps])
    numbered = [s.name for s in steps if s.levels[2:] and is_numeric(clean(rows.raw(s.name)))]
    notes = [note, on_numbered_arms(shape, numbered)]
    present = None if present is None else present[rows.positions]
    return advised(_fit(analysis, rows, steps, shape, notes, present))


@frame_function
@refuses_options_given_twice
def dose_response(
    data: Any,
    treatment: Hashable,
    outcome: Hashable,
    propensity: Model | Analysis,
    *,
    curve: str | None = None,
    family: str = "auto",
    variance: str = "auto",
    weights: Hashable | None = None,
    cluster: Hashable | None = None,
    strata: Hashable | None = None,
    frequency: Hashable | None = None,
    exposure: Hashable | None = None,
    missing: str = "raise",
    cap: float | None = None,
    level: float = 0.95,
    draws: int | None = None,
    seed: int = 0,
    progress: bool = True,
) -> DoseResult:
    """Fit the marginal model of one continuous treatment, weighted by its generalised score.

    Args:
        treatment: The name of the column of doses.
        propensity: A `GLM`, or an `Integrated` or `ModelAverage` of them, which are taken as
            Gaussian models of the dose; or an `Analysis` with one of those.
        curve: A formula in the treatment alone. By default the curve is a straight line.

    Returns:
        The coefficients of the curve. `result.predict` gives the mean outcome at any dose.

    Raises:
        DataError: The data or an option cannot be used.
        ConvergenceError: A fit has no solution.
    """
    options = Options(
        family=family,
        variance=variance,
        weights=weights,
        cluster=cluster,
        strata=strata,
        frequency=frequency,
        exposure=exposure,
        missing=missing,
        cap=cap,
        level=level,
        draws=draws,
        seed=seed,
        progress=progress,
    )
    analysis = single_analysis(propensity, options, "cj.dose_response", also_allowed=["estimator"])
    frame = as_frame(data)
    shape = Design((freeze([treatment] if curve is None else curve, "curve"),), "curve")
    if others := [name for name in variables(shape, frame.columns) if name != treatment]:
        raise DataError(f"curve may use only the treatment {treatment!r}, not {listing(others)}.")
    if used_as_factor(treatment, shape):
        raise DataError(f"C({treatment}) makes arms of the doses. For that, use cj.marginal_model.")
    designs = list(analysis._models[0]._designs)
    rows = select(analysis, frame, designs, treatment=treatment, outcome=outcome)
    dose, note = Coded(treatment, as_numbers(rows.column(treatment), "treatment")), None
    if (count := len(np.unique(dose.values))) < 3:
        raise DataError(
            f"The treatment {treatment!r} has fewer than three values. For two, use cj.estimate."
        )
    if count <= MOST_ARMS:
        note = (
            f"The treatment {treatment!r} has only {count} values, so they are arms and not a dose "
            "with a normal density. These weights do not remove its confounding. Use "
            "cj.marginal_model or cj.arm_means."
        )
    result = _fit(analysis, rows, [dose], shape, [note])
    return advised(DoseResult(**vars(result), details=result._weighting.solved.output.fit.steps[0]))


def _fit(
    analysis: Analysis,
    rows: Rows,
    steps: list[Coded],
    shape: Design,
    doubts: list[str | None],
    present: Floats | None = None,
) -> MarginalResult:
    """Fit the marginal model whose design is `shape`. The `doubts` lead its warnings."""
    marginal = marginal_summary(shape, rows.roles.treatments, rows.source.columns)
    solved = solve_outcome(analysis, Marginal, rows, steps, marginal=marginal, present=present)
    problem, output, uncertainty = solved.problem, solved.output, solved.uncertainty
    summary, found, fitted = solved.pipeline.summary, solved.found, solved.pipeline.model
    assert isinstance(fitted, Steps)
    small = (on_small_arms(problem.of_step(k), found.row_weights, False) for k in range(len(steps)))
    notes = (
        *doubts,
        *(part._advice(fit) for part, fit in zip(fitted.parts, output.fit.steps, strict=True)),
        found.alone.any()
        and f"{summary.describe_alone(output.fit, found, problem)} They are listed in "
        "without_counterparts.",
        on_censoring(solved),
        *uncertainty.notes,
        next(filter(None, small), None) or on_influence(problem, uncertainty.influence),
    )
    weighting = Weighting(
        solved.without_matrices(),
        tuple(_treatments(fitted, problem, output)),
        found.alone,
        tuple(filter(None, notes)),
    )
    coefficients, names = Measure(Quantity.COEFFICIENT, rows.roles.outcome), problem.names(shape)
    mean = Measure.of_outcome(rows.roles, summary)
    if summary.family == "gaussian":  # so that it is the same whatever values were imputed
        mean = replace(mean, quantity=Quantity.MEAN)
    intercept = names[0] if shape.parsed.intercept else None
    by = ByTerm(tuple(rows.roles.treatments), mean, MEANS[summary.family][1], intercept)
    return MarginalResult(
        _weighting=weighting,
        _estimated=Estimated(coefficients, by),
        _labels=pd.Index(names, name="term"),
        _values=output.estimates,
        _uncertainty=uncertainty,
        _level=analysis.level,
        _facts={"Outcome family": summary.family},
        _encoder=problem.encoders[shape.key],
        _family=summary.family,
    )


def _treatments(fitted: Steps, problem: Problem, output: Output) -> Iterator[Treatment]:
    """Find the weights under which each step's covariates should be balanced.

    Stabilised weights leave a treatment associated with the earlier ones, and so with the
    covariates that those affect. A step is therefore judged under the weights of the earlier steps
    times its own unstabilised weight, among the rows whose history does not determine it.
    """
    found, (before, counts, *_) = output.found[0], problem.survey
    so_far, present = before, problem.data.present
    for k, (step, part, log_score, numerator) in enumerate(
        zip(problem.steps, fitted.parts, output.fit.log_scores, found.log_numerator, strict=True)
    ):
        if present is not None and k:
            before, so_far = before * present[:, k], so_far * output.censoring_fit.by_step[k - 1]
        t, own, marginal = step.values, log_score, np.zeros(())
        if step.levels:
            own = np.take_along_axis(log_score, t.astype(int)[None], axis=0)[0]
        else:
            mean, variance = np.average(t, weights=before), np.cov(t, aweights=before)
            marginal = -((t - mean) ** 2 / variance + np.log(2 * np.pi * variance)) / 2
        own = np.where(before > 0, own, 0)
        is_open = (numerator < -1e-12) | (not step.levels)
        after = (
            so_far * np.exp(marginal - own) * is_open if problem.steps[1:] else found.row_weights
        )
        so_far = so_far * np.exp(numerator - own)
        yield Treatment(
            step,
            np.where(before > 0, np.exp(log_score), np.nan),
            RowWeights(t, before * is_open, after, counts),
            part._designs,
        )
