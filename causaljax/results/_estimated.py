"""The record of what an estimate is: its quantity, its arms and its scale.

Titles, the names of ratios, the contrasts that are allowed and the results that may be pooled all
follow from this record. Nothing is read back from the text that is made from it.
"""

import enum
import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import NamedTuple

from causaljax.core._tilts import Estimand, estimand_name
from causaljax.frames._levels import Coded
from causaljax.frames._rows import Roles
from causaljax.pipeline._marginal import Marginal
from causaljax.pipeline._summaries import Contrast


class Quantity(enum.Enum):
    """The kind of number that is estimated under each arm, strategy or regime."""

    MEAN = enum.auto()
    COUNT = enum.auto()  # the mean of an outcome in the Poisson family
    RATE = enum.auto()
    RISK = enum.auto()
    SURVIVAL = enum.auto()
    RESTRICTED_MEAN = enum.auto()
    QUANTILE = enum.auto()  # of the time to the event
    LOG_HAZARD = enum.auto()  # up to a constant, so that only its differences have a meaning
    COEFFICIENT = enum.auto()

    @property
    def events(self) -> str | None:
        """The distribution from which score limits are made when events are few, if it has one."""
        if self in (Quantity.RISK, Quantity.SURVIVAL):
            return "binomial"
        return "poisson" if self in (Quantity.COUNT, Quantity.RATE) else None


class Event(NamedTuple):
    """The event of a survival analysis, as titles name it, and whether others compete with it."""

    name: str
    has_competing: bool
    is_in_days: bool = False  # the times were durations


@dataclass(frozen=True)
class Measure:
    """A quantity of one outcome.

    Attributes:
        outcome: The column of outcomes, or with an `event`, that of times or periods.
        at: The time of a risk, a survival probability or a restricted mean, or the share of a
            quantile. It is None for a whole curve.
        between: The times after which, and up to which, a hazard is taken, unless that is all
            of follow-up. The first is −∞ for a span from the start.
    """

    quantity: Quantity
    outcome: Hashable
    event: Event | None = None
    at: float | None = None
    between: tuple[float, float] | None = None

    @classmethod
    def of_outcome(cls, roles: Roles, summary: Contrast | Marginal) -> "Measure":
        """Describe the mean of an outcome that is not a time."""
        if roles.exposure is not None:
            return cls(Quantity.RATE, roles.outcome)
        if summary.events == "binomial":
            return cls(Quantity.RISK, roles.outcome)
        return cls(Quantity.COUNT if summary.family == "poisson" else Quantity.MEAN, roles.outcome)

    @property
    def noun(self) -> str:
        """What one arm's number is called, such as "risk"."""
        if self.quantity is Quantity.QUANTILE:
            return "median" if self.at == 0.5 else f"{self.at:g} quantile"
        if self.quantity is Quantity.LOG_HAZARD and self._has_competing:
            return "cause-specific hazard"
        return _NOUNS[self.quantity]

    def contrast_name(self, scale: str) -> str:
        """Name a contrast of two arms. A ratio is named as itself, and not as its logarithm."""
        quantity = self.quantity
        if quantity is Quantity.LOG_HAZARD:
            return f"{self.noun} ratio"
        if scale == "log_odds_ratio":
            return "survival odds ratio" if quantity is Quantity.SURVIVAL else "odds ratio"
        if scale == "log_rate_ratio" and quantity in (Quantity.MEAN, Quantity.COUNT):
            return "rate ratio"
        if quantity in (Quantity.RISK, Quantity.RATE, Quantity.SURVIVAL):
            return f"{self.noun} {'difference' if scale == 'difference' else 'ratio'}"
        return f"{'difference in' if scale == 'difference' else 'ratio of'} {self.noun}s"

    @property
    def subject(self) -> str:
        """The outcome, or the event, that it is about."""
        if self.event is None:
            return str(self.outcome)
        is_of_any = self.quantity in (Quantity.SURVIVAL, Quantity.RESTRICTED_MEAN)
        return "any event" if is_of_any and self._has_competing else self.event.name

    @property
    def when(self) -> str:
        """The time that it refers to, such as "by years = 5", or nothing."""
        unit = " days" if self.event is not None and self.event.is_in_days else ""
        if self.between is not None:
            start, end = self.between
            if start == -math.inf:
                return f"up to {self.outcome} = {end:g}{unit}"
            until = "" if end == math.inf else f" and up to {end:g}"
            return f"after {self.outcome} = {start:g}{until}{unit}"
        if self.at is None or self.quantity is Quantity.QUANTILE:
            return ""
        return f"{_PREPOSITIONS[self.quantity]} {self.outcome} = {self.at:g}{unit}"

    @property
    def words(self) -> str:
        """The start of a title, such as "Risk of death by years = 5"."""
        if self.event is None or self.quantity is Quantity.LOG_HAZARD:
            return f"{self.noun.capitalize()} of {self.subject} {self.when}".rstrip()
        if self.at is None:
            return f"Time to {self.event.name}"
        if self.quantity is Quantity.QUANTILE:
            name = "Median" if self.at == 0.5 else f"{self.at:g} quantile of"
            return f"{name} {self.outcome} to {self.event.name}"
        words = (_WITH_COMPETING if self._has_competing else _OF_ONE_EVENT)[self.quantity]
        return words.format(when=self.when, event=self.event.name)

    @property
    def _has_competing(self) -> bool:
        return self.event is not None and self.event.has_competing


