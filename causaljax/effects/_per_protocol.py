"""Risks under treatment strategies, from one row a person and period."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import log_sigmoid, log_softmax
from jax.typing import ArrayLike

from causaljax._errors import check_count
from causaljax.core._caps import capped
from causaljax.core._certainty import TOLERATED, finite
from causaljax.core._contract import array_function
from causaljax.core._inputs import arms_status, as_float, as_rows, of_own_arm
from causaljax.core._many_tilts import log_scores_by_arm
from causaljax.core._status import Status, first_failure, require
from causaljax.effects._risk_sets import RiskSets
from causaljax.effects._timeline import CAUSE, code_events, so_far


class ProtocolRisks(NamedTuple):
    """`risk` and `survival` are (strategies, periods). `row_weights` is (strategies, n)."""

    risk: Array
    survival: Array
    status: Array
    row_weights: Array


class StrategyWeights(NamedTuple):
    """The rows' weights under each strategy. The arrays are (strategies, n).

    `eligible` holds the weights before the period's own treatment, of those who have kept to the
    strategy so far. `alone` marks those of them who have no chance of what it prescribes.
    """

    row_weights: Array
    eligible: Array
    alone: Array
    status: Array


@array_function("periods", "cap", "cause")
def per_protocol(
    logit: ArrayLike,
    t: ArrayLike,
    event: ArrayLike,
    person: ArrayLike,
    period: ArrayLike,
    prescribed: ArrayLike,
    periods: int,
    *,
    free: ArrayLike | None = None,
    staying: ArrayLike | None = None,
    factor: ArrayLike | None = None,
    cause: int | None = None,
    weights: ArrayLike | None = None,
    cap: float | None = None,
    tolerated: ArrayLike = TOLERATED,
) -> ProtocolRisks:
    """The risk by each period, had everyone kept to each of some treatment strategies.

    A row counts under a strategy while its person's treatments have all been those prescribed:

        w = Π 1/P(the treatment received) over the periods so far × Π 1/P(staying) over earlier ones

    A free row cannot deviate, and its treatment is left out of the product.
    A period's hazard is the weighted share of those rows that have an event. See Hernán, Lanoy,
    Costagliola and Robins, Basic and Clinical Pharmacology and Toxicology 2006. The rows may come
    in any order. Give the people to a variance as its clusters.

    Args:
        logit: The logit of each row's probability of treatment, from a model that is pooled over
            the periods. For more than two treatments it is (arms, n).
        t: Each row's treatment, as 0, 1, and so on.
        event: 1 in the period of the event, and otherwise 0.
        person: Each row's person, as a whole number below the number of rows.
        period: Each row's period. Everyone starts at 0, and has no gap.
        prescribed: The treatment that each strategy prescribes for each row, as (strategies, n).
        periods: For how many periods the risks are wanted.
        free: True where a strategy leaves the treatment free, as (strategies, n).
        staying: The logit of each row's probability of being followed by another.
        factor: For dropout before a period's event is seen, 1/P(it is seen) in the rows where it
            is, and otherwise 0, as from `censoring_weights`. It enters the product too.
        cause: With competing events, which `event` numbers from 1, the one whose risk is wanted.
        weights: The sampling weights, which are the same in all of a person's rows.

    Returns:
        The `risk`, and the `survival` free of every kind of event, through each period. Also each
        strategy's `row_weights`, and a `status`.
    """
    check_count("periods", periods)
    if jnp.ndim(logit) == 2:
        logit = as_float(logit, "logit", 2)
        logit = jnp.where(logit == -jnp.inf, logit, log_softmax(finite(logit), axis=0))
    found = strategy_weights(
        logit,
        t,
        event,
        person,
        period,
        prescribed,
        free=free,
        staying=staying,
        factor=factor,
        weights=weights,
        cap=cap,
        tolerated=tolerated,
    )
    sets = sets_by_period(found, event, period, periods, cause)
    risk, survival, _, status = sets.curves(jnp.arange(1, periods + 1))
    return ProtocolRisks(risk, survival, status, found.row_weights)


def strategy_weights(
    logit: ArrayLike,
    t: ArrayLike,
    event: ArrayLike,
    person: ArrayLike,
    period: ArrayLike,
    prescribed: ArrayLike,
    *,
    free: ArrayLike | None,
    staying: ArrayLike | None,
    factor: ArrayLike | None,
    weights: ArrayLike | None,
    cap: float | None,
    tolerated: ArrayLike,
) -> StrategyWeights:
    log_score = log_scores_by_arm(as_float(logit, "logit", max(1, min(jnp.ndim(logit), 2))))
    t, weights = as_rows(log_score[0], t, weights)
    prescribed, counted = jnp.asarray(prescribed, t.dtype), weights > 0
    if prescribed.ndim != 2 or prescribed.shape[1] != len(t):
        raise ValueError(f"prescribed must have shape (strategies, {len(t)}).")
    if free is not None and jnp.shape(free) != prescribed.shape:
        raise ValueError("free must have the shape of prescribed.")
    is_bound = jnp.ones((1, len(t)), bool) if free is None else jnp.asarray(free) == 0
    people = _People.of(as_float(person, "person", 1, t), as_float(period, "period", 1, t), counted)

    # The log chances of the row's treatment and of seeing its event. Without any free rows, the
    # strategies share one row of them.
    own = jnp.where(counted[None] & is_bound, of_own_arm(log_score, t)[None], 0)
    is_seen, stays = counted, jnp.zeros_like(t)
    if factor is not None:
        factor = as_float(factor, "factor", 1, t)
        is_seen &= factor != 0
        own -= jnp.log(jnp.where(is_seen, factor, 1))[None]
    if staying is not None:
        staying = jnp.where(people.goes_on, as_float(staying, "staying", 1, t), 0)
        stays = jnp.where(people.goes_on, log_sigmoid(finite(staying)), 0)
    log_before = -jax.vmap(people.before)(own + stays[None])

    deviates = (t[None] != prescribed) & is_bound
    is_eligible = (jax.vmap(people.before)(deviates.astype(jnp.int32)) == 0) & counted[None]
    follows = is_eligible & ~deviates & is_seen[None]
    each = jnp.exp(jnp.where(follows, log_before - own, 0))
    each = jax.vmap(lambda values, used: capped(values, weights * used, cap))(each, follows)
    row_weights = follows * weights[None] * each

    has_no_chance = jax.vmap(lambda arm: of_own_arm(log_score, arm) == -jnp.inf)(prescribed)
    is_first = (jnp.asarray(period) == 0)[None]
    # If nobody had a choice of the first treatment, it was assigned, as in a randomised trial.
    at_once = is_eligible & is_first & deviates
    is_eligible &= ~(at_once & jnp.all(has_no_chance | ~at_once, axis=1, keepdims=True))
    eligible = is_eligible * weights[None] * jnp.exp(jnp.where(is_eligible, log_before, 0))
    alone = is_eligible & is_bound & has_no_chance
    at_start = jnp.sum(eligible * is_first, axis=1)

    is_arm = jnp.isin(prescribed, np.arange(len(log_score))) | ~is_bound
    has_ended = (as_float(event, "event", 1, t) != 0) | ~is_seen
    is_valid = (is_arm.all(axis=0) | ~counted) & ~(people.goes_on & has_ended)
    status = first_failure(
        require(jnp.isfinite(weights.sum()), Status.NOT_FINITE),
        arms_status(t, weights, len(log_score)),
        require(people.is_valid & is_valid.all(), Status.INVALID_INPUT),
        require(jnp.isfinite(row_weights.sum() + log_before.sum()), Status.NOT_FINITE),
        # Each such row takes the people whom it stands for out of all later periods.
        require(jnp.all((alone * eligible).sum(axis=1) <= tolerated * at_start), Status.SEPARATION),
    )
    return StrategyWeights(row_weights, eligible, alone, status)


class _People(NamedTuple):
    """Where each row would stand if they were sorted by person and period, found with no sort."""

    start: Array  # the place of the person's first row
    place: Array  # beyond the end for a row of no weight
    goes_on: Array  # whether the person has a later row
    is_valid: Array

    @classmethod
    def of(cls, person: Array, period: Array, counted: Array) -> "_People":
        size, who, when = len(person), person.astype(int), period.astype(int)
        counts = jnp.zeros(size, int).at[who].add(counted)
        start = (jnp.cumsum(counts) - counts)[who]
        place = jnp.where(counted, start + when, size)
        fits = (who == person) & (when == period) & (who >= 0) & (who < size) & (when >= 0)
        is_once = jnp.zeros(size, int).at[place].add(1).max() <= 1
        is_valid = is_once & jnp.all((fits & (when < counts[who])) | ~counted)
        return cls(start, place, counted & (when + 1 < counts[who]), is_valid)

    def before(self, values: Array) -> Array:
        """Sum the values of each row's person over the earlier periods."""
        values = jnp.where(self.goes_on, values, 0)
        # A person's total is taken off again at their end, so that rounding does not build up.
        totals = lax.stop_gradient(jnp.zeros_like(values).at[self.start].add(values)[self.start])
        steps = jnp.zeros_like(values).at[self.place].set(jnp.where(self.goes_on, values, -totals))
        sums = so_far(steps)
        return jnp.where(self.place < len(values), sums[self.place] - sums[self.start], 0)


def sets_by_period(
    found: StrategyWeights, event: ArrayLike, period: ArrayLike, periods: int, cause: int | None
) -> RiskSets:
    """Gather the rows by strategy, period and event. Period k is the time from k to k + 1."""
    strategies = len(found.row_weights)
    kind, is_kind = code_events(jnp.asarray(event, found.row_weights.dtype), cause)
    group = 3 * jnp.asarray(period).astype(int) + kind
    totals = jax.ops.segment_sum(found.row_weights.T, group, 3 * periods).T.ravel()
    strategy, start, kinds = jnp.indices((strategies, periods, 3), totals.dtype).reshape(3, -1)
    sets = RiskSets.of(strategy, start + 1, kinds, strategies, totals, start, cause=CAUSE)
    is_valid = jnp.all(is_kind[None] | (found.eligible == 0))
    statuses = found.status, require(is_valid, Status.INVALID_INPUT), sets.status
    return sets._replace(status=first_failure(*statuses))
