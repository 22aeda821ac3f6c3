"""Weighting estimators: Hájek, Horvitz-Thompson, augmented, and Bang and Robins'."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from causaljax.core import (
    Estimand,
    as_float,
    family_of,
    first_failure,
    jit_with_user_code,
    tame,
    tilt_of,
)
from causaljax.effects._effect import Arms, Effect, as_arms
from causaljax.effects._outcomes import fit_outcome


@jit_with_user_code("estimand", "scale")
def ipw(
    logit: ArrayLike,
    t: ArrayLike,
    y: ArrayLike,
    *,
    estimand: Estimand = "ATE",
    weights: ArrayLike | None = None,
    scale: str = "difference",
) -> Effect:
    """Hájek's estimator: each arm's mean of y, weighted by h/e or h/(1 − e).

    `estimand` is ATE, ATT, ATC, ATO, ATM, ATEN or a function h(e).

    >>> import jax.numpy as jnp
    >>> float(ipw(jnp.zeros(4), jnp.array([0, 0, 1, 1]), jnp.array([1.0, 2, 4, 5])).estimate)
    3.0
    """
    arms = as_arms(logit, t, y, weights)
    balancing = arms.balancing(estimand)
    return arms.effect(arms.arm_means(arms.y, balancing), balancing, scale)


@jit_with_user_code("estimand", "scale")
def horvitz_thompson(
    logit: ArrayLike,
    t: ArrayLike,
    y: ArrayLike,
    *,
    estimand: Estimand = "ATE",
    weights: ArrayLike | None = None,
    scale: str = "difference",
) -> Effect:
    """As `ipw`, but each arm's weighted sum is divided by the target population's total."""
    arms = as_arms(logit, t, y, weights)
    balancing = arms.balancing(estimand)
    means = arms.members @ (balancing * arms.y) / arms.target(estimand).sum()
    return arms.effect(means, balancing, scale)


@jit_with_user_code("estimand", "family", "scale")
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
) -> Effect:
    """The target mean of each arm's outcome model, plus its weighted mean residual.

    `x` is the outcome model's design, with the intercept column. `family` is "gaussian" or
    "binomial". See Mao, Li and Greene, Statistical Methods in Medical Research 2019.
    """
    arms = as_arms(logit, t, y, weights)
    design = as_float(x, "x", 2, arms.logit)
    balancing, target = arms.balancing(estimand), arms.target(estimand)
    predictions, status = _predict(arms, lambda _: design, target, family)
    own = jnp.where(arms.t == 1, predictions[1], predictions[0])
    residuals = arms.arm_means(arms.y - own, balancing)
    means = predictions @ target / target.sum() + residuals
    return arms.effect(means, balancing, scale, status, augmentation=residuals[1] - residuals[0])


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
) -> Effect:
    """The target mean of outcome models that take the arm's weight as one more column.

    The column enters on the link scale, so the means of a 0/1 outcome stay within [0, 1].
    See Bang and Robins, Biometrics 2005, and Appendix B of Orihara, arXiv:2206.05640.
    """
    arms = as_arms(logit, t, y, weights)
    design = as_float(x, "x", 2, arms.logit)
    tamed = tame(arms.logit, arms.weights)

    def with_weight(arm: Array) -> Array:
        weight = tilt_of(estimand).weight(tamed, jnp.full_like(tamed, arm))
        return jnp.concatenate([design, weight[:, None]], axis=1)

    target = arms.target(estimand)
    predictions, status = _predict(arms, with_weight, target, family)
    means = predictions @ target / target.sum()
    return arms.effect(means, arms.balancing(estimand), scale, status)


def _predict(
    arms: Arms, design: Callable[[Array], Array], target: Array, family_name: str
) -> tuple[Array, Array]:
    """Both arms' predictions for every row, as (2, n). A loop compiles the fit only once."""
    family = family_of(family_name)

    def of_arm(arm: Array) -> tuple[Array, Array]:
        fit = fit_outcome(design(arm), arms.y, arms.weights * (arms.t == arm), target, family)
        return fit.natural, fit.status

    naturals, statuses = lax.map(of_arm, jnp.arange(2, dtype=arms.t.dtype))
    return family.mean(naturals), first_failure(*statuses)
