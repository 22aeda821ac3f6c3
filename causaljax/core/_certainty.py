"""Rows that a fit predicts perfectly. Their logit is infinite, and they have no counterparts."""

import math

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from causaljax.core._linalg import precision

# At this logit a score is exactly 1 in floating point; a finite stand-in for ∞ avoids ∞ − ∞.
CERTAIN = 750
# The share of the target that may lack counterparts, or predictions of its outcome.
TOLERATED = 0.05


def finite(logit: Array) -> Array:
    return jnp.where(jnp.isinf(logit), CERTAIN * jnp.sign(logit), logit)


def to_limit(logit: Array, certain: Array) -> Array:
    return jnp.where(certain, jnp.copysign(jnp.inf, lax.stop_gradient(logit)), logit)


def has_run_off(logit: Array) -> Array:
    """Whether a finite logit is as far out as a separated fit leaves it."""
    return jnp.abs(logit) > -math.log(precision(logit, 0.5))


def combine_logits(gamma: Array, logits: Array) -> Array:
    """Σ γₖθₖ for (K, n) logits. A row that any of them is certain of stays so."""
    certain = jnp.isinf(logits)
    known = jnp.where(certain, logits, 0).sum(axis=0)
    return jnp.where(certain.any(axis=0), known, gamma @ jnp.where(certain, 0, logits))


def beyond_share(rows: Array, target: Array, share: ArrayLike) -> Array:
    """Whether the marked rows hold more than that share of the target, rounding aside."""
    return jnp.where(rows, target, 0).sum() > (share + precision(target, 0.7)) * target.sum()


def bounded(natural: Array, ran_off: Array, weights: Array) -> Array:
    """For uses that need a finite value: rows that ran off rank with the furthest others."""
    inner = (weights > 0) & ~ran_off
    low, high = natural.min(where=inner, initial=0), natural.max(where=inner, initial=0)
    return jnp.where(ran_off.any(), jnp.clip(natural, low, high), natural)
