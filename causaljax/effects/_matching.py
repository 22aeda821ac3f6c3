"""Nearest-neighbour matching with replacement, on the score alone or with a prognostic score."""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.nn import sigmoid
from jax.typing import ArrayLike

from causaljax._errors import check_choice, check_count
from causaljax.core import (
    GAUSSIAN,
    TOLERATED,
    Estimand,
    Status,
    TracedEstimand,
    array_function,
    as_float,
    family_of,
    first_failure,
    if_target,
    precision,
    require,
    tame,
    unguarded,
    whiten,
)
from causaljax.effects._effect import Arms, Effect, as_arms, per_exposure
from causaljax.effects._outcomes import prognostic_score
from causaljax.learners import regress

_MATCHING_ESTIMANDS = ("ATE", "ATT", "ATC")
_BLOCK_CELLS = 2**16  # distances held at once


@array_function("estimand", "matches", "scale")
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
    exposure: ArrayLike | None = None,
    frequency: ArrayLike | None = None,
    tolerated: ArrayLike = TOLERATED,
) -> Effect:
    """Nearest-neighbour matching with replacement, in which tied neighbours all count.

        μₐ = the target population's mean of Ŷₐ,  where Ŷₐ is Y for a row in arm a,
        and otherwise the mean Y of its nearest rows in arm a

    Distance is in the propensity score. Rows without counterparts are not matched, and count in
    their own arm's mean alone.

    The estimate is a step function, and the ordinary bootstrap fails for it. Its derivative is
    defined as that of its linear representation (Abadie and Imbens, Econometrica 2006 and 2016),
    so `inference.sandwich` gives a valid variance, with the scores' own estimation included.

    Args:
        estimand: "ATE", "ATT" or "ATC".
        matches: The number of neighbours for each row.
        prognostic: The (n, 2) predicted control and treated outcomes. Distance is then in the
            standardised logit and the missing arm's prediction, and a regression on both removes
            the bias of inexact matches (Antonelli et al., Biometrics 2018).
        frequency: How many sampled rows each row stands for, as given to `inference.sandwich`.

    Returns:
        An `Effect` with the `estimate`, the arms' `means`, the `row_weights` and a `status`.
    """
    if not isinstance(estimand, TracedEstimand):
        check_choice("For matching, estimand", estimand, _MATCHING_ESTIMANDS)
    check_count("matches", matches, most=100)
    whole = as_arms(
        logit, t, y, weights=weights, exposure=exposure, estimand=estimand, tolerated=tolerated
    )
    arms = whole._replace(weights=jnp.where(whole.alone, 0, whole.weights))
    predictions = None if prognostic is None else as_float(prognostic, "prognostic", 2, arms.t)
    repeats = (
        1 if frequency is None else jnp.maximum(as_float(frequency, "frequency", 1, arms.t), 1)
    )
    outcomes = arms.outcomes
    means, row_weights, statuses = [], jnp.zeros_like(arms.t), []

    def itself() -> tuple[list[Array], Array, Array]:
        found = [jnp.average(values, weights=arms.target) for values in outcomes]
        return found, arms.target, jnp.zeros((), jnp.int32)

    for arm, member in enumerate(arms.members):
        scores = [sigmoid(arms.logit)]
        if predictions is not None:
            scores = [tame(arms.logit, arms.weights), predictions[:, arm]]
        matched = partial(_arm_means, arms, outcomes, member, jnp.stack(scores), matches, repeats)
        found, weight, status = if_target(estimand, arm, itself, matched)
        statuses.append(status)
        alone = jnp.where(whole.alone, whole.weights * member, 0)
        share = alone / (alone.sum() + arms.target.sum())
        pairs = zip(found, outcomes, strict=True)
        means.append(per_exposure([mean + share @ (values - mean) for mean, values in pairs]))
        row_weights += weight + alone
    return whole.effect(jnp.stack(means), row_weights, scale, *statuses)


def _match_on_both_scores(
    logit: Array, t: Array, y: Array, xs: Sequence[Array], *, family: str, **options: Any
) -> Effect:
    """`matching`, with each arm's prognostic score fitted from the candidate designs `xs`."""
    arms = as_arms(
        logit,
        t,
        y,
        **{name: options[name] for name in ("weights", "exposure", "estimand", "tolerated")},
    )
    none = jnp.zeros(len(t), bool)
    unused = jnp.zeros_like(arms.t), jnp.zeros((), jnp.int32), none, none
    score = partial(prognostic_score, arms, xs=xs, family=family_of(family))
    found = [if_target(arms.estimand, arm, lambda: unused, partial(score, arm)) for arm in (0, 1)]
    scores, statuses, unpredicted, separated = map(jnp.stack, zip(*found, strict=True))
    effect = unguarded(matching)(logit, t, y, prognostic=scores.T, **options)
    effect = effect._replace(unpredicted=unpredicted, separated=separated)
    overlap = require(arms.few(arms.alone), Status.SEPARATION)
    return effect._with_status(first_failure(overlap, *statuses, effect.status))


def _arm_means(
    arms: Arms,
    outcomes: list[Array],
    member: Array,
    scores: Array,
    matches: int,
    repeats: ArrayLike,
) -> tuple[list[Array], Array, Array]:
    target = arms.target
    fixed = lax.stop_gradient
    share = fixed(arms.weights / arms.weights.sum())
    centred = scores - fixed(scores @ share)[:, None]
    spread = fixed(jnp.sqrt(centred**2 @ share))[:, None]
    varies = spread > precision(scores, 0.7) * fixed(jnp.abs(scores) @ share)[:, None]
    points = centred * jnp.where(varies, 1 / spread, 0)

    donors, seekers = arms.weights * member, target * (1 - member)
    uses = _uses(fixed(points), fixed(donors), fixed(seekers), matches)
    weight = target * member + donors * uses

    # A donor in a sparse region is used often and pulls the regression to itself, so its own
    # residual would hide just the variance that matters. Its leave-one-out residual does not.
    terms, mass = _polynomial(points), fixed(donors / donors.sum())
    leverage = mass / repeats * jnp.sum(whiten(terms, mass).columns ** 2, axis=0)
    inflation = leverage / jnp.maximum(1 - leverage, precision(mass, 0.25))

    means, statuses = [], []
    for y in outcomes:
        # The linear representation: a regression on the scores, plus the matched residuals. The
        # scores act through the regression alone, since the matches move with them.
        fit = regress(terms, fixed(y), fixed(donors), GAUSSIAN)
        residual = y - fixed(fit.natural)
        corrected = (target @ fit.natural + weight @ residual) / target.sum()
        mean = corrected if len(scores) > 1 else weight @ y / target.sum()
        linear = corrected + (weight - fixed(weight)) @ fixed(residual * inflation / target.sum())
        means.append(fixed(mean) + (linear - fixed(linear)))
        statuses.append(fit.status)
    return means, weight, first_failure(*statuses)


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
