"""The weights of some arms before any outcome is seen, and trimming by their scores."""

import numbers
from dataclasses import replace
from typing import Any

import numpy as np

from causaljax._errors import DataError, check_between
from causaljax.analysis._engine import run_without_variance
from causaljax.analysis._learning import learn
from causaljax.core import Estimand
from causaljax.frames import Floats, Problem, Rows, pose
from causaljax.models import (
    Output,
    Pipeline,
    TreatmentModel,
    describe_alone,
    scores_of,
    weighting_only,
    without_counterparts,
)

Trim = float | tuple[float, float] | None


def weigh(
    rows: Rows,
    t: Floats,
    arms: tuple[str, ...],
    model: TreatmentModel,
    seed: int,
    progress: bool,
    estimand: Estimand = "ATE",
    cap: float | None = None,
) -> tuple[Pipeline, Problem, Output]:
    """The scores and weights of IPW, with the treatment standing in for an outcome."""
    pipeline = Pipeline(model, (weighting_only(estimand, cap),), arms=len(arms))
    problem = pose(replace(rows, roles=replace(rows.roles, exposure=None)), pipeline.designs, t, t)
    problem = learn(pipeline, replace(problem, arms=arms), seed, progress)
    return pipeline, problem, run_without_variance(pipeline, problem)


def trimmed(
    rows: Rows,
    t: Floats,
    arms: tuple[str, ...],
    model: TreatmentModel,
    trim: float | tuple[float, float],
    seed: int,
    progress: bool,
) -> Rows:
    if isinstance(trim, tuple | list) and len(arms) == 2:
        valid = len(trim) == 2 and all(isinstance(end, numbers.Real) for end in trim)
        if not (valid and 0 <= trim[0] < trim[1] <= 1):
            raise DataError(f"trim must be (low, high) with 0 ≤ low < high ≤ 1, not {trim!r}.")
        low, high = trim
    else:
        check_between("trim", trim, 0, 1 / len(arms))
        low, high = float(trim), 1 - float(trim)  # type: ignore[arg-type]
    score = np.atleast_2d(scores_of(weigh(rows, t, arms, model, seed, progress)[2].fit))
    outside: Any = ((score < low) | (score > high)).any(axis=0)
    reason = f"a score outside [{low:g}, {high:g}]"
    if len(np.unique(t[~outside])) < len(arms):
        raise DataError(f"Removing the rows with {reason} would empty an arm. Trim less.")
    return rows.without(reason, outside)


def on_counterparts(model: TreatmentModel, output: Output, problem: Problem) -> str | None:
    fit, target = output.fit, output.found[0].target
    if (alone := without_counterparts(fit.logit, target, problem)).any():
        kept = "keep a weight of one" if fit.logit.ndim == 1 else "count in the arms that have them"
        return (
            f"{describe_alone(alone, target, problem)} They {kept}, and are listed in "
            "without_counterparts. trim=0.01 would leave them out."
        )
    if not np.isinf(fit.logit).any() and (levels := problem.one_sided(model._own_designs)):
        return f"{'; '.join(levels[:5])}. No weights can balance that: merge or remove such rows."
    return None
