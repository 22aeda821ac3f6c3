"""Weighted survival curves, and what can be read from them."""

import datetime
import numbers
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from causaljax._errors import ConvergenceError, DataError, warn
from causaljax._runtime import in_float64
from causaljax.engine import Solved, survival_curves
from causaljax.frames import Coded, Floats, as_observed, in_days, rounding_near
from causaljax.pipeline import AT_A_TIME, HAZARD
from causaljax.results._diagnosed import Diagnosed, figures_of
from causaljax.results._estimate import COLUMNS, Estimate, shown
from causaljax.results._labelled import Estimates, selected
from causaljax.results._pooled import pool_estimates, rubin
from causaljax.results._report import Report
from causaljax.results._weighting import Weighting
from causaljax.uncertainty import Events, Uncertainty, confidence_limits

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TITLES = {
    "survival": "Survival at {time}",
    "risk": "Risk by {time}",
    "rmst": "Restricted mean survival time up to {time}",
    "hazard": "Log hazard",
}
_ON_RATIOS = "This is a ratio of survival probabilities. For a ratio of risks, use risk(time)."
_MOST_TIMES, _FEWEST_TIMES, _MOST_CELLS = 128, 8, 2**24  # of a band, whose influences are held
_FEW_AT_RISK = 10
_MOST_STEPS = 2048  # of a drawn curve


