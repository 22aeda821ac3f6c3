"""A fixed grid for kernel smoothing, so that time and memory are linear in the rows."""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from causaljax._errors import DataError, check_between, check_count

RADIUS = 3.5

_SIDES = {1: 64, 2: 16, 3: 11}  # nodes along each axis, at the default bandwidth

_FINEST_SIDES = {1: 512, 2: 40, 3: 14}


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


def make_grid(dim: int, bandwidth: float | None) -> Grid:
    check_count("dim", dim)
    if dim not in _SIDES:
        raise DataError(
            f"dim can be 1, 2 or 3, not {dim}: kernel estimates need too many rows beyond that. "
            "For a score that depends on more directions, use BoostedCART."
        )
    if bandwidth is None:
        return Grid(dim, _SIDES[dim])
    nodes_across = 2 * RADIUS / math.sqrt(2)  # the spacing may be √2 bandwidths at most
    narrowest = math.ceil(100 * nodes_across / (_FINEST_SIDES[dim] - 2)) / 100
    check_between(f"With dim={dim}, bandwidth", bandwidth, narrowest, float("inf"))
    return Grid(dim, max(_SIDES[dim], math.ceil(nodes_across / bandwidth) + 2))


def bandwidth_of(weights: Array, dim: int, given: float | None = None) -> Array:
    if given is not None:
        return jnp.asarray(given, weights.dtype)
    return 1.5 * weights.sum() ** (-1 / (4 + dim))


def grid_for(x: Array, dim: int, bandwidth: float | None) -> Grid:
    """The grid for `dim` indices of x."""
    grid = make_grid(dim, bandwidth)
    if dim > x.shape[1]:
        raise DataError(f"dim={dim} needs at least {dim} covariates, but there are {x.shape[1]}.")
    return grid
