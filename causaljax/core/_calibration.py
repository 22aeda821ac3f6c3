"""Noticing scores that cannot be the probabilities of the treatments that were received."""

from typing import Any

import numpy as np
from scipy.special import logit

# Any model is wrong by more than chance in a large sample, so a gap must also be large.
_LEAST_LOG_ODDS, _LEAST_SPREAD, _SLOPES = 0.4, 0.02, (0.25, 2)
_FEWEST_IN_ARM = 10


@np.errstate(all="ignore")
def disagreement(
    score: Any, t: Any, weights: Any, units: Any = None, counts: Any = 1, least_z: float = 5
) -> str | None:
    """Say how scores contradict a 0/1 treatment, if they do so far beyond chance.

    Right scores leave residuals t − e with no mean and no slope in e. `units` numbers the clusters,
    and `counts` holds the frequencies that are part of the `weights`.
    """
    share = weights / weights.sum()
    mean, observed = share @ score, share @ t
    centred = score - mean

    def is_beyond_chance(direction: Any) -> bool:
        terms = share * direction * (t - score)
        variance = (share * direction) ** 2 @ (score * (1 - score) / counts)
        totals = terms / np.sqrt(counts) if units is None else np.bincount(units, terms)
        variance = max(variance, np.sum((totals - totals.mean()) ** 2))
        return bool(terms.sum() ** 2 > least_z**2 * variance)

    spread = share @ centred**2
    slope = (share * centred) @ t / spread
    if abs(logit(mean) - logit(observed)) > _LEAST_LOG_ODDS and is_beyond_chance(1):
        return f"they average {mean:.3g}, but the observed share is {observed:.3g}"
    if (
        spread > _LEAST_SPREAD**2
        and not _SLOPES[0] < slope < _SLOPES[1]
        and is_beyond_chance(centred)
    ):
        return f"the observed share has a slope of {slope:.2f} on them, where it should have 1"
    arms = score[t == 0], score[t == 1]
    if (
        min(map(len, arms)) >= _FEWEST_IN_ARM
        and arms[0].max() < arms[1].min()
        and is_beyond_chance(centred)
    ):
        return "they separate the arms completely, as overfitted scores do"
    return None
