"""Specifications of the estimators that have options."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from causaljax._errors import DataError, check_choice, check_count
from causaljax.effects._subclasses import check_subclasses
from causaljax.models._model import Specification
from causaljax.models._parametric import GLM
from causaljax.models._terms import Design


@dataclass(frozen=True, repr=False)
class Subclassification(Specification):
    """Cut the score into `subclasses` at its quantiles, and compare the arms within each.

    The default is the most, from 1.5 n^(1/3) down to 5, that leaves no subclass without an arm.
    """

    subclasses: int | None = None

    def __post_init__(self) -> None:
        check_subclasses(self.subclasses)


@dataclass(frozen=True, repr=False)
class Matching(Specification):
    """Match each row to its `matches` nearest neighbours in the other arm, with replacement.

    `prognostic` lists candidate outcome models, as `GLM(terms)`. They are fitted within each arm
    and integrated, and rows are then matched on that prognostic score and the propensity score.
    """

    matches: int = 1
    _: KW_ONLY
    prognostic: Sequence[GLM] | None = None

    def __post_init__(self) -> None:
        check_count("matches", self.matches, most=100)
        given = self.prognostic
        if given is None:
            return
        listed = isinstance(given, list | tuple) and len(given) > 0
        if not (listed and all(isinstance(c, GLM) and c.link == "logit" for c in given)):
            raise DataError(
                "prognostic takes a list of outcome models, such as "
                f"[cj.GLM('age'), cj.GLM('age + sex')], not {given!r}."
            )
        self._set("prognostic", tuple(given))

    @property
    def _designs(self) -> tuple[Design, ...]:
        return tuple(candidate._designs[0] for candidate in self.prognostic or ())


Estimator = str | Subclassification | Matching
_WITH_OPTIONS: dict[str, Estimator] = {
    "subclassification": Subclassification(),
    "matching": Matching(),
}
ESTIMATORS = ("ipw", "horvitz_thompson", "aipw", "bang_robins", *_WITH_OPTIONS)


def as_estimator(value: Estimator, *others: str) -> Estimator:
    if isinstance(value, Subclassification | Matching):
        return value
    check_choice("estimator", value, (*ESTIMATORS, *others))
    return _WITH_OPTIONS.get(value, value)


def estimator_name(estimator: Estimator) -> str:
    plain = [name for name, default in _WITH_OPTIONS.items() if default == estimator]
    return plain[0] if plain else str(estimator)
