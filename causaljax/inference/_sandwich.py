"""The sandwich variance, from one reverse pass through the row weights."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from causaljax.core._contract import inside_variance
from causaljax.core._docstrings import documented
from causaljax.core._inputs import as_float
from causaljax.core._programs import has_tracers
from causaljax.inference._checks import (
    checked_estimator,
    ignores_the_weights,
    opened,
    ranks_by_weight,
    refits_depart,
    warn_of_roughness,
    without_variance,
)
from causaljax.inference._sampling import Sampling, as_sampling

_CELLS_AT_ONCE = 2**20  # rows times estimates. Each pass needs many arrays of its rows


class Sandwich(NamedTuple):
    """For a scalar estimate `influence` is (n,); for a vector of k it is (n, k)."""

    estimate: Array
    se: Array
    influence: Array
    cov: Array


@documented
def sandwich(
    estimator: Callable[[Array], Array],
    weights: ArrayLike,
    *,
    cluster: ArrayLike | None = None,
    strata: ArrayLike | None = None,
    frequency: ArrayLike | None = None,
) -> Sandwich:
    """Row i's influence is wᵢ · ∂estimate/∂wᵢ, and the variance is their sum of squares.

    With `cluster`, influences are summed within the G clusters first, and the variance is
    multiplied by G / (G − 1). With `strata` that is done within each stratum, about its mean. A row
    with no weight still counts in its stratum.

    The influences are centred, which matters only if the estimate changes with the scale of the
    weights. The standard error is NaN, with a warning, for an estimate that does not use the
    weights, and for one that a few refits show not to be smooth in them, such as a quantile. Under
    `jit` or `vmap` there is no warning, and the refits are made only for a running sum, an `argmin`
    or an `argmax`.

    Args:
        estimator: A function in JAX from the row weights to the estimate. It must do every fit
            under the weights that it is given.
        weights: The rows' sampling weights, or ones.

    Returns:
        The `estimate`, its `se` and `cov`, and each row's `influence`.

    >>> import jax.numpy as jnp
    >>> y = jnp.array([1.0, 1, 3, 3])
    >>> float(sandwich(lambda w: w @ y / w.sum(), jnp.ones(4)).se)
    0.5
    """
    weights = as_float(weights, "weights", 1)
    sampling = as_sampling(weights, cluster, strata, frequency)
    estimator = checked_estimator(estimator)

    def linearised(weights: Array) -> tuple[Array, Array]:
        with inside_variance("sandwich"):
            return influences(lambda w: (estimator(w), None), weights)[:2]

    if not has_tracers(sampling) and (compilable := opened(linearised, weights)) is not None:
        result, moves, departs = compilable.within(_checked, (), weights, sampling, work="short")
    else:
        estimate, influence = linearised(weights)
        result, moves = _centred(estimate, influence, weights, sampling)
        departs = jnp.zeros(estimate.shape, bool)
        if ranks_by_weight(estimator, weights):
            departs = refits_depart(estimator, estimate, influence, weights, sampling)
    stuck = ignores_the_weights(result.estimate, moves)
    warn_of_roughness(departs)
    return without_variance(result, stuck | departs)


def _checked(
    linearised: Callable[[Array], tuple[Array, Array]], weights: Array, sampling: Sampling
) -> tuple[Sandwich, Array, Array]:
    estimate, influence = linearised(weights)
    departs = refits_depart(lambda w: linearised(w)[0], estimate, influence, weights, sampling)
    result, moves = _centred(estimate, influence, weights, sampling)
    return result, moves, departs


@jax.jit
def _centred(
    estimate: Array, influence: Array, weights: Array, sampling: Sampling
) -> tuple[Sandwich, Array]:
    """Return the sandwich of the centred influences, and which entries have any influence."""
    moves = (influence != 0).any(axis=0)
    if sampling.strata is None:  # strata are each centred in any case
        influence -= jnp.outer(sampling.shares(weights), influence.sum(axis=0))
    return _assembled(estimate, influence, weights, sampling), moves


def sandwich_with_extras(
    estimator: Callable[[Array], tuple[Array, Any]], weights: Array, sampling: Sampling
) -> tuple[Sandwich, Any]:
    """The sandwich of one of the package's own estimators, which also returns something else."""
    estimate, influence, extras = influences(estimator, weights)
    return _assembled(estimate, influence, weights, sampling), extras


def influences(
    estimator: Callable[[Array], tuple[Array, Any]], weights: Array
) -> tuple[Array, Array, Any]:
    """Return the estimate, each row's influence on it as (n, k), and the extras."""
    estimate, pull_back, extras = jax.vjp(estimator, weights, has_aux=True)
    directions = jnp.eye(estimate.size, dtype=estimate.dtype).reshape(-1, *estimate.shape)
    count, at_once = estimate.size, max(1, _CELLS_AT_ONCE // len(weights))
    if count == 1:
        slopes = pull_back(directions[0])[0][None]
    elif count <= at_once:
        slopes = jax.vmap(pull_back)(directions)[0]
    else:
        while count % at_once:  # a last, smaller batch would be compiled apart
            at_once -= 1
        slopes = lax.map(pull_back, directions, batch_size=at_once)[0]
    return estimate, jnp.where(weights[None] == 0, 0, weights[None] * slopes).T, extras


def _assembled(estimate: Array, influence: Array, weights: Array, sampling: Sampling) -> Sandwich:
    cov = sampling.covariance(influence, weights)
    shape = estimate.shape
    se = jnp.sqrt(jnp.diagonal(cov)).reshape(shape)
    return Sandwich(estimate, se, influence.reshape(-1, *shape), cov.reshape(shape * 2))
