"""The one place where an `Analysis` becomes a `Pipeline`, for data frames and studies alike.

Every `analysis` here has been completed, so that each of its options has a value.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from causaljax._errors import DataError, about, check_between
from causaljax.formulas._terms import Design, freeze
from causaljax.models._censoring import BetweenPeriods, Censoring
from causaljax.models._composite import Steps
from causaljax.models._cox import Cox
from causaljax.models._cross_fit import CrossFit
from causaljax.models._minimax import Minimax
from causaljax.models._model import scores_of
from causaljax.models._specification import show
from causaljax.models._statistic import Statistic
from causaljax.models._treatment import TreatmentModel
from causaljax.models._user_model import UserModel
from causaljax.pipeline._analysis import DEFAULTS, Analysis, Options
from causaljax.pipeline._estimators import (
    INCREMENTAL,
    MINIMAX_ESTIMATOR,
    Estimator,
    Matching,
    OwnEstimator,
    as_estimator,
)
from causaljax.pipeline._marginal import Marginal
from causaljax.pipeline._pipeline import Pipeline
from causaljax.pipeline._summaries import AnySummary, Contrast, IncrementalMeans, Means, OfStatistic
from causaljax.pipeline._survival import PerProtocol, Survival

_MOST_ODDS = 500
_DESIGNS: dict[type[AnySummary], str] = {
    Means: "the means of several arms",
    IncrementalMeans: "incremental effects",
    Survival: "a survival analysis",
    Marginal: "a marginal model",
}
# The options that an analysis by weights alone can have. It refuses any other, such as a new one.
_OF_WEIGHTING = {
    *("estimand", "estimator", "outcome_model", "censoring", "family", "scale", "treated"),
    *("weights", "cluster", "strata", "frequency", "exposure", "missing", "trim", "cap"),
    *("variance", "level", "draws", "seed", "progress"),
}


def build_pipeline(
    analysis: Analysis,
    kind: type[AnySummary],
    arms: Sequence[int],
    family: str = "gaussian",
    events: str | None = None,
    marginal: Marginal | None = None,
) -> Pipeline:
    """Build what an analysis computes, and refuse the options that do not go together.

    Args:
        analysis: The models and the options.
        kind: What to estimate: `Contrast`, `Means`, `IncrementalMeans`, `Survival` or `Marginal`.
        arms: The number of arms of each treatment, which is zero for a dose.
        family: The outcome's family, with "auto" resolved.
        events: "binomial" or "poisson" if the outcome counts events.
        marginal: The terms of a marginal model, as its summary.
    """
    if kind is not Contrast:
        refuse_whole_methods(analysis, _DESIGNS[kind])
    if kind is Survival:
        return _survival(analysis, arms[0])
    if isinstance(analysis._models[0], Statistic):
        return _of_statistic(analysis)
    if isinstance(analysis.censoring, Cox) or isinstance(analysis.outcome_model, Cox):
        raise DataError("A Cox model is of a time to an event, and goes with cj.survival alone.")
    listed = analysis.censoring
    if isinstance(listed, tuple) and (kind is not Marginal or len(listed) != len(arms)):
        raise DataError(
            "A list for censoring goes with a marginal model, and has a model for each treatment: "
            "that of staying until the next treatment or, after the last, until the outcome."
        )
    if kind is Marginal:
        assert marginal is not None
        summary = replace(marginal, family=family, events=events, cap=analysis.cap)
        return _marginal(analysis, arms, summary)
    assert issubclass(kind, Contrast)
    model = analysis._models[0]._for_arms(arms[0], analysis.estimand)
    contrast = replace(contrast_of(analysis), family=family, events=events).as_kind(kind)
    _check_weights(contrast, model, arms[0], censored=analysis.censoring is not None)
    return Pipeline(model, (contrast,), analysis._censoring, arms[0])


def _of_statistic(analysis: Analysis) -> Pipeline:
    unusable = ("outcome_model", "censoring", "target", "exposure", "trim", "cap")
    refuse_options(analysis, unusable, "a Statistic, whose function does all the estimating")
    if analysis.variance == "fixed":
        raise DataError("A Statistic has no scores to hold fixed. Use variance='auto'.")
    model = analysis._models[0]._for_estimand(analysis.estimand)
    return Pipeline(model, (OfStatistic(analysis.scale),))


def check_own_weights(analysis: Analysis, pipeline: Pipeline) -> None:
    """Refuse what needs a score, once a user's model is known to return weights."""
    model, summary = pipeline.model, pipeline.summary.computation
    if not (isinstance(model, UserModel) and model._facts.has_factor):
        return
    contrast = summary.weighting if isinstance(summary, Survival) else summary
    if not isinstance(contrast, Contrast):
        raise DataError(f"{model._label} returns weights, and this analysis needs probabilities.")
    _check_weights(contrast, model, pipeline.arms, censored=False)
    if not model._asks_for("estimand") and analysis.estimand != "ATE":
        raise DataError(
            f"{model._label}.fit returns weights and is not told the estimand, so they are taken "
            "to be for the ATE. For another, give it a parameter named estimand."
        )
    if not model._facts.scoreless:
        return
    refuse_options(analysis, ["trim"], f"{model._label}, which has no score")
    is_plain = estimator_of(analysis)._name == "ipw"
    if not (is_plain or analysis.estimand in ("ATE", "ATT", "ATC")):
        raise DataError(
            f"{estimator_of(analysis)._name} averages over the target population, which for this "
            f"estimand is defined by a score. Let {model._label} return a logit too, or use 'ipw'."
        )


