"""Subclassification on the propensity score."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from causaljax._errors import check_count
from causaljax.effects._estimands import Effect, as_sample
from causaljax.propensity._tilts import Estimand, target_arm
from causaljax.solvers._implicit import refuse_derivatives
from causaljax.solvers._linalg import precision
from causaljax.solvers._status import Status, require

SUBCLASSES = 5


@partial(jax.jit, static_argnames=("estimand", "subclasses", "scale"))
def subclassification(
    logit: ArrayLike,
    t: ArrayLike,
    y: ArrayLike,
    *,
    estimand: Estimand = "ATE",
    weights: ArrayLike | None = None,
    subclasses: int = SUBCLASSES,
    scale: str = "difference",
) -> Effect:
    """Cut the score at its quantiles, and weight by each subclass's share of treated rows.

    The quantiles are those of the target arm for the ATT and ATC, else of all rows. Equal scores
    stay together. A subclass counts by its size times h(share treated), so one that lacks an arm
    is a failure unless that tilt is zero. There is no derivative with respect to `logit`.
    """
    check_count("subclasses", subclasses, least=2, most=1000)
    sample = as_sample(refuse_derivatives("Subclassification", jnp.asarray(logit)), t, y, weights)
    arm = target_arm(estimand)
    mass = sample.weights if arm is None else sample.weights * sample.arms[arm]
    mass = lax.stop_gradient(mass)
    order = jnp.argsort(sample.logit)
    ranked, through = sample.logit[order], jnp.cumsum(mass[order])

    # Each cut lies between the scores on either side of its quantile, whichever way they sort.
    levels = through[-1] * jnp.arange(1, subclasses, dtype=mass.dtype) / subclasses
    slack = precision(mass, 0.8) * through[-1]
    low, high = (ranked[jnp.searchsorted(through, levels + s)] for s in (-slack, slack))
    cuts = (low + high) / 2
    # A score on a cut joins the side nearer the median score, where both arms are likelier.
    tie = precision(mass, 0.7) * jnp.where(levels < through[-1] / 2 + slack, -1, 1)
    subclass = jnp.sum(sample.logit[None] > (cuts + tie)[:, None], axis=0)

    totals = (
        jnp.zeros((subclasses, 2), mass.dtype)
        .at[subclass]
        .add(sample.arms.T * sample.weights[:, None])
    )
    control, treated = totals.T
    pooled = jnp.clip(jnp.log(treated / control), -750, 750)
    coarse = sample._replace(logit=pooled[subclass])
    balancing = coarse.balancing(estimand)
    counted = jnp.zeros(subclasses, mass.dtype).at[subclass].add(coarse.target(estimand))
    complete = require(~jnp.any((counted > 0) & (control * treated == 0)), Status.EMPTY_SUBCLASS)
    return sample.effect(sample.arm_means(sample.y, balancing), balancing, scale, complete)
