"""The semiparametric model at one B: its link, its efficient score, and B's standard errors."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logit as logit_of

from causaljax.propensity._families import LOGIT
from causaljax.propensity._smoother import (
    Grid,
    Stencil,
    blend,
    local_logistic,
    nadaraya_watson,
    read_lines,
    squash,
)
from causaljax.propensity._tilts import bernoulli_variance
from causaljax.solvers._linalg import gram, positive_inverse, precision
from causaljax.solvers._scoring import Scored


class Whitened(NamedTuple):
    z: Array  # whitened and centred, (p, n)
    t: Array
    weights: Array
    kept: Array

    @property
    def flat_logit(self) -> Array:
        return logit_of(jnp.average(self.t, weights=self.weights))


class ScoreParts(NamedTuple):
    """Each row's pieces of the efficient score."""

    logit: Array
    slopes: Array  # η′, (q, n)
    residual_x: Array  # X − E[X | B′X], (p, n)


class Link(NamedTuple):
    lines: Array
    blended: Array
    settled: Array
    rows: ScoreParts


def orthonormal(matrix: Array) -> Array:
    """Gram-Schmidt, which unlike a library QR never flips a column between nearby matrices."""
    done: list[Array] = []
    for column in matrix.T:
        rest = column
        for earlier in done * 2:
            rest -= (earlier @ rest) * earlier
        done.append(rest / jnp.linalg.norm(rest))
    return jnp.stack(done, axis=1)


def fit_link(sample: Whitened, grid: Grid, kernel: Array, basis: Array, lines: Array) -> Link:
    index = basis.T @ sample.z
    stencil = grid.stencil(squash(index))
    treated, counts = tallies(sample, stencil, grid)
    lines, settled = local_logistic(grid, kernel, treated, counts, sample.flat_logit, lines)
    blended = blend(kernel, lines, counts)
    rows = ScoreParts(*read_lines(grid, blended, index), centred_on_index(sample, stencil, kernel))
    return Link(lines, blended, settled, rows)


def tallies(sample: Whitened, stencil: Stencil, grid: Grid) -> tuple[Array, Array]:
    """Each node's treated weight and total weight."""
    both = jnp.stack([sample.weights * sample.t, sample.weights], axis=1)
    treated, counts = stencil.spread(both, grid.size).T
    return treated, counts


def centred_on_index(sample: Whitened, stencil: Stencil, kernel: Array) -> Array:
    values = jnp.concatenate([sample.weights[None], sample.z * sample.weights[None]])
    binned = stencil.spread(values.T, len(kernel))
    return sample.z - stencil.read(nadaraya_watson(kernel, binned[:, 1:], binned[:, 0])).T


def _across(sample: Whitened, basis: Array) -> Array:
    """The projector on the moves of vec(B) that change its span."""
    complement = jnp.diag(sample.kept.astype(basis.dtype)) - basis @ basis.T
    return jnp.kron(complement, jnp.eye(basis.shape[1], dtype=basis.dtype))


def _instruments(rows: ScoreParts) -> Array:
    """vec[(X − E[X | B′X]) η′ᵀ]; times T − e, each row's efficient score."""
    return (rows.residual_x[:, None] * rows.slopes[None]).reshape(-1, len(rows.logit))


def _score(sample: Whitened, rows: ScoreParts) -> Array:
    return -_instruments(rows) @ (sample.weights * LOGIT.slope(rows.logit, sample.t))


def _restricted(matrix: Array, across: Array) -> Array:
    """Pin the moves within the span, which change nothing, so that the matrix is invertible."""
    within = jnp.eye(len(across), dtype=across.dtype) - across
    return across @ matrix @ across + (1 + jnp.abs(jnp.diagonal(matrix)).mean()) * within


def scored(sample: Whitened, basis: Array, rows: ScoreParts, carried: Any) -> Scored:
    across = _across(sample, basis)
    information = gram(_instruments(rows), sample.weights * bernoulli_variance(rows.logit))
    inverse, _ = positive_inverse(_restricted(information, across), precision(basis, 0.4))
    score = across @ _score(sample, rows)
    return Scored(
        basis, score.reshape(basis.shape), (inverse @ score).reshape(basis.shape), carried
    )


def identity_top(
    sample: Whitened, grid: Grid, basis: Array, link: Link, to_x: Array
) -> tuple[Array, Array]:
    """B in the users' units with the identity on top, and its sandwich standard errors."""
    dim = basis.shape[1]
    top = jnp.argsort(~sample.kept)[:dim]

    def normalise(flat: Array) -> Array:
        loadings = to_x @ flat.reshape(basis.shape)
        return loadings @ jnp.linalg.inv(loadings[top])

    def score(flat: Array) -> Array:
        # The score is orthogonal to both smoothers, so they can stay as they are.
        index = flat.reshape(basis.shape).T @ sample.z
        return _score(
            sample, ScoreParts(*read_lines(grid, link.blended, index), link.rows.residual_x)
        )

    across, flat = _across(sample, basis), basis.ravel()
    jacobian = lax.map(lambda move: jax.jvp(score, (flat,), (move,))[1], across).T
    bread = jax.jacfwd(normalise)(flat) @ jnp.linalg.solve(_restricted(jacobian, across), across)
    meat = gram(
        _instruments(link.rows), sample.weights * LOGIT.slope(link.rows.logit, sample.t) ** 2
    )
    se = jnp.sqrt(jnp.einsum("pqi,ij,pqj->pq", bread, meat, bread))
    return normalise(flat).at[top].set(jnp.eye(dim, dtype=basis.dtype)), se.at[top].set(0)