_NOUNS = {
    Quantity.MEAN: "mean",
    Quantity.COUNT: "mean",
    Quantity.RATE: "rate",
    Quantity.RISK: "risk",
    Quantity.SURVIVAL: "survival",
    Quantity.RESTRICTED_MEAN: "restricted mean",
    Quantity.LOG_HAZARD: "hazard",
    Quantity.COEFFICIENT: "coefficient",
}
_PREPOSITIONS = {Quantity.SURVIVAL: "at", Quantity.RISK: "by", Quantity.RESTRICTED_MEAN: "up to"}
_OF_ONE_EVENT = {
    Quantity.SURVIVAL: "Survival {when}",
    Quantity.RISK: "Risk of {event} {when}",
    Quantity.RESTRICTED_MEAN: "Restricted mean survival time {when}",
}
_WITH_COMPETING = {
    Quantity.SURVIVAL: "Survival free of any event {when}",
    Quantity.RISK: "Risk of {event} {when}",
    Quantity.RESTRICTED_MEAN: "Restricted mean time free of any event, {when}",
}


@dataclass(frozen=True)
class TreatedAndControl:
    """The two arms of a binary treatment, of which only the contrast is estimated."""

    treatment: Hashable
    estimand: str


@dataclass(frozen=True)
class ByArm:
    """Every arm of a treatment. `treated` is the level that was given as such, if any was."""

    treatment: Hashable
    estimand: str
    treated: Hashable | None = None

    @classmethod
    def of(cls, arms: Coded, estimand: Estimand, treated: object) -> "ByArm":
        """`treated` is the user's argument. An ATT or an ATC has a treated arm without it."""
        has_treated = treated is not None or estimand in ("ATT", "ATC")
        return cls(arms.name, estimand_name(estimand), arms.levels[1] if has_treated else None)

    @property
    def target(self) -> str:
        return f"ATT of {self.treated}" if self.estimand == "ATT" else self.estimand

    def __str__(self) -> str:
        return f"by {self.treatment} ({self.target})"


@dataclass(frozen=True)
class ByStrategy:
    """The strategies of a per-protocol analysis."""

    treatment: Hashable

    def __str__(self) -> str:
        return f"by strategy for {self.treatment} (per protocol)"


@dataclass(frozen=True)
class ByOdds:
    """Multipliers of the odds that the treatment has its `treated` level."""

    treatment: Hashable
    treated: Hashable

    def __str__(self) -> str:
        return f"with the odds of {self.treatment} = {self.treated} multiplied"


@dataclass(frozen=True)
class ByRegime:
    """Values of the variables of a marginal model, at which it predicts."""

    variables: tuple[Hashable, ...]

    def __str__(self) -> str:
        return f"by {', '.join(map(str, self.variables))}"


