"""Weighting estimators: Hájek's, and Horvitz and Thompson's."""

from jax.typing import ArrayLike

from causaljax.core import (
    TOLERATED,
    Estimand,
    jit_with_user_code,
)
from causaljax.effects._effect import Effect, as_arms, per_exposure


@jit_with_user_code("estimand", "scale", "cap")
def ipw(
    logit: ArrayLike,
    t: ArrayLike,
    y: ArrayLike,
    *,
    estimand: Estimand = "ATE",
    weights: ArrayLike | None = None,
    scale: str = "difference",
    exposure: ArrayLike | None = None,
    cap: float | None = None,
    tolerated: ArrayLike = TOLERATED,
    factor: ArrayLike | None = None,
) -> Effect:
    """Hájek's estimator: each arm's mean of y, weighted by h/e or h/(1 − e).

    `estimand` is ATE, ATT, ATC, ATO, ATM, ATEN or a function h(e). With `exposure`, the means are
    rates. `cap` is the quantile at which each arm's weights are capped. Rows with an infinite logit
    have no counterparts: they keep a weight of one, up to the `tolerated` share of the target.

    For more arms `t` holds 0, 1, … and `logit` is (arms, n), as from `propensity.multinomial`; the
    ATT's target is arm 1. `factor` multiplies each row's weight in its arm, but not in the target,
    as `censoring_weights` and `propensity.entropy_balance` need. Where it is zero, y is ignored.

    >>> import jax.numpy as jnp
    >>> float(ipw(jnp.zeros(4), jnp.array([0, 0, 1, 1]), jnp.array([1.0, 2, 4, 5])).estimate)
    3.0
    """
    arms = as_arms(logit, t, y, weights, exposure, estimand, tolerated, factor=factor, many=True)
    balancing = arms.balancing(cap)
    return arms.effect(arms.weighted_means(balancing), balancing, scale)


@jit_with_user_code("estimand", "scale", "cap")
def horvitz_thompson(
    logit: ArrayLike,
    t: ArrayLike,
    y: ArrayLike,
    *,
    estimand: Estimand = "ATE",
    weights: ArrayLike | None = None,
    scale: str = "difference",
    exposure: ArrayLike | None = None,
    cap: float | None = None,
    tolerated: ArrayLike = TOLERATED,
    factor: ArrayLike | None = None,
) -> Effect:
    """As `ipw`, but each arm's weighted sum is divided by the target population's total."""
    arms = as_arms(logit, t, y, weights, exposure, estimand, tolerated, factor=factor, many=True)
    balancing = arms.balancing(cap)
    total = arms.reached @ arms.target
    means = [arms.members @ (balancing * values) / total for values in arms.outcomes]
    return arms.effect(per_exposure(means), balancing, scale)