def weighting_pipeline(analysis: Analysis, arms: int, matching: Matching | None = None) -> Pipeline:
    """Build a pipeline that is run for its scores and weights alone, and so needs no outcome."""
    if isinstance(given := analysis._models[0], Minimax):  # which is trimmed by its score
        analysis = replace(analysis, propensity=given._scores_alone())
    plain = replace(analysis, estimator=matching or "ipw", target="population", scale="difference")
    weights = replace(contrast_of(plain), events="binomial").as_kind(Means)
    model = analysis._models[0]._for_arms(arms, analysis.estimand)
    _check_weights(weights, model, arms, censored=False)
    return Pipeline(model, (weights,), arms=arms)


def matching_of(analysis: Analysis) -> Matching | None:
    """Return the estimator if it matches, for an analysis that uses only the weights of that."""
    if not isinstance(matching := estimator_of(analysis), Matching):
        return None
    if matching.prognostic:
        raise DataError("Matching on a prognostic score needs an outcome: use cj.estimate.")
    refuse_options(analysis, ["cap"], "matching")
    matching._check(analysis, 0)
    return matching


def _survival(analysis: Analysis, arms: int) -> Pipeline:
    refuse_options(analysis, DEFAULTS.keys() - _OF_WEIGHTING, "a survival analysis")
    weighting = weighting_pipeline(analysis, arms, matching_of(analysis))
    summary = Survival(weighting=weighting.summary, outcome_model=_hazard_design(analysis))
    return replace(weighting, summaries=(summary,), censoring=analysis._censoring)


def survival_designs(analysis: Analysis) -> list[Design]:
    """List what a survival analysis needs besides its models: terms of the outcome, or groups."""
    refuse_whole_methods(analysis, _DESIGNS[Survival])
    matching = matching_of(analysis)
    return list(matching._designs if matching else filter(None, [_hazard_design(analysis)]))


def _hazard_design(analysis: Analysis) -> Design | None:
    """Check the models of a survival analysis, and return the terms of any of the outcome."""
    if not isinstance(analysis.censoring, Cox | None):
        raise DataError(
            "In a survival analysis, censoring is a model of the time to dropout, such as "
            "cj.Cox('treatment + age')."
        )
    if (name := estimator_of(analysis)._name) not in ("ipw", "aipw") and not matching_of(analysis):
        raise DataError(
            f"A survival analysis takes the estimator 'ipw', 'aipw' or matching, and not {name}."
        )
    if isinstance(analysis.outcome_model, CrossFit):
        raise DataError("The outcome model of a survival analysis is cj.Cox, and not a CrossFit.")
    return _outcome_terms(analysis, name) if name == "aipw" else None


def refuse_entry(pipeline: Pipeline) -> None:
    """Refuse what a survival analysis cannot do when people enter late."""
    if pipeline.censoring is not None or pipeline.summary.is_robust:
        other = "censoring=" if pipeline.censoring else "the estimator 'aipw'"
        raise DataError(
            f"Delayed entry, from entry=, does not go with {other}. For dropout that depends on "
            "covariates which change over time, use cj.per_protocol."
        )


def protocol_pipeline(analysis: Analysis, arms: int, periods: int) -> Pipeline:
    """Build the pipeline of a per-protocol analysis. It has room for at least these `periods`."""
    what = "a per-protocol analysis"
    refuse_whole_methods(analysis, what)
    if isinstance(analysis.censoring, Cox | tuple):
        raise DataError(
            f"In {what}, censoring is one model of staying until the next period, such as "
            "cj.GLM('treatment + marker + period')."
        )
    _check_weighting_alone(what.capitalize(), analysis)
    refuse_options(analysis, ("estimand", "treated", "trim", "frequency", "exposure"), what)
    if (model := analysis._models[0]._for_arms(arms, "ATE"))._facts.has_factor:
        raise DataError(f"{model._label} gives no probabilities, which {what} needs. Use a GLM.")
    summary = PerProtocol(periods=max(32, 1 << periods.bit_length()), cap=analysis.cap)
    staying = analysis._censoring
    censoring = BetweenPeriods(staying.parts) if isinstance(staying, Censoring) else None
    return Pipeline(model, (summary,), censoring, arms)


