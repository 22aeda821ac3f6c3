"""Marginal models under stabilised weights (Robins, Hernán and Brumback, Epidemiology 2000)."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from causaljax.core import (
    GAUSSIAN,
    TOLERATED,
    Status,
    arm_members,
    arms_status,
    as_float,
    beyond_share,
    capped,
    documented,
    family_of,
    first_failure,
    nan_unless_ok,
    of_own_arm,
    require,
    tame,
    weights_status,
)
from causaljax.effects._effect import as_rates, exposure_status
from causaljax.effects._outcomes import _fit_outcome
from causaljax.learners import fit_multinomial, regress

_MOST_HISTORIES = 32  # beyond these, too many would be rare for their frequencies to stabilise


class MarginalFit(NamedTuple):
    """`coef` is on the link scale. `row_weights` are the stabilised weights times `weights`.

    `log_numerator` is (steps, n). `alone` marks the rows in which a step's model rules out an arm
    that the earlier treatments leave open.
    """

    coef: Array
    status: Array
    row_weights: Array
    log_numerator: Array
    alone: Array


@partial(jax.jit, static_argnames=("family", "cap"))
@documented
def marginal_model(
    log_scores: Sequence[ArrayLike],
    treatments: Sequence[ArrayLike],
    y: ArrayLike,
    x: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    family: str = "gaussian",
    exposure: ArrayLike | None = None,
    cap: float | None = None,
    tolerated: ArrayLike = TOLERATED,
    factor: ArrayLike | None = None,
) -> MarginalFit:
    """A marginal structural model: a GLM of the outcome under stabilised weights.

        Σᵢ wᵢ xᵢ (Yᵢ − g⁻¹(xᵢ′β)) = 0,  where  w = Πₖ f(Aₖ | earlier treatments) / f(Aₖ | history)

    The numerators are the arms' frequencies within each history of treatments. After a dose, or
    with more than 32 histories, they are regressions on the earlier treatments' main effects.

    Args:
        log_scores: An entry for each step, in order of time. For arms it is the (arms, n) log of
            every arm's score. For a dose it is the (n,) log density of the dose received.
        treatments: An entry for each step: the arms as 0, 1, and so on, or the doses.
        x: Functions of the treatments, with the intercept column.
        exposure: Each row's time at risk. The model is then that of the rate of y.

    Returns:
        The coefficients `coef`, the stabilised `row_weights`, and a `status`.
    """
    x = as_float(x, "x", 2)
    y = as_float(y, "y", 1, x)
    weights = jnp.ones_like(y) if weights is None else as_float(weights, "weights", 1, x)
    steps = [
        _Step(as_float(t, "A treatment", 1, x), jnp.asarray(log_score, x.dtype))
        for log_score, t in zip(log_scores, treatments, strict=True)
    ]
    if any(s.log_score.shape[-1:] != y.shape or s.log_score.ndim > 2 for s in steps):
        raise ValueError(f"Each of log_scores must have shape ({len(y)},) or (arms, {len(y)}).")
    numerators = [_numerator(step, steps[:k], weights) for k, step in enumerate(steps)]
    alone, log_ratio = jnp.zeros(len(y), bool), jnp.zeros_like(y)
    for step, (numerator, _) in zip(steps, numerators, strict=True):
        log_ratio += jnp.where(weights > 0, numerator.own - step.own, 0)
        if step.arms:
            alone |= jnp.any(jnp.isinf(step.log_score) & ~jnp.isinf(numerator.log_score), axis=0)
    each, observed = jnp.exp(tame(log_ratio, weights)), weights
    if factor is not None:
        factor = as_float(factor, "factor", 1, x)
        each, observed = each * factor, jnp.where(factor == 0, 0, weights)
        y = jnp.where(factor == 0, 0, y)
    stabilised = weights * capped(each, observed, cap)
    exposure = None if exposure is None else as_float(exposure, "exposure", 1, x)
    fit = _fit_outcome(x, *as_rates(y, exposure, stabilised), family_of(family))
    status = first_failure(
        weights_status(weights),
        *(status for _, status in numerators),
        require(jnp.isfinite(stabilised.sum()), Status.NOT_FINITE),
        require(~beyond_share(alone, weights, tolerated), Status.SEPARATION),
        exposure_status(y, exposure, weights),
        fit.status,
        # The coefficients are the result here, and a separated fit has none.
        require(~jnp.isinf(fit.natural).any(), Status.OUTCOME_SEPARATION),
        require(fit.n_params == x.shape[1], Status.SINGULAR),
    )
    own = jnp.stack([numerator.own for numerator, _ in numerators])
    return MarginalFit(
        nan_unless_ok(fit.coef, status), status, stabilised, own, alone & (weights > 0)
    )


class _Step(NamedTuple):
    t: Array
    log_score: Array

    @property
    def arms(self) -> int:
        """Zero for a dose."""
        return len(self.log_score) if self.log_score.ndim == 2 else 0

    @property
    def own(self) -> Array:
        return of_own_arm(self.log_score, self.t) if self.arms else self.log_score


def _numerator(step: _Step, earlier: Sequence[_Step], weights: Array) -> tuple[_Step, Array]:
    t, histories = step.t, math.prod(past.arms for past in earlier)
    if step.arms and 0 < histories <= _MOST_HISTORIES:
        history = jnp.zeros(len(t), int)
        for past in earlier:
            history = history * past.arms + past.t.astype(int)
        mass = arm_members(t, step.arms).T * weights[:, None]
        counts = jax.ops.segment_sum(mass, history, histories).T
        totals = counts.sum(axis=0, keepdims=True)
        share = jnp.where(counts > 0, counts, 1) / jnp.where(totals > 0, totals, 1)
        log_score = jnp.where(counts > 0, jnp.log(share), -jnp.inf)[:, history]
        return _Step(t, log_score), arms_status(t, weights, step.arms)
    effects = [arm_members(p.t, p.arms)[1:] if p.arms else p.t[None] for p in earlier]
    x = jnp.concatenate([jnp.ones_like(t)[None], *effects]).T
    if step.arms:
        log_score, _, status = fit_multinomial(x, t, weights, step.arms, 0)
        return _Step(t, log_score), first_failure(arms_status(t, weights, step.arms), status)
    mean, status = jnp.average(t, weights=weights), jnp.zeros((), jnp.int32)
    if earlier:
        mean, *_, status = regress(x, t, weights, GAUSSIAN)
    return _Step(t, GAUSSIAN.log_density(mean, t, weights)), status


class DoseResponse(NamedTuple):
    """`coef` is on the link scale. `row_weights` are the stabilised weights times `weights`."""

    coef: Array
    status: Array
    row_weights: Array


@partial(jax.jit, static_argnames=("family", "cap"))
@documented
def dose_response(
    log_density: ArrayLike,
    t: ArrayLike,
    y: ArrayLike,
    curve: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    family: str = "gaussian",
    exposure: ArrayLike | None = None,
    cap: float | None = None,
) -> DoseResponse:
    """The `marginal_model` of one dose, whose weights are f(t) / f(t | x).

    The numerator f(t) is the Gaussian density fitted to the doses.

    Args:
        log_density: log f(t | x) for each row, as from `propensity.gaussian`.
        t: Each row's dose.
        curve: The design matrix of the curve: functions of the dose, with the intercept column.

    Returns:
        The coefficients `coef`, the stabilised `row_weights`, and a `status`.
    """
    log_density = as_float(log_density, "log_density", 1)
    design = as_float(curve, "curve", 2, log_density)
    fit = marginal_model(
        [log_density], [t], y, design, weights=weights, family=family, exposure=exposure, cap=cap
    )
    return DoseResponse(*fit[:3])
