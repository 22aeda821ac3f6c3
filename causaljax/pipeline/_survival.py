"""The summaries of a time to an event: by arm, or by treatment strategy."""

import abc
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, NoReturn, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from causaljax._data import Data
from causaljax._errors import ConvergenceError, InfiniteEstimateError, listing
from causaljax.core._certainty import TOLERATED
from causaljax.core._inputs import arm_members
from causaljax.core._padding import ByRow
from causaljax.core._status import Status, first_failure, nan_unless_ok, require
from causaljax.effects._dropout import DropoutModel
from causaljax.effects._effect import Effect, as_arms
from causaljax.effects._per_protocol import StrategyWeights, sets_by_period, strategy_weights
from causaljax.effects._risk_sets import RiskSets
from causaljax.effects._robust_survival import FittedCohort, fit_cohort
from causaljax.effects._timeline import CAUSE
from causaljax.explanations._evidence import Evidence
from causaljax.explanations._outcome_models import outcome_advice, outcome_failure
from causaljax.formulas._terms import Design
from causaljax.inference._sampling import arm_sizes
from causaljax.models._facts import Facts
from causaljax.models._treatment import ScoreFit
from causaljax.models._user_model import OwnWeights
from causaljax.pipeline._estimators import Matching
from causaljax.pipeline._summaries import Contrast, Summary

AT_A_TIME = ("survival", "risk", "rmst")
HAZARD = ("hazard",)
HAZARD_BETWEEN = ("hazard", "trend score")
TREND = ("trend",)
QUANTILE = ("quantile",)
_OF_HAZARDS = (HAZARD, HAZARD_BETWEEN, TREND)

Read = TypeVar("Read", Effect, "Followed")


class Groundwork(NamedTuple, Generic[Read]):
    """What the curves are read from. `found` has the weights, and is yet to get the estimates."""

    found: Read
    sets: RiskSets  # before any weights for `dropout`
    sizes: Array  # the arms' effective sizes
    dropout: DropoutModel | None = None
    cohort: FittedCohort | None = None  # for doubly robust curves


@dataclass(frozen=True, kw_only=True)
class OverTime(Summary[ScoreFit, Read]):
    """What is read from the curves of some arms or strategies.

    The `measures` are some of `AT_A_TIME`, and the estimates then run over the measures, within
    those over the times in the data's `points`, and within those over the arms. For `QUANTILE` the
    points are risks. For `HAZARD` the estimates are each arm's log hazard ratio against arm 0.
    `HAZARD_BETWEEN` takes those between two points, and adds each arm's score for a trend in time.
    `TREND` gives the trends themselves, which need a fit of their own.

    A curve fails beyond its arm's follow-up, unless the caller checks the times itself and sets
    `extend`. So does a quantile that is not reached, except in the arms listed as `unreached`.
    """

    measures: tuple[str, ...] = AT_A_TIME
    competing: bool = False
    extend: bool = False
    unreached: tuple[int, ...] = ()
    among: tuple[int, int] | None = None  # the part of the points that it reads, if not all

    @property
    def is_robust(self) -> bool:
        """Whether it is doubly robust, which gives no hazard ratio and no quantiles."""
        return False

    @abc.abstractmethod
    def groundwork(self, fit: ScoreFit, data: Data) -> "Groundwork[Read]":
        """Compute all that is the same for every measure and every point."""

    @property
    def foundation(self) -> Self:
        """The summary that stands for all those with its groundwork."""
        return replace(self, measures=AT_A_TIME, extend=False, unreached=(), among=None)

    def apply(self, fit: ScoreFit, data: Data) -> Read:
        groundwork = data.groundwork or self.groundwork(fit, data)
        values, status = self._read(groundwork, data)
        status = first_failure(groundwork.found.status, status)
        return groundwork.found._replace(estimate=nan_unless_ok(values, status), status=status)

    def estimates(self, found: Read) -> Array:
        return found.estimate

    @property
    def _cause(self) -> int | None:
        return CAUSE if self.competing else None

    def _points(self, data: Data) -> Array:
        assert data.points is not None
        return data.points if self.among is None else data.points[slice(*self.among)]

    def _read(self, groundwork: "Groundwork[Read]", data: Data) -> tuple[Array, Array]:
        """Return the estimates and their status."""
        _, sets, sizes, dropout, cohort = groundwork
        extend = self.extend or data.is_refit
        if cohort is not None:
            return self._of_curves(cohort.risks(self._points(data), extend))
        times = jnp.inf if self.measures in (HAZARD, TREND, QUANTILE) else self._points(data)
        sets = sets.with_dropout(dropout, times)
        if self.measures == HAZARD:
            return sets.hazard_ratios()
        if self.measures == TREND:
            return sets.hazard_trends()
        if self.measures == HAZARD_BETWEEN:
            sets = sets.between(self._points(data))
            log_hazard, status = sets.hazard_ratios()
            return jnp.concatenate([log_hazard, sets.trend_scores(log_hazard)]), status
        if self.measures == QUANTILE:
            times, is_reached = sets.quantiles(self._points(data), sizes)
            is_excused = np.isin(range(len(times)), self.unreached)[:, None]
            reached = require(jnp.all(is_reached | is_excused), Status.BEYOND_FOLLOW_UP)
            return times.T.ravel(), first_failure(sets.status, reached)
        return self._of_curves(sets.curves(self._points(data), extend))

    def _of_curves(self, curves: Any) -> tuple[Array, Array]:
        return jnp.concatenate([getattr(curves, m).T.ravel() for m in self.measures]), curves.status

    def _check_hazards(self, status: Array) -> None:
        if status not in (Status.OUTCOME_SEPARATION, Status.NO_EVENTS):
            return
        if self.measures == TREND:
            raise InfiniteEstimateError(
                "Proportional hazards cannot be tested: the events are too few, or at too few "
                "times, to fit a trend in each hazard ratio."
            )
        if self.measures in _OF_HAZARDS:
            raise InfiniteEstimateError(
                "The hazard ratio is zero or infinite: an arm has no weighted event while the "
                "others are at risk. Compare the curves with risk() or rmst()."
            )


