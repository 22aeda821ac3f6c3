"""How far apart the weighted arms are, column by column."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from causaljax.propensity._bins import SortedColumns, take
from causaljax.propensity._inputs import tame
from causaljax.propensity._tilts import Estimand, target_arm, tilt_of
from causaljax.solvers._linalg import largest_magnitude, running_sum


def arm_contrast(t: Array, weights: Array) -> Array:
    """Row weights that sum to +1 over the treated and −1 over the controls."""
    return weights * jnp.where(t == 1, 1 / (weights @ t), -1 / (weights @ (1 - t)))


def ks_distances(sort: SortedColumns, contrast: Array) -> Array:
    """The largest gap between the arms' weighted distribution functions."""
    gaps = running_sum(take(contrast, sort.order))
    return largest_magnitude(jnp.where(sort.run_ends, gaps, 0))


def stopping_criterion(
    columns: Array,
    sort: SortedColumns,
    t: Array,
    weights: Array,
    stop: str | None,
    estimand: Estimand,
) -> Callable[[Array], Array]:
    """The imbalance that the logits leave, by one of twang's rules."""
    tilt = tilt_of(estimand, "balance_for")
    measure, summary = (stop or "es.mean").split(".")

    def standardised(among: Array) -> tuple[Array, Array]:
        centred = columns - columns[:, jnp.argmax(among), None]  # a constant becomes exactly zero
        centred -= (centred @ among / among.sum())[:, None]
        return centred, jnp.sqrt(centred**2 @ among / among.sum())

    centred, whole_sd = standardised(weights)
    arm = target_arm(estimand)
    sd = whole_sd if arm is None else standardised(weights * (t == arm))[1]
    sd = jnp.where(sd > 0, sd, whole_sd)
    varies = whole_sd > 0

    def imbalance(logit: Array) -> Array:
        contrast = arm_contrast(t, weights * tilt.weight(tame(logit, weights), t))
        gaps = ks_distances(sort, contrast) if measure == "ks" else jnp.abs(centred @ contrast) / sd
        gaps = jnp.where(varies, gaps, 0)
        return gaps.max() if summary == "max" else gaps.sum() / jnp.maximum(varies.sum(), 1)

    return imbalance
