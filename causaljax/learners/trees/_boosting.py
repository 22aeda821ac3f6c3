"""The boosting loop, which keeps as many trees as a criterion favours."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logit as logit_of

from causaljax._errors import check_between, check_count
from causaljax.core import LOGIT, SortedColumns, precision
from causaljax.learners.trees._bins import make_bins
from causaljax.learners.trees._tree import Tree, grow_tree, leaf_values, tree_values

_SHARED_BINS = 256
_STRIDE = 25  # trees between two looks at the criterion


class Growth(NamedTuple):
    """The options of `propensity.boosted_cart` that shape the trees and end their growth."""

    n_trees: int
    splits: int
    shrinkage: float
    min_leaf: float
    patience: int | None
    max_bins: int | str | None

    def check(self) -> None:
        check_count("n_trees", self.n_trees, most=1_000_000)
        check_count("splits", self.splits, most=63)
        check_between("shrinkage", self.shrinkage, 0, 2)
        check_between("min_leaf", self.min_leaf, 0, float("inf"))
        if self.patience is not None:
            check_count("patience", self.patience)
        if self.max_bins not in (None, "auto"):
            check_count("max_bins", self.max_bins, least=3)


class Boosted(NamedTuple):
    """`path` is the criterion after `path_trees` trees; `influence` is by column, in percent."""

    logit: Array
    kept: Array
    grown: Array
    path: Array
    path_trees: Array
    influence: Array
    intercept: Array
    trees: Tree


def boosted_logit(trees: Tree, count: Array, intercept: Array, columns: Array) -> Array:
    """What the first `count` trees predict from columns stored as (p, n)."""
    flat = columns.ravel()
    return lax.fori_loop(
        0,
        count,
        lambda k, logit: logit + tree_values(_pick(trees, k), flat, len(logit)),
        jnp.where(jnp.isnan(columns).any(axis=0), jnp.nan, intercept),
    )


def _pick(trees: Tree, k: Array) -> Tree:
    return Tree(*(part[k] for part in trees))


class _Progress(NamedTuple):
    grown: Array
    logit: Array
    trees: Tree
    path: Array
    best: Array
    best_at: Array
    before_best: Array  # the logits one stride before the best look


def boost(
    columns: Array,
    sort: SortedColumns,
    t: Array,
    weights: Array,
    growth: Growth,
    *,
    criterion: Callable[[Array], Array],
    stops: bool,
    valid: Array,
) -> Boosted:
    """Grow trees for the logit of `t` and, if it `stops`, keep those that minimise `criterion`.

    Nothing is grown unless the input is `valid`.
    """
    n_trees, splits, shrinkage, min_leaf, patience, max_bins = growth
    flat = columns.ravel()
    each = _SHARED_BINS if max_bins == "auto" else int(max_bins or len(t))
    bins = make_bins(columns, sort, weights, each, shared=max_bins == "auto")

    def add_tree(k: Array, state: tuple[Array, Array, Tree]) -> tuple[Array, Array, Tree]:
        logit, residual, trees = state  # carried, or each of its uses would compute it again
        curvature = jnp.abs(residual) * (1 - jnp.abs(residual))
        tree, leaves = grow_tree(flat, bins, weights, residual, curvature, splits, min_leaf)
        tree = tree._replace(value=shrinkage * tree.value)
        trees = Tree(
            *(
                lax.dynamic_update_index_in_dim(a, b, k, 0, allow_negative_indices=False)
                for a, b in zip(trees, tree, strict=True)
            )
        )
        logit += leaf_values(tree.value, leaves)
        return logit, -LOGIT.slope(logit, t), trees

    def add_stride(state: _Progress) -> _Progress:
        grown = jnp.minimum(state.grown + _STRIDE, n_trees)
        start = (state.logit, -LOGIT.slope(state.logit, t), state.trees)
        logit, _, trees = lax.fori_loop(state.grown, grown, add_tree, start)
        value = criterion(logit)
        better = _improves(value, state.best)
        return _Progress(
            grown=grown,
            logit=logit,
            trees=trees,
            path=state.path.at[state.grown // _STRIDE].set(value),
            best=jnp.where(better, value, state.best),
            best_at=jnp.where(better, grown, state.best_at),
            before_best=jnp.where(better, state.logit, state.before_best),
        )

    def growing(state: _Progress) -> Array:
        hopeful = state.grown - state.best_at < (patience if patience and stops else n_trees)
        return (state.grown < n_trees) & hopeful & valid

    intercept = logit_of(jnp.average(t, weights=weights))
    level, none = jnp.full_like(t, intercept), jnp.zeros((), jnp.int32)
    path_trees = jnp.minimum(jnp.arange(_STRIDE, n_trees + _STRIDE, _STRIDE), n_trees)
    path = jnp.full(len(path_trees), jnp.nan, t.dtype)
    start = _Progress(
        grown=none,
        logit=level,
        trees=_no_trees(n_trees, splits, t),
        path=path,
        best=jnp.full_like(intercept, jnp.inf),
        best_at=none,
        before_best=level,
    )
    final = lax.while_loop(growing, add_stride, start)
    kept, logit = _refine(final, flat, criterion) if stops else (final.grown, final.logit)

    gains = jnp.where(jnp.arange(n_trees)[:, None] < kept, final.trees.gain, 0)
    by_column = jnp.zeros(len(columns), t.dtype).at[final.trees.column].add(gains)
    influence = jnp.where(by_column > 0, 100 * by_column / by_column.sum(), 0)
    return Boosted(
        logit=logit,
        kept=kept,
        grown=final.grown,
        path=final.path,
        path_trees=path_trees,
        influence=influence,
        intercept=intercept,
        trees=final.trees,
    )


def _no_trees(n_trees: int, splits: int, like: Array) -> Tree:
    whole, real = (jnp.zeros((n_trees, splits), dtype) for dtype in (jnp.int32, like.dtype))
    return Tree(whole, whole, real, real, jnp.zeros((n_trees, splits + 1), like.dtype))


def _improves(value: Array, best: Array) -> Array:
    """Strictly better, so that rounding does not choose among trees of equal balance."""
    return value < best - precision(value, 0.8)


def _refine(
    final: _Progress, flat: Array, criterion: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """Look at every tree within one stride of the best look."""
    first = jnp.maximum(final.best_at - 1, 0) // _STRIDE * _STRIDE

    def look(k: Array, state: tuple[Array, Array, Array, Array]) -> tuple[Array, ...]:
        logit, best, kept, kept_logit = state
        logit += tree_values(_pick(final.trees, k), flat, len(logit))
        value = criterion(logit)
        better = _improves(value, best)
        return (
            logit,
            jnp.where(better, value, best),
            jnp.where(better, k + 1, kept),
            jnp.where(better, logit, kept_logit),
        )

    last = jnp.minimum(final.best_at + _STRIDE, final.grown)
    start = (final.before_best, jnp.full_like(final.best, jnp.inf), first * 0, final.before_best)
    _, _, kept, logit = lax.fori_loop(first, last, look, start)
    return kept, logit
