"""Equations for a treatment that is a share, such as that of the treated in a group of rows."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from causaljax.core import tame


def over_both_arms(term: Callable[[Array, Array], Array], logit: Array, t: Array) -> Array:
    """Return t · term(logit, 1) + (1 − t) · term(logit, 0) for each row."""
    treated = t * term(tame(logit, t), jnp.ones_like(t))
    return treated + (1 - t) * term(tame(logit, 1 - t), jnp.zeros_like(t))


def nan_unless_valid(value: Array, t: Array, weights: Array) -> Array:
    """An equation has no status, so a share outside [0, 1] or a negative weight makes it NaN."""
    is_valid = jnp.all((t >= 0) & (t <= 1) & (weights >= 0))
    return value * jnp.where(is_valid, 1, jnp.nan).astype(value.dtype)
