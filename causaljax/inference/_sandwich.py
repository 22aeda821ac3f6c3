"""The sandwich variance, from one reverse pass through the row weights."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from causaljax.core import as_float


class Sandwich(NamedTuple):
    """For a scalar estimate `influence` is (n,); for a vector of k it is (n, k)."""

    estimate: Array
    se: Array
    influence: Array
    cov: Array


def sandwich(
    estimator: Callable[[Array], Array], weights: ArrayLike, *, cluster: ArrayLike | None = None
) -> Sandwich:
    """Row i's influence is wᵢ · ∂estimate/∂wᵢ, and the variance is their sum of squares.

    That treats `weights` as sampling weights. With `cluster`, one label a row, influences are
    summed within the G clusters first and the variance is multiplied by G / (G − 1).

    >>> import jax.numpy as jnp
    >>> y = jnp.array([1.0, 1, 3, 3])
    >>> float(sandwich(lambda w: w @ y / w.sum(), jnp.ones(4)).se)
    0.5
    """
    weights = as_float(weights, "weights", 1)
    groups = None if cluster is None else _cluster_codes(cluster, weights)
    return _sandwich_with_extras(lambda w: (estimator(w), None), weights, groups)[0]


def _sandwich_with_extras(
    estimator: Callable[[Array], tuple[Array, Any]], weights: Array, groups: Array | None
) -> tuple[Sandwich, Any]:
    """As `sandwich`, for coded clusters and an estimator that also returns something else."""
    estimate, pull_back, extras = jax.vjp(estimator, weights, has_aux=True)
    directions = jnp.eye(estimate.size, dtype=estimate.dtype).reshape(-1, *estimate.shape)
    slopes = (
        jax.vmap(pull_back)(directions)[0]
        if estimate.size > 1
        else pull_back(directions[0])[0][None]
    )
    influence = jnp.where(weights[:, None] == 0, 0, weights[:, None] * slopes.T)
    totals, correction = influence, jnp.ones((), influence.dtype)
    if groups is not None:
        totals = jnp.zeros_like(influence).at[groups].add(influence)
        count = jnp.count_nonzero(jnp.zeros_like(weights).at[groups].add(weights))
        correction = jnp.where(count > 1, count / (count - 1), jnp.nan).astype(influence.dtype)
    cov = correction * totals.T @ totals
    shape = estimate.shape
    se = jnp.sqrt(jnp.diagonal(cov)).reshape(shape)
    return Sandwich(estimate, se, influence.reshape(-1, *shape), cov.reshape(shape * 2)), extras


def _cluster_codes(cluster: ArrayLike, weights: Array) -> Array:
    """Any labels, as integers below the number of rows."""
    if np.shape(cluster) != weights.shape:
        raise ValueError(f"cluster must have shape {weights.shape}, not {np.shape(cluster)}.")
    if isinstance(cluster, Array):
        return jnp.unique(cluster, return_inverse=True, size=len(weights))[1]
    # On the host, since JAX would truncate 64-bit identifiers and cannot hold strings.
    return jnp.asarray(np.unique(cluster, return_inverse=True)[1])
