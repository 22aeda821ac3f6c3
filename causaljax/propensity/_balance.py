"""How far apart the weighted arms are, column by column."""

import jax.numpy as jnp
from jax import Array

from causaljax.propensity._bins import SortedColumns, take
from causaljax.solvers._linalg import largest_magnitude, running_sum


def arm_contrast(t: Array, weights: Array) -> Array:
    """Row weights that sum to +1 over the treated and −1 over the controls."""
    return weights * jnp.where(t == 1, 1 / (weights @ t), -1 / (weights @ (1 - t)))


def ks_distances(sort: SortedColumns, contrast: Array) -> Array:
    """The largest gap between the arms' weighted distribution functions."""
    gaps = running_sum(take(contrast, sort.order))
    return largest_magnitude(jnp.where(sort.run_ends, gaps, 0))
