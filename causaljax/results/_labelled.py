"""Several labelled estimates with their covariance."""

import itertools
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from causaljax._errors import (
    DataError,
    NoEstimateError,
    NotEstimableError,
    check_choice,
    number,
    p_text,
    warn,
)
from causaljax.core._families import SCALES
from causaljax.engine._intervals import wald_test
from causaljax.engine._uncertainty import Uncertainty
from causaljax.formulas._terms import Terms
from causaljax.frames._columns import Floats
from causaljax.frames._levels import find_level
from causaljax.results._description import describe_roughness, describe_weights
from causaljax.results._diagnosed import Diagnosed, figures_of
from causaljax.results._estimate import Estimate, Interval, frame_of, shown
from causaljax.results._estimated import ByArm, ByStatistic, Estimated, Quantity, versus
from causaljax.results._forest import ForestRow, draw_forest
from causaljax.results._page import Draw
from causaljax.results._report import Report, as_notes
from causaljax.results._summarised import WithOutcome
from causaljax.results._table2 import Line, describe_events, outcome_table
from causaljax.results._weighting import Weighting

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_SHOWN = 5  # labels whose pairs all fit in a summary
_ON_RATIOS = "This is a ratio of survival probabilities. For a ratio of risks, use risk(time)."


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Estimates(Diagnosed, WithOutcome):
    """Several estimates with their covariance, such as the means of arms or effects in subgroups.

    `result[label]` and `result.contrast(a, b)` each give one `Estimate`.
    """

    _estimated: Estimated
    _labels: pd.Index
    _values: Floats
    _uncertainty: Uncertainty
    _level: float
    _facts: dict[str, str] = field(default_factory=dict)
    _crude: Callable[[], "Estimates"] | None = None  # the same numbers, with no adjustment

    __iter__ = None  # or Python would try the labels 0, 1, …

    def __getitem__(self, label: Any) -> Any:
        return _existing(self._one(self._place(label)))

    @property
    def estimate(self) -> "pd.Series[float]":
        """The estimates, by label."""
        return pd.Series(self._values, self._labels, name="estimate")

    @property
    def se(self) -> "pd.Series[float]":
        """The standard errors, by label."""
        se = np.where(np.isnan(self._values), np.nan, self._uncertainty.se)
        return pd.Series(se, self._labels, name="se")

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance matrix of the estimates."""
        is_missing = np.isnan(self._values)
        cov = np.where(is_missing | is_missing[:, None], np.nan, self._uncertainty.cov)
        return pd.DataFrame(cov, self._labels, self._labels)

    def contrast(self, a: Any, b: Any, scale: str = "difference") -> Estimate:
        """Compare two of the estimates.

        Args:
            a: The label of the first.
            b: The label of the one that it is compared with.
            scale: "difference", which is a − b. Means can also be compared by "log_risk_ratio",
                "log_rate_ratio" or "log_odds_ratio".

        Returns:
            The contrast, with its standard error, interval and p-value.
        """
        self._check_scale(scale)
        if (first := self._place(a)) == (second := self._place(b)):
            raise DataError(f"A contrast needs two different labels, not {a!r} twice.")
        return _existing(self._one(first, second, scale))

    def contrasts(self, scale: str = "difference", *, exponentiate: bool = False) -> pd.DataFrame:
        """Compare each estimate with every earlier one. No interval is adjusted for multiplicity.

        Args:
            scale: As for `contrast`.
            exponentiate: As for `to_frame`.

        Returns:
            A row for each pair.
        """
        self._check_scale(scale)
        pairs = self._pairs(scale, treated_first=False)
        return frame_of(list(pairs.values()), pd.Index(list(pairs), name="contrast"), exponentiate)

    def test(self) -> "pd.Series[float]":
        """Test that all are equal, by Wald's test. Returns its `statistic`, `df` and `p_value`."""
        if not len(tested := self._hypothesis()):
            raise DataError("There is nothing to compare with one estimate.")
        cov = tested @ self._uncertainty.cov @ tested.T
        return wald_test(tested @ np.nan_to_num(self._values), cov, self._uncertainty.degrees)

    def to_frame(self, *, exponentiate: bool = False) -> pd.DataFrame:
        """Return a row for each label, with `estimate`, `se`, `ci_low`, `ci_high` and `p_value`.

        Args:
            exponentiate: Give ratios and their limits on their own scale. The standard errors stay
                those of the logarithms, and their column is then called `se_of_log`.
        """
        return frame_of(self._each(), self._labels, exponentiate)

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw a forest plot of the estimates and their intervals. Ratios are on a log axis.

        Args:
            ax: The Matplotlib axes to draw on. By default a new figure is made.

        Returns:
            The axes.
        """
        if self._estimated.subgroups is None:
            return draw_forest(self._forest_rows(), ax, self._estimated.title)
        ax = draw_forest(self._forest_rows(), ax)
        ax.set_title(self._interaction().capitalize(), loc="right", fontsize=9)
        return ax

    def _forest_rows(self) -> list[ForestRow]:
        each = dict(zip(self._labels, self._each(), strict=True))
        if not self._estimated.are_unrelated:
            prefix = "" if self._labels.name is None else f"{self._labels.name} = "
            return [ForestRow(f"{prefix}{label}", one) for label, one in each.items()]
        rows = [ForestRow(str(label), one) for label, one in each.items()]
        if self._estimated.is_logarithm and self._estimated.is_effect and rows[1:]:
            return rows[1:]  # the intercept is no ratio
        return rows

    def _table2(self) -> pd.DataFrame | None:
        if self._crude is None:
            return None
        return outcome_table(self._weighting, self._lines(), self._level)

    def _lines(self) -> list[Line]:
        """Write the rows of Table 2: each arm, each difference, and any ratio of risks or rates."""
        estimates = [*self._each(), *self._comparable("difference").values()]
        if self._estimated.quantity.events and self._estimated.quantity is not Quantity.SURVIVAL:
            estimates += self._comparable("log_rate_ratio").values()
        return [one._line() for one in estimates]

    def _comparable(self, scale: str) -> dict[str, Estimate]:
        """Do as `_pairs` does, but give a stand-in for each contrast that does not exist."""
        contrasts = {}
        for name, (a, b) in self._places_of_pairs(treated_first=True).items():
            try:
                contrasts[name] = self._one(a, b, scale)
            except NotEstimableError as error:
                estimated = self._estimated.chosen((self._labels[a], self._labels[b]), scale)
                stand_in = self._one(a)._without_value(str(error))
                crude = partial(self._crude_one, a, b, scale)
                contrasts[name] = replace(stand_in, _estimated=estimated, _crude=crude)
        return contrasts

    def _figures(self, extra: Terms | None = None) -> dict[str, Draw]:
        return {"estimates": self.plot} | figures_of(self._weighting, extra)

    def _place(self, label: Hashable) -> int:
        return find_level(label, list(self._labels), "label")

    def _check_scale(self, scale: str) -> None:
        check_choice("scale", scale, SCALES)
        quantity = self._estimated.quantity
        if scale != "difference" and not self._estimated.is_of_means:
            raise DataError(f"These are not means, so they have no {scale}, only a difference.")
        is_counted = quantity is Quantity.COUNT and self._uncertainty.sizes is not None
        if scale == "log_odds_ratio" and (quantity is Quantity.RATE or is_counted):
            raise DataError("A rate has no odds. Use scale='log_rate_ratio'.")
        if scale == "log_odds_ratio" and quantity in (Quantity.RESTRICTED_MEAN, Quantity.QUANTILE):
            raise DataError("A time has no odds. For the ratio of two, use scale='log_risk_ratio'.")
        if scale == "log_risk_ratio" and quantity is Quantity.SURVIVAL:
            warn(_ON_RATIOS)

    def _hypothesis(self) -> Floats:
        """Return independent combinations of the estimates, which `test` takes to be zero."""
        return np.diff(np.eye(len(self._values))[~np.isnan(self._values)], axis=0)

    def _each(self) -> list[Estimate]:
        return [self._one(k) for k in range(len(self._labels))]

    def _pairs(self, scale: str, treated_first: bool = True) -> dict[str, Estimate]:
        pairs = self._places_of_pairs(treated_first)
        return {name: self._one(a, b, scale) for name, (a, b) in pairs.items()}

    def _places_of_pairs(self, treated_first: bool) -> dict[str, tuple[int, int]]:
        """Pair each label with every earlier one, under a name such as "b vs a".

        With `treated_first`, an arm that was given as the treated one leads all its pairs.
        """
        labels, by, pairs = self._labels.tolist(), self._estimated.by, {}
        treated = None
        if treated_first and isinstance(by, ByArm) and self._estimated.subgroups is None:
            treated = by.treated
        for earlier, later in itertools.combinations(range(len(labels)), 2):
            a, b = (earlier, later) if labels[earlier] == treated else (later, earlier)
            pairs[versus((labels[a], labels[b]))] = a, b
        return pairs

    def _one(self, at: int, against: int | None = None, scale: str = "difference") -> Estimate:
        """Return the estimate at one position, or its contrast with that at another."""
        places = [at] if against is None else [against, at]
        labels = self._labels.tolist()
        estimated = self._estimated.chosen(tuple(labels[k] for k in reversed(places)), scale)
        kind = self._estimated.quantity.events if self._estimated.is_of_means else None
        estimate, own, events = self._uncertainty.contrast(self._values, places, scale, kind)
        interval = Interval(self._level, self._degrees(places), events)
        one = Estimate._of(estimated, estimate, own.se[0], interval, self._weighting)
        if own.by_cluster is not None:
            one = replace(one, _by_cluster=own.by_cluster[:, 0])
        if self._crude is not None:
            one = replace(one, _crude=partial(self._crude_one, at, against, scale))
        if against is not None and self._estimated.is_of_means:
            one = replace(one, _sides=(self._values[at], self._values[against]))
        if against is None or kind is None:
            return one
        return replace(one, _as_risk_ratio=partial(self._risk_ratio, at, against))

    def _crude_one(self, at: int, against: int | None, scale: str) -> Estimate:
        assert self._crude is not None
        return self._crude()._one(at, against, scale)

    def _risk_ratio(self, at: int, against: int) -> Estimate:
        risks = self
        if self._estimated.quantity is Quantity.SURVIVAL:
            flipped = self._uncertainty.of(lambda each: 1 - each, -np.eye(len(self._values)))
            risks = replace(self, _values=1 - self._values, _uncertainty=flipped)
        return risks._one(at, against, "log_risk_ratio")

    def _degrees(self, places: list[int]) -> float:
        return self._uncertainty.degrees

    def _design(self) -> Report:
        """Return the lines and the notes of a summary, without its tables."""
        weighting = self._weighting.first
        scores = not any(each.what == "propensity" for each in weighting.solved.problem.learning)
        variance = {"Variance": self._uncertainty.describe(scores)}
        facts = self._facts | variance | describe_roughness(weighting) | describe_weights(weighting)
        return Report("", None, facts, as_notes(weighting.notes))

    @property
    def _can_compare(self) -> bool:
        """Whether a summary can show the contrasts of its estimates."""
        return not self._estimated.are_unrelated and not np.isinf(self._values).any()

    def _interaction(self) -> str:
        """Write the test that subgroups agree, for a forest plot."""
        return f"interaction {p_text(self.test().p_value)}" if self._test_fact() else ""

    def _test_fact(self) -> dict[str, str]:
        if self._estimated.are_unrelated and isinstance(self._estimated.by, ByStatistic):
            return {}
        try:
            statistic, df, p = self.test()
        except DataError:
            return {}
        return {"No difference": f"Wald statistic {number(statistic)} on {df:.0f} df, {p_text(p)}"}

    def _report(self) -> Report:
        each = dict(zip(self._labels, self._each(), strict=True))
        estimated = self._estimated
        tests = estimated.is_effect or estimated.quantity is Quantity.COEFFICIENT
        table = shown(each, self._labels.name or "", tests)
        contrasts: tuple[pd.DataFrame, ...] = ()
        if self._can_compare and 1 < len(each) <= _MOST_SHOWN:
            heading = "contrast" if estimated.is_logarithm else "difference"
            contrasts = (shown(self._pairs("difference"), heading),)
        design = self._design()
        facts = self._test_fact() | design.facts | describe_events(self._weighting)
        return Report(estimated.title, table, facts, design.notes, contrasts)


def _existing(one: Estimate) -> Estimate:
    """Refuse a stand-in, with the reason why it has no value."""
    if np.isnan(one.estimate):
        raise NoEstimateError(" ".join(map(str, one._notes)))
    return one


def crude_means(weighting: Weighting, estimated: Estimated) -> Estimates:
    """Return the arms' means as they were observed."""
    solved, arms = weighting.crude, weighting.treatments[0].coded
    return Estimates(
        _weighting=weighting,
        _estimated=estimated.chosen((), "difference"),
        _labels=arms.shown,
        _values=solved.output.estimates[list(arms.order)],
        _uncertainty=solved.uncertainty.at(list(arms.order)),
        _level=solved.analysis.level,
    )
