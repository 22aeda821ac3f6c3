"""Boosted CART, stopped at the best balance (McCaffrey, Ridgeway and Morral, 2004)."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import sigmoid
from jax.scipy.special import logit as logit_of
from jax.typing import ArrayLike

from causaljax._errors import check_between, check_choice, check_count
from causaljax.propensity._balance import stopping_criterion
from causaljax.propensity._bins import make_bins, sort_columns
from causaljax.propensity._families import LOGIT
from causaljax.propensity._inputs import arms_status, as_float, as_rows
from causaljax.propensity._tilts import Estimand
from causaljax.propensity._trees import Tree, grow_tree, leaf_values, tree_values
from causaljax.solvers._implicit import refuse_derivatives
from causaljax.solvers._linalg import precision
from causaljax.solvers._status import Status, first_failure, nan_unless_ok, require

STOPS = ("ks.mean", "ks.max", "es.mean", "es.max", None)
PATIENCE = 200
_SHARED_BINS = 256
_STRIDE = 25  # trees between two looks at the balance


class BoostedFit(NamedTuple):
    """`n_trees` were kept out of `n_grown`.

    `balance_path` is the stopping criterion after `path_trees` trees, NaN beyond those grown.
    `relative_influence` is each column's share of the kept splits' gain, in percent.
    """

    logit: Array
    score: Array
    status: Array
    n_trees: Array
    n_grown: Array
    balance_path: Array
    path_trees: Array
    relative_influence: Array
    intercept: Array
    trees: Tree

    @jax.jit
    def predict_logit(self, x: ArrayLike) -> Array:
        """The logits of new rows."""
        columns = as_float(x, "x", 2).astype(self.logit.dtype).T
        flat = columns.ravel()
        logit: Array = lax.fori_loop(
            0,
            self.n_trees,
            lambda k, logit: logit + tree_values(_pick(self.trees, k), flat, len(logit)),
            jnp.where(jnp.isnan(columns).any(axis=0), jnp.nan, self.intercept),
        )
        return nan_unless_ok(logit, self.status)


def _pick(trees: Tree, k: Array) -> Tree:
    return Tree(*(part[k] for part in trees))


def check_options(
    n_trees: int,
    splits: int,
    shrinkage: float,
    min_leaf: float,
    stop: str | None,
    patience: int | None,
    max_bins: int | str | None,
) -> None:
    check_count("n_trees", n_trees, most=1_000_000)
    check_count("splits", splits, most=63)
    check_between("shrinkage", shrinkage, 0, 2)
    check_between("min_leaf", min_leaf, 0, float("inf"))
    check_choice("stop", stop, STOPS)
    if patience is not None:
        check_count("patience", patience)
    if max_bins not in (None, "auto"):
        check_count("max_bins", max_bins, least=3)


class _Progress(NamedTuple):
    grown: Array
    logit: Array
    trees: Tree
    path: Array
    best: Array
    best_at: Array
    before_best: Array  # the logits one stride before the best look


@partial(
    jax.jit,
    static_argnames=(
        "n_trees",
        "splits",
        "shrinkage",
        "min_leaf",
        "stop",
        "patience",
        "max_bins",
        "balance_for",
    ),
)
def boosted_cart(
    x: ArrayLike,
    t: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    n_trees: int = 10000,
    splits: int = 3,
    shrinkage: float = 0.01,
    min_leaf: float = 10,
    stop: str | None = "ks.mean",
    patience: int | None = PATIENCE,
    max_bins: int | str | None = "auto",
    balance_for: Estimand | None = None,
) -> BoostedFit:
    """Gradient-boosted trees for the logit. `x` has no intercept column.

    Keeps the number of trees with the best balance, by the rule `stop`, under the weights of
    `balance_for` (the ATE's by default); `stop=None` keeps all `n_trees`. Growth ends after
    `patience` trees without a better balance. `max_bins` limits each column's cuts: None tries
    every distinct value, and "auto" shares 256 bins a column among the columns that need them.
    """
    check_options(n_trees, splits, shrinkage, min_leaf, stop, patience, max_bins)
    x = as_float(x, "x", 2)
    x, (t, weights) = refuse_derivatives("Boosted CART", (x, as_rows(x, t, weights)))
    columns, flat = x.T, x.T.ravel()
    sort = sort_columns(columns)
    each = _SHARED_BINS if max_bins == "auto" else int(max_bins or len(x))
    bins = make_bins(columns, sort, weights, each, shared=max_bins == "auto")
    imbalance = stopping_criterion(columns, sort, t, weights, stop, balance_for or "ATE")
    valid = first_failure(
        arms_status(t, weights), require(jnp.all(jnp.isfinite(x)), Status.NOT_FINITE)
    )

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
        value = imbalance(logit)
        better = _improves(value, state.best)
        return _Progress(
            grown,
            logit,
            trees,
            state.path.at[state.grown // _STRIDE].set(value),
            jnp.where(better, value, state.best),
            jnp.where(better, grown, state.best_at),
            jnp.where(better, state.logit, state.before_best),
        )

    def growing(state: _Progress) -> Array:
        hopeful = state.grown - state.best_at < (patience if patience and stop else n_trees)
        return (state.grown < n_trees) & hopeful & (valid == 0)

    intercept = logit_of(jnp.average(t, weights=weights))
    level, none = jnp.full_like(t, intercept), jnp.zeros((), jnp.int32)
    path_trees = jnp.minimum(jnp.arange(_STRIDE, n_trees + _STRIDE, _STRIDE), n_trees)
    path = jnp.full(len(path_trees), jnp.nan, x.dtype)
    start = _Progress(
        none,
        level,
        _no_trees(n_trees, splits, x),
        path,
        jnp.full_like(intercept, jnp.inf),
        none,
        level,
    )
    final = lax.while_loop(growing, add_stride, start)
    kept, logit = _refine(final, flat, imbalance) if stop else (final.grown, final.logit)

    gains = jnp.where(jnp.arange(n_trees)[:, None] < kept, final.trees.gain, 0)
    by_column = jnp.zeros(len(columns), x.dtype).at[final.trees.column].add(gains)
    influence = jnp.where(by_column > 0, 100 * by_column / by_column.sum(), 0)
    finite = jnp.all(jnp.isfinite(logit)) & (kept > 0)
    status = first_failure(valid, require(finite, Status.NOT_FINITE))
    logit = nan_unless_ok(logit, status)
    return BoostedFit(
        logit,
        sigmoid(logit),
        status,
        kept,
        final.grown,
        final.path,
        path_trees,
        influence,
        intercept,
        final.trees,
    )


def _no_trees(n_trees: int, splits: int, like: Array) -> Tree:
    whole, real = (jnp.zeros((n_trees, splits), dtype) for dtype in (jnp.int32, like.dtype))
    return Tree(whole, whole, real, real, jnp.zeros((n_trees, splits + 1), like.dtype))


def _improves(value: Array, best: Array) -> Array:
    """Strictly better, so that rounding does not choose among trees of equal balance."""
    return value < best - precision(value, 0.8)


def _refine(
    final: _Progress, flat: Array, imbalance: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """Look at every tree within one stride of the best look."""
    first = jnp.maximum(final.best_at - 1, 0) // _STRIDE * _STRIDE

    def look(k: Array, state: tuple[Array, Array, Array, Array]) -> tuple[Array, ...]:
        logit, best, kept, kept_logit = state
        logit += tree_values(_pick(final.trees, k), flat, len(logit))
        value = imbalance(logit)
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
