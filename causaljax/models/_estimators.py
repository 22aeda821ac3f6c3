"""The estimators of the arms' means. Each says what it needs, and which variances hold."""

import abc
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from causaljax import effects
from causaljax._errors import DataError, check_between, check_choice, check_count, number
from causaljax._shapes import run_once
from causaljax.core import Estimand, Status, tilt_of
from causaljax.effects import _MATCHING_ESTIMANDS, _check_subclasses, _match_on_both_scores
from causaljax.models._cross_fit import CrossFit, Held
from causaljax.models._data import Data, Evidence
from causaljax.models._outcome_notes import on_extrapolated_weights, outcome_advice, outcome_failure
from causaljax.models._parametric import GLM
from causaljax.models._specification import Specification
from causaljax.models._terms import Design, Terms, freeze
from causaljax.models._treatment import ScoreModel, TreatmentModel

MAX_MATCHING_ROWS = 200_000
_MOST_ODDS = 500

OutcomeModel = Terms | CrossFit | None


class Estimator(Specification, abc.ABC):
    """An array function of `cj.effects`, with what the pipeline and the results ask of it."""

    _stepwise: ClassVar[str | None] = None  # its name, if it has no derivative through the scores
    _bootstrap_holds: ClassVar[bool] = True
    _takes_outcome_model: ClassVar[bool] = False
    _takes_cap: ClassVar[bool] = False
    _takes_any_weights: ClassVar[bool] = False  # of many arms, of censoring, or with a factor
    _has_bounds: ClassVar[bool] = False  # under hidden confounding

    @abc.abstractmethod
    def _apply(self, logit: Array, data: Data, family: str, **options: Any) -> Any:
        """The effect. `options` are the keywords that every array function takes."""

    @property
    def _name(self) -> str:
        """As a user would write it."""
        return next((name for name, known in _NAMED.items() if known == self), repr(self))

    @property
    def _designs(self) -> tuple[Design, ...]:
        return ()

    def _with_outcome_model(self, given: OutcomeModel, model: ScoreModel) -> "Estimator":
        return self

    def _beside(self, censoring: TreatmentModel | None) -> "Estimator":
        return self

    def _check_weights(self, model: TreatmentModel, arms: int, censored: bool) -> None:
        unusual = {
            "more than two arms": arms > 2,
            "censoring=": censored,
            f"{model._label} for the ATE": model._has_factor,
        }
        if not self._takes_any_weights and (found := [k for k, holds in unusual.items() if holds]):
            raise DataError(
                f"{self._name} does not go with {found[0]}. Use 'ipw', 'aipw' or 'tmle'."
            )

    @property
    def _cross_fit(self) -> Held | None:
        """Its outcome model, if that is cross-fitted."""
        return None

    @property
    def _held(self) -> "Estimator":
        """What is left to compile once the cross-fitting is done."""
        return self

    def _invalid_with(self, model: TreatmentModel) -> str | None:
        """The cross-fitted predictions, if any, whose bias it passes on in full."""
        return "scores" if model._cross_fitted else None

    def _on_validity(self, model: TreatmentModel) -> str | None:
        if (predictions := self._invalid_with(model)) is None:
            return None
        return (
            f"The interval is not valid: {self._name} passes on the bias of cross-fitted "
            f"{predictions}, which no variance shows. Use estimator='aipw' or 'tmle'."
        )

    def _advice(self, logit: Any, effect: Any, evidence: Evidence) -> list[str]:
        """Warnings about outcome models that stand, though not for every row."""
        if not self._designs or self._cross_fit is not None:
            return []
        return outcome_advice(effect, self._designs, evidence)

    def _check(self, estimand: Estimand, rows: int) -> None:
        """Refuse what it cannot do, before anything is compiled."""

    @property
    def _computation(self) -> "Estimator":
        """Estimators with an equal one are computed once, and `_read` their own part of it."""
        return self

    def _read(self, effect: Any) -> Array:
        return effect.estimate

    def _remark(self, effect: Any) -> str:
        """What a summary adds to the name."""
        return ""

    def _failure(self, status: Status, effect: Any, evidence: Evidence) -> str | None:
        """What to add to the status's own message."""
        if not self._designs or self._cross_fit is not None:
            return None
        return outcome_failure(status, effect, self._designs, evidence)

    def _weights_needed(self, logit: Any, effect: Any, estimand: Estimand) -> Any:
        """The row weights that must be finite."""
        return effect.row_weights


@dataclass(frozen=True, repr=False)
class Weighting(Estimator):
    function: Callable[..., Any]

    _takes_cap = True
    _takes_any_weights = True
    _has_bounds = True

    @property
    def _name(self) -> str:
        return self.function.__name__

    def _apply(self, logit: Array, data: Data, family: str, **options: Any) -> Any:
        return self.function(logit, data.t, data.y, **options)


