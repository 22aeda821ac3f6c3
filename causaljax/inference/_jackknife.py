"""The jackknife, as a loop over weights that each leave one unit out."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from causaljax._errors import DataError
from causaljax.core._contract import inside_variance
from causaljax.core._docstrings import documented
from causaljax.core._inputs import as_float
from causaljax.inference._checks import (
    checked_estimator,
    ignores_the_weights,
    ranks_by_weight,
    refits_depart,
    warn_of_roughness,
    without_variance,
)
from causaljax.inference._sampling import Sampling, as_sampling

_MOST_REFITS = 50_000
_FEWEST_TESTED = 50  # rows; among fewer, leaving one out is itself too large a move to be linear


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
    within each stratum. Without clusters it is limited to 50,000 rows. As for `sandwich`, the
    standard error is NaN for an estimate that ignores the weights, and for a weighted quantile.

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
    sampling = as_sampling(weights, cluster, strata, frequency)
    if cluster is None:
        check_jackknife_size(len(weights))
    estimator = checked_estimator(estimator)
    estimate = estimator(weights)
    with inside_variance("jackknife"):
        values = _refits(estimator, estimate, weights, sampling)
    used = sampling.copies(weights)[:, None] > 0
    moves = (used & (values != values[used.argmax()][None])).any(axis=0)
    doubtful = ignores_the_weights(estimate, moves.reshape(estimate.shape))
    # Leaving out whole clusters is valid for a quantile. Beside so many refits, the test is cheap.
    # Within strata the refits do not show how the estimate moves with a stratum's total weight.
    is_testable = strata is None and len(weights) >= _FEWEST_TESTED
    if cluster is None and (is_testable or ranks_by_weight(estimator, weights)):
        influence = sampling.influences(estimate.ravel()[None] - values, weights)
        departs = refits_depart(estimator, estimate, influence, weights, sampling)
        warn_of_roughness(departs)
        doubtful |= departs
    return without_variance(_assembled(estimate, values, weights, sampling), doubtful)


def check_jackknife_size(units: int) -> None:
    if units > _MOST_REFITS:
        raise DataError(
            f"The jackknife would refit {units:,} times, and its limit is {_MOST_REFITS:,}. With "
            "so many rows or clusters the sandwich gives the same variance."
        )


def jackknife_of(
    estimator: Callable[[Array], Array], estimate: Array, weights: Array, sampling: Sampling
) -> Jackknife:
    return _assembled(estimate, _refits(estimator, estimate, weights, sampling), weights, sampling)


def _refits(
    estimator: Callable[[Array], Array], estimate: Array, weights: Array, sampling: Sampling
) -> Array:
    """Return the (units, k) estimates without each unit, and zeros for units that are absent."""
    copies = sampling.copies(weights)
    units = jnp.argsort(copies == 0)

    def refit(k: Array, values: Array) -> Array:
        return values.at[units[k]].set(estimator(sampling.without(units[k], weights)).ravel())

    blank = jnp.zeros((len(units), estimate.size), estimate.dtype)
    return lax.fori_loop(0, jnp.count_nonzero(copies), refit, blank)


def _assembled(estimate: Array, values: Array, weights: Array, sampling: Sampling) -> Jackknife:
    cov = jackknife_covariance(values, sampling.copies(weights), sampling.jackknife_mass(weights))
    se = jnp.sqrt(jnp.diagonal(cov)).reshape(estimate.shape)
    return Jackknife(estimate, se, cov.reshape(estimate.shape * 2), sampling.degrees(weights))


def jackknife_covariance(values: Any, copies: Any, mass: Any) -> Any:
    """From each unit's (units, k) refit, as JAX or NumPy arrays."""
    deviations = values - (copies @ values / copies.sum())[None]
    return (deviations.T * mass[None]) @ deviations
