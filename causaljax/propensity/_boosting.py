"""Boosted CART, stopped at the best balance (McCaffrey, Ridgeway and Morral, 2004)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.nn import sigmoid
from jax.typing import ArrayLike

from causaljax._errors import check_choice
from causaljax.core import (
    Estimand,
    SortedColumns,
    Status,
    arm_contrast,
    arms_status,
    as_float,
    as_rows,
    first_failure,
    jit_with_user_code,
    ks_distances,
    nan_unless_ok,
    refuse_derivatives,
    require,
    sort_columns,
    tame,
    target_arm,
    tilt_of,
)
from causaljax.learners.trees import Growth, Tree, boost, boosted_logit

_STOPS = ("ks.mean", "ks.max", "es.mean", "es.max", None)

_PATIENCE = 200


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
        logit = boosted_logit(self.trees, self.n_trees, self.intercept, columns)
        return nan_unless_ok(logit, self.status)


@jit_with_user_code(
    "n_trees",
    "splits",
    "shrinkage",
    "min_leaf",
    "stop",
    "patience",
    "max_bins",
    "balance_for",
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
    patience: int | None = _PATIENCE,
    max_bins: int | str | None = "auto",
    balance_for: Estimand | None = None,
) -> BoostedFit:
    """Gradient-boosted trees for the logit. `x` has no intercept column.

    Keeps the number of trees with the best balance, by the rule `stop`, under the weights of
    `balance_for` (the ATE's by default); `stop=None` keeps all `n_trees`. Growth ends after
    `patience` trees without a better balance. `max_bins` limits each column's cuts: None tries
    every distinct value, and "auto" shares 256 bins a column among the columns that need them.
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
    check_choice("stop", stop, _STOPS)
    x = as_float(x, "x", 2)
    x, (t, weights) = refuse_derivatives("Boosted CART", (x, as_rows(x, t, weights)))
    valid = first_failure(
        arms_status(t, weights), require(jnp.all(jnp.isfinite(x)), Status.NOT_FINITE)
    )
    sort = sort_columns(x.T)
    imbalance = _stopping_criterion(x.T, sort, t, weights, stop, balance_for or "ATE")
    found = boost(
        x.T, sort, t, weights, growth, criterion=imbalance, stops=bool(stop), valid=valid == 0
    )
    finite = jnp.all(jnp.isfinite(found.logit)) & (found.kept > 0)
    status = first_failure(valid, require(finite, Status.NOT_FINITE))
    logit = nan_unless_ok(found.logit, status)
    return BoostedFit(
        logit=logit,
        score=sigmoid(logit),
        status=status,
        n_trees=found.kept,
        n_grown=found.grown,
        balance_path=found.path,
        path_trees=found.path_trees,
        relative_influence=found.influence,
        intercept=found.intercept,
        trees=found.trees,
    )


def _stopping_criterion(
    columns: Array,
    sort: SortedColumns,
    t: Array,
    weights: Array,
    stop: str | None,
    estimand: Estimand,
) -> Callable[[Array], Array]:
    """The imbalance that the logits leave, by one of twang's rules."""
    tilt = tilt_of(estimand, "balance_for")
    measure, summary = (stop or "es.mean").split(".")

    def standardised(among: Array) -> tuple[Array, Array]:
        centred = columns - columns[:, jnp.argmax(among), None]  # a constant becomes exactly zero
        centred -= (centred @ among / among.sum())[:, None]
        return centred, jnp.sqrt(centred**2 @ among / among.sum())

    centred, whole_sd = standardised(weights)
    arm = target_arm(estimand)
    sd = whole_sd if arm is None else standardised(weights * (t == arm))[1]
    sd = jnp.where(sd > 0, sd, whole_sd)
    varies = whole_sd > 0

    def imbalance(logit: Array) -> Array:
        contrast = arm_contrast(t, weights * tilt.weight(tame(logit, weights), t))
        gaps = ks_distances(sort, contrast) if measure == "ks" else jnp.abs(centred @ contrast) / sd
        gaps = jnp.where(varies, gaps, 0)
        return gaps.max() if summary == "max" else gaps.sum() / jnp.maximum(varies.sum(), 1)

    return imbalance
