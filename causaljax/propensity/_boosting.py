"""Boosted CART, stopped at the best balance (McCaffrey, Ridgeway and Morral, 2004)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.nn import sigmoid
from jax.typing import ArrayLike

from causaljax._errors import check_choice
from causaljax.core._contract import array_function
from causaljax.core._derivatives import refuse_derivatives
from causaljax.core._inputs import arms_status, as_float, as_rows
from causaljax.core._padding import ByColumn, ByRow
from causaljax.core._status import Status, first_failure, nan_unless_ok, require
from causaljax.core._tilts import Estimand, check_balance_for
from causaljax.learners.trees._boosting import boost, predict_forest, relative_influence
from causaljax.learners.trees._options import BALANCE_RULES, Growth, Loss, Stop
from causaljax.learners.trees._tree import Tree

STOPPING_RULES = (*BALANCE_RULES, None)

PATIENCE = 200


class BoostedFit(NamedTuple):
    """`n_trees` were kept out of `n_grown`.

    `balance_path` is the stopping criterion after `path_trees` trees, NaN beyond those grown.
    `relative_influence` is each column's share of the kept splits' gain, in percent.
    """

    logit: ByRow
    score: ByRow
    status: Array
    n_trees: Array
    n_grown: Array
    balance_path: Array
    path_trees: Array
    relative_influence: ByColumn
    intercept: Array
    trees: Tree

    @jax.jit
    def predict_logit(self, x: ArrayLike) -> Array:
        """The logits of new rows."""
        columns = as_float(x, "x", 2).astype(self.logit.dtype).T
        logit = predict_forest(self.trees, self.n_trees, self.intercept, columns)
        return nan_unless_ok(logit, self.status)


@array_function(
    "n_trees", "splits", "shrinkage", "min_leaf", "stop", "patience", "max_bins", "balance_for"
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
    """Gradient-boosted trees for the logit, stopped where the arms are best balanced.

    Args:
        x: The (n, p) covariates, with no intercept column.
        n_trees: The most trees to grow.
        splits: The number of splits in each tree.
        shrinkage: The factor by which each tree's step is shortened.
        min_leaf: The fewest rows in a leaf.
        stop: The measure of imbalance that chooses the number of trees: "ks.mean", "ks.max",
            "es.mean" or "es.max". None keeps all `n_trees`.
        patience: Growth ends after this many trees without a better balance.
        max_bins: The limit on each column's cuts. None tries every distinct value, and "auto"
            shares 256 bins a column among the columns that need them.

    Returns:
        Each row's `logit` and `score`, a `status`, and the trees. `predict_logit(x)` scores new
        rows, and `n_trees`, `balance_path` and `relative_influence` describe the fit.
    """
    growth = Growth(
        n_trees=n_trees,
        splits=splits,
        shrinkage=shrinkage,
        min_leaf=min_leaf,
        patience=patience,
        max_bins=max_bins,
    )
    growth.check()
    check_choice("stop", stop, STOPPING_RULES)
    check_balance_for(balance_for)
    x = as_float(x, "x", 2)
    x, (t, weights) = refuse_derivatives("Boosted CART", (x, as_rows(x, t, weights)))
    valid = first_failure(
        arms_status(t, weights), require(jnp.all(jnp.isfinite(x)), Status.NOT_FINITE)
    )
    rule = Stop(stop or "es.mean", keeps_best=bool(stop), estimand=balance_for or "ATE")
    (found,) = boost(x, t, weights, [valid == 0], growth=growth, stop=rule, losses=[Loss()])
    finite = jnp.all(jnp.isfinite(found.fitted)) & (found.kept > 0)
    status = first_failure(valid, require(finite, Status.NOT_FINITE))
    logit = nan_unless_ok(found.fitted, status)
    return BoostedFit(
        logit=logit,
        score=sigmoid(logit),
        status=status,
        n_trees=found.kept,
        n_grown=found.grown,
        balance_path=found.path,
        path_trees=jnp.minimum(rule.stride * jnp.arange(1, growth.looks(rule) + 1), n_trees),
        relative_influence=relative_influence(found, x.shape[1]),
        intercept=found.intercept,
        trees=found.trees,
    )
