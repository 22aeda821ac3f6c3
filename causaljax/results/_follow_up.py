"""The survival analysis of one data set, which is run again for each new time."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from causaljax._shapes import Sizes
from causaljax.engine._crude import unadjusted
from causaljax.engine._intervals import Events, confidence_limits
from causaljax.engine._run import Solved
from causaljax.engine._uncertainty import Uncertainty
from causaljax.frames._columns import Floats
from causaljax.frames._follow_up import as_observed, rounding_near
from causaljax.frames._levels import Coded
from causaljax.frames._rows import Positions
from causaljax.pipeline._survival import AT_A_TIME, HAZARD_BETWEEN, TREND, OverTime
from causaljax.results._estimated import ByArm, ByStrategy, Estimated, Event, Measure, Quantity
from causaljax.results._labelled import Estimates
from causaljax.results._pooled import rubin
from causaljax.results._weighting import Weighting

_MEASURES = {
    Quantity.SURVIVAL: "survival",
    Quantity.RISK: "risk",
    Quantity.RESTRICTED_MEAN: "rmst",
}  # as `OverTime` names them
ALWAYS = (0.0, np.inf)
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
    weight: Floats  # that of all those rows together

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
    known: dict[tuple[tuple[str, ...], tuple[float, ...]], tuple[Floats, Uncertainty]] = field(
        default_factory=dict
    )

    def __post_init__(self) -> None:
        first = self.solved.output.estimates, self.solved.uncertainty
        self.known[AT_A_TIME, (self.horizon,)] = first

    @property
    def summary(self) -> OverTime[Any]:
        return self.solved.pipeline.summary

    @property
    def drawn(self) -> str:
        """What its curves show, unless the other is asked for."""
        return "risk" if self.summary.competing else "survival"

    @property
    def time_name(self) -> Hashable:
        roles = self.weighting.rows.roles
        return roles.outcome if roles.period is None else roles.period

    @property
    def is_in_days(self) -> bool:
        return self.weighting.rows.is_duration(self.time_name)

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
        arm, _, time, event, *_ = self.cohort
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
        event = Event(self.event, self.summary.competing, self.is_in_days)
        return Estimated(Measure(quantity, self.time_name, event, at), self.by)

    def estimates(self, quantity: Quantity, time: float) -> Estimates:
        point = self.observed(np.array([time]))
        estimated = self.estimated(quantity, time + self.origin)
        found = self._read(estimated, AT_A_TIME, _MEASURES[quantity], (time,), point)
        if (sizes := found._uncertainty.sizes) is not None:
            sizes = self._unless_certain(point, sizes[None])[0]
        return replace(
            found,
            _uncertainty=replace(found._uncertainty, sizes=sizes),
            _crude=partial(self._crude_estimates, quantity, time),
        )

    def log_hazards(self, between: tuple[float, float] = ALWAYS) -> Estimates:
        """Estimate the arms' log hazards after one time and up to another, up to a constant."""
        estimated, (start, end) = self.estimated(Quantity.LOG_HAZARD), between
        if between != ALWAYS:
            shown = start + self.origin if start else -np.inf, end + self.origin
            estimated = replace(estimated, measure=replace(estimated.measure, between=shown))
        found = self._read(estimated, HAZARD_BETWEEN, "hazard", between, self._bounds(between))
        return replace(found, _crude=partial(self._crude_log_hazards, between))

    def trend_scores(self) -> Estimates:
        """The scores for a trend in the hazard ratios, which cost nothing once those are known."""
        estimated = self.estimated(Quantity.LOG_HAZARD)
        return self._read(estimated, HAZARD_BETWEEN, "trend score", ALWAYS, self._bounds(ALWAYS))

    def trends(self) -> Estimates:
        return self._read(self.estimated(Quantity.LOG_HAZARD), TREND, "trend", (), np.zeros(1))

    def _bounds(self, between: tuple[float, float]) -> Floats:
        """Events at time zero belong to the span that starts there."""
        start, end = np.where(np.isinf(between), np.inf, self.observed(np.array(between)))
        return np.array([start if between[0] > 0 else -1, end])

    def _read(
        self,
        estimated: Estimated,
        measures: tuple[str, ...],
        measure: str,
        key: tuple[float, ...],
        points: Floats,
    ) -> Estimates:
        """Take one of some `measures`, which are computed together at the `points`, and once."""
        if (measures, key) not in self.known:
            self.known[measures, key] = self.rerun(replace(self.summary, measures=measures), points)
        values, uncertainty = self.known[measures, key]
        first = measures.index(measure) * len(self.arms.order)
        places = [first + arm for arm in self.arms.order]
        return Estimates(
            _weighting=self.weighting,
            _estimated=estimated,
            _labels=self.arms.shown,
            _values=values[places],
            _uncertainty=uncertainty.at(places),
            _level=self.level,
            _facts=self.facts,
        )

    @cached_property
    def crude(self) -> "FollowUp":
        return replace(self, solved=unadjusted(self.solved), known={})

    def _crude_estimates(self, quantity: Quantity, time: float) -> Estimates:
        return self.crude.estimates(quantity, time)

    def _crude_log_hazards(self, between: tuple[float, float]) -> Estimates:
        return self.crude.log_hazards(between)

    def _unless_certain(self, times: Floats, sizes: Floats) -> Floats:
        """Give an infinite size to the start of follow-up, before which nothing can have happened.

        The `sizes` are (times, arms).
        """
        _, entry, time, event, *_ = self.cohort
        start = 0 if entry is None else entry.min()
        if np.any((time <= start) & (event > 0)):
            return sizes
        return np.where(times[:, None] <= start, np.inf, sizes)

    def band(self, times: Floats, kind: str) -> tuple[Floats, Floats, Floats, float]:
        """Return the curves, their variances and the effective sizes, each as (times, arms).

        The last item is the degrees of freedom. `kind` is "survival" or "risk".
        """
        if self._is_complement(kind):
            value, variance, sizes, degrees = self.band(times, self.drawn)
            return 1 - value, variance, sizes, degrees
        is_robust = self.summary.is_robust  # it takes a run of its own for every time
        measures = AT_A_TIME if is_robust else (kind,)
        size, runs = 1 if is_robust else self.band_size, []
        for first in range(0, len(times), size):
            points = self.observed(np.resize(times[first:][:size], size))
            values, uncertainty = self.rerun(replace(self.summary, measures=measures), points)
            each = np.stack([values, uncertainty.se**2, uncertainty.sizes])  # type: ignore[list-item]
            runs.append(each.reshape(3, len(measures), size, -1)[:, measures.index(kind)])
        value, variance, sizes = np.concatenate(runs, axis=1)[
            :, : len(times), list(self.arms.order)
        ]
        return (
            value,
            variance,
            self._unless_certain(self.observed(times), sizes),
            uncertainty.degrees,
        )

    def _is_complement(self, kind: str) -> bool:
        return kind != self.drawn and not self.summary.competing

    def curves(self, times: Floats, kind: str) -> Floats:
        """Return the weighted curves without their variances, as (times, arms)."""
        if self._is_complement(kind):
            return 1 - self.curves(times, self.drawn)
        summary = replace(self.summary, measures=(kind,))
        points = np.resize(times, Sizes(1, 1, _FEWEST_POINTS).rows(len(times)))
        values = self.solved.without_variance(summary, points=points)
        return values.reshape(len(points), -1)[: len(times), list(self.arms.order)]

    def at_risk(self, times: Floats, weighted: bool = False) -> Floats:
        """Count the rows at risk, or sum their weights, as (times, arms)."""
        (arm, entry, time, _, count, weight), arms = self.cohort, len(self.arms.order)
        if weighted:
            count = weight / self.weighting.unit
        order = np.argsort(times := self.observed(times))

        def reaching(ends: Floats) -> NDArray[Any]:
            passed = np.searchsorted(times[order], ends, side="right")
            table = np.bincount(passed * arms + arm, count, (len(times) + 1) * arms)
            return np.cumsum(table.reshape(-1, arms)[::-1], axis=0)[::-1][1:]

        counts = reaching(time) if entry is None else reaching(time) - reaching(entry)
        return counts[np.argsort(order)][:, list(self.arms.order)]


def pointwise(
    samples: Sequence[FollowUp], times: Floats, kind: str
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return the curves, their standard errors and both limits, pooled over any imputations."""
    values, variances, sizes, each = zip(
        *(sample.band(times, kind) for sample in samples), strict=True
    )
    value, se, degrees = values[0], np.sqrt(variances[0]), each[0]
    if samples[1:]:
        covs = [np.diag(variance.ravel()) for variance in variances]
        pooled = rubin(np.reshape(values, (len(samples), -1)), covs, degrees)
        value, se, degrees = (
            np.reshape(v, value.shape) for v in (pooled.estimate, pooled.se, pooled.df)
        )
    events = Events.of_one_arm("binomial", value, np.mean(sizes, axis=0))
    return value, se, *confidence_limits(value, se, samples[0].level, degrees, events)
