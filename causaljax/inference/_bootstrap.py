"""The bootstrap, as a map over resampling weights."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from causaljax._errors import check_count
from causaljax.core import as_float
from causaljax.inference._sandwich import _cluster_codes


class Bootstrap(NamedTuple):
    """`draws` has NaN where a draw could not be fitted; `se` uses the others."""

    estimate: Array
    se: Array
    draws: Array
    failed: Array


def _resample(key: Array, weights: Array, groups: Array | None) -> Array:
    """The weights times multinomial counts over the rows, or clusters, that have any weight."""
    n = len(weights)
    mass = weights if groups is None else jnp.zeros_like(weights).at[groups].add(weights)
    place = jnp.cumsum(mass > 0) - 1
    units = place[-1] + 1
    picks = (jax.random.uniform(key, (n,), float) * units).astype(jnp.int32)
    counts = jnp.zeros_like(weights).at[jnp.minimum(picks, units - 1)].add(jnp.arange(n) < units)
    return weights * counts[place if groups is None else place[groups]]


def _spread(draws: Array) -> Array:
    """The standard deviation of the draws that could be fitted."""
    return jnp.nanstd(draws, axis=0, ddof=1)


def bootstrap(
    estimator: Callable[[Array], Array],
    weights: ArrayLike,
    key: Array,
    *,
    draws: int = 500,
    cluster: ArrayLike | None = None,
    batch_size: int | None = None,
) -> Bootstrap:
    """Refit `estimator(weights)` on `draws` resamples of the rows, or of whole clusters.

    `batch_size` draws are vectorised at a time; the default, one, is the fastest on a CPU.
    """
    check_count("draws", draws, least=2)
    weights = as_float(weights, "weights", 1)
    groups = None if cluster is None else _cluster_codes(cluster, weights)
    values = lax.map(
        lambda draw: estimator(_resample(jax.random.fold_in(key, draw), weights, groups)),
        jnp.arange(draws),
        batch_size=batch_size,
    )
    failed = jnp.isnan(values).reshape(draws, -1).any(axis=1).sum()
    return Bootstrap(estimator(weights), _spread(values), values, failed)
