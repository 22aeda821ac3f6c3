"""One regression tree, grown best-first on histograms of binned columns."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from causaljax.core import order_keys, precision, take
from causaljax.learners.trees._bins import Bins, cumulative, cumulative_of_tail


class Tree(NamedTuple):
    """Split k sends the rows of `leaf[k]` whose `column[k]` is above `cut[k]` to leaf k + 1.

    A split that was not made has an infinite cut. `value` has one entry for each leaf.
    """

    leaf: Array
    column: Array
    cut: Array
    gain: Array
    value: Array

    def at(self, k: Array) -> "Tree":
        """Of trees that are stacked."""
        return Tree(*(part[k] for part in self))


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


def _first(condition: Array, dtype: Any = jnp.int32) -> Array:
    positions = jnp.where(condition, jnp.arange(len(condition), dtype=dtype), len(condition) - 1)
    return positions.min().astype(jnp.int32)


def _first_best(gains: Array) -> Array:
    """Gains that are equal but for rounding are a tie, which goes to the first."""
    keys = order_keys(gains)
    return _first(keys >= keys.max() - int(precision(gains, -0.3)), keys.dtype)


def _best_cut(left_sum: Array, left: Array, least: Array) -> Array:
    """The cell and the gain, n_L n_R / (n_L + n_R) · (mean_L − mean_R)², of a leaf's best cut."""
    total_sum, total = left_sum[-1], left[-1]
    right = total - left
    divisor = jnp.where((left >= least) & (right >= least), left * right * total, jnp.inf)
    gains = (left_sum * total - total_sum * left) ** 2 / divisor
    last = _first_best(gains)
    return jnp.stack([last.astype(gains.dtype), take(gains, last)])


class _Growth(NamedTuple):
    """Each row's leaf; each leaf's histograms and best cut; and the splits so far."""

    leaves: Array
    sums: Array
    weights: Array
    best: Array
    splits: Array  # a row of (leaf, column, cut, gain) for each


def grow_tree(
    flat: Array,
    bins: Bins,
    weights: Array,
    residual: Array,
    splits: int,
    min_leaf: float,
) -> tuple[Tree, Array]:
    """A least-squares tree for `residual`, with no leaf values yet, and each row's leaf.

    Only the rows on the shorter side of a cut are counted; the other child is the remainder.
    """
    n = len(weights)
    dust = (
        precision(weights, 0.9) * len(bins.order) * bins.weight[-1]
    )  # what subtraction leaves in empty bins
    least = jnp.maximum(min_leaf - dust, dust)
    weighted = weights * residual

    def put(array: Array, k: Array, value: Array) -> Array:
        return lax.dynamic_update_index_in_dim(array, value, k, 0, allow_negative_indices=False)

    def store(state: _Growth, leaf: Array, sums: Array, mass: Array) -> _Growth:
        return state._replace(
            sums=put(state.sums, leaf, sums),
            weights=put(state.weights, leaf, mass),
            best=put(state.best, leaf, _best_cut(sums, mass, least)),
        )

    def split(k: Array, state: _Growth, final: bool = False) -> _Growth:
        leaf = _first_best(state.best[:, 1])
        position, gain = take(state.best, leaf)
        last = position.astype(jnp.int32)
        column, left = take(bins.column, last), take(state.weights, leaf)
        below = take(bins.highest, last)
        beyond = (left > take(left, last) + dust) & (bins.column == column)
        next_value = take(bins.lowest, _first(beyond))
        midway = (below + next_value) / 2
        cut = jnp.where(gain > 0, jnp.where(midway < next_value, midway, below), jnp.inf)
        record = jnp.stack([leaf.astype(cut.dtype), column.astype(cut.dtype), cut, gain])
        above, inside = _above(flat, n, column, cut), state.leaves == leaf

        if not final:
            count = above.sum(dtype=jnp.int32)
            upper = 2 * count < n
            counted, shorter = inside & (above == upper), jnp.minimum(count, n - count)
            sums, mass = cumulative_of_tail(
                bins, weighted, weights, counted, column, shorter, upper
            )
            rest = take(state.sums, leaf) - sums, left - mass
            state = store(state, jnp.where(upper, leaf, k + 1), *rest)
            state = store(state, jnp.where(upper, k + 1, leaf), sums, mass)

        leaves = jnp.where(inside & above, k + 1, state.leaves)
        return state._replace(leaves=leaves, splits=put(state.splits, k, record))

    root = cumulative(bins, weighted)
    start = _Growth(
        jnp.zeros(n, jnp.int32),
        jnp.broadcast_to(root, (splits, len(root))),
        jnp.broadcast_to(bins.weight, (splits, len(root))),
        jnp.pad(_best_cut(root, bins.weight, least)[None], ((0, splits - 1), (0, 0))),
        jnp.zeros((splits, 4), weights.dtype),
    )
    before_last = lax.fori_loop(jnp.int32(0), jnp.int32(splits - 1), split, start)
    leaves, *_, made = split(jnp.int32(splits - 1), before_last, final=True)
    value = jnp.zeros(splits + 1, weights.dtype)
    leaf, column, cut, gain = made.T
    return Tree(leaf.astype(jnp.int32), column.astype(jnp.int32), cut, gain, value), leaves
