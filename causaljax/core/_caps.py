"""Capping weights at a quantile."""

import jax.numpy as jnp
from jax import Array, lax

from causaljax._errors import check_between


def check_cap(cap: float | None) -> None:
    if cap is not None:
        check_between("cap, a quantile,", cap, 0.5, 1)


def capped(weights: Array, counts: Array, cap: float | None) -> Array:
    """No weight above their `cap` quantile, among rows with these counts. It is taken as given.

    For whole counts that is the usual quantile, linear between ranks, of the repeated rows.
    """
    if cap is None:
        return weights
    check_cap(cap)
    order = jnp.argsort(lax.stop_gradient(weights))
    ranked, mass = lax.stop_gradient((weights[order], counts[order]))
    through = jnp.cumsum(mass)
    position = cap * jnp.maximum(through[-1] - 1, 0)
    overlap = jnp.minimum(through, position + 1) - jnp.maximum(through - mass, position)
    overlap = jnp.where((overlap > 0) & (mass > 0), overlap, 0)
    limit = overlap @ jnp.where(overlap > 0, ranked, 0) / overlap.sum()
    return jnp.where(weights > limit, limit, weights)


def capped_by_arm(weights: Array, members: Array, counts: Array, cap: float | None) -> Array:
    if cap is None:
        return weights
    by_arm = jnp.stack([capped(weights, counts * inside, cap) for inside in members])
    return jnp.where(members == 1, by_arm, 0).sum(axis=0)