class Automatic(Weighting):
    """IPW; or with anything cross-fitted AIPW, whose interval then holds."""

    def _beside(self, censoring: TreatmentModel | None) -> Estimator:
        return _NAMED["aipw"] if censoring is not None and censoring._cross_fitted else self

    def _with_outcome_model(self, given: OutcomeModel, model: ScoreModel) -> Estimator:
        cross_fitted = model._cross_fitted or isinstance(given, CrossFit)
        return _NAMED["aipw" if cross_fitted else "ipw"]._with_outcome_model(given, model)


@dataclass(frozen=True, repr=False)
class WithOutcomeModel(Weighting):
    source: Design | Held | None = None

    _takes_outcome_model = True

    @property
    def _designs(self) -> tuple[Design, ...]:
        if isinstance(self.source, Held):
            return self.source._designs_of(of_outcome=True)
        return () if self.source is None else (self.source,)

    @property
    def _cross_fit(self) -> Held | None:
        return self.source if isinstance(self.source, Held) else None

    @property
    def _held(self) -> Self:
        return self if self._cross_fit is None else replace(self, source=Held())

    def _with_outcome_model(self, given: OutcomeModel, model: ScoreModel) -> Self:
        if isinstance(chosen := model if given is None else given, CrossFit):
            return replace(self, source=chosen._for_estimand("ATE"))  # one for every estimand
        return self._with_terms(given, model)

    def _with_terms(self, given: Any, model: ScoreModel) -> Self:
        chosen = model._covariates if given is None else (freeze(given, "outcome_model"),)
        if not chosen:
            raise DataError(
                f"With supplied scores, {self._name} needs outcome_model: name its terms."
            )
        return replace(self, source=Design(chosen))

    def _invalid_with(self, model: TreatmentModel) -> str | None:
        return None

    def _outcome_model(self, data: Data) -> dict[str, Array]:
        """As the array functions take it."""
        if data.learned is None or self._cross_fit is None:
            return {"x": data.matrices[self._designs[0].key]}
        predicted = data.learned.predicted
        return {"predicted": jnp.stack(predicted) if predicted[1:] else predicted[0]}

    def _apply(self, logit: Array, data: Data, family: str, **options: Any) -> Any:
        options |= self._outcome_model(data)
        options["orthogonal"] = data.learned is not None and data.learned.logit is not None
        return self.function(
            logit, data.t, data.y, family=family, target_weights=data.target_weights, **options
        )


class AIPW(WithOutcomeModel):
    def _remark(self, effect: Any) -> str:
        single = np.ndim(effect.augmentation) == 0
        return f", augmentation term {number(float(effect.augmentation))}" if single else ""


class Augmentation(WithOutcomeModel):
    """AIPW's augmentation term in the place of its estimate, which studies can record."""

    @property
    def _name(self) -> str:
        return "augmentation"

    @property
    def _computation(self) -> Estimator:
        return AIPW(self.function, self.source)

    def _read(self, effect: Any) -> Array:
        return effect.augmentation


class Incremental(WithOutcomeModel):
    """Its `means` are at the data's `points`, which multiply the odds."""

    _takes_cap = False

    def _check_weights(self, model: TreatmentModel, arms: int, censored: bool) -> None:
        if arms > 2 or model._has_factor:
            given = "more than two arms" if arms > 2 else model._label
            raise DataError(f"Incremental effects need a score of two arms, and not {given}.")

    def _apply(self, logit: Array, data: Data, family: str, **options: Any) -> Any:
        own: dict[str, Any] = {
            name: options[name] for name in ("weights", "tolerated", "factor") if name in options
        }
        own |= self._outcome_model(data)
        return self.function(logit, data.t, data.y, odds=data.points, family=family, **own)


INCREMENTAL = Incremental(effects.incremental)


def as_odds(odds: Any) -> Any:
    listed = list(np.ravel(np.asarray(odds, object)))
    for value in listed:
        check_between("Each of odds", value, 0, float("inf"))
    if not 0 < len(set(listed)) == len(listed) <= _MOST_ODDS:
        raise DataError(f"odds needs from 1 to {_MOST_ODDS} multipliers, and none twice.")
    return np.array(listed, float)


class PlugIn(WithOutcomeModel):
    """The target mean of an outcome model's predictions, with no weighted residuals to cap."""

    _takes_cap = False


class GComputation(PlugIn):
    def _invalid_with(self, model: TreatmentModel) -> str | None:
        return None if self._cross_fit is None else "outcome predictions"


