"""Weights that give each arm the target's covariate means, by a convex fit of its own."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.nn import log_softmax, logsumexp, sigmoid, softplus
from jax.typing import ArrayLike

from causaljax._errors import check_choice
from causaljax.core._contract import array_function, unguarded
from causaljax.core._inputs import as_float, as_rows
from causaljax.core._padding import ByColumn, ByRow
from causaljax.core._status import Status, first_failure, nan_unless_ok, relabel
from causaljax.core._tilts import target_arm
from causaljax.learners._index import fit_index
from causaljax.propensity._many_arms import multinomial, spoilt_logits

TILTED_ESTIMANDS = ("ATE", "ATT", "ATC")


class TiltedFit(NamedTuple):
    """`logit` is that of the scores which the arms' weights imply, eₖ ∝ 1/wₖ.

    For the ATE the weights are `factor`/e: pass both on to an estimator. `coef` is (p, arms).
    """

    logit: ByRow
    factor: ByRow | None
    coef: ByColumn
    status: Array

    @property
    def score(self) -> Array:
        return sigmoid(self.logit) if self.logit.ndim == 1 else jnp.exp(self.logit)


@array_function("arms", "balance_for")
def entropy_balance(
    x: ArrayLike,
    t: ArrayLike,
    arms: int = 2,
    *,
    weights: ArrayLike | None = None,
    balance_for: str | None = None,
) -> TiltedFit:
    """Each arm's weights are exp(x′βₐ), and its weighted means of `x` are the target's.

    Rows in which an arm cannot occur are left out of the balance. See Hainmueller, Political
    Analysis 2012.

    Args:
        t: Each row's arm, as 0, 1, and so on.
        balance_for: "ATE", which is the default, "ATT" or "ATC".

    Returns:
        Each row's `logit` and `score`, a `status`, and `coef`. For the ATE there is also a
        `factor`, to give an estimator with the logits.
    """
    return _tilt(x, t, arms, weights, balance_for or "ATE", above_one=False)


@array_function("arms", "balance_for")
def ipt(
    x: ArrayLike,
    t: ArrayLike,
    arms: int = 2,
    *,
    weights: ArrayLike | None = None,
    balance_for: str | None = None,
) -> TiltedFit:
    """Inverse probability tilting: as `entropy_balance`, but the ATE's weights are 1 + exp(x′βₐ).

    See Graham, Pinto and Egel, Review of Economic Studies 2012.

    Args:
        t: Each row's arm, as 0, 1, and so on.
        balance_for: "ATE", which is the default, "ATT" or "ATC".

    Returns:
        Each row's `logit` and `score`, a `status`, and `coef`. For the ATE there is also a
        `factor`, to give an estimator with the logits.
    """
    return _tilt(x, t, arms, weights, balance_for or "ATE", above_one=balance_for in (None, "ATE"))


def tilted_log_weights(x: Array, coef: Array, above_one: bool) -> Array:
    return softplus(coef.T @ x.T) if above_one else coef.T @ x.T


def _tilt(
    x: ArrayLike,
    t: ArrayLike,
    arms: int,
    weights: ArrayLike | None,
    estimand: str,
    above_one: bool,
) -> TiltedFit:
    check_choice("balance_for", estimand, TILTED_ESTIMANDS)
    x = as_float(x, "x", 2)
    t, weights = as_rows(x, t, weights)
    probe, focal = unguarded(multinomial)(x, t, arms, weights=weights), target_arm(estimand)
    complete = ~jnp.isinf(probe.logit).any(axis=0)
    target = jnp.ones_like(t) if focal is None else (t == focal).astype(t.dtype)

    def of_arm(arm: Array) -> tuple[Array, Array]:
        inside = lax.stop_gradient(t == arm)
        mass = jnp.where(complete & (inside | (target > 0)), weights, 0)

        def slope(index: Array) -> Array:
            weight = above_one + jnp.exp(jnp.where(inside, index, 0))
            return jnp.where(inside, weight, 0) - target

        start = jnp.log(mass @ target / (mass @ inside) - above_one)
        fit = fit_index(x, mass, slope, start)
        # The loss is convex, so a search that does not end has no minimum to find.
        status = relabel(fit.status, Status.NOT_CONVERGED, Status.UNREACHABLE_BALANCE)
        return fit.coef, relabel(status, Status.SINGULAR, Status.UNREACHABLE_BALANCE)

    others = jnp.array([arm for arm in range(arms) if arm != focal])
    coefs, statuses = lax.map(of_arm, others)
    coef = jnp.zeros((x.shape[1], arms), x.dtype).at[:, others].set(coefs.T)
    status, log_weight = (
        first_failure(probe.status, *statuses),
        tilted_log_weights(x, coef, above_one),
    )
    logit = jnp.where(complete[None], log_softmax(-log_weight, axis=0), probe.logit)
    logit, factor = spoilt_logits(logit, status), None
    if focal is None:
        log_factor = jnp.where(complete & (weights > 0), -logsumexp(-log_weight, axis=0), 0)
        factor = nan_unless_ok(jnp.exp(log_factor), status)
    return TiltedFit(logit[1] - logit[0] if arms == 2 else logit, factor, coef, status)
