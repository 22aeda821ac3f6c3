"""The estimators of the arms' means, each of which wraps a function of `cj.effects`."""

import inspect
from collections.abc import Callable, Hashable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from causaljax import effects
from causaljax._data import Data
from causaljax._errors import DataError, check_between, check_choice, check_count, number
from causaljax._runtime import root_key
from causaljax._shapes import run_once
from causaljax.core._contract import unguarded
from causaljax.core._tilts import Estimand, tilt_of
from causaljax.effects._effect import Effect
from causaljax.effects._matching import MATCHING_ESTIMANDS, match_on_both_scores
from causaljax.effects._minimax import bias_variance, minimax_effect
from causaljax.effects._pairs import PAIRED_ESTIMANDS
from causaljax.effects._subclasses import check_subclasses
from causaljax.explanations._evidence import Evidence
from causaljax.explanations._outcome_models import on_extrapolated_weights
from causaljax.formulas._terms import Design, freeze
from causaljax.models._facts import Facts
from causaljax.models._parametric import GLM
from causaljax.models._specification import Specification

_MOST_ROWS_ON_TWO_SCORES = 200_000


class Estimator(Specification):
    """A function of `cj.effects`, with what the rest of the package needs to know about it.

    Most of that is read from the function's arguments. It uses an outcome model if it takes `x`,
    and a cross-fitted one if it takes `predicted`. It can cap its weights if it takes `cap`. It
    serves censoring, more than two arms and entropy balancing if it takes `factor`.
    """

    _function: Callable[..., Any]
    _facts = Facts()

    @property
    def _name(self) -> str:
        """The estimator as a user would write it."""
        return next((name for name, known in _NAMED.items() if known == self), repr(self))

    @property
    def _designs(self) -> tuple[Design, ...]:
        """The design matrices that it needs, apart from that of the outcome model."""
        return ()

    def _takes(self, argument: str) -> bool:
        return argument in inspect.signature(self._function).parameters

    def _apply(self, logit: Array, data: Data, **options: Any) -> Effect:
        """Compute the effect. `options` are keyword arguments for the function."""
        return unguarded(self._function)(logit, data.t, data.y, **options)

    def _check(self, analysis: Any, rows: int) -> None:
        """Refuse the options of an `Analysis`, or a number of rows, that it cannot serve."""

    def _remark(self, effect: Effect) -> str:
        """Text that a printed summary adds to the name."""
        return ""

    def _weights_needed(self, logit: Array, effect: Effect, estimand: Estimand) -> Any:
        """The row weights that must be finite for the estimate to exist."""
        return effect.row_weights

    def _bias_variance(self, effect: Effect, data: Data, scale: str) -> Array | None:
        """What it adds to every kind of variance to allow for bias, if anything."""
        return None

    def _advice(self, logit: Array, effect: Effect, evidence: Evidence) -> list[str]:
        """Its own warnings about an estimate that succeeded."""
        return []


@dataclass(frozen=True, repr=False)
class Named(Estimator):
    """An estimator that has no options of its own, and is chosen by its function's name."""

    _function: Callable[..., Any]

    @property
    def _name(self) -> str:
        return self._function.__name__


class AIPW(Named):
    def _remark(self, effect: Effect) -> str:
        single = np.ndim(effect.augmentation) == 0
        return f", augmentation term {number(float(effect.augmentation))}" if single else ""


class Augmentation(Named):
    """AIPW, with its augmentation term in the place of its estimate. Only a study records this."""

    _name = "augmentation"


class BangRobins(Named):
    def _weights_needed(self, logit: Array, effect: Effect, estimand: Estimand) -> Any:
        """A row's predictions need its weight in the other arm as well as in its own."""
        weight, finite = tilt_of(estimand).weight, np.where(np.isinf(logit), 0, logit)
        return sum(run_once(weight, finite, np.full_like(finite, arm)) for arm in (0, 1))

    def _advice(self, logit: Array, effect: Effect, evidence: Evidence) -> list[str]:
        return on_extrapolated_weights(logit, effect, evidence)


