"""Convex minimisation over the unit box or the simplex, by Newton steps on an active set."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from causaljax.solvers._implicit import implicit
from causaljax.solvers._jaxopt import iterate, projection
from causaljax.solvers._linalg import eliminate, positive_inverse, precision
from causaljax.solvers._newton import Point, descends, select
from causaljax.solvers._status import Solution, Status, require


class _State(NamedTuple):
    params: Array
    gradient: Array
    free: Array
    length: Array


def minimize_constrained(
    gradient: Callable[[Array], Array], like: Array, *, simplex: bool
) -> Solution:
    """Minimise a convex function, given by its gradient, over 0 ≤ params ≤ 1.

    With `simplex` the parameters also sum to one. The status comes from the projected gradient.
    Derivatives hold the active bounds fixed. Where the minimiser is not unique, one is returned.
    """
    centre = jnp.full_like(like, 1 / len(like))
    unit = lax.stop_gradient(jnp.max(jnp.diagonal(jax.jacfwd(gradient)(centre))))
    unit = jnp.where(unit > 0, unit, 1)

    def scaled(params: Array) -> Array:
        return gradient(params) / unit

    def face(free: Array) -> Array:
        """The projector on the directions that keep the active constraints."""
        mask = free.astype(like.dtype)
        total = jnp.outer(mask, mask) / jnp.maximum(mask.sum(), 1)
        return jnp.diag(mask) - total if simplex else jnp.diag(mask)

    def face_hessian(params: Array, free: Array) -> Array:
        return face(free) @ jax.jacfwd(scaled)(params) @ face(free)

    tolerance, floor = precision(like, 0.8), precision(like, 0.65)

    def optimal(state: _State) -> Array:
        ahead = state.params - state.gradient
        nearest = projection.projection_simplex(ahead) if simplex else jnp.clip(ahead, 0, 1)
        return jnp.max(jnp.abs(nearest - state.params)) <= 2 * tolerance

    def step(state: _State) -> _State:
        params, slope, free, _ = state
        level = jnp.sum(jnp.where(free, slope, 0)) / free.sum() if simplex else 0
        pull = jnp.where(free, 0, jnp.where(params > 0.5, slope - level, level - slope))
        face_done = jnp.max(jnp.abs(face(free) @ slope)) <= tolerance
        free |= face_done & (pull > 0) & (jnp.arange(len(like)) == jnp.argmax(pull))

        inverse, _ = positive_inverse(face_hessian(params, free), floor)
        direction = -face(free) @ (inverse @ (face(free) @ slope))
        # On the simplex the upper bounds follow from the lower ones.
        upward = jnp.where((direction > 0) & (not simplex), (1 - params) / direction, jnp.inf)
        room = jnp.where(direction < 0, -params / direction, upward)
        length = jnp.minimum(state.length, room.min())
        blocked = room <= length
        trial = jnp.where(blocked, direction > 0, params + length * direction)
        new = scaled(trial)
        local = jnp.max(jnp.abs(trial - params)) < 0.1
        accepted = descends(Point(slope, params), Point(new, trial), direction, length, local)
        taken = _State(trial, new, free & ~blocked, jnp.ones_like(length))
        return select(accepted, taken, _State(params, slope, free, length / 2))

    def search() -> Solution:
        start = _State(centre, scaled(centre), jnp.ones(len(like), bool), jnp.ones_like(unit))
        final = iterate(
            step,
            start,
            until=lambda s: optimal(s) | jnp.any(jnp.isnan(s.gradient)),
            most=60 + 20 * len(like),
        )
        return Solution(final.params, require(optimal(final), Status.NOT_CONVERGED))

    def on_face(params: Array) -> Array:
        """Stationarity along the face's independent directions; the others stay where they are."""
        fixed = lax.stop_gradient(params)
        free = (fixed > 0) & ((fixed < 1) | simplex)
        lower, pivots = eliminate(lax.stop_gradient(face_hessian(fixed, free)), floor)
        directions = jnp.where((pivots > floor)[:, None], lower @ face(free), 0)
        spanned = directions @ directions.T + jnp.diag(pivots <= floor)
        along = directions.T @ jnp.linalg.solve(spanned, directions)
        return along @ scaled(params) + (params - along @ params)

    return implicit(on_face, search, like)
