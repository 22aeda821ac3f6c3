"""The estimators of two arms' means. Each says what it needs, and which variances hold."""

import abc
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from jax import Array

from causaljax import effects
from causaljax._errors import DataError, check_choice, check_count, number
from causaljax._shapes import run_once
from causaljax.core import Estimand, Status, tilt_of
from causaljax.effects import _MATCHING_ESTIMANDS, _check_subclasses, _match_on_both_scores
from causaljax.models._data import Data, Evidence
from causaljax.models._outcome_notes import outcome_failure
from causaljax.models._parametric import GLM
from causaljax.models._specification import Specification
from causaljax.models._terms import Design, Terms, freeze
from causaljax.models._treatment import ScoreModel

MAX_MATCHING_ROWS = 200_000


class Estimator(Specification, abc.ABC):
    """An array function of `cj.effects`, with what the pipeline and the results ask of it."""

    _stepwise: ClassVar[str | None] = None  # its name, if it has no derivative through the scores
    _bootstrap_holds: ClassVar[bool] = True
    _takes_outcome_model: ClassVar[bool] = False
    _takes_cap: ClassVar[bool] = False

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

    def _with_outcome_model(self, terms: Terms | None, model: ScoreModel) -> Self:
        return self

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
        return outcome_failure(status, effect, self._designs, evidence) if self._designs else None

    def _weights_needed(self, logit: Any, effect: Any, estimand: Estimand) -> Any:
        """The row weights that must be finite."""
        return effect.row_weights


@dataclass(frozen=True, repr=False)
class Weighting(Estimator):
    function: Callable[..., Any]

    _takes_cap = True

    @property
    def _name(self) -> str:
        return self.function.__name__

    def _apply(self, logit: Array, data: Data, family: str, **options: Any) -> Any:
        return self.function(logit, data.t, data.y, **options)


@dataclass(frozen=True, repr=False)
class WithOutcomeModel(Weighting):
    design: Design | None = None

    _takes_outcome_model = True

    @property
    def _designs(self) -> tuple[Design, ...]:
        return () if self.design is None else (self.design,)

    def _with_outcome_model(self, terms: Terms | None, model: ScoreModel) -> Self:
        chosen = model._covariates if terms is None else (freeze(terms, "outcome_model"),)
        if not chosen:
            raise DataError(
                f"With supplied scores, {self._name} needs outcome_model: name its terms."
            )
        return replace(self, design=Design(chosen))

    def _apply(self, logit: Array, data: Data, family: str, **options: Any) -> Any:
        x = data.matrices[self._designs[0].key]
        return self.function(logit, data.t, data.y, x, family=family, **options)


class AIPW(WithOutcomeModel):
    def _remark(self, effect: Any) -> str:
        return f", augmentation term {number(float(effect.augmentation))}"


class Augmentation(WithOutcomeModel):
    """AIPW's augmentation term in the place of its estimate, which studies can record."""

    @property
    def _name(self) -> str:
        return "augmentation"

    @property
    def _computation(self) -> Estimator:
        return AIPW(self.function, self.design)

    def _read(self, effect: Any) -> Array:
        return effect.augmentation


class BangRobins(WithOutcomeModel):
    _takes_cap = False

    def _weights_needed(self, logit: Any, effect: Any, estimand: Estimand) -> Any:
        """Each row's weight in the other arm too."""
        weight, logit = tilt_of(estimand).weight, np.where(np.isinf(logit), 0, logit)
        return sum(run_once(weight, logit, np.full_like(logit, arm)) for arm in (0, 1))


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
    "subclassification": Subclassification(),
    "matching": Matching(),
}
_IN_STUDIES: dict[str, Estimator] = {"augmentation": Augmentation(effects.aipw)}


def as_estimator(value: Estimator | str, *, in_study: bool = False) -> Estimator:
    if isinstance(value, Estimator):
        return value
    named = _NAMED | _IN_STUDIES if in_study else _NAMED
    check_choice("estimator", value, named)
    return named[value]
