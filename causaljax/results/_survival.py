"""Weighted survival curves, and what can be read from them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from causaljax._errors import (
    ConvergenceError,
    DataError,
    check_between,
    check_choice,
    p_text,
)
from causaljax._runtime import in_float64
from causaljax.formulas._terms import Terms
from causaljax.results._adherence import Adherence
from causaljax.results._curve_table import band_times, curve_table, draw_curves
from causaljax.results._diagnosed import Diagnosed, figures_of
from causaljax.results._estimate import Estimate, risk_ratio_of_hazards
from causaljax.results._estimated import Estimated, Quantity
from causaljax.results._follow_up import ALWAYS, FollowUp
from causaljax.results._labelled import Estimates
from causaljax.results._page import Draw
from causaljax.results._pooled import pool_estimates
from causaljax.results._quantiles import quantiles_of
from causaljax.results._readings import AtOneTime, Readings
from causaljax.results._report import Report, as_notes
from causaljax.results._table2 import describe_events, outcome_table
from causaljax.results._time_axis import TimeAxis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SUSPICIOUS, _CLEAR = 0.05, 0.01  # p-values against proportional hazards
_RARE = 0.15  # the highest risk at which a hazard ratio may stand for a risk ratio


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SurvivalResult(Diagnosed):
    """The curves of the arms or strategies, and the measures that can be read from them.

    The variance at each new time is computed when it is first asked for.
    """

    _samples: list[FollowUp]  # more than one if imputations are pooled

    def at(self, time: float) -> Estimates:
        """Estimate each arm's probability of being free of any event beyond a time.

        Args:
            time: A time within the follow-up of every arm whose curve has not reached zero.

        Returns:
            The probabilities, labelled by arm.
        """
        return self._estimates(Quantity.SURVIVAL, self._axis.followed(time))

    def risk(self, time: float) -> Estimates:
        """Estimate each arm's probability of the event by a time, or through a period.

        Args:
            time: A time within the follow-up of every arm whose curve has not reached zero.

        Returns:
            The risks, labelled by arm. Their `contrast` gives risk differences and ratios.
        """
        return self._estimates(Quantity.RISK, self._axis.followed(time))

    def rmst(self, time: float) -> Estimates:
        """Estimate each arm's restricted mean survival time: the area under its curve to a time.

        Per protocol, that is the number of periods, up to this one, that are begun with no event.

        Args:
            time: A time within the follow-up of every arm whose curve has not reached zero.

        Returns:
            The restricted means, labelled by arm.
        """
        return self._estimates(Quantity.RESTRICTED_MEAN, self._axis.checked(time))

    def quantile(self, share: float = 0.5) -> Estimates:
        """Estimate the first time at which each arm's risk reaches a share, such as the median.

        Args:
            share: The risk, between 0 and 1.

        Returns:
            The times, labelled by arm. Each interval inverts the curve's pointwise one. A time or a
            limit that is not reached within follow-up is infinite.
        """
        check_between("The quantile", share, 0, 1)
        return self._pooled(lambda sample: quantiles_of(sample, float(share)), needs="quantiles")

    def log_hazard_ratio(
        self, a: Any, b: Any, *, between: tuple[float, float] | None = None
    ) -> Estimate:
        """Estimate a log hazard ratio, from a weighted Cox model with the arm as its only term.

        With competing events it is the ratio of the cause-specific hazards.

        Args:
            a: The level of one arm.
            b: The level of the arm that it is compared with.
            between: Two times, such as (0, 2). Only the events after the first, and up to the
                second, then count. The second may be infinite. Those who are still at risk keep
                their weights, which balanced the arms at the start and need not do so later.

        Returns:
            The log of the hazard in `a` over that in `b`.
        """
        span = ALWAYS if between is None else self._axis.checked_span(between)
        return self._with_e_value(self._log_hazards(span).contrast(a, b))

    def test_proportional(self) -> "pd.Series[float]":
        """Test that the hazard ratios are constant. Returns the `statistic`, `df` and `p_value`.

        It is Wald's test of a product of the arm with time, in the weighted Cox model, and has the
        variance of the analysis. Time is measured as the share of all events that have happened.
        """
        return self._pooled(FollowUp.trends, needs="hazard ratio").test()

    def adherence(self) -> pd.DataFrame:
        """Count what becomes of the people under each strategy of a per-protocol analysis.

        Returns:
            A row for each strategy and period, with no weights. Of those `entering` the period,
            some are `deviating` in it, and the others are `following` the strategy. Some of the
            latter have `events` or `competing_events`, or are `lost`. The rest enter the next one.
        """
        tables = [w.flow for s in self._samples if isinstance(w := s.weighting, Adherence)]
        if not tables:
            raise DataError("adherence() is for the results of cj.per_protocol.")
        if len(tables) == 1:
            return tables[0].copy()
        return pd.concat(dict(enumerate(tables, 1)), names=["imputation"])

    def _more_tables(self) -> dict[str, pd.DataFrame]:
        if not isinstance(self._weighting.first, Adherence):
            return {}
        return {"Adherence": self.adherence().reset_index(allow_duplicates=True)}

    def table2(self, time: float | Sequence[float] | None = None) -> pd.DataFrame:
        """Give each arm's events and person-time, with the crude and the adjusted estimates.

        The crude estimates are those of Kaplan and Meier, Aalen and Johansen, and Cox, with any
        sampling weights and clusters.

        Args:
            time: The time of the risks, or a list of times. The default is that of the summary.

        Returns:
            A table of text, as for Table 2 of a paper, with risks, their differences and ratios,
            and hazard ratios. The counts are of all follow-up, and have no weights.
        """
        times = [self._axis.horizon] if time is None else map(self._axis.followed, _listed(time))
        lines = [
            line
            for at in dict.fromkeys(times)
            for line in self._estimates(Quantity.RISK, at)._lines()
        ]
        lines += [one._line() for one in self._hazard_ratios[0].values()]
        return outcome_table(self._weighting, lines, self._level)

    def _table2(self) -> pd.DataFrame:
        return self.table2()

    def _log_hazards(self, between: tuple[float, float] = ALWAYS) -> Estimates:
        return self._pooled(lambda sample: sample.log_hazards(between), needs="hazard ratio")

    def _on_proportionality(self) -> str | None:
        """Note a clear failure. The test needs another fit, so the trends' scores come first."""
        try:
            if self._pooled(FollowUp.trend_scores).test().p_value > _SUSPICIOUS:
                return None
            p_value = self.test_proportional().p_value
        except (DataError, ConvergenceError):  # the events are too few to tell
            return None
        if p_value > _CLEAR:
            return None
        return (
            f"The hazards are not proportional ({p_text(p_value)}), so a hazard ratio is an "
            "average that depends on the length of follow-up. Compare the risks at some times with "
            "risk(), or the restricted means with rmst()."
        )

    def _with_e_value(self, log_hazard_ratio: Estimate) -> Estimate:
        """Say how it approximates a risk ratio, which depends on how common the event is."""
        risks = self._estimates(Quantity.RISK, self._axis.horizon)
        places = [risks._place(label) for label in log_hazard_ratio._estimated.labels]
        is_rare = bool(np.all(risks._values[places] <= _RARE))
        as_risk_ratio = partial(risk_ratio_of_hazards, log_hazard_ratio, is_rare)
        return replace(log_hazard_ratio, _as_risk_ratio=as_risk_ratio)

    @in_float64
    def _pooled(self, read: Callable[[FollowUp], Estimates], needs: str | None = None) -> Estimates:
        """Read each imputation, and pool. `needs` names what only weighted curves can give."""
        if needs is not None and self._samples[0].summary.is_robust:
            raise DataError(
                f"estimator='aipw' gives risks and restricted means, and no {needs}. For those, "
                "use estimator='ipw'."
            )
        first, *others = map(read, self._samples)
        return pool_estimates([first, *others]) if others else first

    def test(self) -> "pd.Series[float]":
        """Test for equal hazards, by Wald's test. Returns its `statistic`, `df` and `p_value`."""
        return self._log_hazards().test()

    @in_float64
    def to_frame(self, times: Any = None) -> pd.DataFrame:
        """Tabulate the survival curves.

        Args:
            times: By default these are the times of the events or, if those are many, a spread.

        Returns:
            A row for each arm and each time within its follow-up, with the survival probability,
            its standard error and pointwise interval, and the number of rows at risk. With
            competing events, the risk of the cause takes the place of survival.
        """
        if times is None:
            return self._default_frame.copy()
        checked = [self._axis.checked(time, every_arm=False) for time in _listed(times)]
        return curve_table(self._axis, np.array(checked), self._samples[0].drawn)

    @in_float64
    def plot(
        self,
        kind: str | None = None,
        *,
        until: float | None = None,
        at_risk: str | bool | None = "plain",
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw the curves with their pointwise bands, and the numbers at risk under the axis.

        Args:
            kind: "survival", or "risk" for the cumulative risk. The default is "survival", or with
                competing events "risk".
            until: The time at which the plot ends. By default it shows all of follow-up.
            at_risk: "plain" counts the rows at risk, and "weighted" sums their weights. None
                leaves the numbers out.
            ax: The Matplotlib axes to draw on. By default a new figure is made.

        Returns:
            The axes.
        """
        kind = kind or self._samples[0].drawn
        check_choice("kind", kind, ("survival", "risk"))
        if isinstance(at_risk, bool):
            at_risk = "plain" if at_risk else None
        check_choice("at_risk", at_risk, ("plain", "weighted", None))
        end = self._axis.end_of_plot(until)
        if until is None and kind == self._samples[0].drawn:
            table = self._default_frame
        else:
            table = curve_table(self._axis, band_times(self._axis, end), kind)
        return draw_curves(self._axis, table, kind, end, at_risk, ax)

    @property
    def _axis(self) -> TimeAxis:
        return TimeAxis(self._samples)

    def _figures(self, extra: Terms | None = None) -> dict[str, Draw]:
        return {"estimates": self.plot} | figures_of(self._weighting, extra)

    @cached_property
    def _default_frame(self) -> pd.DataFrame:
        return curve_table(self._axis, band_times(self._axis), self._samples[0].drawn)

    def _estimates(self, quantity: Quantity, time: float) -> Estimates:
        return self._pooled(lambda sample: sample.estimates(quantity, time))

    @property
    def _estimated(self) -> Estimated:
        return self._samples[0].estimated(Quantity.SURVIVAL)

    @property
    def _level(self) -> float:
        return self._samples[0].level

    def _report(self) -> Report:
        return self._readings(None, "difference").report()

    def _readings(self, times: list[float] | None, scale: str) -> Readings:
        """Estimate what a summary shows at a user's times. Risks are compared on the `scale`."""
        by_time = []
        for time in (
            dict.fromkeys(map(self._axis.followed, times)) if times else [self._axis.horizon]
        ):
            risks = self._estimates(Quantity.RISK, time)
            risks._check_scale(scale)
            by_time.append(AtOneTime(risks, scale))
            by_time.append(AtOneTime(self._estimates(Quantity.RESTRICTED_MEAN, time), "difference"))
        design = self._estimates(Quantity.RESTRICTED_MEAN, self._samples[0].horizon)._design()
        hazard_ratios, reason = self._hazard_ratios
        notes = (*design.notes, *as_notes([reason]))
        facts = describe_events(self._weighting) | design.facts
        return Readings(self._estimated, by_time, hazard_ratios, facts, notes)

    @cached_property
    def _hazard_ratios(self) -> tuple[dict[str, Estimate], str | None]:
        """The log hazard ratio of each pair of arms, and why those cannot be fitted or trusted."""
        first = self._samples[0]
        if first.summary.is_robust or len(first.arms.order) == 1:
            return {}, None
        try:
            pairs = self._log_hazards()._pairs("difference")
        except ConvergenceError as error:
            return {}, str(error)
        ratios = {name: self._with_e_value(one) for name, one in pairs.items()}
        return ratios, self._on_proportionality()


def _listed(times: Any) -> Any:
    if not np.size(times):
        raise DataError("Give at least one time.")
    return np.ravel(times)
