"""Columns sorted and binned once, and their histograms over any set of rows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

_CHUNKS = 16


def take(values: Array, rows: Array) -> Array:
    """Indexing without the checks that positions known to be valid do not need."""
    return values.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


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
    """`cell`, (n, p), is each value's flat position in a (p, bins) histogram.

    `highest` and `weight` cover a bin and all below it; `lowest` is the bin's own.
    """

    cell: Array
    order: Array
    lowest: Array
    highest: Array
    weight: Array


def make_bins(columns: Array, sort: SortedColumns, weights: Array, max_bins: int) -> Bins:
    """One bin for each distinct value if they fit, else bins between quantiles.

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
        # The extreme weights come from the tails, so that is where the bins are narrowest.
        stretched = jnp.sign(position) * (1 - jnp.sqrt(jnp.maximum(1 - jnp.abs(position), 0)))
        quantile = half + jnp.round(stretched * (half + 0.5)).astype(jnp.int32)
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
    bins = Bins(cell, sort.order, lowest, lax.cummax(extreme(1), axis=1), lowest)
    return bins._replace(weight=cumulative(bins, weights))


def _scatter(histogram: Array, cell: Array, values: Array) -> Array:
    spread = jnp.broadcast_to(values[:, None], cell.shape)
    return histogram.at[cell].add(spread, mode="promise_in_bounds", wrap_negative_indices=False)


def cumulative(bins: Bins, values: Array) -> Array:
    """The sum of `values` over the rows in or below each bin."""
    flat = _scatter(jnp.zeros(bins.lowest.size, values.dtype), bins.cell, values)
    return jnp.cumsum(flat.reshape(bins.lowest.shape), axis=1)


def cumulative_of_tail(
    bins: Bins,
    values: Array,
    weights: Array,
    counted: Array,
    column: Array,
    count: Array,
    upper: Array,
) -> Array:
    """`cumulative` of `values` and `weights`, stacked, over the `counted` rows.

    Those must lie among the `count` rows, at most half of all, with the lowest values of `column`,
    or the highest if `upper`. The time is proportional to `count`.
    """
    n = len(values)
    size = -(-n // _CHUNKS)
    paired = lax.complex(
        jnp.where(counted, values, 0), jnp.where(counted, weights, 0)
    )  # one scatter carries both

    def add_chunk(state: tuple[Array, Array]) -> tuple[Array, Array]:
        done, histogram = state
        corner = (column, jnp.where(upper, n - size - done, done))
        rows = lax.dynamic_slice(bins.order, corner, (1, size), allow_negative_indices=False)[0]
        return done + size, _scatter(histogram, take(bins.cell, rows), take(paired, rows))

    start = (jnp.zeros_like(column), jnp.zeros(bins.lowest.size, paired.dtype))
    flat = lax.while_loop(lambda state: state[0] < count, add_chunk, start)[1]
    return jnp.cumsum(jnp.stack([flat.real, flat.imag]).reshape(2, *bins.lowest.shape), axis=2)