def models_blank_events(analysis: Analysis) -> bool:
    """Whether a per-protocol analysis can weight for dropout before a period's event is seen.

    A column of probabilities is of having a next row, so it cannot.
    """
    return analysis._censoring is not None and not analysis._censoring._facts.supplied


def contrast_of(analysis: Analysis) -> Contrast:
    """Choose the estimator and its outcome model. This much does not depend on the data."""
    estimator = estimator_of(analysis)
    if analysis.cap is not None and not estimator._takes("cap"):
        raise DataError(f"cap= does not go with {estimator._name}. Use 'ipw' or 'aipw'.")
    if analysis.target == "sample" and not estimator._takes("target_weights"):
        raise DataError(
            "target='sample' rests on an outcome model's residuals, and "
            f"{estimator._name} has none. Use estimator='aipw' or 'tmle'."
        )
    return Contrast(
        estimand=analysis.estimand,
        estimator=estimator,
        outcome_model=_outcome_model(analysis, estimator) if estimator._takes("x") else None,
        scale=analysis.scale,
        cap=analysis.cap,
    )


def estimator_of(analysis: Analysis) -> Estimator:
    """Resolve "auto": IPW, or AIPW if any model is cross-fitted, since only its interval holds."""
    if isinstance(analysis._models[0], Statistic):
        refuse_options(analysis, ["estimator"], "a Statistic, which is its own estimator")
        return OwnEstimator()
    if isinstance(analysis._models[0], Minimax):
        if analysis.estimator not in ("auto", "aipw"):
            raise DataError(
                f"Minimax is its own estimator, and does not go with {show(analysis.estimator)}. "
                "Leave estimator out, or use CrossFit."
            )
        return MINIMAX_ESTIMATOR
    if analysis.estimator != "auto":
        return as_estimator(analysis.estimator)
    models = (analysis._models[0], analysis.outcome_model, analysis.censoring)
    return as_estimator("aipw" if any(isinstance(m, CrossFit) for m in models) else "ipw")


def _outcome_model(analysis: Analysis, estimator: Estimator) -> Design | CrossFit:
    given, model = analysis.outcome_model, analysis._models[0]
    if isinstance(given, Minimax):
        raise DataError("Minimax is a whole method. Give it in the place of the propensity model.")
    if isinstance(model, Minimax) and given is not None:
        raise DataError(
            "Minimax is its own outcome model. Leave outcome_model out, and add any terms or "
            "learners to Minimax itself."
        )
    if isinstance(chosen := model if given is None else given, CrossFit):
        if estimator._takes("predicted"):
            return chosen._for_estimand("ATE")  # so that all estimands share its predictions
        if given is not None:
            raise DataError(
                f"{estimator._name} refits a regression, so its outcome_model is terms. With a "
                "CrossFit its counterpart is estimator='tmle'."
            )
    return _outcome_terms(analysis, estimator._name)


def _outcome_terms(analysis: Analysis, estimator: str) -> Design:
    given: Any = analysis.outcome_model
    given = given.terms if isinstance(given, Cox) else given
    terms = analysis._models[0]._covariates if given is None else (freeze(given, "outcome_model"),)
    if not terms:
        raise DataError(f"With supplied scores, {estimator} needs outcome_model: name its terms.")
    return Design(terms)


def _check_weights(contrast: Contrast, model: TreatmentModel, arms: int, censored: bool) -> None:
    """Refuse the kinds of weight that the estimator cannot use."""
    has_factor = model._facts.has_factor
    if isinstance(contrast, IncrementalMeans) and (arms > 2 or has_factor):
        given = "more than two arms" if arms > 2 else model._label
        raise DataError(f"Incremental effects need a score of two arms, and not {given}.")
    if contrast.is_augmentation and arms > 2:
        raise DataError("augmentation does not go with more than two arms.")
    unusual = {
        "more than two arms": arms > 2,
        "censoring=": censored,
        factor_name(model): has_factor,
    }
    for what, is_used in unusual.items():
        if is_used and not contrast.estimator._takes("factor"):
            name = contrast.estimator._name
            raise DataError(f"{name} does not go with {what}. Use 'ipw', 'aipw' or 'tmle'.")


