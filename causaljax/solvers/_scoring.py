"""Fisher scoring with step control, for a score that is not the gradient of anything."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from causaljax.solvers._jaxopt import iterate
from causaljax.solvers._linalg import precision
from causaljax.solvers._status import Status, require

_LONGEST_STEP = 0.3


class Scored(NamedTuple):
    """The score, the step information⁻¹·score, and what the next evaluation starts from."""

    params: Array
    score: Array
    step: Array
    carried: Any


class _State(NamedTuple):
    at: Scored
    move: Array
    length: Array
    converged: Array


def fisher_scoring(
    evaluate: Callable[[Array, Any], Scored], init: Array, carried: Any, *, most: int
) -> tuple[Scored, Array]:
    """Follow the scoring steps until the score statistic, score′·step, vanishes.

    `evaluate` may normalise the parameters. The step length is the secant estimate of Barzilai
    and Borwein, since the information can be far from the score's true slope.
    """

    def update(state: _State) -> _State:
        old = state.at
        new = evaluate(old.params + state.move, old.carried)
        fall = jnp.vdot(state.move, old.score - new.score)
        secant = fall / jnp.vdot(old.step - new.step, old.score - new.score)
        length = jnp.where(fall > 0, jnp.clip(secant, 0.05, 20), jnp.minimum(2 * state.length, 20))
        length = jnp.where(jnp.isfinite(length), length, 1)
        move = length * new.step
        move *= jnp.minimum(1, _LONGEST_STEP / jnp.linalg.norm(move))
        statistic = jnp.vdot(new.score, new.step)
        return _State(new, move, length, statistic <= precision(init, 0.4))

    zero = jnp.zeros_like(init)
    start = _State(
        Scored(init, zero, zero, carried), zero, jnp.full((), 0.5, init.dtype), jnp.array(False)
    )
    final = iterate(
        update, start, until=lambda s: s.converged | jnp.isnan(s.at.score).any(), most=most
    )
    return final.at, require(final.converged, Status.NOT_CONVERGED)
