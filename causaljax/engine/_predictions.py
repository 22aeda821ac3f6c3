"""The small computations on arrays that results ask for, such as the scores of new rows."""

from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy.special import expit

from causaljax._shapes import Sizes, padded, run_once
from causaljax._store import known_program
from causaljax.engine._cross_fitting import named_columns
from causaljax.engine._fold_threads import FoldThreads
from causaljax.engine._run import Solved
from causaljax.frames._columns import Floats
from causaljax.frames._survey import Survey
from causaljax.models._cross_fit import CrossFit
from causaljax.models._treatment import ScoreModel


def predict_logits(solved: Solved, frame: pd.DataFrame) -> Floats:
    """Return the logit of the propensity score for each row of new data."""
    model, problem, count = solved.pipeline.model, solved.problem, len(frame)
    assert isinstance(model, ScoreModel)
    if not count:
        return np.zeros(0)
    matrices: Any = problem.encode_new(frame, model._own_designs)
    if isinstance(model, CrossFit):
        learned, rows = problem.learning[0], count
        if not model._facts.user_code:
            rows = Sizes.for_work(count, list(learned.widths.values())).rows(count)
        given = {key: padded(x, rows, learned.widths[key]) for key, x in matrices.items()}
        if model._needs_table:
            design = model._designs[0]
            given[model._table_key] = named_columns(
                problem.names(design), design, frame, matrices[design.key]
            )
        splits = solved.median_of or [learned]
        logits = [model._predict_by(FoldThreads(), each.combined, given) for each in splits]
        return np.median(logits, axis=0)[:count]
    if model._facts.user_code:
        return run_once(model._predict, solved.details, matrices)
    rows = Sizes.for_work(count, [x.shape[1] for x in matrices.values()]).rows(count)
    arguments = solved.details, {key: padded(x, rows) for key, x in matrices.items()}
    program = known_program(("predict", model), model._predict, *arguments, work="light")
    return np.asarray(program(*arguments))[:count]


def flattened(values: Any) -> Floats:
    """Join all the arrays of a fit's coefficients, however they are nested, into one vector."""
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(values)])


def link_scores(solved: Solved, index: Floats) -> Floats:
    """Return a semiparametric fit's score at some values of its indices."""
    return expit(run_once(solved.details.link, index))


def correlation_of(influence: Any, survey: Survey) -> Floats:
    """Return the correlations of estimates from disjoint rows, which clusters or strata induce."""
    identity = np.eye(influence.shape[1])
    if not survey.sampling.grouped:
        return identity
    cov = run_once(type(survey.sampling).covariance, survey.sampling, influence, survey.weights)
    sd = np.sqrt(np.where(np.diagonal(cov) > 0, np.diagonal(cov), 1))
    return np.where(identity == 1, 1, cov / np.outer(sd, sd))
