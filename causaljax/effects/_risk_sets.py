"""Weighted risk sets, and what is read from them. Each takes one sort and a few running sums."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri
from jax.scipy.stats import norm
from jax.typing import ArrayLike

from causaljax.core._inputs import arm_members, arms_status, as_float, as_rows
from causaljax.core._linalg import precision, take
from causaljax.core._status import Status, first_failure, nan_unless_ok, relabel, require
from causaljax.effects._dropout import DropoutModel, relative_dropout_weights
from causaljax.effects._timeline import (
    CAUSE,
    REACH,
    Timeline,
    from_here_on,
    rounded,
    so_far,
    timeline_of,
)
from causaljax.solvers._newton import Newton


class Risks(NamedTuple):
    """The `risk` of one cause, `survival` free of every cause, and `rmst`, the area under that.

    Each is (arms, times).
    """

    risk: Array
    survival: Array
    rmst: Array
    status: Array

    def _with_status(self, status: Array) -> "Risks":
        return Risks(*(nan_unless_ok(values, status) for values in self[:3]), status)  # type: ignore[call-arg]


class HazardRatios(NamedTuple):
    """`log_hazard` has an entry for each arm, against arm 0."""

    log_hazard: Array
    status: Array


class RiskSets(NamedTuple):
    """The arms' risk sets along a timeline. The arrays are (arms, n), in the timeline's order."""

    line: Timeline
    mass: Array  # each row's weight
    at_risk: Array  # the weight that is at risk at the row's time, or 1 if there is none
    rows: Array  # how many rows that is
    leaving: Array  # the row's weight if it has an event, with any weight for dropout
    status: Array

    @classmethod
    def of(
        cls,
        t: ArrayLike,
        time: ArrayLike,
        event: ArrayLike,
        arms: int,
        weights: ArrayLike | None,
        entry: ArrayLike | None = None,
        dropout: DropoutModel | None = None,
        cause: ArrayLike | None = None,
        times: ArrayLike = jnp.inf,
    ) -> "RiskSets":
        """Weights for `dropout` are found only as far as the `times` that will be read."""
        time = as_float(time, "time", 1)
        t, weights = as_rows(time, t, weights)
        line = timeline_of(time, event, weights, cause)
        statuses = [
            require(jnp.isfinite(weights.sum()), Status.NOT_FINITE),
            arms_status(t, weights, arms),
            line.status,
        ]
        mass = arm_members(line.sort(lax.stop_gradient(t)), arms) * line.sort(weights)[None]
        at_risk, count = (from_here_on(v)[:, line.first] for v in (mass, 1 * (mass > 0)))
        leaving = mass * (line.event > 0)[None]
        if entry is not None:
            if dropout is not None:
                raise ValueError("Weights for dropout do not go with delayed entry.")
            entry = line.sort(rounded(as_float(entry, "entry", 1, time)))
            is_valid = (entry < line.tied) | ((entry == line.tied) & (line.event == 0))
            statuses.append(
                require(jnp.all(is_valid | (line.sort(weights) == 0)), Status.INVALID_INPUT)
            )
            at_risk -= _not_yet_entered(mass, entry, line)
            count -= _not_yet_entered(1 * (mass > 0), entry, line)
        at_risk = jnp.where(count > 0, at_risk, 1)
        sets = cls(line, mass, at_risk, count, leaving, first_failure(*statuses))
        return sets.with_dropout(dropout, times)

    def with_dropout(self, dropout: DropoutModel | None, times: ArrayLike) -> "RiskSets":
        """Weight the events for any dropout, as far as the `times` that will be read."""
        if dropout is None:
            return self
        relative, status = relative_dropout_weights(
            dropout, self.line, self.mass, self.at_risk, jnp.asarray(times).max()
        )
        return self._replace(
            leaving=self.leaving * relative, status=first_failure(self.status, status)
        )

    def curves(self, times: ArrayLike, extend: ArrayLike = False) -> Risks:
        """Read Aalen and Johansen's estimates at some times."""
        times = as_float(times, "times", 1).astype(self.mass.dtype)
        survival, risk = self._steps()
        at_times, area = self.line.read(survival, times)
        status = first_failure(self.status, self.covers(times, extend))
        return Risks(risk[:, self.line.rows_by(times)], at_times, area, status)._with_status(status)

    def covers(self, times: Array, extend: ArrayLike) -> Array:
        """The status of times that are asked for. A curve that has reached zero stays there."""
        ends = jnp.where(self.mass > 0, self.line.time[None], 0).max(axis=1) * REACH
        ends = jnp.where(self._exhausted().any(axis=1), jnp.inf, ends)
        return first_failure(
            require(jnp.all((times >= 0) & jnp.isfinite(times)), Status.INVALID_INPUT),
            require(jnp.all(times <= ends.min()) | extend, Status.BEYOND_FOLLOW_UP),
        )

    def hazard_ratios(self) -> HazardRatios:
        """Fit a Cox model of the cause's hazard, with the arm as its only term."""
        events, loss = self._partial_likelihood()
        contrasts, status = self._cox(events, lambda each: loss(jnp.pad(each, (1, 0))), terms=1)
        return HazardRatios(nan_unless_ok(jnp.pad(contrasts, (1, 0)), status), status)

    def hazard_trends(self) -> HazardRatios:
        """Add the arm's product with `_clock` to that model, and return its coefficients."""
        events, loss = self._partial_likelihood()
        clock = self._clock(events)

        def with_trends(coef: Array) -> Array:
            level, trend = jnp.pad(coef.reshape(2, -1), ((0, 0), (1, 0)))
            return loss(level[:, None] + jnp.outer(trend, clock))

        coef, status = self._cox(events, with_trends, terms=2)
        return HazardRatios(nan_unless_ok(jnp.pad(coef.reshape(2, -1)[1], (1, 0)), status), status)

    def trend_scores(self, log_hazard: Array) -> Array:
        """Each arm's score for such a trend, at the hazard ratios that were fitted without one."""
        events, loss = self._partial_likelihood()
        by_row = jnp.broadcast_to(log_hazard[:, None], events.shape)
        return jax.grad(loss)(by_row) @ self._clock(events)

    def between(self, times: Array) -> "RiskSets":
        """Keep the events after the first of two times, and up to the second."""
        first, last = self.line.rows_by(times)
        place = jnp.arange(len(self.line.time))
        return self._replace(leaving=self.leaving * ((place >= first) & (place < last))[None])

    def _partial_likelihood(self) -> tuple[Array, Callable[[Array], Array]]:
        """Return the shares of the cause's events, and Breslow's loss for the arms' log hazards.

        Those are (arms,), or (arms, n) if they change with time.
        """
        events = self.leaving * (self.line.event == CAUSE)[None]
        events /= events.sum()
        by_arm, by_row = events.sum(axis=1), events.sum(axis=0)
        at_risk = jnp.where(self.rows > 0, self.at_risk / self.mass.sum(), 0)
        at_risk = jnp.where(by_row[None] > 0, at_risk, 1)

        def loss(log_hazard: Array) -> Array:
            if log_hazard.ndim == 1:
                return by_row @ jnp.log(jnp.exp(log_hazard) @ at_risk) - by_arm @ log_hazard
            total = jnp.sum(jnp.exp(log_hazard) * at_risk, axis=0)
            return by_row @ jnp.log(total) - jnp.sum(events * log_hazard)

        return events, loss

    def _cox(
        self, events: Array, loss: Callable[[Array], Array], terms: int
    ) -> tuple[Array, Array]:
        coef, state = Newton(loss).run(jnp.zeros(terms * (len(events) - 1), events.dtype))
        status = first_failure(
            self.status,
            require(jnp.all(events.sum(axis=1) > 0), Status.NO_EVENTS),
            relabel(state.status, Status.SINGULAR, Status.OUTCOME_SEPARATION),
        )
        return coef, status

    def _clock(self, events: Array) -> Array:
        """Each row's time as the share of the events that have happened, less a half.

        It is the same in any unit of time, and no late event has much leverage. Half of a tie's own
        events count.
        """
        by_row = lax.stop_gradient(events.sum(axis=0))
        return self.line.earlier(by_row) + self.line.by_tie(by_row)[self.line.first] / 2 - 0.5

    def quantiles(self, shares: Array, sizes: Array) -> tuple[Array, Array]:
        """The first times at which the risk F reaches `shares`, and whether it does: (arms, k).

        A quantile q is a step function of the weights. Its derivative is defined as that of its
        linear representation, −dF(q)/f(q). The density f comes from a secant of F, whose width is
        Hall and Sheather's (JRSS B, 1988) for the arms' effective `sizes`.
        """
        risk, knots = self._steps()[1], jnp.pad(self.line.time, (1, 0))
        fixed, shares = lax.stop_gradient(risk), jnp.tile(shares, (len(risk), 1))
        slack, highest = precision(risk, 0.65), fixed[:, -1:]

        def place(share: Array) -> Array:
            wanted = jnp.clip(share, 2 * slack, highest) - slack
            return jax.vmap(jnp.searchsorted)(fixed, wanted)

        z = ndtri(shares)
        width = jnp.cbrt(1.96**2 * 1.5 * norm.pdf(z) ** 2 / (2 * z**2 + 1) / sizes[:, None])
        low, high = jnp.maximum(shares - width, 0), jnp.minimum(shares + width, highest)
        is_reached = shares - slack <= highest
        slope = (knots[place(high)] - knots[place(low)]) / jnp.where(
            is_reached, high - low, jnp.inf
        )
        moved = jnp.take_along_axis(risk - fixed, place(shares), axis=1)
        return knots[place(shares)] - lax.stop_gradient(slope) * moved, is_reached

    def followed_share(self, times: Array) -> Array:
        """The share of an arm's evidence about a risk that censoring leaves, as (arms, times).

        Under a small constant hazard, that is the harmonic mean over time of the share uncensored.
        """
        left = jnp.pad(from_here_on(self.mass)[:, 1:], ((0, 0), (0, 1)))
        goes_on = (self.line.event == 0)[None] & (left > 0)
        steps = jnp.log1p(jnp.where(goes_on, self.mass, 0) / jnp.where(goes_on, left, 1))
        area = self.line.read(jnp.exp(so_far(steps)), times)[1]
        return jnp.where(area > 0, times[None] / area, 1)

    def _steps(self) -> tuple[Array, Array]:
        """Survival and the cause's risk, at the start and after each row: (arms, n + 1)."""
        hazard = self.leaving / self.at_risk
        total = self.line.by_tie(hazard)
        ends = self._exhausted() | (total >= 1)
        survival = jnp.exp(so_far(jnp.log1p(-jnp.where(ends, 0, total)))) * (so_far(ends) == 0)
        of_cause = hazard * (self.line.event == CAUSE)[None]
        return survival, so_far(survival[:, self.line.first] * of_cause)

    def _exhausted(self) -> Array:
        """Mark the first row of each tie at which all who are at risk have an event."""
        leaves = self.line.event > 0
        return (self.rows > 0) & (
            self.line.by_tie(1 * ((self.mass > 0) & leaves[None])) == self.rows
        )


def _not_yet_entered(values: Array, entry: Array, line: Timeline) -> Array:
    """At each row's time, the sum of the values of the rows that enter then or later."""
    order = jnp.argsort(entry)
    later = jnp.pad(from_here_on(values[:, order]), ((0, 0), (0, 1)))
    return later[:, jnp.searchsorted(take(entry, order), line.tied)]