class MinimaxEstimator(Named):
    """The estimator of `Minimax`, whose weights are learned before the pipeline runs."""

    _name = "minimax"

    def _takes(self, argument: str) -> bool:
        return argument == "x" or super()._takes(argument)  # it always has an outcome model

    def _apply(self, logit: Array, data: Data, **options: Any) -> Effect:
        assert data.learned is not None
        (own,) = data.learned.minimax
        return minimax_effect(logit, data.t, data.y, balancing=own.balancing, **options)

    def _bias_variance(self, effect: Effect, data: Data, scale: str) -> Array:
        assert data.learned is not None
        (own,) = data.learned.minimax
        bias = own.bias
        for log_exposure in data.learned.predicted[1:]:  # the means are then rates
            exposure = jnp.average(jnp.exp(log_exposure), axis=1, weights=effect.target)
            bias /= jnp.outer(exposure, exposure)
        return bias_variance(bias, effect.means, scale)


@dataclass(frozen=True, repr=False)
class OwnEstimator(Estimator):
    """Stands for the estimator of a `Statistic`, which takes no option."""

    _name = "statistic"

    def _takes(self, argument: str) -> bool:
        return False


class Incremental(Named):
    """The mean outcome under each multiplier of the odds. Those are the `points` of the data."""

    def _apply(self, logit: Array, data: Data, **options: Any) -> Effect:
        own = {name: value for name, value in options.items() if self._takes(name)}
        return unguarded(self._function)(logit, data.t, data.y, odds=data.points, **own)


@dataclass(frozen=True, repr=False)
class Subclassification(Estimator):
    """Cut the propensity score at its quantiles, and compare the arms within each subclass.

    Args:
        subclasses: The number of subclasses. The default is the largest number, from 1.5 n^(1/3)
            down to 5, that leaves both arms in every subclass. It is never above 200.
    """

    subclasses: int | None = None

    _function = staticmethod(effects.subclassification)
    _facts = Facts(not_smooth="subclassification")

    def __post_init__(self) -> None:
        check_subclasses(self.subclasses)

    def _apply(self, logit: Array, data: Data, **options: Any) -> Effect:
        return unguarded(self._function)(
            logit, data.t, data.y, subclasses=self.subclasses, **options
        )

    def _remark(self, effect: Effect) -> str:
        return f", {effect.subclasses} subclasses"


