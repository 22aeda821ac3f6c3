"""Which variance is valid for a treatment model and a summary, from what each says of itself."""

from typing import NamedTuple

from causaljax._errors import DataError, check_choice, warn
from causaljax.inference import _Sampling
from causaljax.models._summaries import Summary
from causaljax.models._treatment import TreatmentModel

VARIANCES = ("auto", "sandwich", "jackknife", "bootstrap", "fixed")
FEW_CLUSTERS = 50


class Variance(NamedTuple):
    """`holds_scores` says whether the influences take the treatment model's fit as known."""

    kind: str
    holds_scores: bool
    draws: int

    def by_t(self, sampling: _Sampling) -> bool:
        """Whether intervals use Student's t, and not the normal."""
        return sampling.grouped or self.kind == "jackknife"


def choose_variance(
    asked: str,
    model: TreatmentModel,
    summary: Summary,
    *,
    draws: int | None,
    clusters: int | None,
    as_released: bool = False,
) -> Variance:
    """Resolve "auto", and refuse a variance that would be wrong.

    `as_released` resolves it as version 0.1 did, so that its study folders resume.
    """
    check_choice("variance", asked, VARIANCES)
    stepwise = model._stepwise or summary.stepwise
    holds, kind = model._sandwich_holds and not stepwise, asked
    given = model._known or model._cross_fitted
    if asked == "auto":
        # Giving `draws` keeps the bootstrap wherever it has been the default.
        as_before = as_released or draws is not None
        resamples = not holds or model._prefers_bootstrap or (model._costly and as_before)
        kind = "bootstrap" if resamples and not given else "sandwich"
        few = clusters is not None and clusters <= FEW_CLUSTERS and not summary.without_bootstrap
        if few and not as_released and not (as_before and kind == "bootstrap"):
            kind = "jackknife"
    if kind == "bootstrap" and (name := summary.without_bootstrap):
        raise DataError(
            f"The bootstrap is not valid for {name}, and its sandwich needs a smooth propensity "
            "model such as GLM or CBPS. Use one of those with variance='auto', or take the scores "
            "as known with variance='fixed'."
        )
    if kind == "jackknife" and (name := summary.without_bootstrap):
        raise DataError(f"The jackknife is not valid for {name}. Use variance='auto'.")
    if kind == "jackknife" and clusters is None and stepwise:
        raise DataError(
            f"Leaving out one row at a time gives no valid variance for {stepwise}, which is not "
            "smooth in the data. Use variance='auto'."
        )
    if model._known:
        kind = "fixed" if kind == "sandwich" else kind
        if kind == "bootstrap":
            warn(
                "The supplied scores are held fixed in every bootstrap draw; only the rest is "
                "refitted."
            )
    elif model._cross_fitted:
        kind = "fixed" if kind == "sandwich" and stepwise else kind
    elif kind == "sandwich" and stepwise:
        raise DataError(
            f"There is no sandwich variance for {stepwise}, which is not smooth in the data. Use "
            "variance='bootstrap', or variance='fixed' to take the scores as known."
        )
    elif kind == "sandwich" and not holds:
        warn(
            f"The sandwich variance does not hold for the {model._label} score near a tie or a "
            "bound. variance='bootstrap' is safer."
        )
    held = kind == "fixed" or bool(stepwise) or (model._costly and kind != "sandwich")
    return Variance(kind, held, draws or (200 if model._costly and not given else 500))
