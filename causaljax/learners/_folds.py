"""Dividing the rows into folds."""

import jax
import jax.numpy as jnp
from jax import Array

from causaljax._errors import check_count

_MIXED = 2


def check_folds(folds: int) -> None:
    check_count("folds", folds, least=2, most=100)


def deal_folds(
    key: Array,
    t: Array,
    weights: Array,
    folds: int,
    cluster: Array | None = None,
    frequency: Array | None = None,
) -> Array:
    """Each row's share in each fold, as (folds, n). It is 0 or 1 unless the row has copies.

    The rows, or the clusters, of each arm are shuffled and dealt in turn, after the clusters that
    hold both. So two of an arm never share its only fold. `cluster` has codes below its length.
    """
    units = jnp.arange(len(t)) if cluster is None else cluster
    size, units = len(units), units[: len(t)]
    control, treated = (
        jax.ops.segment_sum(weights * (t == arm), units, size) > 0 for arm in (0, 1)
    )
    kind = jnp.where(control & treated, _MIXED, jnp.where(control | treated, treated, _MIXED + 1))
    copies = jnp.ones(size, int)
    if cluster is None and frequency is not None:
        copies = jnp.maximum(frequency[:size].astype(int), 1)

    order = jnp.argsort(jax.random.bits(key, (size,), jnp.uint32))
    by_kind = jnp.cumsum(
        jax.nn.one_hot(kind, _MIXED + 2, dtype=int)[order] * copies[order, None], 0
    )
    through = jnp.zeros_like(copies).at[order].set(by_kind[jnp.arange(size), kind[order]])
    through += jnp.where(kind == _MIXED, 0, by_kind[-1, _MIXED])
    last = through[None] - 1 - jnp.arange(folds)[:, None]
    dealt = last // folds - (last - copies[None]) // folds
    return (dealt / copies[None]).astype(weights.dtype)[:, units]
