"""The times over which curves are known, and the checks on those that a user asks for."""

import datetime
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from causaljax._errors import DataError, NoEstimateError, warn
from causaljax.frames._columns import Floats, in_days
from causaljax.results._adherence import Adherence
from causaljax.results._estimated import ByStrategy
from causaljax.results._follow_up import FollowUp

_FEW_AT_RISK = 10


@dataclass(frozen=True)
class TimeAxis:
    """The follow-up that all imputations share. Its times are counted as the pipeline counts."""

    samples: Sequence[FollowUp]

    @property
    def ends(self) -> Floats:
        return np.min([sample.ends for sample in self.samples], axis=0)

    @property
    def limits(self) -> Floats:
        return np.min([sample.limits for sample in self.samples], axis=0)

    @property
    def horizon(self) -> float:
        return min(*self.ends, *(sample.horizon for sample in self.samples))

    @property
    def is_by_period(self) -> bool:
        return isinstance(self.samples[0].by, ByStrategy)

    def event_times(self, most: int, until: float = np.inf) -> Floats:
        """List the start, the event times and each arm's last time, thinned to at most `most`."""
        _, entry, time, event, *_ = self.samples[0].cohort
        ends = np.minimum(self.ends, until)
        if self.is_by_period:
            return np.union1d(np.linspace(1, ends.max() // 1, most).round(), ends // 1)
        ends = np.append(ends, 0 if entry is None else entry.min())
        events = np.unique(time[(event > 0) & (time <= ends.max())])
        if len(events) > (room := max(most - len(ends), 2)):
            by_rank = np.quantile(events, np.linspace(0, 1, room // 2), method="nearest")
            evenly = np.linspace(ends.min(), ends.max(), room - room // 2 + 2)
            events = np.append(by_rank, evenly[1:-1])
        return np.union1d(events, ends)

    def at_risk(self, times: Floats, weighted: bool = False) -> Floats:
        each = [sample.at_risk(times, weighted) for sample in self.samples]
        return np.mean(each, axis=0).round().astype(int)

    def followed(self, time: Any) -> float:
        time, first = self.checked(time), self.samples[0]
        counts, noun = self.at_risk(np.array([time]))[0], "rows"
        if isinstance(first.weighting, Adherence) and time <= self.ends.min():
            counts, noun = first.weighting.ess.loc[time + first.origin].to_numpy(), "effective rows"
        counts = np.where(time > self.ends, _FEW_AT_RISK, counts)
        if counts.min() < _FEW_AT_RISK:
            name = first.arms.names[first.arms.order[counts.argmin()]]
            warn(
                f"At time {time + first.origin:g} the {name} arm has only {counts.min():.2g} "
                f"{noun} at risk, so the interval may be too short."
            )
        return time

    def checked(self, time: Any, every_arm: bool = True) -> float:
        """Check a user's time, and return it as the pipeline counts."""
        first = self.samples[0]
        time = self._in_unit(time)
        is_number = isinstance(time, numbers.Real) and np.isfinite(float(time))
        if self.is_by_period and not (is_number and time > first.origin and time % 1 == 0):
            raise DataError(f"A period is a whole number from {first.origin + 1:g}, not {time!r}.")
        if not (is_number and time >= first.origin):
            raise DataError(f"A time is one number, zero or more, not {time!r}.")
        entry = first.cohort.entry
        if not self.is_by_period and entry is not None and time < entry.min():
            raise DataError(
                f"Nobody has entered by {float(time):g}. The times count from the origin of "
                f"{first.time_name!r}, on which the first entry is at {entry.min():g}."
            )
        limits = self.limits
        k = int(limits.argmin() if every_arm else limits.argmax())
        if float(time) - first.origin > limits[k]:
            raise NoEstimateError(self._beyond(float(time), k))
        return float(time) - first.origin

    def checked_span(self, between: Any) -> tuple[float, float]:
        """Check a user's two times, and return them as the pipeline counts."""
        if not isinstance(between, tuple | list | np.ndarray) or len(between) != 2:
            raise DataError(f"between takes two times, such as (0, 2), not {between!r}.")
        first, (start, end) = self.samples[0], map(self._as_number, between)
        if not (start < end and start >= min(first.origin, 0)):
            raise DataError(f"between needs a time of zero or more, and a later one: {between!r}.")
        start, end = 0 if start == 0 else start - first.origin, end - first.origin
        if start >= self.ends.min():
            raise NoEstimateError(self._beyond(start + first.origin, int(self.ends.argmin())))
        return max(start, 0), end

    def end_of_plot(self, until: Any) -> float:
        """Check a user's time, which may be beyond follow-up. Return it as the pipeline counts."""
        if until is None:
            return np.inf
        first = self.samples[0]
        end, start = self._as_number(until) - first.origin, self.event_times(2)[0]
        if not start < end < np.inf:
            raise DataError(f"until must be a time after {start + first.origin:g}, not {until!r}.")
        return end

    def _in_unit(self, time: Any) -> Any:
        """Convert a duration to days, if the times were durations too."""
        first = self.samples[0]
        if not isinstance(time, datetime.timedelta | np.timedelta64):
            return time
        if not first.weighting.rows.is_duration(first.time_name):
            raise DataError(f"Give the time as a number, in the unit of {first.time_name!r}.")
        return in_days(pd.Timedelta(time))

    def _as_number(self, time: Any) -> float:
        if not isinstance(time := self._in_unit(time), numbers.Real):
            raise DataError(f"A time is one number, not {time!r}.")
        return float(time)

    def _beyond(self, time: float, arm: int) -> str:
        first = self.samples[0]
        return (
            f"The time {time:g} is beyond the follow-up of the "
            f"{first.arms.names[first.arms.order[arm]]} arm, which ends at "
            f"{float(self.ends[arm] + first.origin)!r}."
        )
