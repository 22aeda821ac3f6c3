"""Doubly robust risks and restricted means, in time and memory that are linear in the rows."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from causaljax.core._certainty import TOLERATED
from causaljax.core._contract import array_function
from causaljax.core._inputs import as_float
from causaljax.core._status import Status, first_failure, nan_unless_ok, require
from causaljax.core._tilts import Estimand
from causaljax.effects._augmented_curves import Blocks, augmented_means
from causaljax.effects._dropout import DropoutModel, fit_censoring, sorted_dropout
from causaljax.effects._effect import Arms, as_arms
from causaljax.effects._hazards import Hazard, fit_hazard
from causaljax.effects._risk_sets import RiskSets
from causaljax.effects._timeline import CAUSE, COMPETING, Timeline

_SATURATED = 50.0  # a log relative hazard beyond which an event is certain at once


class RobustRisks(NamedTuple):
    """`risk`, `survival` and `rmst` are (arms, times), as from `aalen_johansen`.

    `unpredicted` marks, for each arm, the target's rows that its outcome model cannot predict.
    """

    risk: Array
    survival: Array
    rmst: Array
    status: Array
    row_weights: Array
    unpredicted: Array


@array_function("estimand", "cap", "orthogonal", "cause")
def aipw_survival(
    logit: ArrayLike,
    t: ArrayLike,
    time: ArrayLike,
    event: ArrayLike,
    x: ArrayLike,
    times: ArrayLike,
    *,
    cause: int | None = None,
    dropout: DropoutModel | None = None,
    estimand: Estimand = "ATE",
    weights: ArrayLike | None = None,
    cap: float | None = None,
    tolerated: ArrayLike = TOLERATED,
    orthogonal: bool = False,
    factor: ArrayLike | None = None,
    extend: ArrayLike = False,
) -> RobustRisks:
    """Doubly robust risks and restricted means: `aipw`, of an outcome augmented for censoring.

        Y* = Y Δ / G(T− | X) + ∫ Q(s | X) dM(s) / G(s | X)

    Y is the indicator of the event by a time, or the time free of events up to it, and Δ says that
    Y is known. G is the probability of staying uncensored, and M is the censoring martingale.
    Q(s | X) is the mean of Y among those still free of events at s, and Q(0 | X) is the outcome
    model of `aipw`. It comes from a Cox model in each arm, with another for any competing events.
    The estimate is consistent if those are right, or if the scores and G both are. See Ozenne,
    Scheike, Stærk and Gerds, Biometrical Journal 2020.

    The integral is exact with up to 64 distinct times. With more, Q is taken as constant within
    each of 64 intervals that hold equally many rows. That has no cost if G is right, and otherwise
    leaves an error of the second order in their length.

    Args:
        logit: The logit of each row's propensity score. For more than two arms it is (arms, n).
        t: Each row's arm, as 0, 1, and so on. Arm 1 is the target of the ATT.
        x: The (n, p) covariates of the Cox models of the outcome. A constant column is ignored.
        cause: With competing events, which `event` numbers from 1, the one whose risk is wanted.
        dropout: A `dropout_model`. By default, G is each arm's Kaplan-Meier curve of censoring.

    Returns:
        The `risk`, the `survival` free of every kind of event, and its restricted mean `rmst`, each
        as (arms, times). Also the `row_weights` of `ipw`, and a `status`.
    """
    arms = as_arms(
        logit, t, time, weights, None, estimand, tolerated, None, orthogonal, factor, many=True
    )
    return fit_cohort(arms, event, x, cause, dropout, cap).risks(times, extend)


class FittedCohort(NamedTuple):
    """All of `aipw_survival` that does not depend on the times that are asked for."""

    sets: RiskSets
    blocks: Blocks
    outcome_jumps: Array  # of the baseline hazards, as (causes, arms, n)
    censoring_jumps: Array
    row_weights: Array
    unpredicted: Array
    status: Array

    def risks(self, times: ArrayLike, extend: ArrayLike) -> RobustRisks:
        times = as_float(times, "times", 1).astype(self.sets.mass.dtype)
        means_by = partial(
            augmented_means, self.blocks, self.sets, self.outcome_jumps, self.censoring_jumps
        )
        if len(times) == 1:
            means = means_by(times[0])[..., None]
        else:
            means = jnp.moveaxis(lax.map(means_by, times), 0, -1)
        status = first_failure(
            self.status,
            self.sets.covers(times, extend),
            require(jnp.all(jnp.isfinite(means)), Status.NOT_FINITE),
        )
        risk, survival, rmst = nan_unless_ok(means, status)
        return RobustRisks(risk, survival, rmst, status, self.row_weights, self.unpredicted)


def fit_cohort(
    arms: Arms,
    event: ArrayLike,
    x: ArrayLike,
    cause: int | None,
    dropout: DropoutModel | None,
    cap: float | None,
) -> FittedCohort:
    x = as_float(x, "x", 2, arms.t)
    balancing = arms.balancing(cap)
    sets = RiskSets.of(arms.t, arms.y, event, arms.number, arms.observed, cause=cause)
    line, mass = sets.line, sets.mass
    outcome = _outcome_hazards(line.sort(x), line, mass, competing=cause is not None)
    if dropout is None:
        log_relative = jnp.zeros_like(line.time)
        jump = jax.vmap(lambda own: fit_censoring(None, line, own).jump)(mass)
    else:
        log_relative, jump = sorted_dropout(dropout, line, (mass > 0).any(axis=0))
        jump = jnp.broadcast_to(jump, mass.shape)
    unpredicted = outcome.unknown[0] & (line.sort(arms.target) != 0)[None]
    target = line.sort(arms.target)[None] * ~unpredicted
    weighted = (mass > 0) * line.sort(balancing)[None]
    blocks = Blocks.of(
        sets,
        relative=jnp.exp(jnp.minimum(outcome.log_relative, _SATURATED)),
        log_dropping=log_relative,
        censoring=jump,
        target=target / target.sum(axis=1, keepdims=True),
        weighted=weighted / weighted.sum(axis=1, keepdims=True),
    )
    unpredicted = line.unsort(unpredicted)
    status = first_failure(
        sets.status,
        arms.effect(jnp.ones(arms.number), balancing, "difference").status,
        *([] if dropout is None else [dropout.status]),
        require(
            jnp.any(sets.leaving @ (line.event == CAUSE).astype(mass.dtype) > 0), Status.NO_EVENTS
        ),
        require(jnp.all(outcome.status == 0), Status.OUTCOME_SEPARATION),
        require(arms.few(unpredicted.any(axis=0)), Status.OUTCOME_UNIDENTIFIED),
    )
    return FittedCohort(sets, blocks, outcome.jump, jump, balancing, unpredicted, status)


def _outcome_hazards(x: Array, line: Timeline, mass: Array, competing: bool) -> Hazard:
    """Fit each cause's hazard in each arm. Every field has those two as its first axes."""
    causes, arms = jnp.array([CAUSE, COMPETING][: 1 + competing]), len(mass)

    def fit(pair: tuple[Array, Array]) -> Hazard:
        return fit_hazard(x, line.event == pair[0], line.event > 0, pair[1], line.first)

    fits = lax.map(fit, (jnp.repeat(causes, arms), jnp.tile(mass, (len(causes), 1))))
    return jax.tree.map(lambda field: field.reshape(len(causes), arms, *field.shape[1:]), fits)
