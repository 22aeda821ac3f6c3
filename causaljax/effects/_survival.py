"""Weighted survival curves and hazard ratios. Each takes one sort and a few running sums."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from causaljax.core import (
    Status,
    arm_members,
    arms_status,
    array_function,
    as_float,
    as_rows,
    check_arm_count,
    first_failure,
    nan_unless_ok,
    relabel,
    require,
    take,
)
from causaljax.solvers import Newton

_TIED_BITS = 30  # times that agree in so many binary digits differ only by rounding
_REACH = 1 + 2**-23  # a time that is asked for reaches those that float32 has rounded above it


class Curves(NamedTuple):
    """`survival` and `rmst`, the area under it, are (arms, times)."""

    survival: Array
    rmst: Array
    status: Array


class HazardRatios(NamedTuple):
    """`log_hazard` has an entry for each arm, against arm 0."""

    log_hazard: Array
    status: Array


class _RiskSets(NamedTuple):
    """Rows in order of time, with events before the rows that are censored at the same time.

    `mass` and `at_risk` are (arms, n): each row's weight, and that of it and all later rows.
    """

    time: Array
    tied: Array  # the times again, rounded so that they can be compared
    event: Array
    mass: Array
    at_risk: Array
    status: Array


def _risk_sets(
    t: ArrayLike, time: ArrayLike, event: ArrayLike, arms: int, weights: ArrayLike | None
) -> _RiskSets:
    check_arm_count(arms)
    time = as_float(time, "time", 1)
    (t, weights), event = as_rows(time, t, weights), as_float(event, "event", 1, time)
    valid = (time >= 0) & jnp.isfinite(time) & ((event == 0) | (event == 1))
    status = first_failure(
        require(jnp.isfinite(weights.sum()), Status.NOT_FINITE),
        arms_status(t, weights, arms),
        require(jnp.all(valid | (weights == 0)), Status.INVALID_INPUT),
    )
    time, event = jnp.where(valid, time, 0), jnp.where(valid, lax.stop_gradient(event), 0)
    order = jnp.lexsort((event == 0, _rounded(time)))
    mass = arm_members(take(lax.stop_gradient(t), order), arms) * take(weights, order)[None]
    at_risk = lax.cumsum(mass, axis=1, reverse=True)
    time = take(time, order)
    return _RiskSets(time, _rounded(time), take(event, order), mass, at_risk, status)


def _rounded(time: Array) -> Array:
    kind = jnp.finfo(time.dtype)
    return lax.reduce_precision(lax.stop_gradient(time), kind.nexp, min(kind.nmant, _TIED_BITS))


@array_function("arms")
def kaplan_meier(
    t: ArrayLike,
    time: ArrayLike,
    event: ArrayLike,
    times: ArrayLike,
    arms: int = 2,
    *,
    weights: ArrayLike | None = None,
    extend: ArrayLike = False,
) -> Curves:
    """Each arm's weighted Kaplan-Meier curve, and the area under it.

        Sₐ(s) = Π (1 − dₐ(u) / rₐ(u))  over the event times u ≤ s

    Here dₐ(u) is the weight of arm a's events at u, and rₐ(u) is the weight still at risk. For a
    causal curve, give the `row_weights` of `ipw` as `weights`. Times that agree to about nine
    digits are tied.

    Args:
        t: Each row's arm, as 0, 1, and so on.
        times: The times at which to read the curves.
        extend: A time beyond an arm's follow-up is a failure unless its curve has reached zero.
            This extends each curve at its last value instead, as a bootstrap draw needs.

    Returns:
        The `survival` and the restricted mean `rmst`, each as (arms, times), and a `status`.

    >>> import jax.numpy as jnp
    >>> t, time = jnp.array([0, 0, 1, 1]), jnp.array([1.0, 3, 2, 3])
    >>> kaplan_meier(t, time, time < 3, jnp.array([2.0])).rmst.tolist()
    [[1.5], [2.0]]
    """
    rows = _risk_sets(t, time, event, arms, weights)
    times = as_float(times, "times", 1).astype(rows.time.dtype)
    hazard, ended = _cumulative_hazard(rows, rows.event == 1)
    survival, rmst = _read_steps(jnp.where(ended, 0, jnp.exp(-hazard)), rows, times)
    follow_up = jnp.where(rows.mass > 0, rows.time[None], 0).max(axis=1) * _REACH
    follow_up = jnp.where(ended[:, -1], jnp.inf, follow_up).min()  # a curve at zero stays there
    status = first_failure(
        rows.status,
        require(jnp.all((times >= 0) & jnp.isfinite(times)), Status.INVALID_INPUT),
        require(jnp.all(times <= follow_up) | extend, Status.BEYOND_FOLLOW_UP),
    )
    return Curves(nan_unless_ok(survival, status), nan_unless_ok(rmst, status), status)


def _followed_share(
    t: Array, time: Array, event: Array, times: Array, arms: int, weights: Array
) -> Array:
    """The share of an arm's evidence about a risk that censoring leaves, as (arms, times).

    Under a small constant hazard, that is the harmonic mean over time of the share uncensored.
    """
    rows = _risk_sets(t, time, event, arms, weights)
    area = _read_steps(jnp.exp(_cumulative_hazard(rows, rows.event == 0)[0]), rows, times)[1]
    return jnp.where(area > 0, times[None] / area, 1)


def _cumulative_hazard(rows: _RiskSets, leaves: Array) -> tuple[Array, Array]:
    """Minus the log of the product limit after each row, and where that limit has reached zero."""
    # Tied rows may leave one at a time: their factors multiply to that of the whole tie.
    leaves, left = (rows.mass > 0) & leaves[None], jnp.pad(rows.at_risk[:, 1:], ((0, 0), (0, 1)))
    goes_on = leaves & (left > 0)
    steps = jnp.log1p(jnp.where(goes_on, rows.mass, 0) / jnp.where(goes_on, left, 1))
    ended = (left == 0) & jnp.any(leaves & (left == 0), axis=1, keepdims=True)
    return jnp.cumsum(steps, axis=1), ended


def _read_steps(after: Array, rows: _RiskSets, times: Array) -> tuple[Array, Array]:
    """The values at `times` of curves that start at 1, and the areas under them."""
    curve, knots = jnp.pad(after, ((0, 0), (1, 0)), constant_values=1), jnp.pad(rows.time, (1, 0))
    area = jnp.pad(jnp.cumsum(curve[:, :-1] * jnp.diff(knots)[None], axis=1), ((0, 0), (1, 0)))
    place = jnp.searchsorted(rows.tied, lax.stop_gradient(times) * _REACH, side="right")
    return curve[:, place], area[:, place] + curve[:, place] * (times - knots[place])[None]


@array_function("arms")
def cox(
    t: ArrayLike,
    time: ArrayLike,
    event: ArrayLike,
    arms: int = 2,
    *,
    weights: ArrayLike | None = None,
) -> HazardRatios:
    """A weighted Cox model with the arm as its only term.

    β maximises  Σᵢ wᵢ δᵢ [β(Tᵢ) − log Σⱼ 1(timeⱼ ≥ timeᵢ) wⱼ exp β(Tⱼ)],  where δ marks the events.
    That is Breslow's treatment of ties, under which the weights act as row counts.

    Args:
        t: Each row's arm, as 0, 1, and so on.

    Returns:
        Each arm's `log_hazard` against arm 0, and a `status`.
    """
    rows = _risk_sets(t, time, event, arms, weights)
    events = rows.mass * rows.event[None]
    by_arm, by_row = events.sum(axis=1) / events.sum(), events.sum(axis=0) / events.sum()
    begins = jnp.diff(rows.tied, prepend=-1) > 0
    first_of_tie = lax.cummax(jnp.where(begins, jnp.arange(len(begins)), 0))
    at_risk = jnp.where(by_row[None] > 0, rows.at_risk[:, first_of_tie] / rows.mass.sum(), 1)

    def loss(contrasts: Array) -> Array:
        log_hazard = jnp.pad(contrasts, (1, 0))
        return by_row @ jnp.log(jnp.exp(log_hazard) @ at_risk) - by_arm @ log_hazard

    contrasts, state = Newton(loss).run(jnp.zeros(arms - 1, by_arm.dtype))
    status = first_failure(
        rows.status,
        require(jnp.all(by_arm > 0), Status.NO_EVENTS),
        relabel(state.status, Status.SINGULAR, Status.OUTCOME_SEPARATION),
    )
    return HazardRatios(nan_unless_ok(jnp.pad(contrasts, (1, 0)), status), status)
