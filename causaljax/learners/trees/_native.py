"""The C++ kernel in `kernel/`: loading it, and calling it from a compiled program."""

import ctypes
import functools
import importlib.util
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from causaljax.core._families import FAMILIES
from causaljax.core._tilts import estimand_position
from causaljax.learners.trees._options import RULES, Forest, Growth, Loss, Stop
from causaljax.learners.trees._tree import Tree

_TARGET = "causaljax_boost"


@functools.cache
def kernel() -> ctypes.CDLL | str:
    """The library, registered with XLA, or why there is none."""
    found = importlib.util.find_spec(f"{__package__}._kernel")
    if found is None:
        return "it was not built. Install causaljax again where there is a C++17 compiler"
    try:
        library = ctypes.CDLL(found.origin)
        jax.devices("cpu")  # or a refusal would come later, and take the whole backend down
        jax.ffi.register_ffi_target(_TARGET, jax.ffi.pycapsule(library[_TARGET]), platform="cpu")
    except (OSError, AttributeError, RuntimeError) as error:
        return f"it cannot be loaded ({error}). Install causaljax again on this machine"
    return library


def boost_natively(
    x: Array,
    response: Array,
    weights: Array,
    valid: Sequence[Array],
    *,
    growth: Growth,
    stop: Stop,
    losses: Sequence[Loss],
) -> list[Forest]:
    """The order of the arguments and results is that of `kernel/handler.cc`."""
    assert not callable(stop.estimand)
    loss = losses[0]
    whole = (
        stop.stride,
        growth.wait(stop),
        growth.bins_each(len(x)),
        growth.shares_bins,
        stop.keeps_best,
        list(FAMILIES).index(loss.name),
        RULES.index(stop.rule),
        estimand_position(stop.estimand),
    )
    real, by_split = x.dtype, (growth.n_trees, growth.splits)
    results = [
        (weights.shape, real),
        ((2,), jnp.int32),
        ((growth.looks(stop),), real),
        *((by_split, dtype) for dtype in (jnp.int32, jnp.int32, real, real)),
        ((growth.n_trees, growth.splits + 1), real),
    ]
    call = jax.ffi.ffi_call(
        _TARGET,
        [jax.ShapeDtypeStruct((len(losses), *shape), dtype) for shape, dtype in results],
        vmap_method="sequential",
    )
    intercepts, starts = zip(*(each.start(response, weights) for each in losses), strict=True)
    fitted, counts, path, *trees = call(
        x,
        response.astype(real),
        weights.astype(real),
        (weights if stop.held_out is None else stop.held_out).astype(real),
        jnp.stack(starts).astype(real),
        jnp.array(valid, jnp.int32),
        jnp.array(whole, jnp.int32),
        jnp.array([growth.shrinkage, growth.min_leaf, loss.damping], real),
    )
    return [
        Forest(fitted[k], counts[k, 0], counts[k, 1], path[k], intercept, Tree(*trees).at(k))
        for k, intercept in enumerate(intercepts)
    ]
