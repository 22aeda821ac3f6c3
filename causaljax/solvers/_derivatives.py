"""Derivatives of a solution, from the equations that it satisfies."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

Extras = TypeVar("Extras")

_CELLS_AT_ONCE = 2**24


def _implicit(
    equations: Callable[[Array], Array],
    solve: Callable[[], tuple[Array, Extras]],
    like: Array,
    rows: int = 0,
) -> tuple[Array, Extras]:
    """Run `solve`, and differentiate its result as the root of `equations`, in any mode or order.

    The iterations themselves are never differentiated, and nor are the extras that come with the
    root. `like` has the root's shape and dtype. If the equations sum over many `rows`, their
    Jacobian is built a few columns at a time.
    """
    dtypes = []

    def run(*_: Any) -> tuple[Array, Extras]:
        root, extras = solve()
        dtypes.append(jax.tree.map(jnp.result_type, extras))
        # custom_root carries floats only.
        return root, jax.tree.map(lambda leaf: jnp.asarray(leaf, root.dtype), extras)

    def solve_linear(linear: Callable[[Array], Array], right: Array) -> Array:
        units = jnp.eye(len(like), dtype=like.dtype)
        at_once = min(len(like), max(8, _CELLS_AT_ONCE // max(rows, 1)))
        whole = at_once == len(like)
        columns = jax.vmap(linear)(units) if whole else lax.map(linear, units, batch_size=at_once)
        return jnp.linalg.solve(columns.T, right)

    root, extras = lax.custom_root(equations, jnp.zeros_like(like), run, solve_linear, has_aux=True)
    return root, jax.tree.map(jnp.astype, lax.stop_gradient(extras), dtypes[0])
