"""Which variance is valid for a treatment model and a summary, from what each says of itself."""

from typing import NamedTuple

from causaljax._errors import DataError, check_choice, warn
from causaljax.models._summaries import Summary
from causaljax.models._treatment import TreatmentModel

VARIANCES = ("auto", "sandwich", "bootstrap", "fixed")


class Variance(NamedTuple):
    """`holds_scores` says whether the influences take the treatment model's fit as known."""

    kind: str
    holds_scores: bool
    draws: int


def choose_variance(
    asked: str,
    model: TreatmentModel,
    summary: Summary,
    draws: int | None,
    *,
    as_released: bool = False,
) -> Variance:
    """Resolve "auto", and refuse a variance that would be wrong.

    `as_released` resolves it as version 0.1 did, so that its study folders resume.
    """
    check_choice("variance", asked, VARIANCES)
    stepwise = model._stepwise or summary.stepwise
    holds, kind = model._sandwich_holds and not stepwise, asked
    if asked == "auto":
        # Giving `draws` has always meant the bootstrap for a costly model.
        resamples = model._costly and (as_released or draws is not None)
        kind = "sandwich" if holds and not (resamples or model._prefers_bootstrap) else "bootstrap"
    if kind == "bootstrap" and (name := summary.without_bootstrap):
        raise DataError(
            f"The bootstrap is not valid for {name}, and its sandwich needs a smooth propensity "
            "model such as GLM or CBPS. Use one of those with variance='auto', or take the scores "
            "as known with variance='fixed'."
        )
    if model._known:
        kind = "bootstrap" if asked == "bootstrap" else "fixed"
        if kind == "bootstrap":
            warn(
                "The supplied scores are held fixed in every bootstrap draw; only the rest is "
                "refitted."
            )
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
    held = kind == "fixed" or bool(stepwise) or (model._costly and kind == "bootstrap")
    return Variance(kind, held, draws or (200 if model._costly else 500))
