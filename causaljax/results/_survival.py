"""Weighted survival curves, and what can be read from them."""

import datetime
import itertools
import numbers
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from causaljax._errors import ConvergenceError, DataError, check_between, warn
from causaljax._runtime import in_float64
from causaljax.frames import Floats, in_days
from causaljax.results._diagnosed import Diagnosed, figures_of
from causaljax.results._estimate import COLUMNS, Estimate, risk_ratio_of_hazards, shown
from causaljax.results._follow_up import FollowUp, pointwise
from causaljax.results._labelled import Estimates
from causaljax.results._pooled import pool_estimates
from causaljax.results._quantiles import quantiles_of
from causaljax.results._report import Report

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
        return self._estimates("survival", self._followed(time))

    def risk(self, time: float) -> Estimates:
        """Estimate each arm's probability of the event by a time, or through a period.

        Args:
            time: A time within the follow-up of every arm whose curve has not reached zero.

        Returns:
            The risks, labelled by arm. Their `contrast` gives risk differences and ratios.
        """
        return self._estimates("risk", self._followed(time))

    def rmst(self, time: float) -> Estimates:
        """Estimate each arm's restricted mean survival time: the area under its curve to a time.

        Per protocol, that is the number of periods, up to this one, that are begun with no event.

        Args:
            time: A time within the follow-up of every arm whose curve has not reached zero.

        Returns:
            The restricted means, labelled by arm.
        """
        return self._estimates("rmst", self._checked(time))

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
        found, first = self._estimates("hazard", 0).contrast(a, b), self._samples[0]
        title = f"Log {self._hazard_name} of {a} vs {b}, {first.subject}"
        return replace(self._as_hazard_ratio(found, [a, b]), _title=title)

    @property
    def _hazard_name(self) -> str:
        return "cause-specific " * self._samples[0].summary.competing + "hazard ratio"

    def _as_hazard_ratio(self, found: Estimate, pair: Any) -> Estimate:
        risks = self._estimates("risk", self._horizon)
        is_rare = all(risks.estimate.iloc[risks._place(label)] <= _RARE for label in pair)
        ratio = partial(risk_ratio_of_hazards, found, is_rare)
        return replace(found, _scale="log_hazard_ratio", _as_risk_ratio=ratio)

    def _check_weighted(self, what: str) -> None:
        if self._samples[0].summary.is_robust:
            raise DataError(
                f"estimator='aipw' gives risks and restricted means, and no {what}. For those, use "
                "estimator='ipw'."
            )

    def test(self) -> "pd.Series[float]":
        """Test for equal hazards, by Wald's test. Returns its `statistic`, `df` and `p_value`."""
        return self._estimates("hazard", 0).test()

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
            padded = np.resize(times, _MOST_STEPS)
            values = np.mean([sample.curves(padded) for sample in self._samples], axis=0)
            values = np.where(times[:, None] <= self._limits, values[: len(times)], np.nan)
            curves = pd.DataFrame(values, times)
        names = first.arms.levels if self._is_by_period else first.arms.names
        curves = curves.set_axis([names[arm] for arm in first.arms.order], axis=1)
        what = f"Risk of {first.event}" if first.drawn == "risk" else "Survival"
        label = f"{what}, with {100 * first.level:g}% pointwise bands"

        def at_risk(ticks: Floats) -> Floats:
            return self._at_risk(ticks - first.origin)

        return plots.survival(curves, bands, at_risk, first.time_name, label, in_steps, ax)

    def _figures(self, extra: Any = None) -> dict[str, Any]:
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
        return self._samples[0].weighting.rows.roles.period is not None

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
        if self._is_by_period and time <= self._ends.min():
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
    def _estimates(self, name: str, time: float) -> Estimates:
        if name == "hazard":
            self._check_weighted("hazard ratio")
        first, *others = (sample.estimates(name, time) for sample in self._samples)
        return pool_estimates([first, *others]) if others else first

    @property
    def _title(self) -> str:
        first = self._samples[0]
        return f"Time to {first.event}, {first.subject}"

    @property
    def _level(self) -> float:
        return self._samples[0].level

    def _report(self) -> Report:
        return self._report_at(None, "difference")

    def _readings(self, times: list[float] | None, scale: str) -> dict[str, dict[Any, Estimate]]:
        """Estimate risks and restricted means by arm and by pair. Risks are compared on `scale`."""
        default, origin, found = self._horizon, self._samples[0].origin, {}
        for time in map(self._followed, times) if times else [default]:
            for name, words, own in (("risk", "risk by", scale), ("rmst", "RMST to", "difference")):
                each = self._estimates(name, time)
                each._check_scale(own)
                text = "" if own == "difference" else f" ({own.replace('_', ' ')})"
                pairs = {pair + text: one for pair, one in each._pairs(own).items()}
                found[f"{words} {time + origin:g}"] = (
                    dict(zip(each._labels, each._each(), strict=True)) | pairs
                )
        return found

    @cached_property
    def _hazards(self) -> dict[str, Estimate] | str:
        """The log hazard ratio of each pair of arms, or the reason why there are none."""
        first = self._samples[0]
        if first.summary.is_robust or len(first.arms.order) == 1:
            return {}
        try:
            pairs = self._estimates("hazard", 0)._pairs("difference")
        except ConvergenceError as error:
            return str(error)
        labels = itertools.combinations(first.arms.shown, 2)
        return {
            name: self._as_hazard_ratio(one, pair)
            for (name, one), pair in zip(pairs.items(), labels, strict=True)
        }

    def _with_e_values(self, times: list[float] | None) -> dict[str, Estimate]:
        """List the contrasts of risks and of hazards in a summary."""
        found = {} if isinstance(self._hazards, str) else {self._hazard_name: self._hazards}
        for time in map(self._checked, times) if times else [self._horizon]:
            label = f"risk by {time + self._samples[0].origin:g}"
            found[label] = self._estimates("risk", time)._pairs("difference")
        return {
            f"{name}, {pair}": one for name, each in found.items() for pair, one in each.items()
        }

    def _table_at(self, times: list[float] | None, scale: str) -> pd.DataFrame:
        hazards = (
            {} if isinstance(self._hazards, str) else {f"log {self._hazard_name}": self._hazards}
        )
        rows = [
            [measure, str(arms), *one._row]
            for measure, each in (self._readings(times, scale) | hazards).items()
            for arms, one in each.items()
        ]
        return pd.DataFrame(rows, columns=["measure", "arms", *COLUMNS])

    def _report_at(self, times: list[float] | None, scale: str) -> Report:
        readings = self._readings(times, scale)
        tables = [shown(each, name) for name, each in readings.items()]
        for table in tables:
            table.iloc[: len(self._ends), -1] = ""
        design = self._estimates("rmst", self._samples[0].horizon)._design()
        ratios = {
            f"{ratio}, {name}, {str(pair).rpartition(' (')[0]}": text
            for name, each in readings.items()
            for pair, one in each.items()
            for ratio, text in one._ratio.items()
        }
        if isinstance(self._hazards, str):
            design = design._replace(notes=(*design.notes, self._hazards))
        else:
            for pair, ratio in self._hazards.items():
                ratios[f"{self._hazard_name.capitalize()}, {pair}"] = (
                    f"{ratio._ratio['Hazard ratio']}, p = {ratio.p_value:.2g}"
                )
        return Report(self._title, None, ratios | design.facts, design.notes, tuple(tables))