@dataclass(frozen=True, kw_only=True)
class FollowUp:
    """The survival analysis of one data set, which is run again for each new time."""

    solved: Solved  # with its design matrices
    arms: Coded
    weighting: Weighting
    subject: str
    horizon: float  # the time that a summary shows
    rounding: float  # times that lie this close are the same
    found: dict[Any, tuple[Floats, Uncertainty]]

    @property
    def time(self) -> Floats:
        return self.solved.problem.y

    @property
    def level(self) -> float:
        return self.solved.analysis.level

    def measure(self, measures: tuple[str, ...], times: Floats) -> tuple[Floats, Uncertainty]:
        summary = replace(self.solved.pipeline.summary, measures=measures)
        solved = self.solved.rerun(summary, points=as_observed(times, self.time, self.rounding))
        return solved.output.estimates, solved.uncertainty

    @cached_property
    def ends(self) -> Floats:
        """The last time of follow-up in each arm."""
        counted, t = self.weighting.row_weights.after > 0, self.arms.values
        return np.array([self.time[counted & (t == arm)].max() for arm in self.arms.order])

    @cached_property
    def limits(self) -> Floats:
        """The last time at which each arm's curve is known. A curve at zero stays there."""
        censored = (self.weighting.row_weights.after > 0) & (self.solved.problem.data.event == 0)
        last = zip(self.arms.order, self.ends, strict=True)
        is_open = [
            np.any(censored & (self.arms.values == arm) & (self.time == end)) for arm, end in last
        ]
        return np.where(is_open, self.ends + rounding_near(self.ends, self.rounding), np.inf)

    def estimates(self, name: str, time: float) -> Estimates:
        measures, order = HAZARD if name in HAZARD else AT_A_TIME, list(self.arms.order)
        if (measures, time) not in self.found:
            self.found[measures, time] = self.measure(measures, np.array([time]))
        places = [measures.index(name) * len(order) + arm for arm in order]
        when = f"{self.weighting.rows.roles.outcome} = {time:g}"
        return Estimates(
            **selected(*self.found[measures, time], places),
            _weighting=self.weighting,
            _labels=self.arms.shown,
            _level=self.level,
            _title=f"{_TITLES[name].format(time=when)}, {self.subject}",
            _of_means=name != "hazard",
            _events="binomial" if name in ("survival", "risk") else None,
            _on_ratios=_ON_RATIOS if name == "survival" else None,
        )

    def band(self, times: Floats, size: int) -> tuple[Floats, Floats, Floats, Uncertainty]:
        """Return survival, its variance and the effective sizes, each as (times, arms).

        They are computed for `size` times at once, which bounds the memory for their influences.
        """
        runs = []
        for first in range(0, len(times), size):
            found, uncertainty = self.measure(("survival",), np.resize(times[first:][:size], size))
            runs.append((found, uncertainty.se**2, uncertainty.sizes))
        order = list(self.arms.order)
        value, variance, sizes = (
            np.reshape(each, (-1, len(order)))[: len(times), order]
            for each in zip(*runs, strict=True)
        )
        return value, variance, sizes, uncertainty

    def curves(self, times: Floats) -> Floats:
        return survival_curves(self.solved, times)[list(self.arms.order)].T

    def at_risk(self, times: Floats) -> Any:
        """Count the rows at risk, without their weights, as (times, arms)."""
        t, counts, arms = (
            self.arms.values.astype(int),
            self.weighting.row_weights.counts,
            len(self.arms.order),
        )
        order = np.argsort(times)
        times = as_observed(times, self.time, self.rounding)
        passed = np.searchsorted(times[order], self.time, side="right")
        table = np.bincount(passed * arms + t, counts, (len(times) + 1) * arms).reshape(-1, arms)
        return np.cumsum(table[::-1], axis=0)[::-1][1:][np.argsort(order)][:, list(self.arms.order)]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SurvivalResult(Diagnosed):
    """The weighted Kaplan-Meier curves of the arms, and the measures that can be read from them.

    The variance at each new time is computed when it is first asked for.
    """

    _samples: list[FollowUp]  # more than one if imputations are pooled

    def at(self, time: float) -> Estimates:
        """Estimate each arm's probability of surviving beyond a time.

        Args:
            time: A time within the follow-up of every arm whose curve has not reached zero.

        Returns:
            The probabilities, labelled by arm.
        """
        return self._estimates("survival", self._followed(time))

    def risk(self, time: float) -> Estimates:
        """Estimate each arm's probability of an event by a time.

        Args:
            time: A time within the follow-up of every arm whose curve has not reached zero.

        Returns:
            The risks, labelled by arm. Their `contrast` gives risk differences and ratios.
        """
        return self._estimates("risk", self._followed(time))

    def rmst(self, time: float) -> Estimates:
        """Estimate each arm's restricted mean survival time: the area under its curve to a time.

        Args:
            time: A time within the follow-up of every arm whose curve has not reached zero.

        Returns:
            The restricted means, labelled by arm.
        """
        return self._estimates("rmst", self._checked(time))

    def log_hazard_ratio(self, a: Any, b: Any) -> Estimate:
        """Estimate a log hazard ratio, from a weighted Cox model with the arm as its only term.

        Args:
            a: The level of one arm.
            b: The level of the arm that it is compared with.

        Returns:
            The log of the hazard in `a` over that in `b`.
        """
        found = self._estimates("hazard", 0).contrast(a, b)
        title = f"Log hazard ratio of {a} vs {b}, {self._samples[0].subject}"
        return replace(found, _title=title, _scale="log_hazard_ratio")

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
            its standard error and pointwise interval, and the number of rows at risk.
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

        first, times = self._samples[0], self._event_times(_MOST_STEPS)
        padded = np.resize(times, _MOST_STEPS)
        values = np.mean([sample.curves(padded) for sample in self._samples], axis=0)[: len(times)]
        names = [first.arms.names[arm] for arm in first.arms.order]
        curves = pd.DataFrame(
            np.where(times[:, None] <= self._limits, values, np.nan), times, names
        )
        bands = [table for _, table in self._default_frame.groupby("arm", sort=False)]
        label = f"Survival, with {100 * first.level:g}% pointwise bands"
        time = first.weighting.rows.roles.outcome
        return plots.survival(curves, bands, self._at_risk, time, label, ax)

    def _figures(self, extra: Any = None) -> dict[str, Any]:
        return {"estimates": self.plot} | figures_of(self._weighting, extra)

    @property
    def _ends(self) -> Floats:
        return np.min([sample.ends for sample in self._samples], axis=0)

    @property
    def _limits(self) -> Floats:
        return np.min([sample.limits for sample in self._samples], axis=0)

    @property
    def _band_size(self) -> int:
        cells = len(self._samples[0].time) * len(self._ends)
        return int(np.clip(_MOST_CELLS // cells, _FEWEST_TIMES, _MOST_TIMES))

    def _event_times(self, most: int) -> Floats:
        """List zero, the event times and each arm's last time, thinned to at most `most`."""
        first, ends = self._samples[0], np.append(self._ends, 0)
        is_event = np.asarray(first.solved.problem.data.event) == 1
        events = np.unique(first.time[is_event & (first.time <= ends.max())])
        if len(events) > (room := max(most - len(ends), 2)):
            by_rank = np.quantile(events, np.linspace(0, 1, room // 2), method="nearest")
            events = np.append(by_rank, np.linspace(0, ends.max(), room - room // 2 + 2)[1:-1])
        return np.union1d(events, ends)

    def _at_risk(self, times: Floats) -> Floats:
        return (
            np.mean([sample.at_risk(times) for sample in self._samples], axis=0).round().astype(int)
        )

    @cached_property
    def _default_frame(self) -> pd.DataFrame:
        return self._frame(self._event_times(self._band_size))

    def _frame(self, times: Floats) -> pd.DataFrame:
        first, count = self._samples[0], len(self._samples)
        values, variances, sizes, found = zip(
            *(s.band(times, self._band_size) for s in self._samples), strict=True
        )
        value, se, degrees = values[0], np.sqrt(variances[0]), found[0].degrees
        if count > 1:
            pooled = rubin(
                np.reshape(values, (count, -1)), [np.diag(v.ravel()) for v in variances], degrees
            )
            value, se, degrees = (
                np.reshape(v, value.shape) for v in (pooled.estimate, pooled.se, pooled.df)
            )
        events = Events.of_one_arm("binomial", value, np.mean(sizes, axis=0))
        low, high = confidence_limits(value, se, first.level, degrees, events)
        columns = {
            "survival": value,
            "se": se,
            "ci_low": low,
            "ci_high": high,
            "at_risk": self._at_risk(times),
        }
        tables = [
            pd.DataFrame({"arm": level, "time": times} | {n: v[:, k] for n, v in columns.items()})[
                times <= end
            ]
            for k, (level, end) in enumerate(zip(first.arms.shown, self._limits, strict=True))
        ]
        return pd.concat(tables, ignore_index=True)

    def _followed(self, time: Any) -> float:
        time, arms = self._checked(time), self._samples[0].arms
        counts = np.where(time > self._ends, _FEW_AT_RISK, self._at_risk(np.array([time]))[0])
        if counts.min() < _FEW_AT_RISK:
            warn(
                f"At time {time:g} the {arms.names[arms.order[counts.argmin()]]} arm has only "
                f"{counts.min()} rows at risk, so the interval may be too short."
            )
        return time

    def _checked(self, time: Any, every_arm: bool = True) -> float:
        rows = self._samples[0].weighting.rows
        if isinstance(time, datetime.timedelta | np.timedelta64):
            if not rows.is_duration(rows.roles.outcome):
                raise DataError(
                    f"Give the time as a number, in the unit of {rows.roles.outcome!r}."
                )
            time = in_days(pd.Timedelta(time))
        if not (isinstance(time, numbers.Real) and 0 <= float(time) < np.inf):
            raise DataError(f"A time is one number, zero or more, not {time!r}.")
        arms, ends, limits = self._samples[0].arms, self._ends, self._limits
        k = limits.argmin() if every_arm else limits.argmax()
        if float(time) > limits[k]:
            raise DataError(
                f"The time {float(time):g} is beyond the follow-up of the "
                f"{arms.names[arms.order[k]]} arm, which ends at {float(ends[k])!r}."
            )
        return float(time)

    @in_float64
    def _estimates(self, name: str, time: float) -> Estimates:
        first, *others = (sample.estimates(name, time) for sample in self._samples)
        return pool_estimates([first, *others]) if others else first

    @property
    def _title(self) -> str:
        first = self._samples[0]
        return f"Time to {first.weighting.rows.roles.event}, {first.subject}"

    @property
    def _level(self) -> float:
        return self._samples[0].level

    def _report(self) -> Report:
        return self._report_at(None, "difference")

    def _readings(self, times: list[float] | None, scale: str) -> dict[str, dict[Any, Estimate]]:
        """Estimate risks and restricted means by arm and by pair. Risks are compared on `scale`."""
        default, found = min(*self._ends, *(sample.horizon for sample in self._samples)), {}
        for time in map(self._followed, times) if times else [default]:
            for name, words, own in (("risk", "risk by", scale), ("rmst", "RMST to", "difference")):
                each = self._estimates(name, time)
                each._check_scale(own)
                text = "" if own == "difference" else f" ({own.replace('_', ' ')})"
                pairs = {pair + text: one for pair, one in each._pairs(own).items()}
                found[f"{words} {time:g}"] = (
                    dict(zip(each._labels, each._each(), strict=True)) | pairs
                )
        return found

    @cached_property
    def _hazards(self) -> dict[str, Estimate] | str:
        """The log hazard ratio of each pair of arms, or the reason why there are none."""
        try:
            pairs = self._estimates("hazard", 0)._pairs("difference")
        except ConvergenceError as error:
            return str(error)
        return {pair: replace(one, _scale="log_hazard_ratio") for pair, one in pairs.items()}

    def _table_at(self, times: list[float] | None, scale: str) -> pd.DataFrame:
        hazards = {} if isinstance(self._hazards, str) else {"log hazard ratio": self._hazards}
        rows = [
            [measure, str(arms), *one._row]
            for measure, each in (self._readings(times, scale) | hazards).items()
            for arms, one in each.items()
        ]
        return pd.DataFrame(rows, columns=["measure", "arms", *COLUMNS])

    def _report_at(self, times: list[float] | None, scale: str) -> Report:
        tables = [shown(each, name) for name, each in self._readings(times, scale).items()]
        for table in tables:
            table.iloc[: len(self._ends), -1] = ""
        design, ratios = self._estimates("rmst", self._samples[0].horizon)._design(), {}
        if isinstance(self._hazards, str):
            design = design._replace(notes=(*design.notes, self._hazards))
        else:
            for pair, ratio in self._hazards.items():
                ratios[f"Hazard ratio, {pair}"] = (
                    f"{ratio._ratio['Hazard ratio']}, p = {ratio.p_value:.2g}"
                )
        return Report(self._title, None, ratios | design.facts, design.notes, tuple(tables))
