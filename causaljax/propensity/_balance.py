"""How far apart the weighted arms are, column by column."""

import jax.numpy as jnp
from jax import Array

from causaljax.propensity._bins import SortedColumns, take


def arm_contrast(t: Array, weights: Array) -> Array:
    """Row weights that sum to +1 over the treated and −1 over the controls."""
    return weights * jnp.where(t == 1, 1 / (weights @ t), -1 / (weights @ (1 - t)))


def ks_distances(sort: SortedColumns, contrast: Array) -> Array:
    """The largest gap between the arms' weighted distribution functions."""
    gaps = jnp.cumsum(take(contrast, sort.order), axis=1)
    return jnp.max(jnp.where(sort.run_ends, jnp.abs(gaps), 0), axis=1)
