"""From a status to an error that names the cause and the cure."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.special import expit

from causaljax._errors import ConvergenceError, DataError, listing
from causaljax.analysis._balance import covariates
from causaljax.analysis._columns import Floats
from causaljax.analysis._engine import Problem
from causaljax.models._ensembles import Ensemble
from causaljax.models._model import Model
from causaljax.models._parametric import CBPS, GLM
from causaljax.models._recipe import Recipe
from causaljax.propensity._tilts import tilt_of
from causaljax.solvers._status import Status


def one_sided(problem: Problem, designs: Any) -> list[str]:
    """Factor levels, and values of two-valued columns, that only one arm has."""
    encoders = [problem.encoders[design.key] for design in designs if design.role != "score"]
    t, found = problem.t, []
    for name, column in covariates(encoders, problem.rows.frame(e.design for e in encoders)):
        low, high = column.min(), column.max()
        if low == high or not np.all((column == low) | (column == high)):
            continue
        is_level = name.endswith("]")
        for value in (high,) if is_level else (high, low):
            arms = t[column == value]
            if arms.min() == arms.max():
                label = name if is_level else f"{name} = {value:g}"
                arm = "treated" if arms[0] else "control"
                found.append(f"{label} occurs only in the {arm} arm ({len(arms):,} rows)")
    return found


def raise_for_fit(problem: Problem, model: Model, fit: Any) -> None:
    status = Status(int(fit.status))
    if status is Status.OK:
        return
    if isinstance(model, Ensemble):
        for candidate, its_fit in zip(model.candidates, fit.candidates, strict=True):
            raise_for_fit(problem, candidate, its_fit)
    lead = f"The {model._label} fit has no solution: {status.message}."
    if levels := one_sided(problem, model._designs):
        raise ConvergenceError(
            f"{lead} {'; '.join(levels[:5])}, which is separation. Merge such a level with "
            "another, or remove its rows."
        )
    if status in (Status.SEPARATION, Status.UNREACHABLE_BALANCE):
        raise ConvergenceError(f"{lead} {_culprits(problem, model, fit, status)}")
    raise ConvergenceError(
        f"The {model._label} fit failed: {status.message}. Try a simpler model. "
        + _OTHER_CURES.get(type(model).__name__, "")
    )


_OTHER_CURES = {
    "CBPS": "Check the overlap with a GLM, or use fewer balance terms.",
    "Semiparametric": "Lower dim, or raise the bandwidth.",
    "Custom": "A different init, more max_steps or a ridge penalty may also help.",
}


def _culprits(problem: Problem, model: Model, fit: Any, status: Status) -> str:
    key = model._designs[-1].key
    x, names, t = np.asarray(problem.data.matrices[key]), problem.encoders[key].names, problem.t
    control, treated = x[t == 0], x[t == 1]
    apart = (control.max(axis=0) <= treated.min(axis=0)) | (
        treated.max(axis=0) <= control.min(axis=0)
    )
    sd = x.std(axis=0)
    cure = "Remove or coarsen those terms, or restrict the data to where the arms overlap."
    if alone := [name for name, flag in zip(names, apart & (sd > 0), strict=True) if flag]:
        return f"There is separation by {listing(alone)}: the arms' ranges do not overlap. {cure}"
    if isinstance(model, CBPS) and status is Status.UNREACHABLE_BALANCE:
        logit = problem.data.matrices[model._designs[0].key] @ fit.coef
        tilt = tilt_of(model.balance_for or "ATE")
        weights = problem.weights * np.asarray(
            tilt.weight(np.clip(logit, -300, 300), problem.data.t)
        )
        gap = np.abs((2 * t - 1) * weights @ (x - x.mean(axis=0))) / weights.sum()
        return (
            "The columns left most unbalanced are "
            f"{_largest(names, gap / np.where(sd > 0, sd, np.inf))}; "
            f"the arms are separated, or nearly so. {cure} The estimand 'ATO' needs the least "
            "overlap."
        )
    if isinstance(model, GLM | CBPS) and key == model._designs[0].key:
        chief = _largest(names, np.abs(fit.coef) * sd)
        return f"There is separation by a combination of columns, chiefly {chief}. {cure}"
    return "There is separation, or the model is too flexible. Simplify it, or add a ridge penalty."


def _largest(names: list[str], sizes: Floats) -> str:
    order = np.argsort(-np.nan_to_num(sizes))
    return listing([names[k] for k in order[:5] if not sizes[k] < 0.1 * sizes[order[0]]])


def raise_for_weights(problem: Problem, logit: Floats, weights: Floats) -> None:
    if (bad := ~np.isfinite(weights)).any():
        scores = listing(dict.fromkeys(expit(logit[bad]).round(6).tolist()), 3)
        raise DataError(
            "The weight is infinite or undefined in rows "
            f"{listing(problem.rows.labels(bad))}, whose "
            f"scores are {scores}. Remove or trim those rows, or use the estimand 'ATO'. "
            "A tilting function must be finite and not negative."
        )


def raise_for_effect(problem: Problem, recipe: Recipe, logit: Floats, effect: Any) -> None:
    status = Status(int(effect.status))
    if status is Status.OK:
        return
    raise_for_weights(problem, logit, effect.row_weights)
    if recipe.estimator == "bang_robins":  # it needs each row's weight in the other arm too
        for arm in (0.0, 1.0):
            weights = tilt_of(recipe.estimand).weight(jnp.asarray(logit), jnp.full(len(logit), arm))
            raise_for_weights(problem, logit, np.asarray(weights))
    lead = f"The effect cannot be estimated: {status.message}."
    if status is Status.UNDEFINED_SCALE:
        raise DataError(
            f"{lead} A log risk ratio needs positive means, and a log odds ratio means between 0 "
            "and 1. Use scale='difference'. If each arm has events and non-events, "
            "estimator='bang_robins' also does."
        )
    for arm, name in enumerate(("control", "treated")):
        values = np.asarray(problem.data.y)[problem.t == arm]
        if recipe.designs and recipe.family == "binomial" and np.ptp(values) == 0:
            raise ConvergenceError(
                f"The outcome is {values[0]:g} throughout the {name} arm, so a logistic "
                "outcome model "
                "has no solution. Use estimator='ipw' or family='gaussian', on scale='difference'."
            )
    if status is Status.EMPTY_SUBCLASS:
        raise ConvergenceError(f"{lead} Use fewer subclasses, trim, or use the estimand 'ATO'.")
    if status is Status.OUTCOME_UNIDENTIFIED:
        levels = one_sided(problem, recipe.designs)[:5] or [
            "A column is constant or collinear within one arm"
        ]
        raise ConvergenceError(
            f"{lead} {'; '.join(levels)}. Remove that term from the outcome model."
        )
    if status is Status.OUTCOME_SEPARATION:
        raise ConvergenceError(
            f"{lead} That is separation within an arm. Use fewer terms in outcome_model, or "
            "family='gaussian' for a linear probability model."
        )
    raise ConvergenceError(lead)


def raise_for_tiny_arms(problem: Problem) -> None:
    """A lone row, or cluster, equals its arm's mean, so its variance would look like zero."""
    groups = problem.rows.groups()
    units, unit = (np.arange(len(problem.t)), "row") if groups is None else (groups, "cluster")
    for arm, name in enumerate(("control", "treated")):
        if np.ptp(units[problem.t == arm]) == 0:
            raise DataError(f"The {name} arm has only one {unit}, so no variance can be estimated.")
