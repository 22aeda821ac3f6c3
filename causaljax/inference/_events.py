"""How much evidence a weighted arm holds about a risk or a rate."""

import jax.numpy as jnp
from jax import Array

from causaljax.core import arm_members
from causaljax.inference._sampling import _Sampling


def _effective_sizes(
    row_weights: Array, t: Array, arms: int, exposure: Array | None, sampling: _Sampling
) -> Array:
    """Kish's size of each arm, in rows or in exposure."""
    time = jnp.ones_like(t) if exposure is None else exposure
    each = arm_members(t, arms).T * row_weights[:, None]
    each /= (time @ each)[None]
    repeats = 1 if sampling.frequency is None else jnp.maximum(sampling.frequency[: len(t)], 1)
    return 1 / ((time / repeats) @ each**2)
