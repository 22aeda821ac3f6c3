"""Small dense factorisations that report rank instead of hiding it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from causaljax.core._programs import by_platform

_BLOCK = 16
_RUN = 32
_ROWS = 8192
_CACHED_ROWS, _CACHED_CELLS = 1024, 2**20


def precision(like: Array, power: float) -> float:
    """A tolerance that suits the array's dtype: its machine epsilon to the given power."""
    return float(float(jnp.finfo(like.dtype).eps) ** power)


def order_keys(values: Array) -> Array:
    """Integers that sort as non-negative `values` do, and whose maximum is faster to find."""
    return lax.bitcast_convert_type(values, jnp.dtype(f"int{8 * values.dtype.itemsize}"))


def take(values: Array, rows: Array) -> Array:
    """Indexing without the checks that positions known to be valid do not need."""
    return values.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def largest_magnitude(values: Array) -> Array:
    return lax.bitcast_convert_type(order_keys(jnp.abs(values)).max(axis=-1), values.dtype)


def running_sum(values: Array, reverse: bool = False) -> Array:
    """`cumsum` along the last axis, as products with a triangle.

    Those are library calls, which take no compiling and are fast in any program. A value that is
    not finite may spoil all the sums, even those that it is not part of.
    """
    *outer, size = values.shape
    if not jnp.issubdtype(values.dtype, jnp.floating):
        counts = values.astype(float)
        if size < 1 / precision(counts, 1):  # so that zeros and ones are counted exactly
            return running_sum(counts, reverse).astype(int)
        return lax.cumsum(values.astype(int), len(outer), reverse)
    if size <= 4 * _RUN:
        ones = np.ones((size, size), values.dtype)
        return jnp.matmul(values, np.tril(ones) if reverse else np.triu(ones), precision="highest")
    others = [(0, 0)] * len(outer)
    blocks = jnp.pad(values, [*others, (0, -size % _RUN)]).reshape(*outer, -1, _RUN)
    within = running_sum(blocks, reverse)
    if reverse:
        carried = jnp.pad(within[..., 1:, 0], [*others, (0, 1)])
    else:
        carried = jnp.pad(within[..., :-1, -1], [*others, (1, 0)])
    sums = within + running_sum(carried, reverse)[..., None]
    return sums.reshape(*outer, -1)[..., :size]


def gram(columns: Array, weights: Array) -> Array:
    """Σᵢ wᵢ zᵢzᵢ′ for columns stored as (p, n), with rows along the fast axis."""

    def at_once() -> Array:
        return jnp.matmul(columns * weights[None], columns.T, precision="highest")

    def by_column() -> Array:
        return lax.map(lambda column: columns @ (column * weights), columns)

    def by_block() -> Array:
        def add(k: Array, total: Array) -> Array:
            block, mass = (
                lax.dynamic_slice_in_dim(v, k * _ROWS, _ROWS, -1) for v in (columns, weights)
            )
            return total + gram(block, mass)

        whole = len(weights) // _ROWS
        rest = gram(columns[:, whole * _ROWS :], weights[whole * _ROWS :])
        return lax.fori_loop(0, whole, add, rest)

    if len(weights) > 8 * _ROWS:  # a weighted copy of so many rows would double the memory
        return by_block()
    # While the columns fit in a CPU's cache, packing them for a matrix product does not pay.
    narrow = len(columns) <= 12 and 256 <= columns.shape[1] <= 4096
    return by_platform(cpu=by_column, accelerator=at_once) if narrow else at_once()


