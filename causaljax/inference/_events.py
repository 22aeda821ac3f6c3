"""How much evidence a weighted arm holds about a risk or a rate."""

import jax.numpy as jnp
from jax import Array

from causaljax.inference._sampling import _Sampling


def _effective_sizes(
    row_weights: Array, t: Array, exposure: Array | None, sampling: _Sampling
) -> Array:
    """Kish's size of each arm, in rows or in exposure."""
    time = jnp.ones_like(t) if exposure is None else exposure
    each = jnp.stack([1 - t, t], axis=1) * row_weights[:, None]
    each /= (time @ each)[None]
    repeats = 1 if sampling.frequency is None else jnp.maximum(sampling.frequency[: len(t)], 1)
    return 1 / ((time / repeats) @ each**2)
