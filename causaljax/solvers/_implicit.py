"""Derivatives of a solution, from the equations that it satisfies."""

from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from causaljax.solvers._status import Solution

Tree = TypeVar("Tree")

_CELLS_AT_ONCE = 2**24


def implicit(
    equations: Callable[[Array], Array], solve: Callable[[], Solution], like: Array, rows: int = 0
) -> Solution:
    """Run `solve`, and differentiate its result as the root of `equations`, in any mode or order.

    The iterations themselves are never differentiated. `like` has the root's shape and dtype.
    If the equations sum over many `rows`, their Jacobian is built a few columns at a time.
    """

    def run(*_: Any) -> tuple[Array, Array]:
        params, status = solve()
        return params, status.astype(params.dtype)  # custom_root carries floats only

    def solve_linear(linear: Callable[[Array], Array], right: Array) -> Array:
        units = jnp.eye(len(like), dtype=like.dtype)
        at_once = min(len(like), max(8, _CELLS_AT_ONCE // max(rows, 1)))
        whole = at_once == len(like)
        columns = jax.vmap(linear)(units) if whole else lax.map(linear, units, batch_size=at_once)
        return jnp.linalg.solve(columns.T, right)

    root, status = lax.custom_root(equations, jnp.zeros_like(like), run, solve_linear, has_aux=True)
    return Solution(root, lax.stop_gradient(status).astype(jnp.int32))


def refuse_derivatives(method: str, arrays: Tree) -> Tree:
    """Pass arrays through, but raise on differentiation, where a zero would be silently wrong."""

    @jax.custom_jvp
    def identity(value: Tree) -> Tree:
        return value

    @identity.defjvp
    def refuse(*_: Any) -> NoReturn:
        raise TypeError(
            f"{method} is not a smooth function of its inputs, so it has no derivative and no "
            "sandwich variance. Use the bootstrap, or jax.lax.stop_gradient on its inputs."
        )

    return identity(arrays)


@jax.custom_jvp
def derivative_only_if(regular: Array, values: Array) -> Array:
    """The values, with NaN derivatives unless `regular`."""
    return values


derivative_only_if.defjvps(
    None, lambda tangent, _, regular, values: tangent * jnp.where(regular, 1, jnp.nan)
)
