"""Local fits at the nodes of a grid."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import sigmoid

from causaljax.core._linalg import precision
from causaljax.core._programs import by_platform
from causaljax.learners.smoother._grid import Grid, Kernel, squash
from causaljax.solvers._jaxopt import iterate

_RIDGE = 0.05  # in rows: it decides the fit only where a node has almost no data


def nadaraya_watson(kernel: Kernel, sums: Array, counts: Array) -> Array:
    mass = (kernel @ counts)[:, None]
    # Far from the data the mass is so small that the quotient's derivative would overflow.
    unit = lax.stop_gradient(jnp.where(mass > 0, mass, 1))
    return jnp.where(mass > 0, kernel @ sums / unit / jnp.where(mass > 0, mass / unit, 1), 0)


def local_constant(
    grid: Grid, kernel: Kernel, treated: Array, counts: Array, centre: Array
) -> Array:
    """Level lines at each node's smoothed share of treated rows: a cheap first look at the link."""
    yes = kernel @ treated + _RIDGE * sigmoid(centre)
    no = kernel @ jnp.maximum(counts - treated, 0) + _RIDGE * sigmoid(-centre)
    return jnp.pad(jnp.log(yes / no)[:, None], ((0, 0), (0, grid.dim)))


class LocalLogistic:
    """A kernel-weighted linear logit at every node.

    Row g of `lines` holds that node's coefficients on (1, point). The ridge pulls the value at
    the node towards `centre` and the slope towards zero.
    """

    def __init__(
        self, grid: Grid, kernel: Kernel, treated: Array, counts: Array, centre: Array
    ) -> None:
        terms = np.column_stack([np.ones(grid.size), grid.axis[grid.places.T]]).astype(counts.dtype)
        products = terms[:, :, None] * terms[:, None]
        slopes = np.diag(np.arange(terms.shape[1]) > 0).astype(terms.dtype)
        self.grid, self.kernel, self.terms = grid, kernel, terms
        self.penalty = _RIDGE * (products + slopes[None])
        self.target = kernel @ (treated[:, None] * terms) + _RIDGE * centre * terms
        self.pairs = np.triu_indices(terms.shape[1])
        self.counted = counts[None] * products[:, *self.pairs].T  # the first rows are the terms

    def solve(self, start: Array, accuracy: float) -> tuple[Array, Array]:
        """The lines, and whether all their last steps were below eps**accuracy.

        The error left after a Newton step is about the square of the step.
        """

        def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
            lines, _ = state
            change = self._step(lines)
            # The logistic loss falls for any step this much shorter than the change in the logit.
            move = jnp.abs(jnp.sum(change * self.terms, axis=1)) + 2 * jnp.abs(change[:, 1:]).sum(
                axis=1
            )
            damping = jnp.where(move > 0.5, jnp.log1p(move) / move, 1)
            return lines + damping[:, None] * change, move.max()

        def settled(state: tuple[Array, Array]) -> Array:
            return ~(state[1] > precision(start, accuracy))

        final = iterate(step, (start, jnp.full((), jnp.inf, start.dtype)), until=settled, most=60)
        return final[0], settled(final)

    def as_root(self, lines: Array) -> Array:
        """Lines that `solve` found, with the derivatives that their equations imply."""

        def solve_linear(linear: Callable[[Array], Array], right: Array) -> Array:
            # No node's equations involve another's line, so one pass finds a column of them all.
            units = jnp.eye(lines.shape[1], dtype=lines.dtype)[:, None]
            blocks = jax.vmap(linear, out_axes=2)(jnp.repeat(units, len(lines), axis=1))
            return jnp.einsum("gij,gj->gi", jnp.linalg.inv(blocks), right)

        return lax.custom_root(self._score, lines, lambda _, found: found, solve_linear)

    def _local(self, lines: Array) -> tuple[Array, Array]:
        """The kernel's weight and the line's probability, for each line and each node of data."""
        # The odds are a product along the axes, so few exponentials are needed. None may overflow.
        most = math.log(jnp.finfo(lines.dtype).max) / (1 + lines.shape[1])
        odds = jnp.exp(-jnp.clip(jnp.sum(lines * self.terms, axis=1), -most, most))[:, None]
        weights, axis = jnp.ones_like(odds), self.grid.axis.astype(lines.dtype)
        for slopes, places, along in zip(
            lines.T[1:], self.grid.places, self.kernel.axes, strict=True
        ):
            moves = jnp.clip((axis[None] - axis[places, None]) * slopes[:, None], -most, most)
            odds = (odds[:, :, None] * jnp.exp(-moves)[:, None]).reshape(len(lines), -1)
            weights = (weights[:, :, None] * along[places, None]).reshape(len(lines), -1)
        return weights, 1 / (1 + odds)

    def _score(self, lines: Array, fitted: Array | None = None) -> Array:
        """`fitted` holds each line's weighted sums of probability times term, if they are known."""
        if fitted is None:
            weights, e = self._local(lines)
            fitted = self.counted[: lines.shape[1]] @ (weights * e).T
        return self.target - fitted.T - jnp.sum(self.penalty * lines[:, None], axis=2)

    def _step(self, lines: Array) -> Array:
        (weights, e), count = self._local(lines), lines.shape[1]

        def one_by_one() -> list[Array]:
            chance = lax.optimization_barrier(e)  # or its division is done for each product
            first, second = weights * chance, weights * chance * (1 - chance)
            return [first @ row for row in self.counted[:count]] + [
                second @ r for r in self.counted
            ]

        def in_one_pass() -> list[Array]:
            """Within one reduction, a GPU computes the products as it goes and stores none."""
            cube = (-1, *[self.grid.side] * self.grid.dim)
            chance = e.reshape(cube)
            terms = [row.reshape(cube) * weights.reshape(cube) * chance for row in self.counted]
            terms = terms[:count] + [term * (1 - chance) for term in terms]
            zeros, axes = [np.zeros((), e.dtype)] * len(terms), range(1, len(cube))
            return lax.reduce(terms, zeros, lambda a, b: list(map(jnp.add, a, b)), axes)

        sums = by_platform(cpu=one_by_one, accelerator=in_one_pass)
        upper = zip(*self.pairs, sums[count:], strict=True)
        hessian = {(i, j): total + self.penalty[:, i, j] for i, j, total in upper}
        return _solve_each(hessian, list(self._score(lines, jnp.stack(sums[:count])).T))


