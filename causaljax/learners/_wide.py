"""A short cut for wide designs that are well conditioned, and on which no row runs off.

The general search makes a whitened copy of x, and its matrix products take most of the time. Here
x stays as it is, and the products, which only choose the steps, are in single precision. The
gradient that must vanish is in full precision.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from causaljax.core._linalg import eliminate, sum_by_blocks
from causaljax.solvers._newton import Newton
from causaljax.solvers._objective import Objective, Point

_LEAST_PIVOT = 1e-4  # far above what single precision gets wrong
_LEAST_CURVATURE = 1e-6  # far above that of a row that has run off


class ShortCut(NamedTuple):
    """If it `holds`, β is `params @ transform`. Only columns of zeros are not `kept`."""

    holds: Array
    params: Array
    transform: Array
    kept: Array


def is_wide(x: Array) -> bool:
    """Whether the short cut saves more than its compilation is worth."""
    rows, columns = x.shape
    return x.dtype == jnp.float64 and columns >= 24 and rows * columns**2 >= 3e7


def curvature_of(slope: Callable[[Array], Array], index: Array) -> Array:
    return jax.jvp(slope, (index,), (jnp.ones_like(index),))[1]


def short_cut(x: Array, share: Array, slope: Callable[[Array], Array], start: Array) -> ShortCut:
    products = _rough_gram(x, share)
    kept = sum_by_blocks(lambda rows, mass: mass @ jnp.abs(rows), x, share) != 0
    unit = jnp.where(kept, lax.rsqrt(jnp.diagonal(products)), 0)
    lower, pivots = eliminate(products * jnp.outer(unit, unit), _LEAST_PIVOT)
    conditioned = jnp.all(~kept | ((pivots > _LEAST_PIVOT) & (unit < 1e12)))  # nothing underflowed
    transform = lower * jnp.outer(jnp.where(kept, lax.rsqrt(pivots), 0), unit)

    def total(values: Array) -> Array:
        return transform @ sum_by_blocks(lambda rows, mass: mass @ rows, x, values)

    def evaluate(params: Array) -> Point:
        index = jnp.where(share > 0, x @ (params @ transform), 0)
        return Point(total(share * slope(index)), index)

    def hessian(_: Array, point: Point) -> Array:
        mass = share * curvature_of(slope, point.position)
        return transform @ _rough_gram(x, mass) @ transform.T + jnp.diag(~kept)

    def search() -> tuple[Array, Array]:
        typical = share @ curvature_of(slope, jnp.full_like(share, start))
        objective = Objective(
            evaluate, hessian, inverse=jnp.eye(len(kept), dtype=x.dtype) / typical
        )
        params, state = Newton(objective, maxiter=4).run(start * total(share))
        firm = (share == 0) | (curvature_of(slope, state.point.position) > _LEAST_CURVATURE)
        return state.converged & firm.all(), params

    holds, params = lax.cond(conditioned, search, lambda: (conditioned, jnp.zeros_like(unit)))
    return ShortCut(holds, params, transform, kept)


def _rough_gram(x: Array, weights: Array) -> Array:
    def of_block(rows: Array, mass: Array) -> Array:
        scaled = (rows * jnp.sqrt(mass)[:, None]).astype(jnp.float32)
        return jnp.matmul(scaled.T, scaled, precision="highest").astype(x.dtype)

    return sum_by_blocks(of_block, x, weights)