@dataclass(frozen=True, kw_only=True)
class Survival(OverTime[Effect]):
    """The arms' weighted curves or, with the terms of an `outcome_model`, doubly robust ones."""

    weighting: Contrast
    outcome_model: Design | None = None

    @property
    def designs(self) -> tuple[Design, ...]:
        return self.weighting.designs if self.outcome_model is None else (self.outcome_model,)

    @property
    def is_robust(self) -> bool:
        return self.outcome_model is not None

    @property
    def facts(self) -> Facts:
        """The curves see only the weights of matching, which have no derivative in the scores."""
        matches = isinstance(self.weighting.estimator, Matching)
        return self.weighting.facts | Facts(wide_as=300 * self.is_robust, given_scores=matches)

    def groundwork(self, fit: ScoreFit, data: Data) -> Groundwork[Effect]:
        assert data.event is not None
        effect = self.weighting.apply(fit, data)
        sizes = lax.stop_gradient(self._sizes(effect, data))
        if self.outcome_model is None:
            return Groundwork(effect, self._sets(effect, data), sizes, data.dropout)
        arms = as_arms(
            logit=fit.logit,
            t=data.t,
            y=data.y,
            weights=data.weights,
            exposure=None,
            estimand=self.weighting.estimand,
            tolerated=data.tolerated,
            target_weights=None,
            orthogonal=data.learned is not None,
            factor=replace(self.weighting, outcome_model=self.outcome_model).factor_of(fit),
            many=True,
        )
        x = data.matrices[self.outcome_model.key]
        cohort = fit_cohort(arms, data.event, x, self._cause, data.dropout, self.weighting.cap)
        unpredicted = cohort.unpredicted
        effect = effect._replace(unpredicted=unpredicted, separated=jnp.zeros_like(unpredicted))
        return Groundwork(effect, self._sets(effect, data), sizes, cohort=cohort)

    def _sets(self, found: Effect, data: Data) -> RiskSets:
        assert data.event is not None
        arms, weights = len(found.means), found.row_weights
        return RiskSets.of(data.t, data.y, data.event, arms, weights, data.entry, cause=self._cause)

    def _sizes(self, found: Effect, data: Data) -> Array:
        return arm_sizes(found.row_weights, data.t, len(found.means), None, data.sampling)

    def effective_sizes(self, found: Effect, data: Data) -> Array | None:
        """The arm's effective size for each estimate, allowing for those who are not followed."""
        if self.measures in (*_OF_HAZARDS, QUANTILE):
            return None
        times, known = self._points(data), data.groundwork
        sizes = known.sizes if known else self._sizes(found, data)
        if data.entry is None:
            sets = known.sets if known else self._sets(found, data)
            shares = sets.followed_share(times).T
        else:
            mass = arm_members(data.t, len(sizes)) * found.row_weights[None]
            shares = lax.map(lambda time: _entered_share(mass, data, time), times)
        return jnp.tile((shares * sizes[None]).ravel(), len(self.measures))

    def idle_rows(self, fit: ScoreFit, found: Effect) -> Array | None:
        return self.weighting.idle_rows(fit, found)

    def on_validity(self, weighting: Facts) -> str | None:
        return None if self.is_robust else self.weighting.on_validity(weighting)

    def advice(self, found: Effect, evidence: Evidence) -> list[str]:
        return outcome_advice(found, self.designs, evidence)

    def raise_failure(self, fit: ScoreFit, found: Effect, evidence: Evidence) -> NoReturn:
        self._check_hazards(found.status)
        if isinstance(fit, OwnWeights) and (negative := np.sum(np.asarray(fit.weights) < 0)):
            raise ConvergenceError(
                f"Survival curves need weights of 0 or more, and the balancing weights of "
                f"{negative:,} rows are negative. Constrain them, as cj.EntropyBalance does."
            )
        if found.status == Status.DROPOUT_WEIGHTS:
            raise ConvergenceError(
                "The weights for dropout are unbounded: its model gives some row next to no chance "
                "of staying as long as it did. Look for outliers among its terms, or use fewer."
            )
        if found.status == Status.OUTCOME_SEPARATION:
            raise ConvergenceError(
                "An arm's Cox model of the outcome has no solution, as when it has too few events "
                "for its terms. Use fewer terms in outcome_model, or estimator='ipw'."
            )
        if found.status == Status.OUTCOME_UNIDENTIFIED:
            raise ConvergenceError(
                outcome_failure(Status.OUTCOME_UNIDENTIFIED, found, self.designs, evidence)
            )
        self.weighting.raise_failure(fit, found, evidence)


