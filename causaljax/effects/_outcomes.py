"""Linear, logistic and Poisson outcome models, fitted within an arm."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from causaljax.core import (
    FAMILIES,
    TOLERATED,
    Family,
    Status,
    finite,
    first_failure,
    if_target,
    relabel,
    require,
    tame,
)
from causaljax.effects._effect import Arms, as_rates
from causaljax.learners import Regression, integrate, regress


def fit_outcome(x: Array, y: Array, weights: Array, family: Family) -> Regression:
    """A fit on the weighted rows, such as one arm's, that has to predict for others too.

    An outcome that never occurs is predicted never to. Complete separation is a failure unless
    the rarer outcome is so rare that little is left open by it.
    """
    in_range = require(jnp.all((weights == 0) | family.allows(y)), Status.INVALID_INPUT)
    if family.link is None:
        return regress(x, y, weights, family)
    mean = lax.stop_gradient(weights @ y / weights.sum())
    never, always = weights @ y == 0, ~family.allows(jnp.array(2.0)) & (weights @ (1 - y) == 0)
    fit = regress(x, jnp.where(never | always, 0.5, y), weights, family)
    complete = jnp.all((weights == 0) | jnp.isinf(fit.natural))
    status = jnp.where(complete & (jnp.minimum(mean, 1 - mean) <= TOLERATED), 0, fit.status)
    return fit._replace(
        natural=jnp.where(never, -jnp.inf, jnp.where(always, jnp.inf, fit.natural)),
        unknown=fit.unknown & ~(never | always),
        status=first_failure(
            in_range, relabel(status, Status.SEPARATION, Status.OUTCOME_SEPARATION)
        ),
    )


class Predictions(NamedTuple):
    """`values` is (outcomes, 2, n). `means` are over the target rows that an arm can predict."""

    values: Array
    means: Array
    status: Array
    unpredicted: Array
    separated: Array


def predict_arms(
    arms: Arms, design: Callable[[Array], Array], usable: Array, family: Family
) -> Predictions:
    """Both arms' outcome models, on `design(arm)`, whose `usable` rows are given as (2, n).

    An arm that is itself the target needs no model: its outcomes stand for themselves. Treatment
    may change the time at risk too, so an exposure has a log-linear model of its own.
    """

    def of_arm(arm: Array) -> tuple[Array, Array, Array, Array]:
        x, weights = design(arm), arms.weights * (arms.t == arm)
        families = (family, FAMILIES["poisson"])
        fits = [
            fit_outcome(x, y, weights, f) for y, f in zip(arms.outcomes, families, strict=False)
        ]
        unknown = fits[0].unknown | fits[-1].unknown | ~usable[arm.astype(int)]
        values = []
        for fit, its_family in zip(fits, families, strict=False):
            natural = jnp.where(unknown, 0, fit.natural)
            natural = finite(tame(natural, arms.weights)) if its_family.link else natural
            values.append(its_family.mean(natural))
        return (
            jnp.stack(values),
            first_failure(*(fit.status for fit in fits)),
            unknown & (arms.target > 0),
            jnp.isinf(fits[0].natural) & (weights > 0),
        )

    def itself() -> tuple[Array, Array, Array, Array]:
        none = jnp.zeros(len(arms.t), bool)
        return jnp.stack(arms.outcomes), jnp.zeros((), jnp.int32), none, none

    found = lax.map(  # a loop compiles the fit only once
        lambda arm: if_target(arms.estimand, arm, itself, lambda: of_arm(arm)),
        jnp.arange(2, dtype=arms.t.dtype),
    )
    by_arm, statuses, unpredicted, separated = found
    values, target = by_arm.swapaxes(0, 1), jnp.where(unpredicted, 0, arms.target[None])
    status = first_failure(
        require(arms.few(unpredicted[0]) & arms.few(unpredicted[1]), Status.OUTCOME_UNIDENTIFIED),
        *statuses,
    )
    means = jnp.sum(values * target[None], axis=2) / target.sum(axis=1)[None]
    return Predictions(values, means, status, unpredicted, separated)


def prognostic_score(
    arms: Arms, arm: int, xs: Sequence[Array], family: Family
) -> tuple[Array, Array, Array, Array]:
    """An arm's candidate outcome models, integrated, on the scale of the link.

    Also returns a status, the target rows that a candidate leaves open, which get the arm's mean
    score, and the rows that one predicts perfectly.
    """
    rates, weights = as_rates(arms.y, arms.exposure, arms.weights * arms.members[arm])
    fits = [fit_outcome(x, rates, weights, family) for x in xs]
    naturals = jnp.stack([_bounded(fit.natural, weights) for fit in fits])
    constant = jnp.all(naturals == 0)
    _, gamma, status = integrate(naturals, jnp.where(constant, 0.5, rates), weights, family, None)
    score, unknown = gamma @ naturals, jnp.stack([fit.unknown for fit in fits]).any(axis=0)
    status = first_failure(
        require(arms.few(unknown), Status.OUTCOME_UNIDENTIFIED),
        *(fit.status for fit in fits),
        status,
    )
    separated = jnp.stack([jnp.isinf(fit.natural) for fit in fits]).any(axis=0) & (weights > 0)
    score = jnp.where(unknown, jnp.average(score, weights=weights), score)
    return (
        score,
        relabel(status, Status.SEPARATION, Status.OUTCOME_SEPARATION),
        unknown & (arms.target > 0),
        separated,
    )


def _bounded(natural: Array, weights: Array) -> Array:
    """A score to match on must be finite, so rows that ran off rank with the furthest others."""
    inner = (weights > 0) & ~jnp.isinf(natural)
    low, high = natural.min(where=inner, initial=0), natural.max(where=inner, initial=0)
    return jnp.where(jnp.isinf(natural).any(), jnp.clip(finite(natural), low, high), natural)
