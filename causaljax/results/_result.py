"""An estimated effect."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from causaljax._errors import DataError, check_choice, check_count, listing, number
from causaljax._runtime import in_float64
from causaljax.core import estimand_name, has_jumps
from causaljax.frames import warn_of_codes
from causaljax.models import ARMS, Contrast
from causaljax.results._estimate import Estimate
from causaljax.results._fit import PropensityFit
from causaljax.results._intervals import Events
from causaljax.results._report import Report
from causaljax.results._uncertainty import Uncertainty

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LOG_RATIO_AN_SD = 0.91  # their approximation for a continuous outcome


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result(PropensityFit):
    """An effect with its uncertainty. It has every diagnostic of a `PropensityFit` too."""

    _contrast: Contrast
    _effect: Any
    _uncertainty: Uncertainty
    _level: float
    _events: Events | None
    _target: str
    _rerun: Any  # runs the analysis again, for its sensitivity

    @property
    def estimate(self) -> float:
        return float(self._effect.estimate)

    @property
    def se(self) -> float:
        return float(self._uncertainty.se[0])

    @property
    def ci(self) -> tuple[float, float]:
        """The interval at the analysis's `level`: normal, t, or score limits if events are few."""
        return self._number.ci

    @property
    def p_value(self) -> float:
        """Two-sided, against no effect."""
        return self._number.p_value

    @property
    def means(self) -> tuple[float, float]:
        """The target population's mean outcome, or rate, under (control, treatment)."""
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

    @in_float64
    def sensitivity(self, gamma: Any = (1, 1.25, 1.5, 2, 3)) -> pd.DataFrame:
        """Sharp bounds, if a hidden confounder may multiply each row's odds by up to `gamma`.

        A row for each gamma has the `lower` and `upper` bounds of the ATE, ATT or ATC, and an
        interval from `ci_low` to `ci_high` that holds them both.
        """
        return self._rerun.bounds(gamma)

    def tipping_point(self) -> float:
        """The gamma at which that interval first reaches zero: 1 if it does, or ∞ beyond 1,000."""
        return self._tipping_point

    @in_float64
    def covariate_gammas(self) -> pd.DataFrame:
        """What leaving out each covariate would amount to, in a logistic model of all the terms.

        `gamma` is the most by which it changes a row's odds, and `gamma_95` holds for 95% of rows.
        """
        return self._rerun.covariate_gammas.copy()

    def plot_sensitivity(self, gamma: Any = None, *, ax: "Axes | None" = None) -> "Axes":
        """The bounds against gamma, with the tipping point and the strongest covariates."""
        from causaljax import plots

        tips = self.tipping_point()
        if gamma is None:
            gamma = np.linspace(1, min(max(2, 1.3 * tips), 20), 16)
        table = self.sensitivity(gamma).sort_values("gamma")
        covariates = self.covariate_gammas().gamma
        return plots.sensitivity(table, tips, covariates, self._title(), self._level, ax)

    @in_float64
    def e_value(self, of: str = "estimate") -> float:
        """The risk ratio with both treatment and outcome that a hidden confounder would need.

        That is to explain away the "estimate", or to bring the "interval" to no effect. See
        VanderWeele and Ding, Annals of Internal Medicine 2017.
        """
        check_choice("of", of, ("estimate", "interval"))
        contrast, found, unit = self._contrast, self._number, 1.0
        if contrast.scale == "difference" and not (contrast.events or contrast.family == "poisson"):
            problem = self._rerun.problem
            weights = problem.survey.weights * problem.observed
            warn_of_codes(problem.y, self._rows.roles.outcome)
            unit = _LOG_RATIO_AN_SD / float(np.cov(problem.y, aweights=weights, ddof=0)) ** 0.5
        elif contrast.scale in ("difference", "log_odds_ratio"):
            if min(self.means) <= 0:
                raise DataError(
                    f"An E-value needs a risk ratio, and there is none of {number(self.means[1])} "
                    f"against {number(self.means[0])}. tipping_point() does without one."
                )
            found = self._rerun.on_scale("log_risk_ratio")
        distance = abs(found.estimate) if of == "estimate" else max(found.ci[0], -found.ci[1], 0)
        ratio = np.exp(unit * distance)
        return float(ratio + np.sqrt(ratio * (ratio - 1)))

    @cached_property
    @in_float64
    def _tipping_point(self) -> float:
        return self._rerun.tipping_point(self.ci)

    def to_frame(self) -> pd.DataFrame:
        """One row, to stack with those of other analyses."""
        record: dict[str, Any] = {
            "estimand": estimand_name(self._estimand),
            "estimator": self._contrast.estimator._name,
            "scale": self._contrast.scale,
            "estimate": self.estimate,
            "se": self.se,
            **dict(zip(("ci_low", "ci_high"), self.ci, strict=True)),
            "p_value": self.p_value,
            **{f"mean_{arm}": mean for arm, mean in zip(ARMS, self.means, strict=True)},
            "n": self.n,
            "variance": self._uncertainty.variance,
        }
        return pd.DataFrame([record])

    @cached_property
    def _number(self) -> Estimate:
        return Estimate._of(
            self.estimate,
            self.se,
            self._level,
            self._uncertainty.degrees,
            self._events,
            _title=self._title(),
            _scale=self._contrast.scale,
            _source=self,
        )

    def _title(self) -> str:
        roles, scale = self._rows.roles, self._contrast.scale.replace("_", " ")
        return f"{estimand_name(self._estimand)} of {roles.treatment} on {roles.outcome} ({scale})"

    def _report(self) -> Report:
        design, notes = self._diagnosis
        facts = self._number._ratio
        facts["Means" if self._rows.roles.exposure is None else "Rates"] = (
            f"{number(self.means[0])} under control, {number(self.means[1])} under treatment"
        )
        estimator = self._contrast.estimator
        facts["Estimator"] = estimator._name + estimator._remark(self._effect)
        facts["Outcome family"] = self._contrast.family
        facts |= self._outcome_facts()
        facts["Variance"] = "; ".join(self._variance_facts())
        if self._target == "sample":
            facts["Target"] = "the effect in these rows, given their covariates and arms"
            if self._model._cross_fitted and self._estimand != "ATE" and self._target_arm is None:
                facts["Target"] += ", under the fitted scores' tilt and not the true one"
        return Report(
            self._title(), self._number._report().table, facts | self._number._facts | design, notes
        )

    def _variance_facts(self) -> Iterator[str]:
        model, estimator, kind = self._model, self._contrast.estimator, self._uncertainty.variance
        yield self._uncertainty.describe(scores=not model._cross_fitted)
        if self._learning:
            yield "the cross-fitted predictions are held fixed"
        if model._cross_fitted and has_jumps(self._estimand):
            yield "so is the target, where the tilt jumps"
        parametric = {"propensity", "outcome"} - {each.what for each in self._learning}
        robust = estimator._takes_outcome_model and not estimator._invalid_with(model)
        if robust and len(parametric) == 1:
            yield f"the {parametric.pop()} model must be right too"
        if model._known and kind != "fixed":
            yield "the scores are held fixed"
        if any("score outside" in reason for reason in self._rows.removed):
            yield "the trimming is taken as given"
        if self._cap is not None and kind in ("sandwich", "fixed"):
            yield "the cap is taken as given"
