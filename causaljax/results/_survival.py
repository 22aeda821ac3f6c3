"""Weighted survival curves, and what can be read from them."""

import datetime
import numbers
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from causaljax._errors import ConvergenceError, DataError, check_between, warn
from causaljax._runtime import in_float64
from causaljax.formulas._terms import Terms
from causaljax.frames._columns import Floats, in_days
from causaljax.results._adherence import Adherence
from causaljax.results._diagnosed import Diagnosed, figures_of
from causaljax.results._estimate import Estimate, risk_ratio_of_hazards
from causaljax.results._estimated import ByStrategy, Estimated, Quantity
from causaljax.results._follow_up import FollowUp, pointwise
from causaljax.results._labelled import Estimates
from causaljax.results._page import Draw
from causaljax.results._pooled import pool_estimates
from causaljax.results._quantiles import quantiles_of
from causaljax.results._readings import AtOneTime, Readings
from causaljax.results._report import Report, as_notes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FEW_AT_RISK = 10
_FEWEST_STEPS = 8  # of a band
_MOST_STEPS, _MOST_ROBUST_STEPS = 2048, 24  # of a drawn curve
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
        return self._estimates(Quantity.SURVIVAL, self._followed(time))

    def risk(self, time: float) -> Estimates:
        """Estimate each arm's probability of the event by a time, or through a period.

        Args:
            time: A time within the follow-up of every arm whose curve has not reached zero.

        Returns:
            The risks, labelled by arm. Their `contrast` gives risk differences and ratios.
        """
        return self._estimates(Quantity.RISK, self._followed(time))

    def rmst(self, time: float) -> Estimates:
        """Estimate each arm's restricted mean survival time: the area under its curve to a time.

        Per protocol, that is the number of periods, up to this one, that are begun with no event.

        Args:
            time: A time within the follow-up of every arm whose curve has not reached zero.

        Returns:
            The restricted means, labelled by arm.
        """
        return self._estimates(Quantity.RESTRICTED_MEAN, self._checked(time))

    @in_float64
    def quantile(self, share: float = 0.5) -> Estimates:
        """Estimate the first time at which each arm's risk reaches a share, such as the median.

        Args:
            share: The risk, between 0 and 1.

        Returns:
            The times, labelled by arm. Each interval inverts the curve's pointwise one. A time or a
            limit that is not reached within follow-up is infinite.
        """
        check_between("The quantile", share, 0, 1)
        self._check_weighted("quantiles")
        first, *others = (quantiles_of(sample, float(share)) for sample in self._samples)
        return pool_estimates([first, *others]) if others else first

    def log_hazard_ratio(self, a: Any, b: Any) -> Estimate:
        """Estimate a log hazard ratio, from a weighted Cox model with the arm as its only term.

        With competing events it is the ratio of the cause-specific hazards.

        Args:
            a: The level of one arm.
            b: The level of the arm that it is compared with.

        Returns:
            The log of the hazard in `a` over that in `b`.
        """
        return self._with_e_value(self._estimates(Quantity.LOG_HAZARD, 0).contrast(a, b))

    def _with_e_value(self, log_hazard_ratio: Estimate) -> Estimate:
        """Say how it approximates a risk ratio, which depends on how common the event is."""
        risks = self._estimates(Quantity.RISK, self._horizon)
        places = [risks._place(label) for label in log_hazard_ratio._estimated.labels]
        is_rare = bool(np.all(risks._values[places] <= _RARE))
        as_risk_ratio = partial(risk_ratio_of_hazards, log_hazard_ratio, is_rare)
        return replace(log_hazard_ratio, _as_risk_ratio=as_risk_ratio)

    def _check_weighted(self, what: str) -> None:
        if self._samples[0].summary.is_robust:
            raise DataError(
                f"estimator='aipw' gives risks and restricted means, and no {what}. For those, use "
                "estimator='ipw'."
            )

    def test(self) -> "pd.Series[float]":
        """Test for equal hazards, by Wald's test. Returns its `statistic`, `df` and `p_value`."""
        return self._estimates(Quantity.LOG_HAZARD, 0).test()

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
        if not np.size(times):
            raise DataError("Give at least one time.")
        return self._frame(np.array([self._checked(t, every_arm=False) for t in np.ravel(times)]))

    @in_float64
    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the curves with their pointwise bands, and the numbers at risk.

        Args:
            ax: The Matplotlib axes to draw on. By default a new figure is made.

        Returns:
            The axes.
        """
        from causaljax import plots

        first, table = self._samples[0], self._default_frame
        bands = [band for _, band in table.groupby("arm", sort=False)]
        in_steps = not (first.summary.is_robust or self._is_by_period)
        if not in_steps:
            curves = pd.concat([band.set_index("time")[first.drawn] for band in bands], axis=1)
        else:
            times = self._event_times(_MOST_STEPS)
            values = np.mean([sample.curves(times) for sample in self._samples], axis=0)
            values = np.where(times[:, None] <= self._limits, values, np.nan)
            curves = pd.DataFrame(values, times)
        names = first.arms.levels if self._is_by_period else first.arms.names
        curves = curves.set_axis([names[arm] for arm in first.arms.order], axis=1)
        what = f"Risk of {first.event}" if first.drawn == "risk" else "Survival"
        label = f"{what}, with {100 * first.level:g}% pointwise bands"

        def at_risk(ticks: Floats) -> Floats:
            return self._at_risk(ticks - first.origin)

        return plots.survival(curves, bands, at_risk, first.time_name, label, in_steps, ax)

    def _figures(self, extra: Terms | None = None) -> dict[str, Draw]:
        return {"estimates": self.plot} | figures_of(self._weighting, extra)

    @property
    def _ends(self) -> Floats:
        return np.min([sample.ends for sample in self._samples], axis=0)

    @property
    def _limits(self) -> Floats:
        return np.min([sample.limits for sample in self._samples], axis=0)

    @property
    def _horizon(self) -> float:
        return min(*self._ends, *(sample.horizon for sample in self._samples))

    def _event_times(self, most: int) -> Floats:
        """List the start, the event times and each arm's last time, thinned to at most `most`."""
        _, entry, time, event, _ = self._samples[0].cohort
        if self._is_by_period:
            return np.unique(np.linspace(1, self._ends.max(), most).round())
        ends = np.append(self._ends, 0 if entry is None else entry.min())
        events = np.unique(time[(event > 0) & (time <= ends.max())])
        if len(events) > (room := max(most - len(ends), 2)):
            by_rank = np.quantile(events, np.linspace(0, 1, room // 2), method="nearest")
            evenly = np.linspace(ends.min(), ends.max(), room - room // 2 + 2)
            events = np.append(by_rank, evenly[1:-1])
        return np.union1d(events, ends)

    @property
    def _is_by_period(self) -> bool:
        return isinstance(self._samples[0].by, ByStrategy)

    def _at_risk(self, times: Floats) -> Floats:
        return (
            np.mean([sample.at_risk(times) for sample in self._samples], axis=0).round().astype(int)
        )

    @cached_property
    def _default_frame(self) -> pd.DataFrame:
        first = self._samples[0]
        most = (
            _MOST_ROBUST_STEPS if first.summary.is_robust else max(first.band_size, _FEWEST_STEPS)
        )
        return self._frame(self._event_times(most))

    def _frame(self, times: Floats) -> pd.DataFrame:
        first, names = self._samples[0], ("se", "ci_low", "ci_high", "at_risk")
        values = *pointwise(self._samples, times), self._at_risk(times)
        columns = dict(zip((first.drawn, *names), values, strict=True))
        tables = [
            pd.DataFrame(
                {"arm": level, "time": times + first.origin}
                | {n: v[:, k] for n, v in columns.items()}
            )[times <= end]
            for k, (level, end) in enumerate(zip(first.arms.shown, self._limits, strict=True))
        ]
        return pd.concat(tables, ignore_index=True)

    def _followed(self, time: Any) -> float:
        time, first = self._checked(time), self._samples[0]
        counts, noun = self._at_risk(np.array([time]))[0], "rows"
        if isinstance(first.weighting, Adherence) and time <= self._ends.min():
            counts, noun = first.weighting.ess.loc[time + first.origin].to_numpy(), "effective rows"
        counts = np.where(time > self._ends, _FEW_AT_RISK, counts)
        if counts.min() < _FEW_AT_RISK:
            name = first.arms.names[first.arms.order[counts.argmin()]]
            warn(
                f"At time {time + first.origin:g} the {name} arm has only {counts.min():.2g} "
                f"{noun} at risk, so the interval may be too short."
            )
        return time

    def _checked(self, time: Any, every_arm: bool = True) -> float:
        """Check a user's time, and return it as the pipeline counts."""
        first = self._samples[0]
        if isinstance(time, datetime.timedelta | np.timedelta64):
            if not first.weighting.rows.is_duration(first.time_name):
                raise DataError(f"Give the time as a number, in the unit of {first.time_name!r}.")
            time = in_days(pd.Timedelta(time))
        is_number = isinstance(time, numbers.Real) and np.isfinite(float(time))
        if self._is_by_period and not (is_number and time > first.origin and time % 1 == 0):
            raise DataError(f"A period is a whole number from {first.origin + 1:g}, not {time!r}.")
        if not (is_number and time >= first.origin):
            raise DataError(f"A time is one number, zero or more, not {time!r}.")
        entry = first.cohort.entry
        if not self._is_by_period and entry is not None and time < entry.min():
            raise DataError(
                f"Nobody has entered by {float(time):g}. The times count from the origin of "
                f"{first.time_name!r}, on which the first entry is at {entry.min():g}."
            )
        arms, ends, limits = self._samples[0].arms, self._ends, self._limits
        k = limits.argmin() if every_arm else limits.argmax()
        if float(time) - first.origin > limits[k]:
            raise DataError(
                f"The time {float(time):g} is beyond the follow-up of the "
                f"{arms.names[arms.order[k]]} arm, which ends at {float(ends[k] + first.origin)!r}."
            )
        return float(time) - first.origin

    @in_float64
    def _estimates(self, quantity: Quantity, time: float) -> Estimates:
        if quantity is Quantity.LOG_HAZARD:
            self._check_weighted("hazard ratio")
        first, *others = (sample.estimates(quantity, time) for sample in self._samples)
        return pool_estimates([first, *others]) if others else first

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
        for time in dict.fromkeys(map(self._followed, times)) if times else [self._horizon]:
            risks = self._estimates(Quantity.RISK, time)
            risks._check_scale(scale)
            by_time.append(AtOneTime(risks, scale))
            by_time.append(AtOneTime(self._estimates(Quantity.RESTRICTED_MEAN, time), "difference"))
        design = self._estimates(Quantity.RESTRICTED_MEAN, self._samples[0].horizon)._design()
        hazard_ratios, reason = self._hazard_ratios
        notes = (*design.notes, *as_notes([reason]))
        return Readings(self._estimated, by_time, hazard_ratios, design.facts, notes)

    @cached_property
    def _hazard_ratios(self) -> tuple[dict[str, Estimate], str | None]:
        """The log hazard ratio of each pair of arms, and the reason if those cannot be fitted."""
        first = self._samples[0]
        if first.summary.is_robust or len(first.arms.order) == 1:
            return {}, None
        try:
            pairs = self._estimates(Quantity.LOG_HAZARD, 0)._pairs("difference")
        except ConvergenceError as error:
            return {}, str(error)
        return {name: self._with_e_value(one) for name, one in pairs.items()}, None
