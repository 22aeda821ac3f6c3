"""The balance conditions of CBPS."""

from jax import Array
from jax.typing import ArrayLike

from causaljax.core import Estimand, as_coef, as_float, as_rows, tame, tilt_of


def balance_moments(
    coef: ArrayLike,
    x: ArrayLike,
    t: ArrayLike,
    weights: ArrayLike | None = None,
    balance: ArrayLike | None = None,
    estimand: Estimand = "ATE",
) -> Array:
    """The weighted mean of g · h(e)(T − e) / (e(1 − e)), where e = expit(x′coef).

    That is the gap between the arms' weighted totals of g, with one entry for each of its columns.
    g is `balance`, by default `x`, which includes the intercept column. h is the tilt of
    `estimand`. Exact `propensity.cbps` finds the root. See Imai and Ratkovic, JRSS B 2014.

    >>> import jax.numpy as jnp
    >>> balance_moments(jnp.zeros(1), jnp.ones((4, 1)), jnp.array([1, 0, 0, 0])).tolist()
    [-1.0]
    """
    x = as_float(x, "x", 2)
    t, weights = as_rows(x, t, weights)
    g = x if balance is None else as_float(balance, "balance", 2, x)
    logit = tame(x @ as_coef(coef, x), weights)
    return (weights * tilt_of(estimand).imbalance(logit, t)) @ g / weights.sum()
