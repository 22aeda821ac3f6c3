"""Damped Newton minimisation, with cheap secant steps between Hessians."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from causaljax.solvers._jaxopt import iterate
from causaljax.solvers._linalg import largest_magnitude, positive_inverse, precision
from causaljax.solvers._status import Solution, Status, require

Tree = TypeVar("Tree")

# A step's `move` is the largest change in position, relative to _REACH + |position|.
_REACH = 4.0
_LOCAL_MOVE = 0.25  # within this a Hessian still describes the objective
_NEAR_MOVE = 0.03  # from this near, one Hessian is enough to finish
_GOOD_PROGRESS = 0.3  # secant steps go on while the Newton decrement shrinks by this factor
_SINGULAR_ROUNDS = 8  # curvature that vanishes this often is not a passing accident


class Point(NamedTuple):
    """The objective at some parameters, which should be scaled to order one.

    `position` holds the quantities that no step may move far, such as the rows' logits. A convex
    objective may leave out `value`: its slope is enough, and saves a logarithm for each row.
    """

    gradient: Array
    position: Array
    value: Array | None = None


class _State(NamedTuple):
    params: Array
    point: Point
    inverse: Array
    length: Array  # share of the full step to try next
    drift: Array  # total move since the last positive definite Hessian
    stale: Array  # the inverse needs a new Hessian
    converged: Array
    singular_rounds: Array


def select(condition: Array, new: Tree, old: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


def descends(old: Point, new: Point, direction: Array, length: Array, local: Array) -> Array:
    """Whether a step of `length` along `direction` lowered the objective."""
    before, after = old.gradient @ direction, new.gradient @ direction
    mild_overshoot = after <= -0.5 * before
    if old.value is None or new.value is None:
        return jnp.isfinite(after) & ((after <= 0) | (local & mild_overshoot))
    # Near the minimum the fall in value drowns in rounding, and the slope has to decide.
    level = new.value <= old.value + precision(before, 0.6) * (1 + jnp.abs(old.value))
    armijo = new.value <= old.value + 1e-4 * length * before
    return jnp.isfinite(after) & (armijo | (level & mild_overshoot))


def minimize(
    evaluate: Callable[[Array], Point],
    hessian: Callable[[Array, Point], Array],
    init: Array,
    *,
    inverse: Array | None = None,
    accuracy: float = 0.75,
) -> Solution:
    """Minimise from `init`; `inverse` is a first guess at the inverse Hessian.

    The status is OK only where the gradient is below eps**accuracy and a nearby Hessian is
    positive definite and asks for no further step. A gradient that fades while the parameters
    run off, as under separation, ends as SINGULAR.
    """
    floor = precision(init, 0.85)

    def holds(params: Array, gradient: Array, inverse: Array, drift: Array) -> Array:
        size = 1 + jnp.max(jnp.abs(params))
        small = (jnp.abs(gradient) <= precision(init, accuracy) * size) & (
            jnp.abs(inverse @ gradient) <= precision(init, 0.4) * size
        )
        return jnp.all(small) & (drift <= _LOCAL_MOVE)

    def step(state: _State) -> _State:
        old = state.point
        direction = -state.inverse @ old.gradient
        params = state.params + state.length * direction
        new = evaluate(params)
        move = largest_magnitude((new.position - old.position) / (_REACH + jnp.abs(old.position)))
        accepted = (move <= 1) & descends(old, new, direction, state.length, move <= _LOCAL_MOVE)

        inverse = _secant_update(
            state.inverse, state.length * direction, new.gradient - old.gradient
        )
        before, after = old.gradient @ direction, new.gradient @ direction
        drift = state.drift + move
        slow = ~(new.gradient @ inverse @ new.gradient < -_GOOD_PROGRESS * before)
        stale = slow | (state.length < 1) | ((drift > _LOCAL_MOVE) & (move < _NEAR_MOVE))
        converged = holds(params, new.gradient, inverse, drift)
        taken = _State(
            params,
            new,
            inverse,
            jnp.ones_like(move),
            drift,
            stale,
            converged,
            state.singular_rounds,
        )
        to_flat = jnp.where(after > 0, jnp.clip(before / (before - after), 0.1, 0.7), 0.5)
        shorter = jnp.where(move > 1, jnp.minimum(0.9 / move, 0.7), to_flat)
        return select(accepted, taken, state._replace(length=state.length * shorter))

    def refresh(state: _State) -> _State:
        inverse, pivots = positive_inverse(hessian(state.params, state.point), floor)
        drift = jnp.where(jnp.all(pivots > floor), 0, jnp.inf).astype(init.dtype)
        return state._replace(
            inverse=inverse,
            length=jnp.ones_like(drift),
            drift=drift,
            stale=jnp.array(False),
            converged=holds(state.params, state.point.gradient, inverse, drift),
            singular_rounds=state.singular_rounds + ~jnp.all(jnp.abs(pivots) > floor),
        )

    def broken(state: _State) -> Array:
        return ~jnp.all(jnp.isfinite(state.point.gradient))

    def one_round(state: _State) -> _State:
        state = iterate(step, state, until=lambda s: s.stale | s.converged, most=20)
        return lax.cond(state.converged, lambda s: s, refresh, state)

    start = _State(
        params=init,
        point=evaluate(init),
        inverse=jnp.eye(len(init), dtype=init.dtype) if inverse is None else inverse,
        length=jnp.ones((), init.dtype),
        drift=jnp.full((), jnp.inf, init.dtype),
        stale=jnp.array(inverse is None),
        converged=jnp.array(False),
        singular_rounds=jnp.zeros((), jnp.int32),
    )
    final = iterate(
        one_round,
        start,
        until=lambda s: s.converged | broken(s) | (s.singular_rounds >= _SINGULAR_ROUNDS),
        most=100,
    )
    cause = jnp.where(final.singular_rounds > 0, int(Status.SINGULAR), int(Status.NOT_CONVERGED))
    cause = jnp.where(broken(final), int(Status.NOT_FINITE), cause)
    return Solution(final.params, require(final.converged, cause))


def _secant_update(inverse: Array, step: Array, change: Array) -> Array:
    """The BFGS update, skipped where it would lose positive definiteness."""
    curvature, mapped = step @ change, inverse @ change
    half = jnp.outer(step, (0.5 + 0.5 * (change @ mapped) / curvature) * step - mapped) / curvature
    return jnp.where(curvature > 0, inverse + half + half.T, inverse)
