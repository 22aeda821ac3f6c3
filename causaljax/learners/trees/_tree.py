"""A regression tree, and the choice of a leaf's cut from histograms of binned columns."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from causaljax.core._linalg import largest_magnitude, order_keys, precision, take
from causaljax.learners.trees._bins import Bins


class Tree(NamedTuple):
    """Split k sends the rows of `leaf[k]` whose `column[k]` is above `cut[k]` to leaf k + 1.

    A split that was not made has an infinite cut. `value` has one entry for each leaf.
    """

    leaf: Array
    column: Array
    cut: Array
    gain: Array
    value: Array

    def at(self, k: Array | int) -> "Tree":
        """Of trees that are stacked."""
        return Tree(*(part[k] for part in self))


def above_cut(flat: Array, n: int, column: Array, cut: Array) -> Array:
    """`flat` is the columns end to end, which makes the compiler keep each one contiguous."""
    return (
        lax.dynamic_slice_in_dim(flat, column.astype(int) * n, n, allow_negative_indices=False)
        > cut
    )


def leaf_values(value: Array, leaves: Array) -> Array:
    return lax.select_n(leaves, *(jnp.broadcast_to(v, leaves.shape) for v in value))


def tree_values(tree: Tree, flat: Array, n: int) -> Array:
    leaves = jnp.zeros(n, jnp.int32)
    for k, (leaf, column, cut) in enumerate(zip(tree.leaf, tree.column, tree.cut, strict=True)):
        leaves = jnp.where((leaves == leaf) & above_cut(flat, n, column, cut), k + 1, leaves)
    return leaf_values(tree.value, leaves)


def first_true(condition: Array, dtype: Any = jnp.int32) -> Array:
    positions = jnp.where(condition, jnp.arange(len(condition), dtype=dtype), len(condition) - 1)
    return positions.min().astype(jnp.int32)


def first_best(gains: Array) -> Array:
    """Gains that are equal but for rounding are a tie, which goes to the first."""
    keys = order_keys(gains)
    return first_true(keys >= keys.max() - int(precision(gains, -0.3)), keys.dtype)


def best_cut(left_sum: Array, left: Array, least: Array, totals: Any = None) -> Array:
    """The cell and the gain, n_L n_R / (n_L + n_R) · (mean_L − mean_R)², of a leaf's best cut.

    The leaf's `totals` of residuals and of weight are by default the last of the running sums.
    """
    total_sum, total = (left_sum[-1], left[-1]) if totals is None else totals
    right = total - left
    divisor = jnp.where((left >= least) & (right >= least), left * right * total, jnp.inf)
    gains = (left_sum * total - total_sum * left) ** 2 / divisor
    return jnp.stack([first_best(gains).astype(gains.dtype), largest_magnitude(gains)])


def rounding_dust(bins: Bins, weights: Array) -> Array:
    """The most weight that running sums and subtraction can leave in an empty bin."""
    return precision(weights, 0.9) * len(bins.order) * weights.sum()


def cut_between(bins: Bins, last: Array, following: Array) -> Array:
    """Return the value midway between a leaf's cell `last` and the next in which it has rows."""
    below, next_value = take(bins.highest, last), take(bins.lowest, following)
    midway = (below + next_value) / 2
    return jnp.where(midway < next_value, midway, below)


def as_tree(splits: Array, value: Array) -> Tree:
    """`splits` has a row of (leaf, column, cut, gain) for each."""
    leaf, column, cut, gain = splits.T
    return Tree(leaf.astype(jnp.int32), column.astype(jnp.int32), cut, gain, value)
