"""Convex minimisation over the unit box or the simplex, by Newton steps on an active set."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from causaljax.core._linalg import eliminate, positive_inverse, precision
from causaljax.core._status import Status, require
from causaljax.solvers._jaxopt import jaxopt
from causaljax.solvers._objective import Point, descends
from causaljax.solvers._solver import Solver, select

_Gradient = Callable[[Array], Array]


class ActiveSetState(NamedTuple):
    params: Array
    iter_num: Array
    gradient: Array  # in multiples of `unit`
    unit: Array
    free: Array
    length: Array
    error: Array  # the projected gradient's largest entry

    @property
    def optimal(self) -> Array:
        return self.error <= 2 * precision(self.error, 0.8)

    @property
    def done(self) -> Array:
        return self.optimal | jnp.any(jnp.isnan(self.gradient), axis=-1)

    @property
    def status(self) -> Array:
        return require(self.optimal, Status.NOT_CONVERGED)


@dataclass(eq=False)
class ActiveSet(Solver):
    """Minimise a convex function over 0 ≤ params ≤ 1.

    The status comes from the projected gradient. Derivatives hold the active bounds fixed. Where
    the minimiser is not unique, one is returned.

    Args:
        fun: The function, called as `fun(params, *args, **kwargs)`.
        simplex: Whether the parameters also sum to one.
        value_and_grad: Whether `fun` returns its gradient as well as its value.
        maxiter: The most iterations. None leaves the limit to the solver.

    >>> import jax.numpy as jnp
    >>> distance = lambda p: jnp.sum((p - jnp.array([1.0, 0.5, -1])) ** 2)
    >>> [round(float(p), 3) for p in ActiveSet(distance, simplex=True).run(jnp.zeros(3)).params]
    [0.75, 0.25, 0.0]
    """

    fun: Callable[..., Any]
    _: KW_ONLY
    simplex: bool = False
    value_and_grad: bool = False
    maxiter: int | None = None

    def _most(self, size: int) -> int:
        return 60 + 20 * size

    def _bind(self, unravel: Callable[[Array], Any], args: Any, kwargs: Any) -> _Gradient:
        fun = super()._bind(unravel, args, kwargs)
        return (lambda p: ravel_pytree(fun(p)[1])[0]) if self.value_and_grad else jax.grad(fun)

    def _start(self, fun: _Gradient, params: Array) -> ActiveSetState:
        params = self._feasible(params)
        unit = _greatest_curvature(jax.jacfwd(fun)(params))
        return ActiveSetState(
            params=params,
            iter_num=jnp.zeros((), jnp.int32),
            gradient=fun(params) / unit,
            unit=unit,
            free=jnp.ones(len(params), bool),
            length=jnp.ones_like(unit),
            error=jnp.full_like(unit, jnp.inf),
        )

    def _step(self, fun: _Gradient, state: ActiveSetState) -> ActiveSetState:
        params, slope, free = self._feasible(state.params), state.gradient, state.free
        level = jnp.sum(jnp.where(free, slope, 0)) / free.sum() if self.simplex else 0
        pull = jnp.where(free, 0, jnp.where(params > 0.5, slope - level, level - slope))
        face_done = jnp.max(jnp.abs(self._face(free, slope) @ slope)) <= precision(params, 0.8)
        free |= face_done & (pull > 0) & (jnp.arange(len(params)) == jnp.argmax(pull))

        face = self._face(free, slope)
        hessian = face @ jax.jacfwd(fun)(params) @ face / state.unit
        direction = -face @ (positive_inverse(hessian, precision(params, 0.65))[0] @ (face @ slope))
        # On the simplex the upper bounds follow from the lower ones.
        upward = jnp.where((direction > 0) & (not self.simplex), (1 - params) / direction, jnp.inf)
        room = jnp.where(direction < 0, -params / direction, upward)
        length = jnp.minimum(state.length, room.min())
        blocked = room <= length
        trial = jnp.where(blocked, direction > 0, params + length * direction)
        new = fun(trial) / state.unit
        local = jnp.max(jnp.abs(trial - params)) < 0.1
        state = select(
            descends(Point(slope, params), Point(new, trial), direction, length, local),
            state._replace(
                params=trial, gradient=new, free=free & ~blocked, length=jnp.ones_like(length)
            ),
            state._replace(params=params, free=free, length=length / 2),
        )
        return state._replace(error=jnp.max(jnp.abs(self._projected(state.params, state.gradient))))

    def _projected(self, params: Array, gradient: Array) -> Array:
        ahead = params - gradient
        on_simplex = jaxopt().projection.projection_simplex
        nearest = on_simplex(ahead) if self.simplex else jnp.clip(ahead, 0, 1)
        return params - nearest

    def _optimality(self, fun: _Gradient, params: Array) -> Array:
        return self._projected(params, fun(params))

    def _residual(self, fun: _Gradient, params: Array) -> Array:
        """Stationarity along the face's independent directions; the others stay where they are."""
        fixed, floor = lax.stop_gradient(params), precision(params, 0.65)
        face = self._face((fixed > 0) & ((fixed < 1) | self.simplex), fixed)
        hessian = lax.stop_gradient(jax.jacfwd(fun)(fixed))
        unit = _greatest_curvature(hessian)
        lower, pivots = eliminate(face @ hessian @ face / unit, floor)
        directions = jnp.where((pivots > floor)[:, None], lower @ face, 0)
        spanned = directions @ directions.T + jnp.diag(pivots <= floor)
        along = directions.T @ jnp.linalg.solve(spanned, directions)
        return along @ fun(params) / unit + (params - along @ params)

    def _feasible(self, params: Array) -> Array:
        params = jnp.clip(params, 0, 1)
        if not self.simplex:
            return params
        return jnp.where(params.sum() > 0, params / params.sum(), 1 / len(params))

    def _face(self, free: Array, like: Array) -> Array:
        """The projector on the directions that keep the active constraints."""
        mask = free.astype(like.dtype)
        total = jnp.outer(mask, mask) / jnp.maximum(mask.sum(), 1)
        return jnp.diag(mask) - total if self.simplex else jnp.diag(mask)


def _greatest_curvature(hessian: Array) -> Array:
    greatest = jnp.max(jnp.diagonal(hessian))
    return jnp.where(greatest > 0, greatest, 1)
