"""How much evidence a weighted arm holds about a risk or a rate."""

import jax.numpy as jnp
from jax import Array

from causaljax.core import precision
from causaljax.inference._sampling import _Sampling


def _effective_sizes(
    row_weights: Array,
    t: Array,
    y: Array,
    exposure: Array | None,
    weights: Array,
    sampling: _Sampling,
    events: str,
) -> Array:
    """Kish's size of each arm, in rows or in exposure.

    It is less where clusters, or counts that are not Poisson, make the arm's mean vary more.
    """
    time = jnp.ones_like(t) if exposure is None else exposure
    each = jnp.stack([1 - t, t], axis=1) * row_weights[:, None]
    each /= (time @ each)[None]
    repeats = 1 if sampling.frequency is None else jnp.maximum(sampling.frequency[: len(t)], 1)
    sizes = 1 / ((time / repeats) @ each**2)
    if events == "binomial" and sampling.cluster is None:
        return sizes
    means = y @ each
    seen = jnp.diagonal(sampling.covariance(each * (y[:, None] - jnp.outer(time, means)), weights))
    expected = means * (1 - means) if events == "binomial" else means
    return jnp.where(expected > precision(t, 0.8), jnp.fmin(sizes, expected / seen), sizes)
