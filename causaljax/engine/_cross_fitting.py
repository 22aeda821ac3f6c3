"""Cross-fitting the arrays of a data frame, before the pipeline runs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import NDArray

from causaljax import _runtime
from causaljax._errors import ConvergenceError
from causaljax.engine._effort import effort_for_folds
from causaljax.engine._fold_threads import FoldThreads
from causaljax.engine._programs import padded_data
from causaljax.formulas._terms import Design
from causaljax.frames._design import variables
from causaljax.frames._problem import Problem
from causaljax.frames._row_rules import Values
from causaljax.frames._rows import Positions
from causaljax.models._cross_fit import learners_failure
from causaljax.pipeline._analysis import Analysis
from causaljax.pipeline._cross_fitting import LearnedResponse, split_keys
from causaljax.pipeline._pipeline import Pipeline

_QUIET_SECONDS = 3
_FITS_LIKE_SPLINES = 64  # logistic fits, which take about as long
_FOLDS_AND_ARMS = 15  # fits in the usual cross-fitting
_FEWEST_PATTERNS = 50  # with fewer, a learner could not do without a fifth of them
_FEWEST_MIXED = 10
_ON_COPIES = (
    "Rows with equal covariates are almost always in one arm, so they are taken for copies and "
    "share a fold. If they are not independent, name a cluster column, or the interval is too "
    "short."
)


def cross_fitted(analysis: Analysis, pipeline: Pipeline, problem: Problem) -> list[Problem]:
    """Add any cross-fitted predictions to a problem, once for each split into folds."""
    if not pipeline.cross_fits:
        return [problem]
    problem.check_arms()
    data, count = problem.data, len(problem.t)
    responses = pipeline.responses(data.exposure is not None)
    if (patterns := _copied_patterns(problem, responses[0].by._designs[0])) is not None:
        data = data._replace(sampling=data.sampling._replace(cluster=cast(Array, patterns)))
    splines = any("splines" in name for each in responses for name in each.by._named)
    runs = _FITS_LIKE_SPLINES if splines else _FOLDS_AND_ARMS
    data = padded_data(pipeline, data, runs)
    work = effort_for_folds(pipeline, problem, runs, splines)
    # Where compiling is most of the wait, the responses' programs compile at the same time.
    at_once = work == "brief" and not any(each.by._facts.user_code for each in responses)
    for by in (each.by for each in responses if each.by._needs_table):
        design = by._designs[0]
        table = named_columns(
            problem.names(design), design, problem.rows.frame([design]), data.matrices[design.key]
        )
        data = data._replace(matrices={**data.matrices, by._table_key: cast(Array, table)})
    total = sum(
        each.by.folds * len(each.by._learners({}, each.family, each.of_outcome))
        for each in responses
    )
    key, splits = _runtime.root_key(analysis.seed), []
    keys = [key] if pipeline.repeats == 1 else list(split_keys(key, pipeline.repeats))
    with _runtime.progress_bar(
        total * len(keys), "folds", analysis.progress, _QUIET_SECONDS
    ) as bar:
        for key in keys:
            learned, done = pipeline.learn(data, key, FoldThreads(bar.update, work, at_once))
            _check_learners(done)
            assert learned.learned is not None
            splits.append(
                replace(
                    problem.having(learned=learned.learned.rows(slice(count))),
                    learning=tuple(each.unpadded(count) for each in done),
                    notes=problem.notes + (() if patterns is None else (_ON_COPIES,)),
                )
            )
    return splits


def _check_learners(done: Sequence[LearnedResponse]) -> None:
    for each in done:
        if each.combined.status:
            where = "In the censoring model: " if each.what == "censoring" else ""
            raise ConvergenceError(
                where + learners_failure(each.names, each.combined, each.of_outcome)
            )


def named_columns(names: list[str], design: Design, frame: pd.DataFrame, x: Values) -> pd.DataFrame:
    """Return a design as a data frame, with each factor as its own column and not as dummies."""
    table = pd.DataFrame(np.asarray(x), columns=names)
    for name in variables(design, frame.columns):
        dummies = [
            c
            for c in map(str, table)
            if c.startswith((f"{name}[", f"C({name})[")) and "]:" not in c
        ]
        if dummies or name in table:
            table = table.drop(columns=dummies).assign(**{name: frame[name].array})
    return table


def pattern_codes(x: Values) -> Positions:
    """Number the distinct rows of a matrix, so that equal rows share a code."""
    rows = pd.DataFrame(np.asarray(x), copy=False)
    return pd.factorize(pd.util.hash_pandas_object(rows, index=False))[0]


def _copied_patterns(problem: Problem, design: Design) -> NDArray[np.int32] | None:
    """Detect copied rows: those with equal covariates share an arm far more often than by chance.

    A learner would find such a row's arm in another fold, and give it a score of 0 or 1. So this
    returns a code that keeps the copies in one fold, or None if there seem to be no copies.
    """
    if problem.data.sampling.cluster is not None:
        return None
    codes = pattern_codes(problem.data.matrices[design.key])
    counts = problem.survey.counts
    by_arm = np.stack(
        [np.bincount(codes, counts * (problem.t == arm)) for arm in range(len(problem.arms))]
    )
    sizes, share = by_arm.sum(axis=0), by_arm.sum(axis=1, keepdims=True) / by_arm.sum()
    by_chance = np.sum((1 - np.sum(share**sizes, axis=0))[sizes > 1])
    mixed = np.sum(by_arm.max(axis=0) < sizes)
    copied = len(sizes) >= _FEWEST_PATTERNS and by_chance >= max(_FEWEST_MIXED, 10 * mixed)
    return codes.astype(np.int32) if copied else None
