"""The boosting loop in JAX: for accelerators, and the reference that the kernel is held to."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from causaljax.core import precision, sort_columns
from causaljax.learners.trees._bins import make_bins
from causaljax.learners.trees._criteria import held_out_loss, imbalance_left
from causaljax.learners.trees._options import Forest, Growth, Loss, Stop
from causaljax.learners.trees._tree import Tree, grow_tree, leaf_values, tree_values


class _Progress(NamedTuple):
    grown: Array
    fitted: Array
    trees: Tree
    path: Array
    best: Array
    best_at: Array
    before_best: Array  # the fit one stride before the best look


def boost_in_jax(
    x: Array,
    response: Array,
    weights: Array,
    valid: Array,
    *,
    growth: Growth,
    stop: Stop,
    loss: Loss,
) -> Forest:
    n_trees, splits, shrinkage, min_leaf, *_ = growth
    columns, family = x.T, loss.family
    flat, sort = columns.ravel(), sort_columns(columns)
    bins = make_bins(columns, sort, weights, growth.bins_each(len(response)), growth.shares_bins)
    if stop.rule == "held_out":
        criterion = held_out_loss(response, weights, stop.held_out, family)
    else:
        criterion = imbalance_left(columns, sort, response, weights, stop)

    def add_tree(k: Array, state: tuple[Array, Array, Tree]) -> tuple[Array, Array, Tree]:
        fitted, residual, trees = state  # carried, or each of its uses would compute it again
        tree, leaves = grow_tree(flat, bins, weights, residual, splits, min_leaf)
        member = (leaves[None] == jnp.arange(splits + 1)[:, None]).astype(weights.dtype)
        sums = (member @ (weights * v) for v in (residual, loss.curvature(fitted, residual)))
        tree = tree._replace(value=shrinkage * loss.step(*sums))
        trees = Tree(
            *(
                lax.dynamic_update_index_in_dim(a, b, k, 0, allow_negative_indices=False)
                for a, b in zip(trees, tree, strict=True)
            )
        )
        fitted += leaf_values(tree.value, leaves)
        return fitted, -family.slope(fitted, response), trees

    def add_stride(state: _Progress) -> _Progress:
        grown = jnp.minimum(state.grown + stop.stride, n_trees)
        start = (state.fitted, -family.slope(state.fitted, response), state.trees)
        fitted, _, trees = lax.fori_loop(state.grown, grown, add_tree, start)
        value = criterion(fitted)
        better = _improves(value, state.best)
        return _Progress(
            grown=grown,
            fitted=fitted,
            trees=trees,
            path=state.path.at[state.grown // stop.stride].set(value),
            best=jnp.where(better, value, state.best),
            best_at=jnp.where(better, grown, state.best_at),
            before_best=jnp.where(better, state.fitted, state.before_best),
        )

    def growing(state: _Progress) -> Array:
        hopeful = state.grown - state.best_at < growth.wait(stop)
        return (state.grown < n_trees) & hopeful & valid

    (intercept, level), none = loss.start(response, weights), jnp.zeros((), jnp.int32)
    path = jnp.full(growth.looks(stop), jnp.nan, response.dtype)
    start = _Progress(
        grown=none,
        fitted=level,
        trees=_no_trees(n_trees, splits, response),
        path=path,
        best=jnp.full_like(intercept, jnp.inf),
        best_at=none,
        before_best=level,
    )
    final = lax.while_loop(growing, add_stride, start)
    kept, fitted = _refine(final, flat, criterion, stop.stride) if stop.keeps_best else final[:2]
    return Forest(fitted, kept, final.grown, final.path, intercept, final.trees)


def _no_trees(n_trees: int, splits: int, like: Array) -> Tree:
    whole, real = (jnp.zeros((n_trees, splits), dtype) for dtype in (jnp.int32, like.dtype))
    return Tree(whole, whole, real, real, jnp.zeros((n_trees, splits + 1), like.dtype))


def _improves(value: Array, best: Array) -> Array:
    """Strictly better, so that rounding does not choose among trees of equal balance."""
    return value < best - precision(value, 0.8)


def _refine(
    final: _Progress, flat: Array, criterion: Callable[[Array], Array], stride: int
) -> tuple[Array, Array]:
    """Look at every tree within one stride of the best look."""
    first = jnp.maximum(final.best_at - 1, 0) // stride * stride

    def look(k: Array, state: tuple[Array, Array, Array, Array]) -> tuple[Array, ...]:
        fitted, best, kept, kept_fit = state
        fitted += tree_values(final.trees.at(k), flat, len(fitted))
        value = criterion(fitted)
        better = _improves(value, best)
        return (
            fitted,
            jnp.where(better, value, best),
            jnp.where(better, k + 1, kept),
            jnp.where(better, fitted, kept_fit),
        )

    last = jnp.minimum(final.best_at + stride, final.grown)
    start = (final.before_best, jnp.full_like(final.best, jnp.inf), first * 0, final.before_best)
    _, _, kept, fitted = lax.fori_loop(first, last, look, start)
    return kept, fitted
