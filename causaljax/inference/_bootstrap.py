"""The bootstrap, as a map over resampling weights."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from causaljax._errors import DataError, check_count
from causaljax.core._contract import inside_variance
from causaljax.core._docstrings import documented
from causaljax.core._inputs import as_float
from causaljax.core._programs import has_tracers
from causaljax.inference._checks import (
    checked_estimator,
    ignores_the_weights,
    opened,
    without_variance,
)
from causaljax.inference._sampling import Sampling, as_sampling


class Bootstrap(NamedTuple):
    """`draws` has NaN where a draw could not be fitted; `se` uses the others."""

    estimate: Array
    se: Array
    draws: Array
    failed: Array


def spread_of_draws(draws: Array) -> Array:
    """The standard deviation of the draws that could be fitted."""
    return jnp.nanstd(draws, axis=0, ddof=1)


@documented
def bootstrap(
    estimator: Callable[[Array], Array],
    weights: ArrayLike,
    key: Array,
    *,
    draws: int = 500,
    cluster: ArrayLike | None = None,
    batch_size: int | None = None,
    strata: ArrayLike | None = None,
    frequency: ArrayLike | None = None,
) -> Bootstrap:
    """Refit `estimator(weights)` on resamples of the rows, or of whole clusters.

    Args:
        estimator: A function in JAX from the row weights to the estimate. It must do every fit
            under the weights that it is given.
        weights: The rows' sampling weights, or ones.
        draws: The number of resamples.
        batch_size: How many draws are vectorised at a time. The default, one, is the fastest on a
            CPU.

    Returns:
        The `estimate`, its `se`, the `draws`, and how many of them `failed`.
    """
    check_count("draws", draws, least=2)
    if isinstance(key, int):
        raise DataError(f"key must be a JAX key, such as jax.random.key({key}).")
    weights = as_float(weights, "weights", 1)
    sampling = as_sampling(weights, cluster, strata, frequency)
    estimator = checked_estimator(estimator)

    def refit(weights: Array) -> Array:
        with inside_variance("bootstrap"):
            return estimator(weights)

    options, arguments = (draws, batch_size), (weights, sampling, key)
    if has_tracers(arguments) or (compilable := opened(refit, weights)) is None:
        result, moves = _resampled(refit, draws, batch_size, weights, sampling, key)
    else:
        result, moves = compilable.within(_resampled, options, *arguments, work="light")
    return without_variance(result, ignores_the_weights(result.estimate, moves))


def _resampled(
    estimator: Callable[[Array], Array],
    draws: int,
    batch_size: int | None,
    weights: Array,
    sampling: Sampling,
    key: Array,
) -> tuple[Bootstrap, Array]:
    """Return the bootstrap, and which entries of the estimate it moves."""
    values = lax.map(
        lambda draw: estimator(sampling.resample(jax.random.fold_in(key, draw), weights)),
        jnp.arange(draws),
        batch_size=batch_size,
    )
    failed = jnp.isnan(values).reshape(draws, -1).any(axis=1).sum()
    moves = jnp.nanmax(values, axis=0) != jnp.nanmin(values, axis=0)
    return Bootstrap(estimator(weights), spread_of_draws(values), values, failed), moves