@dataclass(frozen=True, repr=False)
class Matching(Estimator):
    """Match each row to its nearest neighbours in the other arm, by propensity score.

    A row that finds no match leaves the target population, and the summary says how many did.

    Args:
        matches: The number of neighbours for each row. With replacement, tied neighbours all count.
        replace: Whether a row may be matched more than once. Without replacement, which serves the
            ATT and the ATC, the treated choose from the largest score down, and `seed` breaks ties.
        caliper: The largest distance between matched rows, in standard deviations of the logit of
            the score. The usual choice is 0.2.
        exact: The name of a column, or a list of names, in which matched rows must agree.
        prognostic: A list of candidate outcome models, each given as `GLM(terms)`. They are fitted
            within each arm and integrated into a prognostic score. Rows are then matched, with
            replacement, on that score as well as on the propensity score.
    """

    matches: int = 1
    _: KW_ONLY
    replace: bool = True
    caliper: float | None = None
    exact: Hashable | Sequence[Hashable] | None = None
    prognostic: Sequence[GLM] | None = None

    _function = staticmethod(effects.matching)

    def __post_init__(self) -> None:
        check_count("matches", self.matches, most=100)
        if not isinstance(self.replace, bool | np.bool_):
            raise DataError(f"replace must be True or False, not {self.replace!r}.")
        if self.caliper is not None:
            check_between("caliper", self.caliper, 0, float("inf"))
        if self.exact is not None:
            is_one = isinstance(self.exact, str | int)
            names = freeze([self.exact] if is_one else self.exact, "exact")  # type: ignore[arg-type]
            self._set("exact", names[0] if len(names) == 1 else names or None)
        given = self.prognostic
        if given is None:
            return
        listed = isinstance(given, list | tuple) and len(given) > 0
        if not (listed and all(isinstance(c, GLM) and c._glm_link == "logit" for c in given)):
            raise DataError(
                "prognostic takes a list of outcome models with no link or ridge, such as "
                f"[cj.GLM('age'), cj.GLM('age + sex')], not {given!r}."
            )
        if not self.replace:
            raise DataError("prognostic does not go with replace=False.")
        self._set("prognostic", tuple(given))

    @property
    def _facts(self) -> Facts:  # type: ignore[override]
        return Facts(resampling_fails="matching", given_scores=not self.replace)

    @property
    def _designs(self) -> tuple[Design, ...]:
        return (*self._outcome_designs, *self._groups)

    @property
    def _outcome_designs(self) -> tuple[Design, ...]:
        return tuple(candidate._designs[0] for candidate in self.prognostic or ())

    @property
    def _groups(self) -> tuple[Design, ...]:
        names = self.exact if isinstance(self.exact, tuple) else (self.exact,)
        return () if self.exact is None else (Design((names,), "labels"),)

    def _check(self, analysis: Any, rows: int) -> None:
        check_choice("For matching, estimand", analysis.estimand, MATCHING_ESTIMANDS)
        if self.prognostic and rows > _MOST_ROWS_ON_TWO_SCORES:
            raise DataError(
                "Matching on a prognostic score as well compares every pair of rows, and is "
                f"limited to {_MOST_ROWS_ON_TWO_SCORES:,} rows; there are {rows:,}."
            )
        if self.replace:
            return
        if analysis.estimand not in PAIRED_ESTIMANDS:
            raise DataError(
                "Matching without replacement finds controls for the treated, or the reverse. Give "
                "estimand='ATT' or estimand='ATC'."
            )
        for name in ("cluster", "strata", "frequency"):
            if getattr(analysis, name) is not None:
                raise DataError(
                    f"Matching without replacement does not go with {name}=, since it pairs single "
                    "rows and its variance is by matched set. Match with replacement, or weight "
                    "for the estimand 'ATM', which is its analogue."
                )

    def _apply(self, logit: Array, data: Data, **options: Any) -> Effect:
        rows, family = (logit, data.t, data.y), options.pop("family", None)
        options |= {"matches": self.matches, "caliper": self.caliper}
        options["exact"] = data.matrices[self._groups[0].key] if self._groups else None
        if not self.replace:
            del options["tolerated"]
            key = root_key(0) if data.ties is None else data.ties
            return unguarded(effects.pair_matching)(*rows, key=key, **options)
        if (frequency := data.sampling.frequency) is not None:
            options["frequency"] = frequency[: len(logit)]
        if not self.prognostic:
            return unguarded(effects.matching)(*rows, **options)
        xs = [data.matrices[design.key] for design in self._outcome_designs]
        return match_on_both_scores(*rows, xs, family=family, **options)


# The functions that `estimator=` accepts by name. See "A new estimator" in docs/architecture.md.
_ESTIMATORS = (
    effects.ipw,
    effects.horvitz_thompson,
    effects.aipw,
    effects.bang_robins,
    effects.tmle,
    effects.g_computation,
)
_KINDS: dict[Any, type[Named]] = {effects.aipw: AIPW, effects.bang_robins: BangRobins}
_NAMED: dict[str, Estimator] = {
    **{each.__name__: _KINDS.get(each, Named)(each) for each in _ESTIMATORS},
    "subclassification": Subclassification(),
    "matching": Matching(),
}
MINIMAX_ESTIMATOR = MinimaxEstimator(minimax_effect)
INCREMENTAL = Incremental(effects.incremental)


def check_estimator(value: object, in_study: bool = True) -> None:
    is_extra = in_study and isinstance(value, str) and value == "augmentation"
    if isinstance(value, str) and value == "minimax":
        raise DataError(
            "For the minimax estimator, give cj.Minimax(terms) as the propensity model."
        )
    if not (is_extra or isinstance(value, Estimator)):
        check_choice("estimator", value, [*_NAMED, "auto"])


def as_estimator(value: Estimator | str) -> Estimator:
    """Return the estimator of a name other than "auto", which depends on the models."""
    if isinstance(value, Estimator):
        return value
    return Augmentation(effects.aipw) if value == "augmentation" else _NAMED[value]
