"""Convex fits of a linear index x′β: the engine of every GLM and of exact CBPS."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from causaljax.core import Basis, Solution, Status, gram, precision, require, tame, whiten
from causaljax.solvers import Newton, _implicit, _Objective, _Point


class IndexFit(NamedTuple):
    coef: Array
    basis: Basis
    status: Array


def fit_index(
    x: Array, weights: Array, slope: Callable[[Array], Array], start: Array | None
) -> IndexFit:
    """Solve Σ wᵢ xᵢ slope(xᵢ′β) = 0, where `slope` is each row's increasing loss derivative.

    The search begins from the constant index `start`. None says that the loss is squared
    error, whose minimum in whitened columns needs no search.
    """
    share = weights / weights.sum()
    basis = whiten(x, share)
    z, pinned = basis.columns, (~basis.kept).astype(x.dtype)

    def evaluate(params: Array) -> _Point:
        index = jnp.where(share > 0, params @ z, 0)
        return _Point(z @ (share * slope(index)), index)

    def curvature(index: Array) -> Array:
        return share * jax.jvp(slope, (index,), (jnp.ones_like(index),))[1]

    def search() -> Solution:
        if start is None:
            return _least_squares(evaluate, pinned)
        typical = curvature(jnp.full_like(share, start)).sum()
        objective = _Objective(
            evaluate,
            lambda _, point: gram(z, curvature(point.position)) + jnp.diag(pinned),
            inverse=jnp.eye(len(z), dtype=x.dtype) / typical,
        )
        params, state = Newton(objective).run(start * (z @ share))
        return Solution(params, state.status)

    def equations(params: Array) -> Array:
        # Written on x, so that the whitened copy need not outlive the search.
        index = tame(x @ (params @ basis.transform), weights)
        return basis.transform @ ((share * slope(index)) @ x) + pinned * params

    params, status = _implicit(equations, search, pinned, len(x))
    return IndexFit(params @ basis.transform, basis, status)


def _least_squares(evaluate: Callable[[Array], _Point], like: Array) -> Solution:
    """One projection, then one round of refinement whose size shows that the first was right."""
    first = -evaluate(jnp.zeros_like(like)).gradient
    correction = -evaluate(first).gradient
    settled = jnp.max(jnp.abs(correction)) <= precision(like, 0.35) * (1 + jnp.max(jnp.abs(first)))
    cause = jnp.where(jnp.isfinite(first.sum()), int(Status.NOT_CONVERGED), int(Status.NOT_FINITE))
    return Solution(first + correction, require(settled, cause))
