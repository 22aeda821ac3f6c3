"""One regression tree, grown best-first on histograms of binned columns."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from causaljax.propensity._bins import Bins, cumulative, cumulative_of_tail, take
from causaljax.solvers._linalg import order_keys, precision


class Tree(NamedTuple):
    """Split k sends the rows of `leaf[k]` whose `column[k]` is above `cut[k]` to leaf k + 1.

    A split that was not made has an infinite cut. `value` has one entry for each leaf.
    """

    leaf: Array
    column: Array
    cut: Array
    gain: Array
    value: Array


def _above(flat: Array, n: int, column: Array, cut: Array) -> Array:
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
        leaves = jnp.where((leaves == leaf) & _above(flat, n, column, cut), k + 1, leaves)
    return leaf_values(tree.value, leaves)


def _first_best(gains: Array) -> Array:
    """The first largest along the last axis. Gains that are equal but for rounding are a tie."""
    keys = order_keys(gains)
    rounding = int(precision(gains, -0.3))  # in units of the last place
    positions = lax.broadcasted_iota(jnp.int32, keys.shape, keys.ndim - 1)
    tied = keys >= keys.max(axis=-1, keepdims=True) - rounding
    return jnp.where(tied, positions, keys.shape[-1] - 1).min(axis=-1)


def _gains(histograms: Array, least: Array) -> Array:
    """n_L n_R / (n_L + n_R) · (mean_L − mean_R)² of each cut in (leaves, 2, p, bins) histograms."""
    left_sum, left = histograms[:, 0], histograms[:, 1]
    total_sum, total = left_sum[..., -1:], left[..., -1:]
    right = total - left
    gains = (left_sum * total - total_sum * left) ** 2 / (left * right * total)
    return jnp.where(jnp.minimum(left, right) >= least, gains, 0).reshape(len(histograms), -1)


class _Growth(NamedTuple):
    leaves: Array
    histograms: Array
    gains: Array
    splits: Array  # a row of (leaf, column, cut, gain) for each


def grow_tree(
    flat: Array,
    bins: Bins,
    weights: Array,
    residual: Array,
    curvature: Array,
    splits: int,
    min_leaf: float,
) -> tuple[Tree, Array]:
    """A least-squares tree for `residual`, with Newton steps as leaf values, and each row's leaf.

    Only the rows on the shorter side of a cut are counted; the other child is the remainder.
    """
    n, (width, n_bins) = len(weights), bins.lowest.shape
    dust = precision(weights, 0.85) * bins.weight[0, -1]  # what subtraction leaves in empty bins
    least = jnp.maximum(min_leaf - dust, dust)
    weighted = weights * residual

    def put(array: Array, k: Array, value: Array) -> Array:
        return lax.dynamic_update_index_in_dim(array, value, k, 0, allow_negative_indices=False)

    def split(k: Array, state: _Growth) -> _Growth:
        best = _first_best(state.gains.ravel())
        gain = take(state.gains.ravel(), best)
        line, last = lax.div(best, jnp.int32(n_bins)), lax.rem(best, jnp.int32(n_bins))
        leaf, column = lax.div(line, jnp.int32(width)), lax.rem(line, jnp.int32(width))
        parent = take(state.histograms, leaf)
        left = take(parent[1], column)
        beyond = left > take(left, last) + dust
        below = take(bins.highest.ravel(), column * n_bins + last)
        next_value = jnp.where(beyond, take(bins.lowest, column), jnp.inf).min()
        midway = (below + next_value) / 2
        cut = jnp.where(gain > 0, jnp.where(midway < next_value, midway, below), jnp.inf)
        record = jnp.stack([leaf.astype(cut.dtype), column.astype(cut.dtype), cut, gain])
        above, inside = _above(flat, n, column, cut), state.leaves == leaf

        def count_children() -> tuple[Array, Array]:
            count = above.sum(dtype=jnp.int32)
            upper = 2 * count < n
            side = cumulative_of_tail(
                bins,
                weighted,
                weights,
                inside & (above == upper),
                column,
                jnp.minimum(count, n - count),
                upper,
            )
            child = jnp.where(upper, side, parent - side)
            pair = jnp.stack([parent - child, child])
            gains = _gains(pair, least)
            return (
                put(put(state.histograms, leaf, pair[0]), k + 1, pair[1]),
                put(put(state.gains, leaf, gains[0]), k + 1, gains[1]),
            )

        histograms, gains = lax.cond(
            k + 1 < splits, count_children, lambda: (state.histograms, state.gains)
        )
        leaves = jnp.where(inside & above, k + 1, state.leaves)
        return _Growth(leaves, histograms, gains, put(state.splits, k, record))

    root = jnp.stack([cumulative(bins, weighted), bins.weight])[None]
    start = _Growth(
        jnp.zeros(n, jnp.int32),
        jnp.broadcast_to(root, (splits, *root.shape[1:])),
        jnp.pad(_gains(root, least), ((0, splits - 1), (0, 0))),
        jnp.zeros((splits, 4), weights.dtype),
    )
    leaves, _, _, made = lax.fori_loop(jnp.int32(0), jnp.int32(splits), split, start)
    member = (leaves[None] == jnp.arange(splits + 1, dtype=jnp.int32)[:, None]).astype(
        weights.dtype
    )
    sums, curvatures = member @ weighted, member @ (weights * curvature)
    value = jnp.where(curvatures > 0, sums / curvatures, 0)
    leaf, column, cut, gain = made.T
    return Tree(leaf.astype(jnp.int32), column.astype(jnp.int32), cut, gain, value), leaves
