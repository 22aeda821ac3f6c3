"""Making the array functions behave under two of JAX's transforms: gradients, and `shard_map`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.sharding import PartitionSpec


def with_failure_contained(function: Callable[[Any], Any], arguments: Any) -> Any:
    """Call a function whose result has a `status`, and which closes over no traced value.

    The derivative of a failed result is NaN. But if nothing is made of that result, as when a loss
    masks it out, it adds nothing to a gradient.
    """
    contained = jax.custom_jvp(function)
    contained.defjvp(partial(_derivative, function), symbolic_zeros=True)
    return contained(arguments)


def _derivative(function: Callable[[Any], Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    leaves, structure = jax.tree.flatten(primals[0])
    changes = {
        k: change
        for k, change in enumerate(jax.tree.leaves(tangents[0]))
        if not isinstance(change, SymbolicZero) and change.dtype != jax.dtypes.float0
    }

    def of_moving(moving: dict[int, Array]) -> Any:
        return function(jax.tree.unflatten(structure, (dict(enumerate(leaves)) | moving).values()))

    result, linear = jax.linearize(of_moving, {k: leaves[k] for k in changes})
    if not hasattr(result, "status"):
        return result, linear(changes)
    failed = result.status != 0
    moved = linear({k: jnp.where(failed, 0, change) for k, change in changes.items()})
    spoilt = sum(_nan_unless_zero(change, failed).sum() for change in changes.values())

    def chosen(own: Array) -> Array:
        if own.dtype == jax.dtypes.float0:
            return own
        otherwise = _nan_unless_zero(jnp.full_like(own, spoilt), failed)
        return jnp.where(failed, otherwise, own)

    return result, jax.tree.map(chosen, moved)


def _nan_unless_zero(change: Array, failed: Array) -> Array:
    """Overflow, and subtract. Unlike a comparison that is linear, so JAX can transpose it."""
    huge = jnp.where(failed, jnp.finfo(change.dtype).max, 0).astype(change.dtype)
    return change * huge * huge * huge - change * huge * huge * huge


def on_each_shard(function: Callable[[Any], Any], arguments: Any) -> Any:
    """Call a function that has loops, which `shard_map` would otherwise refuse.

    It checks that a loop's state varies between the shards from the start, and ours begin with
    constants. So the function runs with that check off, and its results are marked as varying.
    """
    axes = frozenset().union(*map(_varies_over, jax.tree.leaves(arguments)))
    if not axes:
        return function(arguments)
    whole = PartitionSpec()
    unchecked = jax.shard_map(
        function, in_specs=whole, out_specs=whole, axis_names=set(), check_vma=False
    )
    return jax.tree.map(partial(_as_varying, axes), unchecked(arguments))


def _varies_over(leaf: Any) -> frozenset[Any]:
    if not isinstance(leaf, jax.core.Tracer):
        return frozenset()
    kind = jax.typeof(leaf)
    return kind.mat.varying if hasattr(kind, "mat") else kind.vma


def _as_varying(axes: frozenset[Any], leaf: Array) -> Array:
    return jax.lax.pcast(leaf, tuple(axes - _varies_over(leaf)), to="varying")
