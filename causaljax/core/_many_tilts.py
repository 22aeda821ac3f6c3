"""Tilting functions for more than two arms, formed from the (arms, n) log scores.

Arm 1 is the ATT's target and arm 0 the ATC's. See Li and Li, Annals of Applied Statistics 2019.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import log_sigmoid, log_softmax, logsumexp

from causaljax._errors import DataError, check_choice
from causaljax.core._certainty import finite
from causaljax.core._inputs import arm_members, of_own_arm
from causaljax.core._tilts import TILTS, Estimand, TracedEstimand, is_target

_HEIGHTS: dict[str, Callable[[Array], Array]] = {
    "ATE": lambda log_score: jnp.ones_like(log_score[0]),
    "ATT": lambda log_score: jnp.exp(log_score[1]),
    "ATC": lambda log_score: jnp.exp(log_score[0]),
    "ATO": lambda log_score: jnp.exp(-logsumexp(-log_score, axis=0)),
    "ATM": lambda log_score: jnp.exp(log_score.min(axis=0)),
    "ATEN": lambda log_score: -jnp.sum(jnp.exp(log_score) * log_score, axis=0),
}


def check_many_estimand(estimand: Estimand) -> None:
    if callable(estimand):
        raise DataError("A tilting function of your own needs two arms. Name an estimand.")
    if not isinstance(estimand, TracedEstimand):
        check_choice("estimand", estimand, TILTS)


def log_scores(logits: Array, weights: Array) -> Array:
    """Finite throughout, and even on the rows with no weight, where 0 · ∞ would spoil every sum."""
    return log_softmax(jnp.where(weights[None] == 0, 0, finite(logits)), axis=0)


def log_scores_by_arm(logit: Array) -> Array:
    """Every arm's log score, as (arms, n), from a fit's `logit` for any number of arms."""
    if logit.ndim == 2:
        return logit
    signed = jnp.stack([-logit, logit])
    return jnp.where(signed == -jnp.inf, -jnp.inf, log_sigmoid(finite(signed)))


def many_height(log_score: Array, estimand: Estimand) -> Array:
    check_many_estimand(estimand)
    if isinstance(estimand, TracedEstimand):
        return lax.switch(estimand.position, [_HEIGHTS[name] for name in TILTS], log_score)
    return _HEIGHTS[str(estimand)](log_score)


def many_weight(log_score: Array, t: Array, estimand: Estimand) -> Array:
    """Each row's weight h/e in its own arm."""
    return many_height(log_score, estimand) * jnp.exp(-of_own_arm(log_score, t))


def many_target(log_score: Array, t: Array, estimand: Estimand, orthogonal: bool) -> Array:
    """As `target_height`. The orthogonal height is h + Σ ∂h/∂eₖ · (1(T = k) − eₖ)."""
    an_arm = is_target(estimand, 0) | is_target(estimand, 1)
    if not orthogonal:
        return jnp.where(an_arm, is_target(estimand, t), many_height(log_score, estimand))
    towards = arm_members(t, len(log_score)) * jnp.exp(-of_own_arm(log_score, t))[None] - 1
    height, change = jax.jvp(lambda at: many_height(at, estimand), (log_score,), (towards,))
    return jnp.where(an_arm, is_target(estimand, t), height + change)
