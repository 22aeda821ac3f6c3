"""Boosting by the fastest version at hand, and what a forest tells."""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from causaljax._errors import warn
from causaljax.core._batches import largest_in_batch
from causaljax.core._programs import by_platform, target_platform
from causaljax.learners.trees._growers import all_at_once
from causaljax.learners.trees._loop import boost_in_jax
from causaljax.learners.trees._native import boost_natively, kernel
from causaljax.learners.trees._options import Forest, Growth, Loss, Stop
from causaljax.learners.trees._tree import Tree, tree_values

_SLOW = 10**7  # trees times cells, from which the JAX version may take seconds


def boost(
    x: Array,
    response: Array,
    weights: Array,
    valid: Sequence[Array],
    *,
    growth: Growth,
    stop: Stop,
    losses: Sequence[Loss],
) -> list[Forest]:
    """Trees for the response's mean, on the scale of its family's link.

    There is a forest for each of the `losses`, which differ only in their offsets and so share the
    binning of x. Nothing is grown in one that is not `valid`.
    """

    def in_jax(x: Array, response: Array, weights: Array, **grower: Any) -> list[Forest]:
        return [
            boost_in_jax(x, response, weights, own, growth=growth, stop=stop, loss=loss, **grower)
            for own, loss in zip(valid, losses, strict=True)
        ]

    natively = functools.partial(
        boost_natively, valid=valid, growth=growth, stop=stop, losses=losses
    )
    batched = functools.partial(in_jax, grower=all_at_once)
    if (obstacle := _obstacle(x, stop)) is None:
        return by_platform(x, response, weights, cpu=natively, accelerator=batched)
    if target_platform() == "cpu" and growth.n_trees * x.size >= _SLOW:
        _say_once(obstacle)
    return by_platform(x, response, weights, cpu=in_jax, accelerator=batched)


def _obstacle(x: Array, stop: Stop) -> str | None:
    if isinstance(found := kernel(), str):
        return found
    if callable(stop.estimand):
        return "it balances for named estimands only. Give BoostedCART one as balance_for"
    return None if x.dtype in (jnp.float32, jnp.float64) else "it needs float32 or float64"


@functools.cache
def _say_once(obstacle: str) -> None:
    warn(f"Boosting is several times slower without the native tree kernel: {obstacle}.")


def predict_forest(trees: Tree, count: Array, intercept: Array, columns: Array) -> Array:
    """What the first `count` trees predict from columns stored as (p, n)."""
    flat = columns.ravel()
    return lax.fori_loop(
        0,
        largest_in_batch(jnp.asarray(count)),
        lambda k, index: (
            index + jnp.where(k < count, tree_values(trees.at(k), flat, len(index)), 0)
        ),
        jnp.where(jnp.isnan(columns).any(axis=0), jnp.nan, intercept),
    )


def relative_influence(forest: Forest, width: int) -> Array:
    """Each column's share of the kept splits' gain, in percent."""
    trees = forest.trees
    gains = jnp.where(jnp.arange(len(trees.gain))[:, None] < forest.kept, trees.gain, 0)
    by_column = jnp.zeros(width, gains.dtype).at[trees.column].add(gains)
    return jnp.where(by_column > 0, 100 * by_column / by_column.sum(), 0)
