"""The one place where a variance is chosen, from the facts of a pipeline."""

from typing import NamedTuple

from causaljax._errors import DataError, warn
from causaljax.core import has_jumps
from causaljax.inference import _Sampling
from causaljax.models import Facts
from causaljax.pipeline._analysis import Analysis
from causaljax.pipeline._pipeline import Pipeline

FEW_CLUSTERS = 50


class Variance(NamedTuple):
    """How a variance is computed.

    `kind` is "sandwich", "fixed", "bootstrap" or "jackknife". With `holds_scores`, the rows'
    influences are derivatives that take the fitted scores as known.
    """

    kind: str
    holds_scores: bool
    draws: int

    def uses_t(self, sampling: _Sampling) -> bool:
        """Whether intervals use Student's t, and not the normal distribution."""
        return sampling.grouped or self.kind == "jackknife"


def choose_variance(
    analysis: Analysis, pipeline: Pipeline, clusters: int | None, *, as_released: bool = False
) -> Variance:
    """Resolve variance="auto", and refuse a variance that would be wrong.

    With `as_released`, "auto" means what it did in version 0.1, whose study folders still resume.
    """
    facts, kind = pipeline.facts, analysis.variance
    assert kind is not None
    jumps = any(map(has_jumps, facts.tilts))
    not_smooth = facts.not_smooth or ("a tilt with jumps" if jumps else "")
    if facts.given_scores and kind in ("auto", "sandwich"):
        kind = "fixed"
    if kind == "auto":
        # Giving `draws` keeps the bootstrap wherever it was the default of version 0.1.
        as_before = as_released or analysis.draws is not None
        doubtful = not_smooth or facts.sandwich_fails or facts.prefers_bootstrap
        resamples = facts.refitted and (doubtful or (facts.costly and as_before))
        kind = "bootstrap" if resamples else "sandwich"
        few = clusters is not None and clusters <= FEW_CLUSTERS and not facts.resampling_fails
        if few and not as_released and not (as_before and resamples):
            kind = "jackknife"
    _check_valid(kind, facts, not_smooth, clusters)
    if kind == "sandwich" and not facts.refitted and (not_smooth or not facts.cross_fitted):
        kind = "fixed"
    holds_scores = kind == "fixed" or bool(not_smooth) or (facts.costly and kind != "sandwich")
    draws = analysis.draws or (200 if facts.costly and facts.refitted else 500)
    return Variance(kind, holds_scores, draws)


def _check_valid(kind: str, facts: Facts, not_smooth: str, clusters: int | None) -> None:
    if kind == "bootstrap" and facts.resampling_fails and not facts.given_scores:
        raise DataError(
            f"The bootstrap is not valid for {facts.resampling_fails}, and its sandwich needs a "
            "smooth propensity model such as GLM or CBPS. Use one of those with variance='auto', "
            "or take the scores as known with variance='fixed'."
        )
    if kind in ("bootstrap", "jackknife") and facts.resampling_fails:
        raise DataError(
            f"The {kind} is not valid for {facts.resampling_fails}. Use variance='auto'."
        )
    if kind == "jackknife" and clusters is None and not_smooth:
        raise DataError(
            f"Leaving out one row at a time gives no valid variance for {not_smooth}, which is not "
            "smooth in the data. Use variance='auto'."
        )
    if kind == "sandwich" and facts.refitted and not_smooth:
        raise DataError(
            f"There is no sandwich variance for {not_smooth}, which is not smooth in the data. Use "
            "variance='bootstrap', or variance='fixed' to take the scores as known."
        )
    if kind == "sandwich" and facts.sandwich_fails:
        warn(
            f"The sandwich variance does not hold for the {facts.sandwich_fails} score near a tie "
            "or a bound. variance='bootstrap' is safer."
        )
    if kind == "bootstrap" and not (facts.refitted or facts.cross_fitted):
        warn(
            "The supplied scores are held fixed in every bootstrap draw; only the rest is refitted."
        )
