"""Labelled estimates with their covariance: the result of every design beyond two arms."""

import itertools
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from causaljax._errors import DataError, check_choice, number, warn
from causaljax.core import SCALES
from causaljax.frames import Floats, find_level
from causaljax.results._diagnosed import Diagnosed
from causaljax.results._estimate import COLUMNS, Estimate, shown
from causaljax.results._intervals import Events, link_of, link_slope, wald_test
from causaljax.results._report import Report
from causaljax.results._uncertainty import Uncertainty

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_SHOWN = 5  # labels whose pairs all fit in a summary


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Estimates(Diagnosed):
    """`r[label]` and `r.contrast(a, b)` each give one number, with its `se`, `ci` and `p_value`."""

    _labels: pd.Index
    _values: Floats
    _uncertainty: Uncertainty
    _level: float
    _title: str
    _facts: dict[str, str] = field(default_factory=dict)
    _of_means: bool = True  # and not of effects or coefficients, whose ratios would mean nothing
    _events: str | None = None  # "binomial" or "poisson", with the uncertainty's `sizes`
    _on_ratios: str | None = None

    __iter__ = None  # or Python would try the labels 0, 1, …

    def __getitem__(self, label: Any) -> Any:
        return self._one(self._place(label))

    @property
    def estimate(self) -> "pd.Series[float]":
        return pd.Series(self._values, self._labels, name="estimate")

    @property
    def se(self) -> "pd.Series[float]":
        return pd.Series(self._uncertainty.se, self._labels, name="se")

    @property
    def cov(self) -> pd.DataFrame:
        return pd.DataFrame(self._uncertainty.cov, self._labels, self._labels)

    def contrast(self, a: Any, b: Any, scale: str = "difference") -> Estimate:
        """`a` against `b`. Means also have "log_risk_ratio", "log_rate_ratio", "log_odds_ratio"."""
        self._check_scale(scale)
        if (first := self._place(a)) == (second := self._place(b)):
            raise DataError(f"A contrast needs two different labels, not {a!r} twice.")
        return self._one(first, second, scale)

    def contrasts(self, scale: str = "difference") -> pd.DataFrame:
        """Every pair, each label against the earlier ones. No interval allows for their number."""
        self._check_scale(scale)
        return _frame(self._pairs(scale), "contrast")

    def test(self) -> "pd.Series[float]":
        """Wald's test that all are equal: its `statistic`, `df` and `p_value`."""
        if not len(tested := self._hypothesis()):
            raise DataError("There is nothing to compare with one estimate.")
        cov = tested @ self._uncertainty.cov @ tested.T
        return wald_test(tested @ self._values, cov, self._uncertainty.degrees)

    def to_frame(self) -> pd.DataFrame:
        """One row a label."""
        return pd.DataFrame([each._row for each in self._each()], self._labels, COLUMNS)

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """A forest plot of the estimates and their intervals."""
        from causaljax import plots

        table, name = self.to_frame(), self._labels.name
        table.index = pd.Index(
            [str(v) if name in (None, "term") else f"{name} = {v}" for v in table.index]
        )
        label = f"{self._title}, {100 * self._level:g}% intervals"
        return plots.forest(table, label, ax, zero=not self._of_means)

    def _place(self, label: Any) -> int:
        return find_level(label, list(self._labels), "label")

    def _check_scale(self, scale: str) -> None:
        check_choice("scale", scale, SCALES)
        if scale != "difference" and not self._of_means:
            raise DataError(f"These are not means, so they have no {scale}, only a difference.")
        if scale == "log_odds_ratio" and self._events == "poisson":
            raise DataError("A rate has no odds. Use scale='log_rate_ratio'.")
        if scale == "log_risk_ratio" and self._on_ratios:
            warn(self._on_ratios)

    def _hypothesis(self) -> Floats:
        """Independent combinations of the estimates, which `test` takes to be zero."""
        return np.diff(np.eye(len(self._values)), axis=0)

    def _each(self) -> list[Estimate]:
        return [self._one(k) for k in range(len(self._labels))]

    def _pairs(self, scale: str) -> dict[str, Estimate]:
        pairs = itertools.combinations(range(len(self._labels)), 2)
        return {self._name(b, a): self._one(b, a, scale) for a, b in pairs}

    def _name(self, at: int, against: int | None) -> str:
        return " vs ".join(str(self._labels.tolist()[k]) for k in (at, against) if k is not None)

    @np.errstate(divide="ignore", invalid="ignore")
    def _one(self, at: int, against: int | None = None, scale: str = "difference") -> Estimate:
        places = [at] if against is None else [against, at]
        link, signs, values = (
            link_of(scale),
            np.array([-1.0, 1])[-len(places) :],
            self._values[places],
        )
        if not np.isfinite(estimate := link(values) @ signs):
            raise DataError(
                f"There is no {scale} of {number(values[-1])} against {number(values[0])}. A ratio "
                "needs positive means, and odds need means below 1. Use scale='difference'."
            )
        jacobian = np.zeros((1, len(self._values)))
        jacobian[0, places] = signs * link_slope(scale, values)
        whole = self._uncertainty
        own = whole.of(lambda each: link(each[..., places]) @ signs[:, None], jacobian)
        if own.draws is not None and (lost := own.failed_draws - whole.failed_draws) > 0:
            warn(
                f"{lost:,} bootstrap draws have no {scale}, so its standard error may be too small."
            )
        events = None
        if self._events is not None and whole.sizes is not None:
            events = Events(self._events, scale, values, whole.sizes[places])
            if against is None:
                events = Events.of_one_arm(self._events, values[0], whole.sizes[at])
        return Estimate._of(
            estimate,
            own.se[0],
            self._level,
            self._degrees(places),
            events,
            _title=f"{self._title}: {self._name(at, against)}"
            + ("" if against is None else f" ({scale.replace('_', ' ')})"),
            _scale=scale,
            _source=self._weighting,
        )

    def _degrees(self, places: list[int]) -> float:
        return self._uncertainty.degrees

    def _design(self) -> Report:
        """The facts and notes of a summary."""
        design = self._weighting._report()
        scores = not any(each.what == "propensity" for each in self._weighting._learning)
        variance = {"Variance": self._uncertainty.describe(scores)}
        return design._replace(facts=self._facts | variance | design.facts)

    def _test_fact(self) -> dict[str, str]:
        try:
            statistic, df, p = self.test()
        except DataError:
            return {}
        return {"No difference": f"Wald statistic {number(statistic)} on {df:.0f} df, p = {p:.2g}"}

    def _report(self) -> Report:
        each = dict(zip(self._labels, self._each(), strict=True))
        table = shown(each, self._labels.name or "", tests=not self._of_means)
        compared = self._labels.name != "term" and 1 < len(each) <= _MOST_SHOWN
        more = (shown(self._pairs("difference"), "difference"),) if compared else ()
        design = self._design()
        return Report(self._title, table, self._test_fact() | design.facts, design.notes, more)


def _frame(estimates: dict[str, Estimate], name: str) -> pd.DataFrame:
    return pd.DataFrame(
        [e._row for e in estimates.values()], pd.Index(estimates, name=name), COLUMNS
    )


def selected(values: Floats, uncertainty: Uncertainty, places: list[int]) -> dict[str, Any]:
    """The fields of `Estimates` for some of a pipeline's estimates."""
    own = uncertainty.of(lambda each: each[..., places], np.eye(len(values))[places])
    sizes = None if own.sizes is None else own.sizes[places]
    return {"_values": values[places], "_uncertainty": replace(own, sizes=sizes)}
