"""Nearest-neighbour matching with replacement, on the score alone or with a prognostic score."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import sigmoid
from jax.typing import ArrayLike

from causaljax._errors import check_choice, check_count
from causaljax.core import (
    GAUSSIAN,
    Estimand,
    as_float,
    first_failure,
    precision,
    target_arm,
    whiten,
)
from causaljax.effects._effect import Arms, Effect, as_arms
from causaljax.learners import regress

_MATCHING_ESTIMANDS = ("ATE", "ATT", "ATC")
_BLOCK_CELLS = 2**16  # distances held at once


@partial(jax.jit, static_argnames=("estimand", "matches", "scale"))
def matching(
    logit: ArrayLike,
    t: ArrayLike,
    y: ArrayLike,
    *,
    estimand: Estimand = "ATE",
    weights: ArrayLike | None = None,
    matches: int = 1,
    prognostic: ArrayLike | None = None,
    scale: str = "difference",
) -> Effect:
    """Impute each target row's other outcome from its `matches` nearest rows; ties all count.

    Distance is in the propensity score. With `prognostic`, the (n, 2) predicted control and
    treated outcomes, it is in the standardised logit and the missing arm's prediction, and a
    regression on both removes the bias of inexact matches (Antonelli et al., Biometrics 2018).

    The estimate is a step function, and the ordinary bootstrap fails for it. Its derivative is
    defined as that of its linear representation (Abadie and Imbens, Econometrica 2006 and 2016),
    so `inference.sandwich` gives a valid variance, with the scores' own estimation included.
    """
    check_choice("For matching, estimand", estimand, _MATCHING_ESTIMANDS)
    check_count("matches", matches, most=100)
    arms = as_arms(logit, t, y, weights)
    predictions = None if prognostic is None else as_float(prognostic, "prognostic", 2, arms.logit)
    target = arms.target(estimand)
    means, row_weights, statuses = [], jnp.zeros_like(target), []
    for arm, member in enumerate(arms.members):
        if target_arm(estimand) == arm:
            mean, weight = jnp.average(arms.y, weights=target), target
        else:
            scores = [sigmoid(arms.logit)]
            if predictions is not None:
                scores = [arms.logit, predictions[:, arm]]
            mean, weight, status = _arm_mean(arms, member, target, jnp.stack(scores), matches)
            statuses.append(status)
        means.append(mean)
        row_weights += weight
    return arms.effect(jnp.stack(means), row_weights, scale, first_failure(*statuses))


def _arm_mean(
    arms: Arms, member: Array, target: Array, scores: Array, matches: int
) -> tuple[Array, Array, Array]:
    fixed = lax.stop_gradient
    share = fixed(arms.weights / arms.weights.sum())
    centred = scores - fixed(scores @ share)[:, None]
    spread = fixed(jnp.sqrt(centred**2 @ share))[:, None]
    varies = spread > precision(scores, 0.7) * fixed(jnp.abs(scores) @ share)[:, None]
    points = centred * jnp.where(varies, 1 / spread, 0)

    donors, seekers = arms.weights * member, target * (1 - member)
    uses = _uses(fixed(points), fixed(donors), fixed(seekers), matches)
    weight = target * member + donors * uses

    # The linear representation: a regression on the scores, plus the matched residuals. The
    # scores act through the regression alone, since the matches move with them.
    terms = _polynomial(points)
    fit = regress(terms, fixed(arms.y), fixed(donors), GAUSSIAN)
    residual = arms.y - fixed(fit.natural)
    corrected = (target @ fit.natural + weight @ residual) / target.sum()
    mean = corrected if len(scores) > 1 else weight @ arms.y / target.sum()

    # A donor in a sparse region is used often and pulls the regression to itself, so its own
    # residual would hide just the variance that matters. Its leave-one-out residual does not.
    mass = fixed(donors / donors.sum())
    leverage = mass * jnp.sum(whiten(terms, mass).columns ** 2, axis=0)
    hidden = fixed(residual) * leverage / jnp.maximum(1 - leverage, precision(mass, 0.25))
    linear = corrected + (weight - fixed(weight)) @ hidden / fixed(target.sum())
    return fixed(mean) + (linear - fixed(linear)), weight, fit.status


def _polynomial(points: Array) -> Array:
    """Terms up to the third degree in the scores, with their tails compressed."""
    soft = jnp.arcsinh(points / 2)
    powers = [p for p in itertools.product(range(4), repeat=len(points)) if sum(p) <= 3]
    terms = [
        jnp.prod(jnp.stack([s**k for s, k in zip(soft, p, strict=True)]), axis=0)
        for p in sorted(powers, key=sum)
    ]
    return jnp.stack(terms, axis=1)


def _uses(points: Array, donors: Array, seekers: Array, matches: int) -> Array:
    """How much seekers' weight each unit of a donor's weight stands in for."""
    n = len(donors)
    block = max(1, min(n, _BLOCK_CELLS // n))
    # Seekers come first, so that the loop can end with the last of them.
    order = jnp.pad(jnp.argsort(seekers == 0), (0, -n % block)).reshape(-1, block)
    real = (jnp.arange(order.size) < n).reshape(order.shape)
    tie = precision(points, 0.7)

    def add_block(k: Array, uses: Array) -> Array:
        squared = sum((axis[order[k]][:, None] - axis[None]) ** 2 for axis in points)
        squared = jnp.where(donors[None] > 0, squared, jnp.inf)
        if matches == 1:
            radius = squared.min(axis=1)
        else:
            closeness, nearest = lax.top_k(-squared, min(matches, n))
            short = jnp.cumsum(jnp.maximum(donors[nearest], 1), axis=1) < matches
            radius = jnp.where(jnp.roll(short, 1, 1).at[:, 0].set(True), -closeness, 0).max(axis=1)
        chosen = (squared <= (jnp.sqrt(radius[:, None]) + tie) ** 2) & (donors[None] > 0)
        matched = chosen.astype(donors.dtype)
        return uses + (real[k] * seekers[order[k]] / (matched @ donors)) @ matched

    blocks = (jnp.count_nonzero(seekers) + block - 1) // block
    return lax.fori_loop(0, blocks, add_block, jnp.zeros_like(donors))
