"""One effect to estimate from a set of scores, and the variance that is valid for it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from causaljax import effects
from causaljax._errors import DataError, check_choice, warn
from causaljax.effects._estimands import SCALES, Effect, with_status
from causaljax.effects._matching import ESTIMANDS as MATCHING_ESTIMANDS
from causaljax.effects._outcomes import family_of, prognostic_score
from causaljax.models._estimators import Estimator, Matching, Subclassification
from causaljax.models._model import Matrices, Model
from causaljax.models._parametric import Supplied
from causaljax.models._terms import Design, Terms, freeze
from causaljax.propensity._tilts import Estimand, has_jumps, target_arm, tilt_of
from causaljax.solvers._status import first_failure

VARIANCES = ("auto", "sandwich", "bootstrap", "fixed")
_WITH_OUTCOME_MODEL = ("aipw", "bang_robins", "augmentation")


class Data(NamedTuple):
    """The arrays of one data set. `matrices` is keyed by `Design.key`."""

    matrices: Matrices
    t: Array
    y: Array


@dataclass(frozen=True)
class Recipe:
    estimand: Estimand
    estimator: Estimator
    outcome: Design | None
    family: str
    scale: str
    augmentation: bool  # report AIPW's augmentation term, not its estimate

    @property
    def designs(self) -> tuple[Design, ...]:
        if isinstance(self.estimator, Matching):
            return self.estimator._designs
        return () if self.outcome is None else (self.outcome,)

    def apply(self, logit: Array, data: Data, weights: Array) -> Effect:
        estimator, arrays = self.estimator, [logit, data.t, data.y]
        options: dict[str, Any] = {
            "estimand": self.estimand,
            "weights": weights,
            "scale": self.scale,
        }
        effect: Effect
        if isinstance(estimator, Subclassification):
            effect = effects.subclassification(*arrays, subclasses=estimator.subclasses, **options)
        elif isinstance(estimator, Matching):
            prognostic, statuses = self._prognostic(logit, data, weights)
            effect = effects.matching(
                *arrays, matches=estimator.matches, prognostic=prognostic, **options
            )
            effect = with_status(effect, first_failure(*statuses, effect.status))
        elif self.outcome is None:
            effect = getattr(effects, estimator)(*arrays, **options)
        else:
            function = effects.bang_robins if estimator == "bang_robins" else effects.aipw
            effect = function(
                *arrays, data.matrices[self.outcome.key], family=self.family, **options
            )
        return effect

    def _prognostic(
        self, logit: Array, data: Data, weights: Array
    ) -> tuple[Array | None, list[Array]]:
        if not self.designs:
            return None, []
        xs = [data.matrices[design.key] for design in self.designs]
        scores, statuses = jnp.zeros((len(logit), 2), logit.dtype), []
        for arm in sorted({0, 1} - {target_arm(self.estimand)}):
            members = weights * (data.t == arm)
            score, status = prognostic_score(xs, data.y, members, weights, family_of(self.family))
            scores = scores.at[:, arm].set(score)
            statuses.append(status)
        return scores, statuses


def make_recipe(
    model: Model,
    estimand: Estimand,
    estimator: Estimator,
    outcome_model: Terms | None,
    family: str,
    scale: str,
) -> Recipe:
    tilt_of(estimand)
    check_choice("scale", scale, SCALES)
    if isinstance(estimator, Matching):
        check_choice("For matching, estimand", estimand, MATCHING_ESTIMANDS)
    outcome = None
    if estimator in _WITH_OUTCOME_MODEL:
        terms = (
            model._covariates
            if outcome_model is None
            else (freeze(outcome_model, "outcome_model"),)
        )
        if not terms:
            raise DataError(
                f"With supplied scores, {estimator} needs outcome_model: name its terms."
            )
        outcome = Design(terms)
    augmentation = estimator == "augmentation"
    return Recipe(
        estimand, "aipw" if augmentation else estimator, outcome, family, scale, augmentation
    )


def stepwise_part(model: Model, recipe: Recipe | None = None) -> str | None:
    """What, if anything, keeps the estimate from being a smooth function through the scores."""
    if not model._smooth:
        return model._label
    if recipe is not None and isinstance(recipe.estimator, Subclassification):
        return "subclassification"
    tilts = {None if recipe is None else recipe.estimand, getattr(model, "balance_for", None)}
    return "a tilt with jumps" if any(map(has_jumps, tilts)) else None


def choose_variance(variance: str, model: Model, recipe: Recipe | None = None) -> str:
    """Resolve "auto", and refuse a variance that would be wrong."""
    check_choice("variance", variance, VARIANCES)
    stepwise = stepwise_part(model, recipe)
    holds = model._sandwich_holds and not stepwise
    matching = recipe is not None and isinstance(recipe.estimator, Matching)
    if matching and (variance == "bootstrap" or (variance == "auto" and not holds)):
        raise DataError(
            "The bootstrap is not valid for matching, and its sandwich needs a smooth propensity "
            "model such as GLM or CBPS. Use one of those with variance='auto', or take the scores "
            "as known with variance='fixed'."
        )
    if isinstance(model, Supplied):
        if variance == "bootstrap":
            warn(
                "The supplied scores are held fixed in every bootstrap draw; only the rest "
                "is refitted."
            )
        return variance if variance == "bootstrap" else "fixed"
    if variance == "auto":
        return "sandwich" if holds else "bootstrap"
    if variance == "sandwich" and stepwise:
        raise DataError(
            f"There is no sandwich variance for {stepwise}, which is not smooth in the data. Use "
            "variance='bootstrap', or variance='fixed' to take the scores as known."
        )
    if variance == "sandwich" and not holds:
        warn(
            f"The sandwich variance does not hold for the {model._label} score near a tie or a "
            "bound. variance='bootstrap' is safer."
        )
    return variance