class BangRobins(PlugIn):
    _takes_any_weights = False

    def _weights_needed(self, logit: Any, effect: Any, estimand: Estimand) -> Any:
        """Each row's weight in the other arm too."""
        weight, logit = tilt_of(estimand).weight, np.where(np.isinf(logit), 0, logit)
        return sum(run_once(weight, logit, np.full_like(logit, arm)) for arm in (0, 1))

    def _advice(self, logit: Any, effect: Any, evidence: Evidence) -> list[str]:
        notes = super()._advice(logit, effect, evidence)
        return notes + on_extrapolated_weights(logit, effect, evidence)

    def _with_outcome_model(self, given: OutcomeModel, model: ScoreModel) -> Self:
        if isinstance(given, CrossFit):
            raise DataError(
                "bang_robins refits a regression, so its outcome_model is terms. With a CrossFit "
                "its counterpart is estimator='tmle'."
            )
        return self._with_terms(given, model)


@dataclass(frozen=True, repr=False)
class Subclassification(Estimator):
    """Cut the score into `subclasses` at its quantiles, and compare the arms within each.

    The default is the most, from 1.5 n^(1/3) down to 5, that leaves no subclass without an arm.
    """

    subclasses: int | None = None

    _stepwise = "subclassification"

    def __post_init__(self) -> None:
        _check_subclasses(self.subclasses)

    def _apply(self, logit: Array, data: Data, family: str, **options: Any) -> Any:
        return effects.subclassification(
            logit, data.t, data.y, subclasses=self.subclasses, **options
        )

    def _remark(self, effect: Any) -> str:
        return f", {int(effect.subclasses)} subclasses"

    def _failure(self, status: Status, effect: Any, evidence: Evidence) -> str | None:
        if status is Status.EMPTY_SUBCLASS:
            return "Use fewer subclasses, trim, or use the estimand 'ATO'."
        return None


@dataclass(frozen=True, repr=False)
class Matching(Estimator):
    """Match each row to its `matches` nearest neighbours in the other arm, with replacement.

    `prognostic` lists candidate outcome models, as `GLM(terms)`. They are fitted within each arm
    and integrated, and rows are then matched on that prognostic score and the propensity score.
    """

    matches: int = 1
    _: KW_ONLY
    prognostic: Sequence[GLM] | None = None

    _bootstrap_holds = False

    def __post_init__(self) -> None:
        check_count("matches", self.matches, most=100)
        given = self.prognostic
        if given is None:
            return
        listed = isinstance(given, list | tuple) and len(given) > 0
        if not (listed and all(isinstance(c, GLM) and c._glm_link == "logit" for c in given)):
            raise DataError(
                "prognostic takes a list of outcome models with no link or ridge, such as "
                f"[cj.GLM('age'), cj.GLM('age + sex')], not {given!r}."
            )
        self._set("prognostic", tuple(given))

    @property
    def _designs(self) -> tuple[Design, ...]:
        return tuple(candidate._designs[0] for candidate in self.prognostic or ())

    def _check(self, estimand: Estimand, rows: int) -> None:
        check_choice("For matching, estimand", estimand, _MATCHING_ESTIMANDS)
        if rows > MAX_MATCHING_ROWS:
            raise DataError(
                f"Matching compares every pair of rows, and is limited to {MAX_MATCHING_ROWS:,} "
                f"rows; there are {rows:,}. The estimand 'ATM' with a weighting estimator is its "
                "analogue."
            )

    def _apply(self, logit: Array, data: Data, family: str, **options: Any) -> Any:
        if (frequency := data.sampling.frequency) is not None:
            options["frequency"] = frequency[: len(logit)]
        if not self._designs:
            return effects.matching(logit, data.t, data.y, matches=self.matches, **options)
        xs = [data.matrices[design.key] for design in self._designs]
        return _match_on_both_scores(
            logit, data.t, data.y, xs, family=family, matches=self.matches, **options
        )


_NAMED: dict[str, Estimator] = {
    "ipw": Weighting(effects.ipw),
    "horvitz_thompson": Weighting(effects.horvitz_thompson),
    "aipw": AIPW(effects.aipw),
    "bang_robins": BangRobins(effects.bang_robins),
    "tmle": PlugIn(effects.tmle),
    "g_computation": GComputation(effects.g_computation),
    "subclassification": Subclassification(),
    "matching": Matching(),
    "auto": Automatic(effects.ipw),
}
_IN_STUDIES: dict[str, Estimator] = {"augmentation": Augmentation(effects.aipw)}


def as_estimator(value: Estimator | str, *, in_study: bool = False) -> Estimator:
    if isinstance(value, Estimator):
        return value
    named = _NAMED | _IN_STUDIES if in_study else _NAMED
    check_choice("estimator", value, named)
    return named[value]
