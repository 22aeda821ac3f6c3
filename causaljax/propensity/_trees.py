"""One regression tree, grown best-first on histograms of binned columns."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from causaljax.solvers._linalg import precision


class SortedColumns(NamedTuple):
    """Each column's sorting permutation, and where its runs of equal values end. Both (p, n)."""

    order: Array
    run_ends: Array


def sort_columns(columns: Array) -> SortedColumns:
    order = jnp.argsort(columns, axis=1).astype(jnp.int32)
    values = jnp.take_along_axis(columns, order, axis=1)
    changes = values[:, 1:] != values[:, :-1]
    return SortedColumns(order, jnp.pad(changes, ((0, 0), (0, 1)), constant_values=True))


class Bins(NamedTuple):
    """`cell` is each value's flat position in a (p, bins) histogram, stored as (n, p)."""

    cell: Array
    lowest: Array
    highest: Array
    counts: Array


def make_bins(columns: Array, sort: SortedColumns, weights: Array, max_bins: int) -> Bins:
    """One bin for each distinct value if they fit, else bins of about equal weight.

    Rows with no weight have no say in the bins, and negating a column mirrors them exactly.
    """

    def of_column(order: Array, run_ends: Array) -> Array:
        mass = weights[order]
        through = jnp.cumsum(mass)
        upto = lax.cummin(jnp.where(run_ends, through, jnp.inf), reverse=True)
        below = lax.cummax(jnp.where(jnp.roll(run_ends, 1), jnp.roll(through, 1), 0).at[0].set(0))
        run = jnp.cumsum(run_ends) - run_ends
        occupied = jnp.zeros(len(order), jnp.int32).at[run].max((mass > 0).astype(jnp.int32))
        rank = (jnp.cumsum(occupied) - 1)[run]
        half = (max_bins - 1) // 2
        position = (below + upto - through[-1]) / through[-1]  # the mid-rank, from −1 to 1
        quantile = half + jnp.round(position * (half + 0.5)).astype(jnp.int32)
        bins = jnp.where(occupied.sum() <= max_bins, rank, quantile)
        return (
            jnp.zeros_like(order).at[order].set(jnp.clip(bins, 0, max_bins - 1).astype(jnp.int32))
        )

    width = len(columns)
    cell = (jax.vmap(of_column)(*sort) + max_bins * jnp.arange(width, dtype=jnp.int32)[:, None]).T

    def extreme(sign: float) -> Array:
        values = jnp.where(weights[:, None] > 0, sign * columns.T, -jnp.inf)
        largest = jnp.full(width * max_bins, -jnp.inf, columns.dtype).at[cell].max(values)
        return sign * largest.reshape(width, max_bins)

    lowest = extreme(-1)
    return Bins(cell, lowest, extreme(1), _histogram(cell, weights, lowest.shape))


def _histogram(cell: Array, values: Array, shape: tuple[int, ...]) -> Array:
    empty = jnp.zeros(shape[0] * shape[1], values.dtype)
    spread = jnp.broadcast_to(values[:, None], cell.shape)
    return empty.at[cell].add(spread, mode="promise_in_bounds").reshape(shape)


class Tree(NamedTuple):
    """Split k sends the rows of `leaf[k]` whose `column[k]` is above `cut[k]` to leaf k + 1.

    A split that was not made has an infinite cut. `value` has one entry for each leaf.
    """

    leaf: Array
    column: Array
    cut: Array
    gain: Array
    value: Array


def _route(leaves: Array, columns: Array, leaf: Array, column: Array, cut: Array, to: int) -> Array:
    above = lax.dynamic_index_in_dim(columns, column, keepdims=False) > cut
    return jnp.where((leaves == leaf) & above, to, leaves)


def tree_values(tree: Tree, columns: Array) -> Array:
    leaves = jnp.zeros(columns.shape[1], jnp.int32)
    for k in range(len(tree.cut)):
        leaves = _route(leaves, columns, tree.leaf[k], tree.column[k], tree.cut[k], k + 1)
    return tree.value[leaves]


def _gains(sums: Array, counts: Array, min_leaf: float, dust: Array) -> Array:
    """n_L n_R / (n_L + n_R) · (mean_L − mean_R)² for a cut above each bin, or 0 if barred."""
    left_sum, left = jnp.cumsum(sums, axis=-1), jnp.cumsum(counts, axis=-1)
    total_sum, total = left_sum[..., -1:], left[..., -1:]
    right = total - left
    gain = (left_sum * total - total_sum * left) ** 2 / (left * right * total)
    allowed = (counts > dust) & (jnp.minimum(left, right) >= min_leaf - dust)
    # Rounding off the last bits lets true ties go to the first column and the lowest cut.
    kept_bits = int(jnp.finfo(gain.dtype).nmant * 0.7)
    return lax.reduce_precision(jnp.where(allowed, gain, 0), jnp.finfo(gain.dtype).nexp, kept_bits)


def grow_tree(
    columns: Array,
    bins: Bins,
    weights: Array,
    residual: Array,
    curvature: Array,
    splits: int,
    min_leaf: float,
) -> tuple[Tree, Array]:
    """A least-squares tree for `residual`, with Newton steps as leaf values, and each row's leaf.

    Only one child of each split is counted from the rows; its sibling is the parent's remainder.
    """
    shape = bins.counts.shape
    dust = precision(weights, 0.85) * bins.counts[0].sum()  # what subtraction leaves in empty bins
    weighted = weights * residual
    # A complex number carries the sum and the count through one scatter.
    paired = lax.complex(weighted, weights)
    histograms = [lax.complex(_histogram(bins.cell, weighted, shape), bins.counts)]
    leaves = jnp.zeros(len(weights), jnp.int32)
    made: list[tuple[Array, Array, Array, Array]] = []
    for k in range(splits):
        stacked = jnp.stack(histograms)
        gains = _gains(stacked.real, stacked.imag, min_leaf, dust).ravel()
        best = lax.argmax(gains, 0, jnp.int32)
        leaf, column = (
            lax.div(best, jnp.int32(bins.counts.size)),
            lax.div(best, jnp.int32(shape[1])),
        )
        column, last = lax.rem(column, jnp.int32(shape[0])), lax.rem(best, jnp.int32(shape[1]))
        beyond = (jnp.arange(shape[1]) > last) & (stacked[leaf, column].imag > dust)
        below, above = (
            bins.highest[column, last],
            jnp.where(beyond, bins.lowest[column], jnp.inf).min(),
        )
        midway = (below + above) / 2
        cut = jnp.where(gains[best] > 0, jnp.where(midway < above, midway, below), jnp.inf)
        leaves = _route(leaves, columns, leaf, column, cut, k + 1)
        made.append((leaf, column, cut, gains[best]))
        if k + 1 < splits:
            child = _histogram(bins.cell, jnp.where(leaves == k + 1, paired, 0), shape)
            histograms = [h - jnp.where(leaf == j, child, 0) for j, h in enumerate(histograms)]
            histograms.append(child)

    member = (leaves[None] == jnp.arange(splits + 1)[:, None]).astype(weights.dtype)
    sums, curvatures = member @ weighted, member @ (weights * curvature)
    value = jnp.where(curvatures > 0, sums / curvatures, 0)
    leaf, column, cut, gain = (jnp.stack(part) for part in zip(*made, strict=True))
    return Tree(leaf, column, cut, gain, value), leaves
