"""Weights for dropout in continuous time (Robins and Finkelstein, Biometrics 2000)."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from causaljax.core._contract import array_function
from causaljax.core._inputs import as_float, weights_status
from causaljax.core._padding import ByColumn, ByRow
from causaljax.core._status import Status, first_failure, nan_unless_ok, require
from causaljax.effects._hazards import Hazard, fit_hazard
from causaljax.effects._timeline import REACH, Timeline, first_of_run, from_here_on, timeline_of

# So many terms of the series of exp(H) are within 1e-10 of it, for any H up to the limit.
_TERMS, _LARGEST_HAZARD = 64, 25.0
_GROUPS = 9  # into which the terms after the first divide
_WIDEST = 1e5  # the highest row's hazard at the last time. Beyond it the series' terms overflow


class DropoutModel(NamedTuple):
    """A row's chance of staying to a time is exp(−exp(`log_relative`) · Λ).

    Λ is the sum of `jump` over the rows up to that time. `factor` is each row's weight for dropout
    just before its own time.
    """

    coef: ByColumn
    log_relative: ByRow
    jump: ByRow
    factor: ByRow
    status: Array


@array_function()
def dropout_model(
    x: ArrayLike, time: ArrayLike, event: ArrayLike, *, weights: ArrayLike | None = None
) -> DropoutModel:
    """A Cox model of the time to censoring, from which weights for dropout are made.

        G(s | x) = exp(−Λ₀(s) exp(x′γ))  is the probability of staying uncensored beyond s

    γ maximises Breslow's partial likelihood, and Λ₀ is his baseline in product-limit form. Events
    precede censoring at a tie. A time at which all who are left are censored, as at the end of a
    study, does not inform γ.

    Args:
        x: The (n, p) covariates, which may include the treatment. A constant column is ignored.
        event: 0 for a censored row, and a whole number above zero for any kind of event.

    Returns:
        The fit, to be given as `dropout` to `kaplan_meier`, `aalen_johansen`, `cox` or
        `aipw_survival`. It has the coefficients `coef`, and a `status`.
    """
    x = as_float(x, "x", 2)
    time = as_float(time, "time", 1, x)
    weights = jnp.ones_like(time) if weights is None else as_float(weights, "weights", 1, x)
    line = timeline_of(time, event, weights, cause=1)
    fit = fit_censoring(line.sort(x), line, line.sort(weights))
    hazard = jnp.where(line.sort(weights) > 0, jnp.exp(fit.log_relative), 0) * line.earlier(
        fit.jump
    )
    status = first_failure(
        require(jnp.isfinite(weights.sum()), Status.NOT_FINITE),
        weights_status(weights),
        require(weights.sum() > 0, Status.EMPTY_ARM),
        line.status,
        fit.status,
    )
    by_row = line.unsort(jnp.stack([fit.log_relative, fit.jump, jnp.exp(hazard)]))
    return DropoutModel(fit.coef, *nan_unless_ok(by_row, status), status)  # type: ignore[call-arg]


def fit_censoring(x: Array | None, line: Timeline, weights: Array) -> Hazard:
    censored = line.event == 0
    begins = (line.first == jnp.arange(len(censored))) | (censored != jnp.roll(censored, 1))
    return fit_hazard(x, censored, censored, weights, first_of_run(begins))


def sorted_dropout(dropout: DropoutModel, line: Timeline, counted: Array) -> tuple[Array, Array]:
    """The log relative hazards and the jumps in order of time, with no NaN of an ignored row."""
    log_relative, jump = (line.sort(as_float(v, "dropout", 1, line.time)) for v in dropout[1:3])
    return jnp.where(counted, log_relative, 0), jnp.where(counted | jnp.isfinite(jump), jump, 0)


def relative_dropout_weights(
    dropout: DropoutModel, line: Timeline, mass: Array, at_risk: Array, until: ArrayLike
) -> tuple[Array, Array]:
    """Each row's weight 1/G(s− | x) at its own time s, over the mean of those in its risk set.

    Every row's weight changes at every time, but no matrix of rows by times is needed. With r the
    relative hazard, the sum of exp(Λ(s) r) over a risk set is Σₖ Λ(s)ᵏ/k! times its sum of rᵏ.

    Returns:
        Those ratios for each arm, as (arms, n), which hold `until` a time, and a status.
    """
    counted = (mass > 0).any(axis=0)
    log_relative, jump = sorted_dropout(dropout, line, counted)
    has_event = counted & (line.event > 0) & (line.tied <= until * REACH)
    baseline = line.earlier(jump)
    # After the last event that is read no weight is used, however large it has become.
    last = lax.stop_gradient(baseline.max(where=has_event, initial=0))
    baseline = jnp.where(baseline > last, last, baseline)
    hazard = jnp.where(counted, jnp.exp(log_relative) * baseline, 0)
    log_baseline = jnp.where(baseline > 0, jnp.log(jnp.where(baseline > 0, baseline, 1)), -jnp.inf)
    largest = lax.stop_gradient(hazard.max())
    weighted = at_risk + _series(mass, log_relative, log_baseline, largest)[:, line.first]
    status = first_failure(
        dropout.status,
        require((largest <= _LARGEST_HAZARD) & (last <= _WIDEST), Status.DROPOUT_WEIGHTS),
        require(jnp.isfinite(weighted.sum()), Status.DROPOUT_WEIGHTS),
    )
    return jnp.exp(hazard)[None] * at_risk / weighted, status


@jax.custom_jvp
def _series(mass: Array, log_relative: Array, log_baseline: Array, largest: Array) -> Array:
    """Σₖ Λᵏ/k! times the sum of mass · rᵏ from each row on, for k from 1, as (arms, n)."""
    return _sum_of_terms(partial(_term, log_relative, log_baseline, mass), largest)


@_series.defjvp
def _series_jvp(given: Any, changes: Any) -> tuple[Array, Array]:
    """Written out, so that a reverse pass takes one running sum for each term and repeats none."""
    mass, log_relative, log_baseline, largest = given
    of_mass, of_relative, of_baseline, _ = changes
    term = partial(_term, log_relative, log_baseline)
    value, slope = _sum_of_terms(lambda k: jnp.stack([one := term(mass, k), k * one]), largest)
    by_relative = mass * of_relative[None]
    change = _sum_of_terms(lambda k: term(of_mass + k * by_relative, k), largest)
    return value, change + slope * of_baseline[None]


def _term(log_relative: Array, log_baseline: Array, mass: Array, k: Array) -> Array:
    sums = from_here_on(mass * jnp.exp(k * log_relative)[None])
    return sums * jnp.exp(k * log_baseline - gammaln(k + 1))[None]


def _sum_of_terms(term: Callable[[Array], Array], largest: Array) -> Array:
    """Add those that matter up to the `largest` hazard. The rest are skipped in groups."""
    zeros = jnp.zeros_like(jax.eval_shape(term, largest))

    def total(part: Callable[[Array], Array], powers: Array) -> Array:
        @jax.checkpoint
        def if_it_matters(own: Array) -> Array:
            k = own.min()
            matters = k * jnp.log(largest) - gammaln(k + 1) > largest + jnp.log(1e-11)
            return lax.cond(matters | (k <= largest), part, lambda _: zeros, own)

        return lax.scan(lambda sums, own: (sums + if_it_matters(own), None), zeros, powers)[0]

    powers = jnp.arange(1, _TERMS, dtype=largest.dtype).reshape(_GROUPS, -1)
    return total(partial(total, term), powers)
