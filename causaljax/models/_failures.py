"""Finding the columns and rows that a failure's message should name."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import expit

from causaljax._errors import DataError, listing
from causaljax.core import Estimand, Status, tilt_of
from causaljax.models._data import Evidence
from causaljax.models._terms import Design

_CURE = "Remove or coarsen those terms, or restrict the data to where the arms overlap."


def separating_columns(design: Design, evidence: Evidence) -> str | None:
    x, t = np.asarray(evidence.data.matrices[design.key]), np.asarray(evidence.data.t)
    control, treated = x[t == 0], x[t == 1]
    apart = (control.max(axis=0) <= treated.min(axis=0)) | (
        treated.max(axis=0) <= control.min(axis=0)
    )
    flags = apart & (np.ptp(x, axis=0) > 0)
    if alone := [name for name, flag in zip(evidence.names(design), flags, strict=True) if flag]:
        return f"There is separation by {listing(alone)}: the arms' ranges do not overlap. {_CURE}"
    return None


def separating_combination(design: Design, coef: Any, evidence: Evidence) -> str:
    sd = np.asarray(evidence.data.matrices[design.key]).std(axis=0)
    chief = _largest(evidence.names(design), np.abs(coef) * sd)
    return f"There is separation by a combination of columns, chiefly {chief}. {_CURE}"


def unbalanced_columns(design: Design, logit: Any, estimand: Estimand, evidence: Evidence) -> str:
    data = evidence.data
    x = np.asarray(data.matrices[design.key])
    signed = np.asarray(
        data.weights * tilt_of(estimand).imbalance(np.clip(logit, -300, 300), data.t)
    )
    gap, sd = np.abs(signed @ (x - x.mean(axis=0))) / np.abs(signed).sum(), x.std(axis=0)
    return (
        "The columns left most unbalanced are "
        f"{_largest(evidence.names(design), gap / np.where(sd > 0, sd, np.inf))}; the arms are "
        f"separated, or nearly so. {_CURE} The estimand 'ATO' needs the least overlap."
    )


def _largest(names: list[str], sizes: Any) -> str:
    order = np.argsort(-np.nan_to_num(sizes))
    return listing([names[k] for k in order[:5] if not sizes[k] < 0.1 * sizes[order[0]]])


def raise_for_weights(logit: Any, weights: Any, evidence: Evidence) -> None:
    if (bad := ~np.isfinite(weights)).any():
        scores = listing(dict.fromkeys(expit(logit[bad]).round(6).tolist()), 3)
        raise DataError(
            f"The weight is infinite or undefined in rows {listing(evidence.labels(bad))}, whose "
            f"scores are {scores}. Remove or trim those rows, or use the estimand 'ATO'. "
            "A tilting function must be finite and not negative."
        )


def outcome_failure(
    status: Status, designs: Sequence[Design], family: str, evidence: Evidence
) -> str | None:
    """Why outcome models with these designs failed, and the cure."""
    y, t = np.asarray(evidence.data.y), np.asarray(evidence.data.t)
    for arm, name in enumerate(("control", "treated")):
        if family == "binomial" and np.ptp(values := y[t == arm]) == 0:
            return (
                f"The outcome is {values[0]:g} throughout the {name} arm, so a logistic outcome "
                "model has no solution. Use estimator='ipw' or family='gaussian', on "
                "scale='difference'."
            )
    if status is Status.OUTCOME_UNIDENTIFIED:
        levels = evidence.one_sided(designs)[:5] or [
            "A column is constant or collinear within one arm"
        ]
        return f"{'; '.join(levels)}. Remove that term from the outcome model."
    if status is Status.OUTCOME_SEPARATION:
        return (
            "That is separation within an arm. Use fewer terms in outcome_model, or "
            "family='gaussian' for a linear probability model."
        )
    return None
