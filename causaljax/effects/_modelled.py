"""Estimators with an outcome model: AIPW, TMLE, Bang and Robins', and g-computation."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from causaljax.core import TOLERATED, Estimand, as_float, family_of, jit_with_user_code, of_own_arm
from causaljax.effects._effect import Arms, Effect, against_control, as_arms, per_exposure
from causaljax.effects._outcomes import Predictions, _fit_outcome, outcome_model, predict_arms
from causaljax.effects._targeting import targeted


@jit_with_user_code("estimand", "family", "scale", "cap", "orthogonal")
def aipw(
    logit: ArrayLike,
    t: ArrayLike,
    y: ArrayLike,
    x: ArrayLike | None = None,
    *,
    predicted: ArrayLike | None = None,
    estimand: Estimand = "ATE",
    weights: ArrayLike | None = None,
    family: str = "gaussian",
    scale: str = "difference",
    exposure: ArrayLike | None = None,
    cap: float | None = None,
    tolerated: ArrayLike = TOLERATED,
    target_weights: ArrayLike | None = None,
    orthogonal: bool = False,
    factor: ArrayLike | None = None,
) -> Effect:
    """The target mean of each arm's outcome model, plus its weighted mean residual.

    `x` is the outcome model's design, with the intercept column. `family` is "gaussian", "binomial"
    or "poisson". An arm's target mean skips the rows that its data cannot predict, up to the
    `tolerated` share. See Mao, Li and Greene, Statistical Methods in Medical Research 2019.

    In the place of `x`, `predicted` gives the (control, treated) predictions on the link's scale,
    as (2, n); or with an exposure, those of y and of the exposure, as (2, 2, n). `target_weights`
    define the target population apart from `weights`, so that a variance can hold it fixed.
    Logits that a variance holds fixed need `orthogonal`: the target is then h(e) + h′(e)(T − e).
    More arms, and `factor`, are as in `ipw`.
    """
    arms = as_arms(
        logit,
        t,
        y,
        weights,
        exposure,
        estimand,
        tolerated,
        target_weights,
        orthogonal,
        factor,
        many=True,
    )
    balancing = arms.balancing(cap)
    found = predict_arms(arms, outcome_model(arms, x, predicted), family_of(family))
    own = [of_own_arm(values, arms.t) for values in found.values]
    residuals = jnp.stack(
        [arms.arm_means(seen - own[k], balancing) for k, seen in enumerate(arms.outcomes)]
    )
    means = per_exposure(list(found.means + residuals))
    change = residuals[0] if exposure is None else means - per_exposure(list(found.means))
    return _effect(arms, found, scale, means, balancing, augmentation=against_control(change))


@jit_with_user_code("estimand", "family", "scale", "orthogonal")
def tmle(
    logit: ArrayLike,
    t: ArrayLike,
    y: ArrayLike,
    x: ArrayLike | None = None,
    *,
    predicted: ArrayLike | None = None,
    estimand: Estimand = "ATE",
    weights: ArrayLike | None = None,
    family: str = "gaussian",
    scale: str = "difference",
    exposure: ArrayLike | None = None,
    tolerated: ArrayLike = TOLERATED,
    target_weights: ArrayLike | None = None,
    orthogonal: bool = False,
    factor: ArrayLike | None = None,
) -> Effect:
    """Targeted maximum likelihood: the target mean of predictions that leave no weighted residual.

    Each arm's predictions are shifted on the link's scale, by a fit under its weights h/e or
    h/(1 − e). So risks stay within [0, 1] and rates positive; for "gaussian" it equals `aipw`,
    whose arguments it has. See van der Laan and Rubin, Int. J. Biostatistics 2006.
    """
    arms = as_arms(
        logit,
        t,
        y,
        weights,
        exposure,
        estimand,
        tolerated,
        target_weights,
        orthogonal,
        factor,
        many=True,
    )
    model = targeted(arms, outcome_model(arms, x, predicted))
    return _plug_in(arms, predict_arms(arms, model, family_of(family)), scale)


@jit_with_user_code("estimand", "family", "scale", "orthogonal")
def g_computation(
    logit: ArrayLike,
    t: ArrayLike,
    y: ArrayLike,
    x: ArrayLike | None = None,
    *,
    predicted: ArrayLike | None = None,
    estimand: Estimand = "ATE",
    weights: ArrayLike | None = None,
    family: str = "gaussian",
    scale: str = "difference",
    exposure: ArrayLike | None = None,
    tolerated: ArrayLike = TOLERATED,
    target_weights: ArrayLike | None = None,
    orthogonal: bool = False,
    factor: ArrayLike | None = None,
) -> Effect:
    """The target mean of each arm's outcome model. The logits only define the target.

    Arguments as `aipw`.
    """
    arms = as_arms(
        logit,
        t,
        y,
        weights,
        exposure,
        estimand,
        tolerated,
        target_weights,
        orthogonal,
        factor,
        many=True,
    )
    found = predict_arms(arms, outcome_model(arms, x, predicted), family_of(family))
    return _plug_in(arms, found, scale)


@jit_with_user_code("estimand", "family", "scale", "orthogonal")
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
    target_weights: ArrayLike | None = None,
    orthogonal: bool = False,
) -> Effect:
    """The target mean of outcome models that take the arm's weight as one more column.

    The column enters on the link scale, so the means of a 0/1 outcome stay within [0, 1].
    See Bang and Robins, Biometrics 2005, and Appendix B of Orihara, arXiv:2206.05640.
    """
    arms = as_arms(logit, t, y, weights, exposure, estimand, tolerated, target_weights, orthogonal)
    design = as_float(x, "x", 2, arms.logit)

    def with_weight(arm: Array, _: int, *response: Any) -> Any:
        fit = _fit_outcome(jnp.column_stack([design, arms.weight_in(arm)]), *response)
        return fit._replace(unknown=fit.unknown | ~arms.reached[arm.astype(int)])

    return _plug_in(arms, predict_arms(arms, with_weight, family_of(family)), scale)


def _plug_in(arms: Arms, found: Predictions, scale: str) -> Effect:
    return _effect(arms, found, scale, per_exposure(list(found.means)), arms.balancing())


def _effect(
    arms: Arms, found: Predictions, scale: str, means: Array, row_weights: Array, **parts: Any
) -> Effect:
    parts |= {"unpredicted": found.unpredicted, "separated": found.separated}
    return arms.effect(means, row_weights, scale, found.status, **parts)