def factor_name(model: TreatmentModel) -> str:
    """Name a model whose weights are not those of its score."""
    is_own = isinstance(model, UserModel)
    return f"the balancing weights of {model._label}" if is_own else f"{model._label} for the ATE"


def _marginal(analysis: Analysis, arms: Sequence[int], summary: Marginal) -> Pipeline:
    pairs = zip(analysis._models, arms, strict=True)
    steps = Steps(tuple(m._for_arms(k, "ATE") if k else m._for_dose() for m, k in pairs))
    _check_weighting_alone("A marginal model", analysis)
    if (analysis.estimand, analysis.scale) != ("ATE", "difference"):
        raise DataError("A marginal model takes neither estimands nor a scale: set family.")
    refuse_options(analysis, ("trim", "treated"), "a marginal model")
    return Pipeline(steps, (summary,), analysis._censoring)


def _check_weighting_alone(what: str, analysis: Analysis) -> None:
    censoring = analysis._censoring.parts if isinstance(analysis._censoring, Censoring) else ()
    if any(isinstance(model, CrossFit) for model in (*analysis._models, *censoring)):
        raise DataError(
            f"{what} cannot use CrossFit: it has no outcome model to remove the learners' bias, so "
            "no interval would hold. Use a GLM with splines, CBPS or BoostedCART."
        )
    if (name := estimator_of(analysis)._name) != "ipw":
        raise DataError(f"{what} uses weights alone, and does not go with the estimator {name}.")
    refuse_options(analysis, DEFAULTS.keys() - _OF_WEIGHTING, what.lower())


def refuse_whole_methods(analysis: Analysis, what: str) -> None:
    """Refuse the methods that are their own estimators, where a propensity model is needed."""
    if any(isinstance(model, Statistic) for model in analysis._models):
        raise DataError(
            f"A Statistic does not go with {what}. It is a whole estimator, for cj.estimate, "
            "cj.compare, cj.subgroups and cj.simulate. For weights of your own, subclass cj.Model."
        )
    if any(isinstance(model, Minimax) for model in analysis._models):
        raise DataError(
            f"Minimax does not go with {what}. It estimates the effect of a binary treatment on a "
            "mean, a risk or a rate, and its weights use the outcome. Use CrossFit, or another "
            "propensity model."
        )


def options_beside_others(own: Analysis, shared: Options) -> Options:
    """Return what one of several methods takes from the call. Some are their own estimators."""
    if any(isinstance(model, Minimax | Statistic) for model in own._models):
        return replace(shared, estimator="auto", outcome_model=None)
    return shared


def refuse_options(analysis: Analysis, names: Collection[str], what: str) -> None:
    """Refuse any of the named options that is not at its default, since `what` cannot use it."""
    for name, value in analysis._non_default.items():
        if name in names:
            raise DataError(f"{name}={show(value)} does not go with {what}. Leave it out.")


def for_incremental(analysis: Analysis) -> Analysis:
    """Return the analysis as incremental effects run it.

    A balancing model is fitted for the ATO, since its weights need no overlap either.
    """
    allowed = _OF_WEIGHTING - {"estimand", "estimator", "scale", "exposure", "trim", "cap"}
    refuse_options(analysis, DEFAULTS.keys() - allowed, "incremental effects")
    refuse_whole_methods(analysis, "incremental effects")
    with about("Incremental effects fit the model as for the ATO"):
        analysis._models[0]._for_estimand("ATO")
    return replace(analysis, estimand="ATO", estimator=INCREMENTAL)


def as_odds(odds: Any) -> Any:
    """Check the multipliers of the odds of treatment, and return them as an array."""
    listed = list(np.ravel(np.asarray(odds, object)))
    for value in listed:
        check_between("Each of odds", value, 0, float("inf"))
    if not 0 < len(set(listed)) == len(listed) <= _MOST_ODDS:
        raise DataError(f"odds needs from 1 to {_MOST_ODDS} multipliers, and none twice.")
    return np.array(listed, float)


def trim_bounds(analysis: Analysis, arms: int) -> tuple[float, float] | None:
    """Return the lowest and the highest score that a row may have, if the analysis trims."""
    trim: Any = analysis.trim
    if trim is None or (isinstance(trim, tuple) and arms == 2):
        return trim
    check_between("trim", trim, 0, 1 / arms)
    return float(trim), 1 - float(trim)


def outside(fit: Any, bounds: tuple[float, float]) -> Any:
    """Mark the rows that trimming removes: those with any score outside the bounds."""
    scores = scores_of(fit).reshape(-1, fit.logit.shape[-1])
    return ((scores < bounds[0]) | (scores > bounds[1])).any(axis=0)
