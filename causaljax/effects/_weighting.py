"""Weighting estimators: Hájek, Horvitz-Thompson, augmented, and Bang and Robins'."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from causaljax.core import (
    TOLERATED,
    Estimand,
    as_float,
    family_of,
    jit_with_user_code,
    tame,
    tilt_of,
)
from causaljax.effects._effect import Effect, as_arms, per_exposure
from causaljax.effects._outcomes import predict_arms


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
) -> Effect:
    """Hájek's estimator: each arm's mean of y, weighted by h/e or h/(1 − e).

    `estimand` is ATE, ATT, ATC, ATO, ATM, ATEN or a function h(e). With `exposure`, the means are
    rates. `cap` is the quantile at which each arm's weights are capped. Rows with an infinite logit
    have no counterparts: they keep a weight of one, up to the `tolerated` share of the target.

    >>> import jax.numpy as jnp
    >>> float(ipw(jnp.zeros(4), jnp.array([0, 0, 1, 1]), jnp.array([1.0, 2, 4, 5])).estimate)
    3.0
    """
    arms = as_arms(
        logit, t, y, weights=weights, exposure=exposure, estimand=estimand, tolerated=tolerated
    )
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
) -> Effect:
    """As `ipw`, but each arm's weighted sum is divided by the target population's total."""
    arms = as_arms(
        logit, t, y, weights=weights, exposure=exposure, estimand=estimand, tolerated=tolerated
    )
    balancing = arms.balancing(cap)
    total = arms.reached @ arms.target
    means = [arms.members @ (balancing * values) / total for values in arms.outcomes]
    return arms.effect(per_exposure(means), balancing, scale)


@jit_with_user_code("estimand", "family", "scale", "cap")
def aipw(
    logit: ArrayLike,
    t: ArrayLike,
    y: ArrayLike,
    x: ArrayLike,
    *,
    estimand: Estimand = "ATE",
    weights: ArrayLike | None = None,
    family: str = "gaussian",
    scale: str = "difference",
    exposure: ArrayLike | None = None,
    cap: float | None = None,
    tolerated: ArrayLike = TOLERATED,
) -> Effect:
    """The target mean of each arm's outcome model, plus its weighted mean residual.

    `x` is the outcome model's design, with the intercept column. `family` is "gaussian", "binomial"
    or "poisson". An arm's target mean skips the rows that its data cannot predict, up to the
    `tolerated` share. See Mao, Li and Greene, Statistical Methods in Medical Research 2019.
    """
    arms = as_arms(
        logit, t, y, weights=weights, exposure=exposure, estimand=estimand, tolerated=tolerated
    )
    design = as_float(x, "x", 2, arms.logit)
    balancing = arms.balancing(cap)
    found = predict_arms(arms, lambda _: design, jnp.ones_like(arms.reached), family_of(family))
    own = jnp.where(arms.t[None] == 1, found.values[:, 1], found.values[:, 0])
    residuals = jnp.stack(
        [arms.arm_means(seen - own[k], balancing) for k, seen in enumerate(arms.outcomes)]
    )
    means = per_exposure(list(found.means + residuals))
    change = residuals[0] if exposure is None else means - per_exposure(list(found.means))
    return arms.effect(
        means,
        balancing,
        scale,
        found.status,
        augmentation=change[1] - change[0],
        unpredicted=found.unpredicted,
        separated=found.separated,
    )


@jit_with_user_code("estimand", "family", "scale")
def bang_robins(
    logit: ArrayLike,
    t: ArrayLike,
    y: ArrayLike,
    x: ArrayLike,
    *,
    estimand: Estimand = "ATE",
    weights: ArrayLike | None = None,
    family: str = "gaussian",
    scale: str = "difference",
    exposure: ArrayLike | None = None,
    tolerated: ArrayLike = TOLERATED,
) -> Effect:
    """The target mean of outcome models that take the arm's weight as one more column.

    The column enters on the link scale, so the means of a 0/1 outcome stay within [0, 1].
    See Bang and Robins, Biometrics 2005, and Appendix B of Orihara, arXiv:2206.05640.
    """
    arms = as_arms(
        logit, t, y, weights=weights, exposure=exposure, estimand=estimand, tolerated=tolerated
    )
    design = as_float(x, "x", 2, arms.logit)

    def with_weight(arm: Array) -> Array:
        # A row without counterparts would have an infinite weight in the other arm.
        tamed = jnp.where(arms.alone & (arms.t != arm), 0, tame(arms.logit, arms.weights))
        weight = tilt_of(estimand).weight(tamed, jnp.full_like(tamed, arm))
        return jnp.concatenate([design, weight[:, None]], axis=1)

    found = predict_arms(arms, with_weight, arms.reached, family_of(family))
    return arms.effect(
        per_exposure(list(found.means)),
        arms.balancing(),
        scale,
        found.status,
        unpredicted=found.unpredicted,
        separated=found.separated,
    )
