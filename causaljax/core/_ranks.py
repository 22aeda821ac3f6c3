"""Columns sorted once, and the distance between two weighted distributions of each."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from causaljax.core._linalg import largest_magnitude, running_sum, take


class SortedColumns(NamedTuple):
    """Each column's sorting permutation, and where its runs of equal values end. Both (p, n)."""

    order: Array
    run_ends: Array


def sort_columns(columns: Array) -> SortedColumns:
    order = jnp.argsort(columns, axis=1).astype(jnp.int32)
    values = jnp.take_along_axis(columns, order, axis=1)
    changes = values[:, 1:] != values[:, :-1]
    return SortedColumns(order, jnp.pad(changes, ((0, 0), (0, 1)), constant_values=True))


def arm_contrast(t: Array, weights: Array) -> Array:
    """Row weights that sum to +1 over the treated and −1 over the controls."""
    return weights * jnp.where(t == 1, 1 / (weights @ t), -1 / (weights @ (1 - t)))


def ks_distances(sort: SortedColumns, contrast: Array) -> Array:
    """The largest gap between the arms' weighted distribution functions."""
    gaps = running_sum(take(contrast, sort.order))
    return largest_magnitude(jnp.where(sort.run_ends, gaps, 0))
