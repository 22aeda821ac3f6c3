"""Damped Newton for square systems that are not a gradient."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import lu_factor, lu_solve

from causaljax.solvers._implicit import implicit
from causaljax.solvers._jaxopt import iterate
from causaljax.solvers._linalg import precision
from causaljax.solvers._status import Solution, Status, first_failure, require


class _State(NamedTuple):
    params: Array
    settled: Array
    singular: Array
    stuck: Array


def find_root(
    equations: Callable[[Array], Array], init: Array, magnitude: Callable[[Array], Array]
) -> Solution:
    """Solve `equations` = 0, with implicit derivatives.

    `magnitude` gives the size of the terms that cancel in each equation; the residual is judged
    against it, so neither the equations' units nor the parameters' matter. A step is accepted
    when it shortens the next Newton correction (Deuflhard's test).
    """

    def step(state: _State) -> _State:
        jacobian = jax.jacfwd(equations)(state.params)
        rows, columns = _equilibrate(jacobian)
        factors = lu_factor(jacobian * jnp.outer(rows, columns))

        def correction(params: Array) -> Array:
            return -lu_solve(factors, rows * equations(params))

        full = correction(state.params)
        size = jnp.linalg.norm(full)
        noise = rows * magnitude(state.params) + jnp.abs(state.params / columns)
        settled = size <= precision(init, 0.5) * jnp.linalg.norm(noise)

        def shortens(length: Array) -> Array:
            trial = correction(state.params + length * columns * full)
            return settled | (jnp.linalg.norm(trial) <= (1 - length / 4) * size)

        length = iterate(lambda t: t / 2, jnp.ones((), init.dtype), until=shortens, most=30)
        singular = ~(jnp.min(jnp.abs(jnp.diagonal(factors[0]))) > precision(init, 0.9))
        stuck = singular | (length < 2**-29)
        params = jnp.where(stuck, state.params, state.params + length * columns * full)
        return _State(params, settled & holds(params), singular, stuck)

    def holds(params: Array) -> Array:
        rounding = jax.jvp(equations, (params,), (params,))[1]
        allowed = precision(init, 0.6) * magnitude(params) + precision(init, 0.9) * abs(rounding)
        return jnp.all(jnp.abs(equations(params)) <= allowed)

    def solve() -> Solution:
        no = jnp.array(False)
        final = iterate(
            step, _State(init, no, no, no), until=lambda s: s.settled | s.stuck, most=100
        )
        status = first_failure(
            require(jnp.all(jnp.isfinite(equations(final.params))), Status.NOT_FINITE),
            require(~final.singular, Status.SINGULAR),
            require(final.settled, Status.NOT_CONVERGED),
        )
        return Solution(final.params, status)

    return implicit(equations, solve, init)


def _equilibrate(matrix: Array) -> tuple[Array, Array]:
    """Row and column factors that bring every row's and column's largest entry near one."""

    def balance(_: Array, scales: tuple[Array, Array]) -> tuple[Array, Array]:
        scaled = jnp.abs(matrix) * jnp.outer(*scales)
        return scales[0] / jnp.sqrt(scaled.max(axis=1)), scales[1] / jnp.sqrt(scaled.max(axis=0))

    ones = jnp.ones(len(matrix), matrix.dtype)
    return jax.lax.fori_loop(0, 10, balance, (ones, ones))
