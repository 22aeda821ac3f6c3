"""The estimated effect of a binary treatment."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from causaljax._errors import DataError, check_count, listing, number
from causaljax._runtime import in_float64
from causaljax.core._tilts import estimand_name, has_jumps
from causaljax.engine._sensitivity import Sensitivity
from causaljax.explanations._scores import ARMS
from causaljax.formulas._terms import Terms
from causaljax.frames._roles import warn_of_codes
from causaljax.frames._rows import Trimming
from causaljax.models._cross_fit import share_text
from causaljax.models._minimax import Minimax
from causaljax.pipeline._cross_fitting import LearnedResponse
from causaljax.results._description import describe_learners, describe_roughness
from causaljax.results._estimate import Estimate, Interval
from causaljax.results._estimated import Estimated, Measure, Quantity, TreatedAndControl
from causaljax.results._labelled import crude_means
from causaljax.results._page import Draw
from causaljax.results._propensity_fit import PropensityFit
from causaljax.results._report import Report, as_notes
from causaljax.results._table2 import describe_events
from causaljax.results._weighting import TwoArmWeighting

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_RELEVANT = 5  # columns in a summary
_LOG_RATIO_AN_SD = 0.91  # VanderWeele and Ding's approximation for a continuous outcome


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result(Estimate, PropensityFit):
    """The effect of a binary treatment.

    It is an `Estimate`, with `estimate`, `se`, `ci` and `p_value`, and it has all the diagnostics
    of a `PropensityFit`.
    """

    _weighting: TwoArmWeighting

    @classmethod
    def _from(cls, weighting: TwoArmWeighting) -> Self:
        solved, arms = weighting.solved, weighting.treatments[0].coded
        control, treated = arms.levels
        estimated = Estimated(
            Measure.of_outcome(weighting.rows.roles, solved.pipeline.summary),
            TreatedAndControl(arms.name, estimand_name(solved.analysis.estimand)),
            labels=(treated, control),
            scale=solved.pipeline.summary.scale,
        )
        uncertainty = solved.uncertainty
        interval = Interval(solved.analysis.level, uncertainty.degrees, solved.events)
        return replace(
            cls._of(estimated, solved.found.estimate, uncertainty.se[0], interval, weighting),
            _crude=partial(_crude_effect, weighting, estimated),
            _sides=tuple(map(float, solved.found.means[::-1])),
            _by_cluster=None if uncertainty.by_cluster is None else uncertainty.by_cluster[:, 0],
        )

    @property
    def means(self) -> tuple[float, float]:
        """The target population's mean outcome, or rate, under (control, treatment)."""
        return float(self._solved.found.means[0]), float(self._solved.found.means[1])

    @property
    def augmentation(self) -> float:
        """AIPW's contrast of the weighted mean residuals; zero for other estimators."""
        return float(self._solved.found.augmentation)

    @property
    def relevance(self) -> "pd.Series[float]":
        """For `Minimax`, each column's share in how the fitted outcome varies, largest first.

        It is the share of the mean absolute slope, for one standard deviation of each column.
        """
        shares = self._process().relevance
        assert shares is not None
        names = self._names
        relevance = pd.Series(np.asarray(shares)[: len(names)], names, name="relevance")
        return relevance.sort_values(ascending=False, kind="stable")

    @property
    def negative_weight(self) -> "pd.Series[float]":
        """The share of each arm's absolute weight that is negative, which is extrapolation.

        Only `Minimax` has such weights.
        """
        t, _, after, _ = self._weighting.row_weights
        negative, whole = (np.bincount(t.astype(int), w) for w in (-after.clip(max=0), abs(after)))
        return pd.Series(negative / whole + 0.0, list(ARMS), name="negative_weight")

    @property
    def bias_share(self) -> float:
        """The share of the variance that allows for bias. It is zero except for `Minimax`."""
        bias = self._solved.uncertainty.bias
        return min(bias / self.se**2, 1.0) if bias else 0.0

    def _process(self) -> LearnedResponse:
        for each in self._solved.problem.learning:
            if each.relevance is not None:
                return each
        raise AttributeError("Only an analysis by Minimax has the columns' relevance.")

    @property
    def draws(self) -> "pd.Series[float]":
        """The bootstrap estimates, NaN where a draw failed; empty for other variances."""
        draws = self._solved.uncertainty.draws
        return pd.Series([] if draws is None else draws[:, 0], dtype=float, name="estimate")

    @property
    def influence(self) -> "pd.Series[float]":
        """About how much the estimate would fall without each row. Unused rows have 0.

        The scores are held fixed if the variance holds them so, or if they have no derivative.
        """
        return self._rows.series(self._solved.uncertainty.influence[:, 0], "influence", 0.0)

    def influential(self, count: int = 10) -> pd.DataFrame:
        """List the rows that move the estimate most.

        Args:
            count: How many rows to list.

        Returns:
            Those rows with their `influence`, and the approximate `estimate_without` each.
        """
        check_count("count", count)
        influence = self._solved.uncertainty.influence[:, 0]
        table = self._weighting.row_table().assign(
            influence=influence, estimate_without=self.estimate - influence
        )
        return table.iloc[np.argsort(-np.abs(influence), kind="stable")[:count]]

    def estimate_without(self, labels: Iterable[Hashable]) -> float:
        """Approximate the estimate without some rows, from their influences and with no refit.

        Args:
            labels: Labels in the data's index. Every row that has one of them is left out.

        Returns:
            The estimate, to first order.
        """
        labels, influence = list(labels), self.influence
        if unknown := [label for label in labels if label not in influence.index]:
            raise DataError(f"The data's index has no {listing(unknown)}.")
        return float(self.estimate - influence[influence.index.isin(labels)].sum())

    @in_float64
    def sensitivity(self, gamma: ArrayLike = (1, 1.25, 1.5, 2, 3)) -> pd.DataFrame:
        """Compute sharp bounds on the ATE, ATT or ATC under hidden confounding.

        Args:
            gamma: One or more numbers of at least 1. A hidden confounder may multiply or divide
                each row's odds of treatment by up to this much.

        Returns:
            A row for each gamma, with the `lower` and `upper` bounds and a confidence interval,
            from `ci_low` to `ci_high`, that holds them both.
        """
        return self._sensitivity.bounds(gamma)

    def tipping_point(self) -> float:
        """Return the gamma at which the interval of `sensitivity` first reaches zero.

        It is 1 if the usual interval already holds zero, and infinite if it is beyond 1,000.
        """
        return self._tipping_point

    @in_float64
    def covariate_gammas(self) -> pd.DataFrame:
        """Measure the observed covariates on the scale of gamma, as a guide to plausible values.

        Returns:
            A row for each covariate, which is left out of a logistic model of all the terms.
            `gamma` is the largest factor by which that changes a row's odds of treatment, and
            `gamma_95` is not exceeded in 95% of the rows.
        """
        return self._sensitivity.covariate_gammas.copy()

    def plot_sensitivity(
        self, gamma: ArrayLike | None = None, *, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw the bounds against gamma, with the tipping point and the strongest covariates.

        Args:
            gamma: Where to compute the bounds. By default, from 1 to past the tipping point.
            ax: The Matplotlib axes to draw on. By default a new figure is made.

        Returns:
            The axes.
        """
        from causaljax import plots

        tips = self.tipping_point()
        if gamma is None:
            gamma = np.linspace(1, min(max(2, 1.3 * tips), 20), 16)
        table = self.sensitivity(gamma).sort_values("gamma")
        covariates = self.covariate_gammas().gamma
        title = self._estimated.title + (", as its log" if self._estimated.is_logarithm else "")
        return plots.sensitivity(table, tips, covariates, title, self._level, ax)

    def _log_risk_ratio(self) -> Estimate:
        scale = self._estimated.scale
        if scale not in ("difference", "log_odds_ratio"):
            return self
        if scale == "difference" and self._estimated.quantity is Quantity.MEAN:
            problem = self._solved.problem
            weights = problem.survey.weights * problem.observed
            warn_of_codes(problem.y, self._rows.roles.outcome)
            unit = _LOG_RATIO_AN_SD / float(np.cov(problem.y, aweights=weights, ddof=0)) ** 0.5
            return self._mapped(lambda values: unit * values)
        if min(self.means) <= 0:
            raise DataError(
                f"An E-value needs a risk ratio, and there is none of {number(self.means[1])} "
                f"against {number(self.means[0])}. tipping_point() does without one."
            )
        ratio_scale = self._solved.rerun(
            replace(self._solved.pipeline.summary, scale="log_risk_ratio")
        )
        return self._from(replace(self._weighting, solved=ratio_scale))

    @cached_property
    def _sensitivity(self) -> Sensitivity:
        return Sensitivity(self._solved)

    @cached_property
    @in_float64
    def _tipping_point(self) -> float:
        return self._sensitivity.tipping_point(self.ci)

    def to_frame(self, *, exponentiate: bool = False) -> pd.DataFrame:
        """Return the result as one row, which can be stacked with those of other analyses.

        Args:
            exponentiate: Give a ratio and its limits on their own scale. The standard error stays
                that of the logarithm, and its column is then called `se_of_log`.
        """
        estimated = self._estimated
        record: dict[Any, Any] = {
            "estimand": estimand_name(self._solved.analysis.estimand),
            "estimator": self._solved.pipeline.summary.estimator._name,
            "scale": estimated.name.replace(" ", "_") if exponentiate else estimated.scale,
            **super().to_frame(exponentiate=exponentiate).iloc[0].to_dict(),
            **{f"mean_{arm}": mean for arm, mean in zip(ARMS, self.means, strict=True)},
            "n": self.n,
            "variance": self._solved.uncertainty.variance,
        }
        return pd.DataFrame([record])

    def _figures(self, extra: Terms | None = None) -> dict[str, Draw]:
        return PropensityFit._figures(self, extra)

    def _report(self) -> Report:
        analysis, contrast = self._solved.analysis, self._solved.pipeline.summary
        facts = describe_means(self._estimated, self.means) | describe_events(self._weighting)
        facts["Estimator"] = contrast.estimator._name + contrast.estimator._remark(
            self._solved.found
        )
        facts["Outcome family"] = contrast.family
        facts |= describe_learners(self._weighting)
        facts["Variance"] = "; ".join(self._variance_facts())
        facts |= describe_roughness(self._weighting)
        if analysis.target == "sample":
            facts["Target"] = "the effect in these rows, given their covariates and arms"
            if self._model._facts.cross_fitted and analysis.estimand not in ("ATE", "ATT", "ATC"):
                facts["Target"] += ", under the fitted scores' tilt and not the true one"
        facts |= self._interval_fact() | self._design_facts()
        if isinstance(self._model, Minimax):
            control, treated = self.negative_weight
            facts["Negative weight"] = (
                f"{control:.1%} of the controls', {treated:.1%} of the treated's"
            )
            leading = self.relevance.head(_MOST_RELEVANT)
            facts["Relevance"] = share_text(list(leading.index), leading) or "no column has any"
        return super()._report()._replace(facts=facts, notes=as_notes(self._weighting.notes))

    def _variance_facts(self) -> Iterator[str]:
        """Say what the variance allows for, and what it takes as given."""
        solved, model = self._solved, self._model._facts
        contrast, kind = solved.pipeline.summary, solved.uncertainty.variance
        yield solved.uncertainty.describe(scores=not model.cross_fitted)
        if solved.found.sets is not None:
            yield "the matched sets are its clusters"
        if isinstance(self._model, Minimax):
            yield "the predictions and weights are held fixed"
            yield f"{self.bias_share:.0%} of it is for bias"
        elif solved.problem.learning:
            yield "the cross-fitted predictions are held fixed"
        if model.cross_fitted and has_jumps(contrast.estimand):
            yield "so is the target, where the tilt jumps"
        parametric = {"propensity", "outcome"} - {each.what for each in solved.problem.learning}
        robust = contrast.outcome_model is not None and not contrast.on_validity(model)
        if robust and len(parametric) == 1:
            yield f"the {parametric.pop()} model must be right too"
        if model.supplied and kind != "fixed":
            yield "the scores are held fixed"
        if any(isinstance(reason, Trimming) for reason in self._rows.removed):
            yield "the trimming is taken as given"
        if contrast.cap is not None and kind in ("sandwich", "fixed"):
            yield "the cap is taken as given"


def describe_means(estimated: Estimated, means: tuple[float, float]) -> dict[str, str]:
    control, treated = map(number, means)
    heading = f"{estimated.measure.noun.capitalize()}s"
    return {heading: f"{control} under control, {treated} under treatment"}


def _crude_effect(weighting: TwoArmWeighting, estimated: Estimated) -> Estimate:
    return crude_means(weighting, estimated)._one(1, 0, estimated.scale)
