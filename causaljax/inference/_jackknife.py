"""The jackknife, as a loop over weights that each leave one unit out."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from causaljax.core import as_float, documented
from causaljax.inference._sampling import _as_sampling, _Sampling


class Jackknife(NamedTuple):
    """`df` is the degrees of freedom for a t interval. If any refit fails, `se` is NaN."""

    estimate: Array
    se: Array
    cov: Array
    df: Array


@documented
def jackknife(
    estimator: Callable[[Array], Array],
    weights: ArrayLike,
    *,
    cluster: ArrayLike | None = None,
    strata: ArrayLike | None = None,
    frequency: ArrayLike | None = None,
) -> Jackknife:
    """Refit `estimator(weights)` without each of the G rows, or clusters.

    The variance is (G − 1)/G times the refits' sum of squares about their mean, with G counted
    within each stratum.

    Args:
        estimator: A function in JAX from the row weights to the estimate. It must do every fit
            under the weights that it is given.
        weights: The rows' sampling weights, or ones.

    Returns:
        The `estimate`, its `se` and `cov`, and the degrees of freedom `df`.

    >>> import jax.numpy as jnp
    >>> y = jnp.array([0.0, 0, 0, 4])
    >>> round(float(jackknife(lambda w: w @ y / w.sum(), jnp.ones(4)).se), 4)
    1.0
    """
    weights = as_float(weights, "weights", 1)
    sampling = _as_sampling(weights, cluster, strata, frequency)
    return _jackknife_of(estimator, estimator(weights), weights, sampling)


def _jackknife_of(
    estimator: Callable[[Array], Array], estimate: Array, weights: Array, sampling: _Sampling
) -> Jackknife:
    copies = sampling.copies(weights)
    units = jnp.argsort(copies == 0)

    def refit(k: Array, values: Array) -> Array:
        return values.at[units[k]].set(estimator(sampling.without(units[k], weights)).ravel())

    blank = jnp.zeros((len(units), estimate.size), estimate.dtype)
    values = lax.fori_loop(0, jnp.count_nonzero(copies), refit, blank)
    cov = _jackknife_covariance(values, copies, sampling.jackknife_mass(weights))
    se = jnp.sqrt(jnp.diagonal(cov)).reshape(estimate.shape)
    return Jackknife(estimate, se, cov.reshape(estimate.shape * 2), sampling.degrees(weights))


def _jackknife_covariance(values: Any, copies: Any, mass: Any) -> Any:
    """From each unit's (units, k) refit, as JAX or NumPy arrays."""
    deviations = values - (copies @ values / copies.sum())[None]
    return (deviations.T * mass[None]) @ deviations
