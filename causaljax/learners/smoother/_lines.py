"""Local fits at the nodes of a grid."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import sigmoid

from causaljax.core import eliminate, precision
from causaljax.learners.smoother._grid import Grid, squash
from causaljax.solvers import _iterate

_RIDGE = 0.05  # in rows: it decides the fit only where a node has almost no data


def nadaraya_watson(kernel: Array, sums: Array, counts: Array) -> Array:
    mass = (kernel @ counts)[:, None]
    # Far from the data the mass is so small that the quotient's derivative would overflow.
    unit = lax.stop_gradient(jnp.where(mass > 0, mass, 1))
    return jnp.where(mass > 0, kernel @ sums / unit / jnp.where(mass > 0, mass / unit, 1), 0)


def local_constant(
    grid: Grid, kernel: Array, treated: Array, counts: Array, centre: Array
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
        self, grid: Grid, kernel: Array, treated: Array, counts: Array, centre: Array
    ) -> None:
        terms = jnp.concatenate(
            [jnp.ones((grid.size, 1), kernel.dtype), grid.nodes(kernel)], axis=1
        )
        products = terms[:, :, None] * terms[:, None]
        slopes = jnp.diag((jnp.arange(terms.shape[1]) > 0).astype(kernel.dtype))
        self.kernel, self.terms = kernel, terms
        self.penalty = _RIDGE * (products + slopes[None])
        self.target = kernel @ (treated[:, None] * terms) + _RIDGE * centre * terms
        self.counted = (counts[:, None, None] * products).reshape(grid.size, -1)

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

        final = _iterate(step, (start, jnp.full((), jnp.inf, start.dtype)), until=settled, most=60)
        return final[0], settled(final)

    def as_root(self, lines: Array) -> Array:
        """Lines that `solve` found, with the derivatives that their equations imply."""

        def solve_linear(linear: Callable[[Array], Array], right: Array) -> Array:
            # No node's equations involve another's line, so one pass finds a column of them all.
            units = jnp.eye(lines.shape[1], dtype=lines.dtype)[:, None]
            blocks = jax.vmap(linear, out_axes=2)(jnp.repeat(units, len(lines), axis=1))
            return jnp.einsum("gij,gj->gi", jnp.linalg.inv(blocks), right)

        return lax.custom_root(self._score, lines, lambda _, found: found, solve_linear)

    def _score(self, lines: Array) -> Array:
        fitted = (self.kernel * sigmoid(lines @ self.terms.T)) @ self.counted[:, : lines.shape[1]]
        return self.target - fitted - jnp.einsum("gij,gj->gi", self.penalty, lines)

    def _step(self, lines: Array) -> Array:
        e = sigmoid(lines @ self.terms.T)
        hessian = ((self.kernel * e * (1 - e)) @ self.counted).reshape(self.penalty.shape)
        lower, pivots = jax.vmap(eliminate, (0, None))(hessian + self.penalty, 0.0)
        whitened = jnp.einsum("gij,gj->gi", lower, self._score(lines))
        return jnp.einsum("gji,gj->gi", lower, whitened / pivots)


def blend(kernel: Array, lines: Array, counts: Array) -> Array:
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