def _entered_share(mass: Array, data: Data, time: Array) -> Array:
    """The share of each arm that is followed, on average between the first entry and a time."""
    assert data.entry is not None
    span = time - data.entry.min(where=data.weights > 0, initial=jnp.inf)
    end = jnp.where(data.event == 0, jnp.minimum(data.y, time), time)
    share = mass @ jnp.maximum(end - data.entry, 0) / (mass.sum(axis=1) * span)
    return jnp.where(share > 0, share, 1 / len(end))


class Followed(NamedTuple):
    """The estimates under some strategies, with the fields of `StrategyWeights`."""

    estimate: Array
    row_weights: ByRow
    eligible: ByRow
    alone: ByRow
    status: Array


@dataclass(frozen=True, kw_only=True)
class PerProtocol(OverTime[Followed]):
    """The curves under the strategies in the data's `prescribed`. Times count periods from 1."""

    periods: int  # at least as many as the data have
    cap: float | None = None

    @property
    def designs(self) -> tuple[Design, ...]:
        return ()

    def groundwork(self, fit: ScoreFit, data: Data) -> Groundwork[Followed]:
        assert data.event is not None
        assert data.person is not None
        assert data.prescribed is not None
        factor, is_seen = data.factor, data.staying.is_seen
        if factor is None and is_seen is not None:  # no model makes up for those who are lost
            factor = jnp.where(is_seen == 0, 0, jnp.ones_like(data.weights))
        weights = strategy_weights(
            fit.logit,
            data.t,
            data.event,
            data.person,
            data.y - 1,
            data.prescribed.T,
            free=None if data.free is None else data.free.T,
            staying=data.dropout,
            factor=factor,
            weights=data.weights,
            cap=self.cap,
            tolerated=data.tolerated,
        )
        sizes = self._sizes_by_period(weights, data).max(axis=1)
        has_room = require(data.y.max() <= self.periods, Status.INVALID_INPUT)
        found = Followed(jnp.zeros(0), *weights[:3], first_failure(fit.status, has_room))
        return Groundwork(found, self._sets(weights, data), lax.stop_gradient(sizes))

    def _sets(self, weights: StrategyWeights, data: Data) -> RiskSets:
        assert data.event is not None
        return sets_by_period(weights, data.event, data.y - 1, self.periods, self._cause)

    def _sizes_by_period(self, weights: StrategyWeights, data: Data) -> Array:
        total, squares = (
            jax.ops.segment_sum(
                weights.row_weights.T**power, data.y.astype(int) - 1, self.periods
            ).T
            for power in (1, 2)
        )
        return total**2 / jnp.where(squares > 0, squares, 1)

    def effective_sizes(self, found: Followed, data: Data) -> Array | None:
        """The mean over the periods of the effective size, with those who had an event put back."""
        if self.measures in (*_OF_HAZARDS, QUANTILE):
            return None
        starts = jnp.arange(self.periods)
        weights = StrategyWeights(found.row_weights, found.eligible, found.alone, found.status)
        sets = data.groundwork.sets if data.groundwork else self._sets(weights, data)
        survival = sets.curves(starts, extend=True).survival
        sizes = self._sizes_by_period(weights, data) / jnp.where(survival > 0, survival, 1)
        through = starts[None] < jnp.maximum(self._points(data), 1)[:, None]
        return jnp.tile(
            (through @ sizes.T / through.sum(axis=1)[:, None]).ravel(), len(self.measures)
        )

    def describe_alone(self, found: Followed, evidence: Evidence) -> str:
        rows = found.alone.any(axis=0)
        return (
            f"In {rows.sum():,} rows, such as {listing(evidence.labels(rows), 5)}, the treatment "
            "that a strategy prescribes has no chance, so nobody who keeps to it stands for them."
        )

    def raise_failure(self, fit: ScoreFit, found: Followed, evidence: Evidence) -> NoReturn:
        self._check_hazards(found.status)
        if found.status == Status.SEPARATION:
            raise ConvergenceError(
                f"{self.describe_alone(found, evidence)} They are more than {TOLERATED:.0%} of the "
                "people. Change the strategy so that it allows what they do, as excused= in "
                "cj.Strategy does, or merge levels. If a term is the arm of a randomised trial, "
                "remove it."
            )
        cause = Status(int(found.status)).message
        raise ConvergenceError(f"The risks under the strategies cannot be estimated: {cause}.")
