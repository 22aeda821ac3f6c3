"""Subclassification on the propensity score."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from causaljax._errors import check_count
from causaljax.core import (
    CERTAIN,
    Estimand,
    Status,
    jit_with_user_code,
    precision,
    refuse_derivatives,
    require,
    tame,
    target_arm,
)
from causaljax.effects._effect import Arms, Effect, as_arms

_FEWEST, _MOST = 5, 200


def _check_subclasses(subclasses: int | None) -> None:
    if subclasses is not None:
        check_count("subclasses", subclasses, least=2, most=_MOST)


@jit_with_user_code("estimand", "subclasses", "scale")
def subclassification(
    logit: ArrayLike,
    t: ArrayLike,
    y: ArrayLike,
    *,
    estimand: Estimand = "ATE",
    weights: ArrayLike | None = None,
    subclasses: int | None = None,
    scale: str = "difference",
) -> Effect:
    """Cut the score at its quantiles, and weight by each subclass's share of treated rows.

    The quantiles are those of the target arm for the ATT and ATC, else of all rows. Equal scores
    stay together. A subclass counts by its size times h(share treated), so one that lacks an arm
    is a failure unless that tilt is zero. There is no derivative with respect to `logit`.

    A fixed number of subclasses leaves a bias however large n is. The default is the most, from
    1.5 n^(1/3) down to 5, for which that failure does not occur.
    """
    _check_subclasses(subclasses)
    arms = as_arms(refuse_derivatives("Subclassification", jnp.asarray(logit)), t, y, weights)
    fixed = lax.stop_gradient(arms)
    assign = _quantile_classes(fixed, estimand, subclasses or _MOST)

    def complete(count: Array) -> Array:
        return _pool(fixed, assign(count), estimand)[1]

    count = jnp.asarray(subclasses or 0, jnp.int32)
    if subclasses is None:
        most = jnp.clip(1.5 * jnp.cbrt(fixed.weights.sum() + 0.5), _FEWEST, _MOST).astype(jnp.int32)
        count = lax.while_loop(lambda k: (k > _FEWEST) & ~complete(k), lambda k: k - 1, most)
    pooled, usable = _pool(arms, assign(count), estimand)
    balancing = pooled.balancing(estimand)
    status = require(usable, Status.EMPTY_SUBCLASS)
    effect = arms.effect(arms.arm_means(arms.y, balancing), balancing, scale, status)
    return effect._replace(subclasses=count)


def _quantile_classes(arms: Arms, estimand: Estimand, most: int) -> Callable[[Array], Array]:
    """A function from the number of subclasses to each row's subclass."""
    arm = target_arm(estimand)
    mass = arms.weights if arm is None else arms.weights * arms.members[arm]
    order = jnp.argsort(arms.logit)
    ranked, through = arms.logit[order], jnp.cumsum(mass[order])
    slack, position = precision(mass, 0.8) * through[-1], jnp.arange(1, most, dtype=mass.dtype)

    def assign(count: Array) -> Array:
        # Each cut lies between the scores on either side of its quantile.
        levels = through[-1] * position / count
        low, high = (ranked[jnp.searchsorted(through, levels + s)] for s in (-slack, slack))
        # A score on a cut joins the side nearer the median, where both arms are likelier; on the
        # median itself, the side nearer the mean. So swapping the arms mirrors the subclasses.
        cuts = (low + high) / 2
        outward = jnp.where(
            2 * position == count,
            cuts - mass @ tame(arms.logit, mass) / through[-1],
            2 * position - count,
        )
        cuts += precision(mass, 0.7) * jnp.where(outward > 0, 1, -1).astype(mass.dtype)
        return jnp.searchsorted(jnp.where(position < count, cuts, jnp.inf).sort(), arms.logit)

    return assign


def _pool(arms: Arms, subclass: Array, estimand: Estimand) -> tuple[Arms, Array]:
    """The arms with each subclass's own logit, and whether all that count have both arms."""

    def totals(values: Array) -> Array:
        return jnp.zeros(_MOST, values.dtype).at[subclass].add(values)[subclass]

    control, treated = (totals(member * arms.weights) for member in arms.members)
    both = (control > 0) & (treated > 0)
    odds = jnp.where(both, treated, 1) / jnp.where(both, control, 1)
    pooled = arms._replace(
        logit=jnp.where(both, jnp.log(odds), CERTAIN * jnp.sign(treated - control))
    )
    return pooled, ~jnp.any(~both & (pooled.target(estimand) > 0))
