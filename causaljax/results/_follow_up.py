"""The survival analysis of one data set, which is run again for each new time."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from causaljax._shapes import Sizes
from causaljax.engine._intervals import Events, confidence_limits
from causaljax.engine._run import Solved
from causaljax.engine._uncertainty import Uncertainty
from causaljax.frames._columns import Floats
from causaljax.frames._follow_up import as_observed, rounding_near
from causaljax.frames._levels import Coded
from causaljax.frames._rows import Positions
from causaljax.pipeline._survival import AT_A_TIME, HAZARD, OverTime
from causaljax.results._estimated import ByArm, ByStrategy, Estimated, Event, Measure, Quantity
from causaljax.results._labelled import Estimates
from causaljax.results._pooled import rubin
from causaljax.results._weighting import Weighting

_MEASURES = {
    Quantity.SURVIVAL: "survival",
    Quantity.RISK: "risk",
    Quantity.RESTRICTED_MEAN: "rmst",
    Quantity.LOG_HAZARD: "hazard",
}  # as `OverTime` names them
_STILL_FOLLOWED = 0.1  # of each arm's rows, at the time that a summary shows
_FEWEST_POINTS = 2048  # to which the times of a curve are padded
_MOST_TIMES, _FEWEST_TIMES, _MOST_CELLS = 128, 2, 2**24  # of a band, whose influences are held


class Cohort(NamedTuple):
    """The rows that have weight in each arm or strategy. Each stands for some `rows` alike."""

    arm: Positions
    entry: Floats | None
    time: Floats
    event: Floats
    rows: NDArray[Any]

    @property
    def horizon(self) -> float:
        """The last time at which a tenth of every arm has yet to end its follow-up."""
        ends = []
        for arm in np.unique(self.arm):
            time, counts = (each[self.arm == arm] for each in (self.time, self.rows))
            order, rank = np.argsort(time), (1 - _STILL_FOLLOWED) * (counts.sum() - 1)
            ends.append(time[order[np.searchsorted(counts[order].cumsum(), rank, "right")]])
        return min(ends)


@dataclass(frozen=True, kw_only=True)
class FollowUp:
    """The curves of one data set, with the estimates that have been read from them so far.

    Times here are counted as the pipeline counts them. A user's are those plus the `origin`.
    """

    solved: Solved  # with its design matrices, and its estimates at the `horizon`
    arms: Coded
    cohort: Cohort
    weighting: Weighting
    event: str  # as titles name it
    by: ByArm | ByStrategy
    horizon: float  # the time that a summary shows
    rounding: float = 0  # times that lie this close are the same
    origin: float = 0
    facts: dict[str, str] = field(default_factory=dict)
    known: dict[tuple[tuple[str, ...], float], tuple[Floats, Uncertainty]] = field(
        default_factory=dict
    )

    def __post_init__(self) -> None:
        self.known[AT_A_TIME, self.horizon] = self.solved.output.estimates, self.solved.uncertainty

    @property
    def summary(self) -> OverTime[Any]:
        return self.solved.pipeline.summary

    @property
    def drawn(self) -> str:
        """What its curves show."""
        return "risk" if self.summary.competing else "survival"

    @property
    def time_name(self) -> Hashable:
        roles = self.weighting.rows.roles
        return roles.outcome if roles.period is None else roles.period

    @property
    def level(self) -> float:
        return self.solved.analysis.level

    @property
    def band_size(self) -> int:
        """How many times are computed at once, which bounds the memory for their influences."""
        cells = len(self.solved.problem.t) * len(self.arms.order)
        return int(np.clip(_MOST_CELLS // cells, _FEWEST_TIMES, _MOST_TIMES))

    @cached_property
    def ends(self) -> Floats:
        """The last time of follow-up in each arm."""
        return np.array([self.cohort.time[self.cohort.arm == arm].max() for arm in self.arms.order])

    @cached_property
    def limits(self) -> Floats:
        """The last time at which each arm's curve is known. A curve at zero stays there."""
        arm, _, time, event, _ = self.cohort
        last = zip(self.arms.order, self.ends, strict=True)
        is_open = [np.any((event == 0) & (arm == own) & (time == end)) for own, end in last]
        return np.where(is_open, self.ends + rounding_near(self.ends, self.rounding), np.inf)

    def observed(self, times: Floats) -> Floats:
        return as_observed(times, self.cohort.time, self.rounding)

    def rerun(self, summary: OverTime[Any], points: Floats) -> tuple[Floats, Uncertainty]:
        """Run the analysis again for other measures, at these times or shares."""
        solved = self.solved.rerun(summary, points=points).without_influence()
        return solved.output.estimates, solved.uncertainty

    def estimated(self, quantity: Quantity, at: float | None = None) -> Estimated:
        """Describe a quantity at a user's time or share, or else over all of follow-up."""
        event = Event(self.event, self.summary.competing)
        return Estimated(Measure(quantity, self.time_name, event, at), self.by)

    def estimates(self, quantity: Quantity, time: float) -> Estimates:
        is_hazard = quantity is Quantity.LOG_HAZARD
        measures = HAZARD if is_hazard else AT_A_TIME
        if (measures, time) not in self.known:
            summary = replace(self.summary, measures=measures)
            self.known[measures, time] = self.rerun(summary, self.observed(np.array([time])))
        values, uncertainty = self.known[measures, time]
        first = measures.index(_MEASURES[quantity]) * len(self.arms.order)
        places = [first + arm for arm in self.arms.order]
        return Estimates(
            _weighting=self.weighting,
            _estimated=self.estimated(quantity, None if is_hazard else time + self.origin),
            _labels=self.arms.shown,
            _values=values[places],
            _uncertainty=uncertainty.at(places),
            _level=self.level,
            _facts=self.facts,
        )

    def band(self, times: Floats) -> tuple[Floats, Floats, Floats, float]:
        """Return the curves, their variances and the effective sizes, each as (times, arms).

        The last item is the degrees of freedom.
        """
        is_robust = self.summary.is_robust  # it takes a run of its own for every time
        measures = AT_A_TIME if is_robust else (self.drawn,)
        size, runs = 1 if is_robust else self.band_size, []
        for first in range(0, len(times), size):
            points = self.observed(np.resize(times[first:][:size], size))
            values, uncertainty = self.rerun(replace(self.summary, measures=measures), points)
            each = np.stack([values, uncertainty.se**2, uncertainty.sizes])  # type: ignore[list-item]
            runs.append(each.reshape(3, len(measures), size, -1)[:, measures.index(self.drawn)])
        value, variance, sizes = np.concatenate(runs, axis=1)[
            :, : len(times), list(self.arms.order)
        ]
        return value, variance, sizes, uncertainty.degrees

    def curves(self, times: Floats) -> Floats:
        """Return the weighted curves without their variances, as (times, arms)."""
        summary = replace(self.summary, measures=(self.drawn,))
        points = np.resize(times, Sizes(1, 1, _FEWEST_POINTS).rows(len(times)))
        values = self.solved.without_variance(summary, points=points)
        return values.reshape(len(points), -1)[: len(times), list(self.arms.order)]

    def at_risk(self, times: Floats) -> Floats:
        """Count the rows at risk, without their weights, as (times, arms)."""
        (arm, entry, time, _, count), arms = self.cohort, len(self.arms.order)
        order = np.argsort(times := self.observed(times))

        def reaching(ends: Floats) -> NDArray[Any]:
            passed = np.searchsorted(times[order], ends, side="right")
            table = np.bincount(passed * arms + arm, count, (len(times) + 1) * arms)
            return np.cumsum(table.reshape(-1, arms)[::-1], axis=0)[::-1][1:]

        counts = reaching(time) if entry is None else reaching(time) - reaching(entry)
        return counts[np.argsort(order)][:, list(self.arms.order)]


def pointwise(samples: Sequence[FollowUp], times: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """Return the curves, their standard errors and both limits, pooled over any imputations."""
    values, variances, sizes, each = zip(*(sample.band(times) for sample in samples), strict=True)
    value, se, degrees = values[0], np.sqrt(variances[0]), each[0]
    if samples[1:]:
        covs = [np.diag(variance.ravel()) for variance in variances]
        pooled = rubin(np.reshape(values, (len(samples), -1)), covs, degrees)
        value, se, degrees = (
            np.reshape(v, value.shape) for v in (pooled.estimate, pooled.se, pooled.df)
        )
    events = Events.of_one_arm("binomial", value, np.mean(sizes, axis=0))
    return value, se, *confidence_limits(value, se, samples[0].level, degrees, events)