@dataclass(frozen=True)
class ByTerm:
    """The terms of a marginal model of these treatments.

    Attributes:
        mean: What the model is of, such as a risk.
        link: The scale on which a coefficient compares two of those.
        intercept: The label of the intercept, if there is one.
    """

    treatments: tuple[Hashable, ...]
    mean: Measure
    link: str
    intercept: Hashable | None

    def name_of(self, terms: tuple[Hashable, ...]) -> str:
        """Name one coefficient, a contrast of two, or else most of them."""
        if len(terms) == 2:
            return "difference in coefficients" if self.link == "difference" else "ratio"
        if self.link == "difference":
            return "coefficient"
        if self.compares(terms):
            return self.mean.contrast_name(self.link)
        return "odds" if self.link == "log_odds_ratio" else self.mean.noun

    def compares(self, terms: tuple[Hashable, ...]) -> bool:
        return len(terms) == 2 or (self.intercept is not None and terms != (self.intercept,))

    def __str__(self) -> str:
        return f"on {', '.join(map(str, self.treatments))}"


@dataclass(frozen=True)
class ByStatistic:
    """The estimates of a user's `function`. It was told the `estimand`, unless that is empty."""

    treatment: Hashable
    arms: tuple[Hashable, Hashable]  # the treated, and the control
    function: str
    estimand: str


class Subgroups(NamedTuple):
    """The column that divides the rows, and the `levels` chosen, as `Estimated.labels` are."""

    column: Hashable
    levels: tuple[Hashable, ...] = ()


