"""TMLE's step: moving an outcome model along the weights until its weighted residuals vanish."""

import jax.numpy as jnp
from jax import Array, lax

from causaljax.core import Family, Solution, first_failure, shares
from causaljax.effects._effect import Arms
from causaljax.effects._outcomes import OutcomeModel
from causaljax.learners import Regression
from causaljax.solvers import Newton


def targeted(arms: Arms, model: OutcomeModel) -> OutcomeModel:
    """Rows that are predicted perfectly stay so, and rows without counterparts are not moved."""

    def moved(arm: Array, k: int, y: Array, weights: Array, family: Family) -> Regression:
        fit = model(arm, k, y, weights, family)
        direction = jnp.where(arms.reached[arm.astype(int)], arms.weight_in(arm), 0)
        weights = jnp.where(jnp.isinf(fit.natural), 0, weights)
        step, status = _step(jnp.where(weights > 0, fit.natural, 0), direction, y, weights, family)
        return fit._replace(
            natural=fit.natural + step * direction, status=first_failure(fit.status, status)
        )

    return moved


def _step(natural: Array, direction: Array, y: Array, weights: Array, family: Family) -> Solution:
    """The coefficient of `direction` in a regression with the offset `natural`."""
    share, direction = shares(weights), jnp.where(weights > 0, direction, 0)
    square = share @ direction**2
    idle, square = square == 0, jnp.where(square == 0, 1, square)
    if family.link is None:
        return Solution(share @ (direction * (y - natural)) / square, jnp.zeros((), jnp.int32))
    sd, unit = lax.stop_gradient((jnp.sqrt(square), family.unit(share @ y)))

    def loss(step: Array) -> Array:
        fitted = share @ family.loss(natural + step * direction / sd, y)
        return fitted / jnp.where(unit > 0, unit, 1) + idle * step**2

    step, state = Newton(loss).run(jnp.zeros_like(sd))
    return Solution(step / sd, state.status)
