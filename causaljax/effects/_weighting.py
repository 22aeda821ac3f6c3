"""Weighting estimators: Hájek, Horvitz-Thompson, augmented, and Bang and Robins'."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from causaljax.effects._estimands import Effect, Sample, as_sample
from causaljax.effects._outcomes import family_of, fit_outcome
from causaljax.propensity._inputs import as_float, tame
from causaljax.propensity._tilts import Estimand, tilt_of
from causaljax.solvers._status import first_failure


@partial(jax.jit, static_argnames=("estimand", "scale"))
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
    sample = as_sample(logit, t, y, weights)
    balancing = sample.balancing(estimand)
    return sample.effect(sample.arm_means(sample.y, balancing), balancing, scale)


@partial(jax.jit, static_argnames=("estimand", "scale"))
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
    sample = as_sample(logit, t, y, weights)
    balancing = sample.balancing(estimand)
    means = sample.arms @ (balancing * sample.y) / sample.target(estimand).sum()
    return sample.effect(means, balancing, scale)


@partial(jax.jit, static_argnames=("estimand", "family", "scale"))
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
    sample = as_sample(logit, t, y, weights)
    design = as_float(x, "x", 2, sample.logit)
    balancing, target = sample.balancing(estimand), sample.target(estimand)
    predictions, status = _predict(sample, lambda _: design, target, family)
    own = jnp.where(sample.t == 1, predictions[1], predictions[0])
    residuals = sample.arm_means(sample.y - own, balancing)
    means = predictions @ target / target.sum() + residuals
    return sample.effect(means, balancing, scale, status, augmentation=residuals[1] - residuals[0])


@partial(jax.jit, static_argnames=("estimand", "family", "scale"))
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
    sample = as_sample(logit, t, y, weights)
    design = as_float(x, "x", 2, sample.logit)
    tamed = tame(sample.logit, sample.weights)

    def with_weight(arm: Array) -> Array:
        weight = tilt_of(estimand).weight(tamed, jnp.full_like(tamed, arm))
        return jnp.concatenate([design, weight[:, None]], axis=1)

    target = sample.target(estimand)
    predictions, status = _predict(sample, with_weight, target, family)
    means = predictions @ target / target.sum()
    return sample.effect(means, sample.balancing(estimand), scale, status)


def _predict(
    sample: Sample, design: Callable[[Array], Array], target: Array, family_name: str
) -> tuple[Array, Array]:
    """Both arms' predictions for every row, as (2, n). A loop compiles the fit only once."""
    family = family_of(family_name)

    def of_arm(arm: Array) -> tuple[Array, Array]:
        fit = fit_outcome(design(arm), sample.y, sample.weights * (sample.t == arm), target, family)
        return fit.natural, fit.status

    naturals, statuses = lax.map(of_arm, jnp.arange(2, dtype=sample.t.dtype))
    return family.mean(naturals), first_failure(*statuses)