@dataclass(frozen=True)
class Estimated:
    """What an estimate is, or what each of several labelled estimates is.

    Attributes:
        by: What the labels stand for, such as the arms of a treatment.
        labels: No label for all the estimates together, one for a single estimate, or two for a
            contrast, which is the first against the second.
        scale: The scale of that contrast.
        subgroups: Set if the contrast is estimated within each subgroup.
    """

    measure: Measure
    by: TreatedAndControl | ByArm | ByStrategy | ByOdds | ByRegime | ByTerm | ByStatistic
    labels: tuple[Hashable, ...] = ()
    scale: str = "difference"
    subgroups: Subgroups | None = None

    @property
    def quantity(self) -> Quantity:
        return self.measure.quantity

    @property
    def is_of_means(self) -> bool:
        """Whether these are means, risks or the like: numbers that have ratios, and no null value.

        Effects, coefficients and log hazards are not.
        """
        is_relative = self.quantity in (Quantity.LOG_HAZARD, Quantity.COEFFICIENT)
        return not (is_relative or isinstance(self.by, ByStatistic)) and self.subgroups is None

    def chosen(self, labels: tuple[Hashable, ...], scale: str) -> "Estimated":
        """Describe one of several labelled estimates, or a contrast of two."""
        if self.subgroups is None:
            return replace(self, labels=labels, scale=scale)
        return replace(self, subgroups=self.subgroups._replace(levels=labels))

    def pools_with(self, other: "Estimated") -> bool:
        """Whether two imputations estimate one thing, apart from the order of two arms."""
        return self._without_imputed_traits() == other._without_imputed_traits()

    def _without_imputed_traits(self) -> "Estimated":
        """The imputed values may decide whether an outcome is 0/1, and whether events compete."""
        measure = self.measure
        if measure.event is not None:
            times = None if measure.at is None else measure.outcome
            measure = replace(measure, outcome=times, event=Event(measure.event.name, False))
        elif measure.quantity in (Quantity.RISK, Quantity.COUNT):
            measure = replace(measure, quantity=Quantity.MEAN)
        labels = () if isinstance(self.by, TreatedAndControl) else self.labels
        return replace(self, measure=measure, labels=labels)

    @property
    def is_effect(self) -> bool:
        """Whether it compares two things, so that it has a value that means no effect."""
        if self._is_between_groups or isinstance(self.by, ByStatistic):
            return True
        if isinstance(self.by, ByTerm):
            return self.by.compares(self.labels)
        return len(self.labels) == 2

    @property
    def is_logarithm(self) -> bool:
        """Whether it is held as a logarithm, and is shown on its own scale."""
        if isinstance(self.by, ByTerm):
            return self.by.link != "difference"
        return self.quantity is Quantity.LOG_HAZARD or self.scale != "difference"

    @property
    def name(self) -> str:
        """What the number is called as it is shown, such as "risk" or "risk ratio"."""
        if self._is_between_groups:
            within = replace(self, subgroups=None).name
            if not self.is_logarithm:
                return f"difference between groups in the {within}"
            return f"ratio of {within}s" if within.endswith("ratio") else "ratio between groups"
        if isinstance(self.by, ByTerm):
            return self.by.name_of(self.labels)
        if isinstance(self.by, ByStatistic) and not self.is_logarithm:
            return "difference" if len(self.labels) == 2 else "estimate"
        return self.measure.contrast_name(self.scale) if self.is_effect else self.measure.noun

    @property
    def are_unrelated(self) -> bool:
        """Whether its labels name different things, such as terms, which no summary contrasts."""
        return isinstance(self.by, ByTerm | ByStatistic) and self.subgroups is None

    @property
    def treated(self) -> Hashable:
        """The treated arm, of an effect of a binary treatment."""
        return self.by.arms[0] if isinstance(self.by, ByStatistic) else self.labels[0]

    @property
    def kind(self) -> str:
        """Its name, with hazards of every sort alike. Only estimates of one kind share an axis."""
        if isinstance(self.by, ByTerm) and self.is_effect and not self.is_logarithm:
            return self.by.mean.contrast_name("difference")
        if self.measure.event is None:
            return self.name
        event = self.measure.event._replace(has_competing=False)
        return replace(self, measure=replace(self.measure, event=event)).name

    @property
    def arms(self) -> str:
        """The arm or the term that it is of, or the two that it compares: "drug = new vs old"."""
        by, labels = self.by, versus(self.labels)
        if isinstance(by, TreatedAndControl | ByArm):
            text = f"{by.treatment} = {labels}"
        elif isinstance(by, ByStatistic):
            text = f"{by.treatment} = {versus(by.arms)}"
        elif isinstance(by, ByStrategy):
            text = f"strategy {labels}"
        elif isinstance(by, ByOdds):
            text = f"the odds of {by.treatment} = {by.treated} times {labels}"
        elif isinstance(by, ByRegime):
            text = f"{', '.join(map(str, by.variables))} = {labels}"
        else:
            text = f"the term {labels}"
        if self.subgroups is not None and self._is_between_groups:
            text += f", in {self.subgroups.column} = {versus(self.subgroups.levels)}"
        return text

    @property
    def target(self) -> str:
        """The population or the kind of effect, such as "ATT", if it needs saying."""
        if isinstance(self.by, ByStatistic) and self.labels:
            return versus(self.labels)
        if isinstance(self.by, TreatedAndControl | ByStatistic):
            return self.by.estimand
        if isinstance(self.by, ByArm):
            return self.by.target
        return "per protocol" if isinstance(self.by, ByStrategy) else ""

    @property
    def title(self) -> str:
        measure, by = self.measure, self.by
        if self.subgroups is not None:
            whole = f"{replace(self, subgroups=None).title}, by {self.subgroups.column}"
            return self._with_labels(whole, self.subgroups.levels)
        if isinstance(by, ByStatistic):
            whole = f"{by.function} of {by.treatment} ({versus(by.arms)}) on {measure.outcome}"
            whole += f", for the {by.estimand}" if by.estimand else ""
            whole += f" ({self.name})" if self.is_logarithm else ""
        elif isinstance(by, TreatedAndControl):
            whole = f"{by.estimand} of {by.treatment} on {measure.outcome}"
        elif isinstance(by, ByTerm):
            whole = f"Marginal model of {measure.outcome} {by}"
        elif measure.event is not None or isinstance(by, ByOdds):
            whole = f"{measure.words}, {by}"
        else:
            whole = f"{measure.words} {by}"
        return self._with_labels(whole, self.labels)

    def _with_labels(self, title: str, labels: tuple[Hashable, ...]) -> str:
        if labels:
            title += f": {versus(labels)}"
        is_of_terms = isinstance(self.by, ByTerm) and self.subgroups is None and self.is_logarithm
        return f"{title} ({self.name})" if len(labels) == 2 or is_of_terms else title

    @property
    def _is_between_groups(self) -> bool:
        return self.subgroups is not None and len(self.subgroups.levels) == 2


def versus(labels: tuple[Hashable, ...]) -> str:
    return " vs ".join(map(str, labels))