def sum_by_blocks(
    function: Callable[[Array, Array], Array], x: Array, values: Array, axis: int = 0
) -> Array:
    """The sum of `function` over blocks of rows, which stay in the cache.

    The rows are on that `axis` of x and of `values`. The last block overlaps the one before, and
    has zero `values` there.
    """
    rows = x.shape[axis]
    size = min(_CACHED_ROWS, rows)

    def block(first: Array | int) -> list[Array]:
        return [lax.dynamic_slice_in_dim(array, first, size, axis) for array in (x, values)]

    def add(k: Array, total: Array) -> Array:
        first = jnp.minimum(k * size, rows - size)
        own_x, own = block(first)
        is_new = first + lax.broadcasted_iota(int, own.shape, axis) >= k * size
        return total + function(own_x, jnp.where(is_new, own, 0))

    blank = jnp.zeros_like(jax.eval_shape(lambda: function(*block(0))))
    return lax.fori_loop(0, -(-rows // size), add, blank)


def eliminate(matrix: Array, floor: Array | float) -> tuple[Array, Array]:
    """Unit lower-triangular E and pivots d with E·matrix·E′ = diag(d).

    A pivot at or below `floor` is reported but not divided by, so it spoils no later row.
    """
    size = len(matrix)
    position = jnp.arange(size)
    floors = jnp.broadcast_to(floor, (size,))

    def clear_column(k: Array, work: Array) -> Array:
        """E is built in the part below the diagonal, as that is cleared."""
        row = lax.dynamic_index_in_dim(work, k, keepdims=False)
        pivot, least = (lax.dynamic_index_in_dim(v, k, keepdims=False) for v in (row, floors))
        factor = jnp.where((position > k) & (pivot > least), row / pivot, 0)
        cleared = jnp.where((position > k)[:, None] & (position == k)[None], 0, work)
        return cleared - jnp.outer(factor, jnp.where(position == k, 1, row))

    work = lax.fori_loop(0, size, clear_column, matrix)
    return jnp.tril(work, -1) + jnp.eye(size, dtype=matrix.dtype), jnp.diagonal(work)


def positive_inverse(matrix: Array, floor: float) -> tuple[Array, Array]:
    """The inverse, made positive definite for choosing a step, and the matrix's true pivots."""
    lower, pivots = eliminate(matrix, floor)
    return gram(lower.T, 1 / jnp.maximum(jnp.abs(pivots), floor)), pivots


def swept_inverse(matrix: Array) -> Array:
    """Of a wide positive definite matrix, by sweeping a block of pivots at a time.

    It is as fast as LAPACK, whose idle threads would spin on the cores that other fits need.
    """
    size, unit = len(matrix), jnp.eye(_BLOCK, dtype=matrix.dtype)
    room = -(-size // _BLOCK) * _BLOCK

    def sweep(k: Array, work: Array) -> Array:
        rows = lax.dynamic_slice_in_dim(work, k * _BLOCK, _BLOCK)
        lower, pivots = eliminate(lax.dynamic_slice_in_dim(rows, k * _BLOCK, _BLOCK, 1), 0)
        rows = lax.dynamic_update_slice_in_dim(rows, -unit, k * _BLOCK, 1)
        half = jnp.matmul(lower * lax.rsqrt(pivots)[:, None], rows, precision="highest")
        other = jnp.arange(room) // _BLOCK != k
        rest = jnp.where(other[:, None] & other[None], work, 0)
        return rest - jnp.matmul(half.T, half, precision="highest")

    whole = jnp.eye(room, dtype=matrix.dtype).at[:size, :size].set(matrix)
    return -lax.fori_loop(0, room // _BLOCK, sweep, whole)[:size, :size]


class Basis(NamedTuple):
    """Orthonormal coordinates for the span of a design: `columns = transform @ x.T`.

    A redundant column has `kept` false and a zero row in `transform`; its row of `redundant`
    is the combination of columns that vanishes on the weighted rows.
    """

    transform: Array
    columns: Array
    kept: Array
    redundant: Array


def whiten(x: Array, share: Array) -> Basis:
    """Orthonormalise the columns of x, in order, under row weights that sum to one.

    One pass of the normal equations cannot tell a column shifted by 1e6 from a copy of the
    intercept. Such a column waits for another pass, which sees its residual at full accuracy
    and calls it redundant only if that is rounding noise. No solution depends on the basis,
    so it carries no derivative.
    """
    x, share = lax.stop_gradient((x, share))
    columns, width = x.T, x.shape[1]

    class Pass(NamedTuple):
        transform: Array
        sizes: Array  # the norms of x; negative until the first pass
        kept: Array
        settled: Array
        number: Array

    def apply(transform: Array) -> Array:
        return jnp.matmul(transform, columns, precision="highest")

    def refine(state: Pass) -> Pass:
        if x.size > _CACHED_CELLS:
            now = apply(state.transform)
        else:  # the first transform changes nothing, and a copy of so few cells is cheaper
            now = lax.cond(state.number == 0, lambda: columns, lambda: apply(state.transform))
        products = gram(now, share)
        norms = jnp.sqrt(jnp.diagonal(products))
        sizes = jnp.where(state.sizes < 0, norms, state.sizes)
        noise = precision(x, 0.8) * (jnp.abs(state.transform) @ sizes)
        kept = state.kept & ~(norms <= noise)
        unit = jnp.where(kept, 1 / norms, 0)
        floor = jnp.maximum(precision(x, 0.4), (noise * unit) ** 2)
        lower, pivots = eliminate(products * jnp.outer(unit, unit), floor)
        step = lower * jnp.outer(
            jnp.where(pivots > floor, lax.rsqrt(pivots), 1), jnp.where(kept, unit, 1)
        )
        transform = jnp.matmul(step, state.transform, precision="highest")
        return Pass(transform, sizes, kept, ~jnp.any(kept & (pivots <= floor)), state.number + 1)

    ones = jnp.ones(width, x.dtype)
    start = Pass(jnp.diag(ones), -ones, ones > 0, jnp.array(False), jnp.array(0))
    final = lax.while_loop(lambda state: ~state.settled & (state.number < 12), refine, start)
    transform = jnp.where(final.kept[:, None], final.transform, 0)
    return Basis(transform, apply(transform), final.kept, final.transform - transform)


def escapes(x: Array, redundant: Array) -> Array:
    """The rows of x on which some `redundant` combination is not zero, but for rounding."""
    x = lax.stop_gradient(x)
    sizes = jnp.abs(redundant) @ jnp.abs(x).max(axis=0)
    # One sum with incommensurate factors tests them all, with no second copy of x.
    factors = jnp.where(sizes > 0, (2 + jnp.sin(jnp.arange(len(sizes), dtype=x.dtype))) / sizes, 0)
    return jnp.abs(x @ (factors @ redundant)) > precision(x, 0.7) * (factors @ sizes)