def _solve_each(upper: dict[Any, Array], right: list[Array]) -> Array:
    """Solve a tiny positive definite system at every node, entry by entry so that it all fuses."""
    size = len(right)
    for k, i in itertools.combinations(range(size), 2):
        factor = upper[k, i] / upper[k, k]
        right[i] -= factor * right[k]
        upper |= {(i, j): upper[i, j] - factor * upper[k, j] for j in range(i, size)}
    for k in reversed(range(size)):
        right[k] = (right[k] - sum(upper[k, j] * right[j] for j in range(k + 1, size))) / upper[
            k, k
        ]
    return jnp.stack(right, axis=1)


def blend(kernel: Kernel, lines: Array, counts: Array) -> Array:
    """Average each node's line with its neighbours'.

    A tangent falls short of a curve by as much as smoothing overshoots it, so the two leading
    biases cancel.
    """
    mass = kernel @ counts
    return nadaraya_watson(kernel, mass[:, None] * lines, mass)


def read_lines(grid: Grid, lines: Array, index: Array) -> tuple[Array, Array]:
    """The link η, (n,), and its slope η′, (q, n), at a whitened index."""
    points, pull_back = jax.vjp(squash, index)
    nearby = grid.stencil(points).read(lines).T
    return nearby[0] + sum(nearby[1:] * points), pull_back(nearby[1:])[0]
