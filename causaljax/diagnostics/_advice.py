"""Signs that a result should not be trusted as it stands, each with the next step."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from causaljax._errors import listing
from causaljax.core._calibration import disagreement
from causaljax.core._tilts import Estimand, target_arm
from causaljax.diagnostics._balance import RowWeights
from causaljax.frames._columns import Floats
from causaljax.frames._problem import Problem
from causaljax.models._facts import Facts

BALANCE_LIMIT = 0.1
_ADJUSTED_LIMIT = 0.25
_EXTREME = 0.01
_EXTREME_SHARE = 0.05
_LEAST_EFFECTIVE = 1 / 3


def on_overlap(scores: Floats, rows: RowWeights, estimand: Estimand) -> str | None:
    """Warn of extreme scores, which are given as (arms, n), or of a small effective size."""
    smaller_arm, left = (
        min(rows.size(weights, arm) for arm in range(len(scores)))
        for weights in (rows.before, rows.after)
    )
    # Only a small score of an arm that has to stand for the target is a problem.
    arm, limit, extreme = target_arm(estimand), 2 * _EXTREME / len(scores), 0.0
    if arm is not None or estimand == "ATE":
        near = np.delete(scores, [] if arm is None else arm, axis=0).min(axis=0) < limit
        extreme = np.average(near, weights=rows.counts * (1 if arm is None else rows.t == arm))
    if left < _LEAST_EFFECTIVE * smaller_arm:
        sign = f"weighting leaves one arm an effective sample size of {left:,.1f}"
    elif extreme > _EXTREME_SHARE:
        sign = f"{extreme:.0%} of the target rows have a score within {limit:.2g} of 0 or 1"
    else:
        return None
    if np.isnan(scores).all():  # weights that come from no score
        return f"Poor overlap: {sign}. Look at largest_weights()."
    narrower = "" if estimand == "ATO" else ", and consider estimand='ATO' or trim=0.05"
    return f"Poor overlap: {sign}. Look at plot_overlap() and largest_weights(){narrower}."


def on_stabilised_weights(rows: RowWeights, dosed: bool) -> str | None:
    left = rows.size(rows.after)
    if left >= _LEAST_EFFECTIVE * rows.size(rows.before):
        return None
    cure = (
        "Transform the dose towards normality, or restrict its range"
        if dosed
        else "Look at largest_weights(), and consider cap=0.99"
    )
    return f"Poor overlap: the weights leave an effective sample size of {left:,.1f}. {cure}."


def on_balance(
    after: "pd.Series[float]", measure: str, balances: bool, matches: bool
) -> str | None:
    """Warn of imbalance. CBPS is suggested unless the model already `balances`."""
    cure = "add terms to the propensity model"
    if matches:
        return _beyond(after, measure, BALANCE_LIMIT, f"{cure}, or a caliper", "matching")
    cure += "" if balances or measure == "correlation" else ", or use CBPS"
    return _beyond(after, measure, BALANCE_LIMIT, cure)


def on_imbalance_left(after: "pd.Series[float]") -> str | None:
    """Warn of imbalance beside a cross-fitted outcome model, which can make up for more of it."""
    cure = "consider estimand='ATO', since the estimate leans on the outcome model"
    return _beyond(after, "standardised difference", _ADJUSTED_LIMIT, cure)


def _beyond(
    after: "pd.Series[float]", measure: str, limit: float, cure: str, how: str = "weighting"
) -> str | None:
    sizes = after.abs().sort_values(ascending=False)
    if not (poor := sizes.index[sizes > limit].tolist()):
        return None
    return (
        f"Poor balance: the {measure} exceeds {limit} after {how} for "
        f"{listing(poor, 5)} (at most {np.max(sizes):.2f}). Look at balance(), and {cure}."
    )


def on_scores(scores: Floats, t: Any, problem: Problem, names: Sequence[str]) -> str | None:
    """Check the (arms, n) scores of one treatment, whose arms have these `names`."""
    survey = problem.survey
    clusters = survey.sampling.cluster
    units = None if clusters is None else np.asarray(clusters)[: len(t)]
    for arm in range(len(scores) == 2, len(scores)):
        if how := disagreement(scores[arm], t == arm, survey.weights, units, survey.counts):
            return (
                f"The scores disagree with the data. As probabilities of {names[arm]}, {how}. "
                "They may be those of another arm, or come from a classifier with class weights, "
                "or one that is overfitted or shrunk too far. The estimate may be badly biased."
            )
    return None


def comes_from_outside(facts: Facts) -> bool:
    """A built-in model that is fitted to these very rows cannot contradict them."""
    return facts.supplied or facts.user_code
