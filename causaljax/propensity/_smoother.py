"""Kernel smoothing on a fixed grid, so that time and memory are linear in the rows."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import sigmoid

from causaljax.solvers._jaxopt import iterate
from causaljax.solvers._linalg import eliminate, precision

RADIUS = 3.5
_RIDGE = 0.05  # in rows: it decides the fit only where a node has almost no data


def squash(index: Array) -> Array:
    """Map a whitened (q, n) index into a ball, leaving its bulk almost where it was.

    The link is unknown, so nothing is lost; the grid then covers every row, however extreme.
    """
    radius_squared = jnp.sum(index**2, axis=0, keepdims=True) / RADIUS**2
    return index * jax.lax.rsqrt(jnp.sqrt(1 + radius_squared**2))


class Stencil(NamedTuple):
    """The 3^q nodes around each row and their quadratic B-spline shares. Both (n, 3^q)."""

    nodes: Array
    shares: Array

    def spread(self, values: Array, size: int) -> Array:
        """Bin (n, c) values onto the nodes."""
        empty = jnp.zeros((size, values.shape[1]), values.dtype)
        parts = self.shares[:, :, None] * values[:, None]
        return empty.at[self.nodes].add(parts, mode="promise_in_bounds")

    def read(self, values: Array) -> Array:
        """Interpolate (nodes, c) values at the rows."""
        return sum(
            (
                share[:, None] * values.at[nodes].get(mode="promise_in_bounds")
                for nodes, share in zip(self.nodes.T, self.shares.T, strict=True)
            ),
            start=jnp.zeros((), values.dtype),
        )


@dataclass(frozen=True)
class Grid:
    dim: int
    side: int

    @property
    def size(self) -> int:
        return int(self.side**self.dim)

    @property
    def spacing(self) -> float:
        return 2 * RADIUS / (self.side - 2)

    def nodes(self, like: Array) -> Array:
        axis = (np.arange(self.side) - (self.side - 1) / 2) * self.spacing
        return jnp.asarray(list(itertools.product(axis, repeat=self.dim)), like.dtype)

    def stencil(self, points: Array) -> Stencil:
        position = points / self.spacing + (self.side - 1) / 2
        nearest = jnp.clip(jnp.round(position).astype(jnp.int32), 1, self.side - 2)
        offsets = np.array(list(itertools.product((-1, 0, 1), repeat=self.dim)), np.int32)
        nodes, shares = jnp.zeros((1, 1), jnp.int32), jnp.ones((1, 1), points.dtype)
        for axis in range(self.dim):
            offset, gap = offsets[None, :, axis], (position - nearest)[axis, :, None]
            nodes = nodes * self.side + nearest[axis, :, None] + offset
            signed = gap * offset.astype(points.dtype)
            shares *= jnp.where(offset == 0, 0.75 - gap**2, 0.5 * (0.5 + signed) ** 2)
        return Stencil(nodes, shares)

    def kernel(self, bandwidth: Array) -> Array:
        """Gaussian weights between nodes, narrowed by the smoothing that binning already did."""
        nodes = self.nodes(bandwidth)
        variance = jnp.maximum(bandwidth**2 - self.spacing**2 / 4, self.spacing**2 / 4)
        squared = sum((axis[:, None] - axis[None]) ** 2 for axis in nodes.T)
        return jnp.exp(-squared / (2 * variance))


def nadaraya_watson(kernel: Array, sums: Array, counts: Array) -> Array:
    mass = (kernel @ counts)[:, None]
    return jnp.where(mass > 0, kernel @ sums / mass, 0)


def local_constant(
    grid: Grid, kernel: Array, treated: Array, counts: Array, centre: Array
) -> Array:
    """Level lines at each node's smoothed share of treated rows: a cheap first look at the link."""
    yes = kernel @ treated + _RIDGE * sigmoid(centre)
    no = kernel @ jnp.maximum(counts - treated, 0) + _RIDGE * sigmoid(-centre)
    return jnp.pad(jnp.log(yes / no)[:, None], ((0, 0), (0, grid.dim)))


def local_logistic(
    grid: Grid,
    kernel: Array,
    treated: Array,
    counts: Array,
    centre: Array,
    start: Array,
) -> tuple[Array, Array]:
    """A kernel-weighted linear logit at every node, and whether all of them converged.

    Row g of `start` and of the result holds the line's coefficients on (1, point). The ridge
    pulls the value at the node towards `centre` and the slope towards zero.
    """
    nodes = grid.nodes(kernel)
    terms = jnp.concatenate([jnp.ones((grid.size, 1), kernel.dtype), nodes], axis=1)
    width = terms.shape[1]
    products = terms[:, :, None] * terms[:, None]
    penalty = _RIDGE * (products + jnp.diag((jnp.arange(width) > 0).astype(kernel.dtype))[None])
    target = kernel @ (treated[:, None] * terms) + _RIDGE * centre * terms
    counted = (counts[:, None, None] * products).reshape(grid.size, -1)

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        lines, _ = state
        e = sigmoid(lines @ terms.T)
        fitted = (kernel * e) @ counted[:, :width]
        hessian = ((kernel * e * (1 - e)) @ counted).reshape(penalty.shape) + penalty
        gradient = target - fitted - jnp.einsum("gij,gj->gi", penalty, lines)
        lower, pivots = jax.vmap(eliminate, (0, None))(hessian, 0.0)
        change = jnp.einsum("gji,gj->gi", lower, jnp.einsum("gij,gj->gi", lower, gradient) / pivots)
        # The logistic loss falls for any step this much shorter than the change in the logit.
        move = jnp.abs(jnp.sum(change * terms, axis=1)) + 2 * jnp.abs(change[:, 1:]).sum(axis=1)
        damping = jnp.where(move > 0.5, jnp.log1p(move) / move, 1)
        return lines + damping[:, None] * change, move.max()

    def settled(state: tuple[Array, Array]) -> Array:
        # The error left after a Newton step is about the square of the step.
        return ~(state[1] > precision(kernel, 0.1))

    final = iterate(step, (start, jnp.full((), jnp.inf, kernel.dtype)), until=settled, most=60)
    return final[0], settled(final)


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
