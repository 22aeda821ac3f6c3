"""An estimated effect."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from causaljax._errors import DataError, check_count, listing
from causaljax.analysis._fit import ARMS, PropensityFit
from causaljax.analysis._report import Report, number
from causaljax.analysis._uncertainty import Uncertainty, interval, p_value
from causaljax.effects._estimands import Effect
from causaljax.models._estimators import estimator_name
from causaljax.models._parametric import Supplied
from causaljax.models._recipe import Recipe
from causaljax.propensity._tilts import estimand_name

_RATIOS = {"log_risk_ratio": "Risk ratio", "log_odds_ratio": "Odds ratio"}


@dataclass(frozen=True, repr=False, eq=False)
class Result(PropensityFit):
    """An effect with its uncertainty. It has every diagnostic of a `PropensityFit` too."""

    _recipe: Recipe
    _effect: Effect
    _uncertainty: Uncertainty
    _level: float

    @property
    def estimate(self) -> float:
        return float(self._effect.estimate)

    @property
    def se(self) -> float:
        return float(self._uncertainty.se[0])

    @property
    def ci(self) -> tuple[float, float]:
        """The normal interval at the analysis's `level`."""
        low, high = interval(self.estimate, self.se, self._level)
        return float(low), float(high)

    @property
    def p_value(self) -> float:
        """Two-sided, against no effect."""
        return float(p_value(self.estimate, self.se))

    @property
    def means(self) -> tuple[float, float]:
        """The target population's mean outcome under (control, treatment)."""
        return float(self._effect.means[0]), float(self._effect.means[1])

    @property
    def augmentation(self) -> float:
        """AIPW's contrast of the weighted mean residuals; zero for other estimators."""
        return float(self._effect.augmentation)

    @property
    def draws(self) -> "pd.Series[float]":
        """The bootstrap estimates, NaN where a draw failed; empty for other variances."""
        draws = self._uncertainty.draws
        return pd.Series([] if draws is None else draws[:, 0], dtype=float, name="estimate")

    @property
    def influence(self) -> "pd.Series[float]":
        """About how much the estimate would fall without each row. Unused rows have 0.

        The scores are held fixed if the variance holds them so, or if they have no derivative.
        """
        return self._rows.series(self._uncertainty.influence[:, 0], "influence", 0.0)

    def influential(self, count: int = 10) -> pd.DataFrame:
        """The rows that move the estimate most, with first-order estimates without them."""
        check_count("count", count)
        influence = self._uncertainty.influence[:, 0]
        table = self._row_table().assign(
            influence=influence, estimate_without=self.estimate - influence
        )
        return table.iloc[np.argsort(-np.abs(influence), kind="stable")[:count]]

    def estimate_without(self, labels: Iterable[Hashable]) -> float:
        """To first order, the estimate without all rows that have these index labels."""
        labels, influence = list(labels), self.influence
        if unknown := [label for label in labels if label not in influence.index]:
            raise DataError(f"The data's index has no {listing(unknown)}.")
        return float(self.estimate - influence[influence.index.isin(labels)].sum())

    def to_frame(self) -> pd.DataFrame:
        """One row, to stack with those of other analyses."""
        record: dict[str, Any] = {
            "estimand": estimand_name(self._estimand),
            "estimator": estimator_name(self._recipe.estimator),
            "scale": self._recipe.scale,
            "estimate": self.estimate,
            "se": self.se,
            **dict(zip(("ci_low", "ci_high"), self.ci, strict=True)),
            "p_value": self.p_value,
            **{f"mean_{arm}": mean for arm, mean in zip(ARMS, self.means, strict=True)},
            "n": self.n,
            "variance": self._uncertainty.variance,
        }
        return pd.DataFrame([record])

    def _title(self) -> str:
        roles, scale = self._rows.roles, self._recipe.scale.replace("_", " ")
        return f"{estimand_name(self._estimand)} of {roles.treatment} on {roles.outcome} ({scale})"

    def _report(self) -> Report:
        design, notes = self._diagnose()
        span = f"{100 * self._level:g}% interval"
        table = pd.DataFrame(
            [[self.estimate, self.se, " to ".join(map(number, self.ci)), f"{self.p_value:.2g}"]],
            columns=["estimate", "SE", span, "p"],
        )
        facts = {}
        if self._recipe.scale in _RATIOS:
            ratio, low, high = map(number, np.exp([self.estimate, *self.ci]))
            facts[_RATIOS[self._recipe.scale]] = f"{ratio} ({low} to {high})"
        facts["Means"] = (
            f"{number(self.means[0])} under control, {number(self.means[1])} under treatment"
        )
        facts["Estimator"] = estimator_name(self._recipe.estimator)
        if self._recipe.estimator == "aipw":
            facts["Estimator"] += f", augmentation term {number(self.augmentation)}"
        if self._effect.subclasses is not None:
            facts["Estimator"] += f", {int(self._effect.subclasses)} subclasses"
        facts["Outcome family"] = self._recipe.family
        facts["Variance"] = self._uncertainty.describe()
        if isinstance(self._model, Supplied) and self._uncertainty.draws is not None:
            facts["Variance"] += "; the scores are held fixed"
        if any("score outside" in reason for reason in self._rows.removed):
            facts["Variance"] += "; the trimming is taken as given"
        return Report(self._title(), table, facts | design, notes)
