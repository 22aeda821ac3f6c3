"""Several labelled estimates with their covariance."""

import itertools
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from causaljax._errors import DataError, check_choice, number, warn
from causaljax.core import SCALES
from causaljax.formulas import Terms
from causaljax.frames import Floats, find_level
from causaljax.results._description import describe_weights
from causaljax.results._diagnosed import Diagnosed, figures_of
from causaljax.results._estimate import COLUMNS, Estimate, shown
from causaljax.results._report import Report
from causaljax.uncertainty import Uncertainty, wald_test

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_SHOWN = 5  # labels whose pairs all fit in a summary


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Estimates(Diagnosed):
    """Several estimates with their covariance, such as the means of arms or effects in subgroups.

    `result[label]` and `result.contrast(a, b)` each give one `Estimate`.
    """

    _labels: pd.Index
    _values: Floats
    _uncertainty: Uncertainty
    _level: float
    _title: str
    _facts: dict[str, str] = field(default_factory=dict)
    _of_means: bool = True  # and not of effects or coefficients, whose ratios would mean nothing
    _events: str | None = None  # "binomial" or "poisson", with the uncertainty's `sizes`
    _of_risks: bool = False  # they are risks or rates, though they have no `_events`
    _on_ratios: str | None = None  # for survival probabilities, a warning about their ratios

    __iter__ = None  # or Python would try the labels 0, 1, …

    def __getitem__(self, label: Any) -> Any:
        return self._one(self._place(label))

    @property
    def estimate(self) -> "pd.Series[float]":
        """The estimates, by label."""
        return pd.Series(self._values, self._labels, name="estimate")

    @property
    def se(self) -> "pd.Series[float]":
        """The standard errors, by label."""
        return pd.Series(self._uncertainty.se, self._labels, name="se")

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance matrix of the estimates."""
        return pd.DataFrame(self._uncertainty.cov, self._labels, self._labels)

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
        return self._one(first, second, scale)

    def contrasts(self, scale: str = "difference") -> pd.DataFrame:
        """Compare each estimate with every earlier one. No interval is adjusted for multiplicity.

        Args:
            scale: As for `contrast`.

        Returns:
            A row for each pair.
        """
        self._check_scale(scale)
        return _frame(self._pairs(scale), "contrast")

    def test(self) -> "pd.Series[float]":
        """Test that all are equal, by Wald's test. Returns its `statistic`, `df` and `p_value`."""
        if not len(tested := self._hypothesis()):
            raise DataError("There is nothing to compare with one estimate.")
        cov = tested @ self._uncertainty.cov @ tested.T
        return wald_test(tested @ self._values, cov, self._uncertainty.degrees)

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each label, with `estimate`, `se`, `ci_low`, `ci_high` and `p_value`."""
        return pd.DataFrame([each._row for each in self._each()], self._labels, COLUMNS)

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw a forest plot of the estimates and their intervals.

        Args:
            ax: The Matplotlib axes to draw on. By default a new figure is made.

        Returns:
            The axes.
        """
        from causaljax import plots

        table, name = self.to_frame(), self._labels.name
        table.index = pd.Index(
            [str(v) if name in (None, "term") else f"{name} = {v}" for v in table.index]
        )
        label = f"{self._title}, {100 * self._level:g}% intervals"
        return plots.forest(table, label, ax, zero=not self._of_means)

    def _figures(self, extra: Terms | None = None) -> dict[str, Any]:
        return {"estimates": self.plot} | figures_of(self._weighting, extra)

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
        """Return independent combinations of the estimates, which `test` takes to be zero."""
        return np.diff(np.eye(len(self._values)), axis=0)

    def _each(self) -> list[Estimate]:
        return [self._one(k) for k in range(len(self._labels))]

    def _pairs(self, scale: str) -> dict[str, Estimate]:
        pairs = itertools.combinations(range(len(self._labels)), 2)
        return {self._name(b, a): self._one(b, a, scale) for a, b in pairs}

    def _name(self, at: int, against: int | None) -> str:
        return " vs ".join(str(self._labels.tolist()[k]) for k in (at, against) if k is not None)

    def _one(self, at: int, against: int | None = None, scale: str = "difference") -> Estimate:
        places = [at] if against is None else [against, at]
        estimate, se, events = self._uncertainty.contrast(self._values, places, scale, self._events)
        return Estimate._of(
            estimate,
            se,
            self._level,
            self._degrees(places),
            events,
            _title=f"{self._title}: {self._name(at, against)}"
            + ("" if against is None else f" ({scale.replace('_', ' ')})"),
            _scale=scale,
            _weighting=self._weighting,
            _as_risk_ratio=partial(self._risk_ratio, at, against)
            if against is not None and (self._events or self._of_risks)
            else None,
        )

    def _risk_ratio(self, at: int, against: int) -> Estimate:
        risks = self
        if self._on_ratios:
            flipped = self._uncertainty.of(lambda each: 1 - each, -np.eye(len(self._values)))
            risks = replace(self, _values=1 - self._values, _uncertainty=flipped)
        return risks._one(at, against, "log_risk_ratio")

    def _degrees(self, places: list[int]) -> float:
        return self._uncertainty.degrees

    def _design(self) -> Report:
        """Return the lines and the notes of a summary, without its tables."""
        weighting = self._weighting
        scores = not any(each.what == "propensity" for each in weighting.solved.problem.learning)
        variance = {"Variance": self._uncertainty.describe(scores)}
        return Report(
            "", None, self._facts | variance | describe_weights(weighting), weighting.notes
        )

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
        compared &= bool(np.isfinite(self._values).all())
        more = (shown(self._pairs("difference"), "difference"),) if compared else ()
        design = self._design()
        return Report(self._title, table, self._test_fact() | design.facts, design.notes, more)


def _frame(estimates: dict[str, Estimate], name: str) -> pd.DataFrame:
    return pd.DataFrame(
        [e._row for e in estimates.values()], pd.Index(estimates, name=name), COLUMNS
    )


def selected(values: Floats, uncertainty: Uncertainty, places: list[int]) -> dict[str, Any]:
    """Return the fields of an `Estimates` that holds some of a pipeline's estimates."""
    own = uncertainty.of(lambda each: each[..., places], np.eye(len(values))[places])
    sizes = None if own.sizes is None else own.sizes[places]
    return {"_values": values[places], "_uncertainty": replace(own, sizes=sizes)}
