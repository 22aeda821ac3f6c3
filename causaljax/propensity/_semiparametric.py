"""The semiparametric score e = expit(η(B′X)) of Liu, Ma and Wang (Biometrics 2018)."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import sigmoid
from jax.scipy.special import logit as logit_of
from jax.typing import ArrayLike

from causaljax._errors import DataError, check_between, check_count
from causaljax.propensity._directions import starts
from causaljax.propensity._families import LOGIT
from causaljax.propensity._inputs import arms_status, as_float, as_rows
from causaljax.propensity._smoother import (
    RADIUS,
    Grid,
    Stencil,
    blend,
    local_constant,
    local_logistic,
    nadaraya_watson,
    read_lines,
    squash,
)
from causaljax.propensity._tilts import bernoulli_variance
from causaljax.solvers._implicit import refuse_derivatives
from causaljax.solvers._linalg import gram, positive_inverse, precision, whiten
from causaljax.solvers._scoring import Scored, fisher_scoring
from causaljax.solvers._status import Status, first_failure, nan_unless_ok, require

_SIDES = {1: 64, 2: 16, 3: 11}  # nodes along each axis, at the default bandwidth
_FINEST_SIDES = {1: 512, 2: 40, 3: 14}


class SemiparametricFit(NamedTuple):
    """`basis` is B with orthonormal columns, in the units of x.

    `coef` spans the same space with the identity in its top rows, and `coef_se` holds its
    standard errors. The link is a function of `(x - centre) @ loadings`, which has unit variance;
    `lines` are its local fits.
    """

    logit: Array
    score: Array
    coef: Array
    status: Array
    coef_se: Array
    basis: Array
    bandwidth: Array
    centre: Array
    loadings: Array
    lines: Array

    @jax.jit
    def link(self, index: ArrayLike) -> Array:
        """The fitted η at standardised index values of shape (n, dim)."""
        dim = self.loadings.shape[1]
        grid = Grid(dim, round(len(self.lines) ** (1 / dim)))
        return read_lines(grid, self.lines, as_float(index, "index", 2).astype(self.lines.dtype).T)[
            0
        ]

    @jax.jit
    def predict_logit(self, x: ArrayLike) -> Array:
        """The logits of new rows."""
        index = (as_float(x, "x", 2) - self.centre[None]) @ self.loadings
        return nan_unless_ok(self.link(index), self.status)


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


class _Sample(NamedTuple):
    z: Array  # whitened and centred, (p, n)
    t: Array
    weights: Array
    kept: Array

    @property
    def flat_logit(self) -> Array:
        return logit_of(jnp.average(self.t, weights=self.weights))


class _Rows(NamedTuple):
    """Each row's pieces of the efficient score."""

    logit: Array
    slopes: Array  # η′, (q, n)
    residual_x: Array  # X − E[X | B′X], (p, n)


class _Link(NamedTuple):
    lines: Array
    blended: Array
    settled: Array
    rows: _Rows


@partial(jax.jit, static_argnames=("dim", "bandwidth"))
def semiparametric(
    x: ArrayLike,
    t: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    dim: int = 1,
    bandwidth: float | None = None,
) -> SemiparametricFit:
    """Fit e = expit(η(B′x)) with η unknown and B of shape (p, dim). `x` has no intercept column.

    B solves the efficient score, from the best of three deterministic starts. `bandwidth` is the
    Gaussian kernel's, in standard deviations of the index; the default is 1.5 n^(−1/(4 + dim)).
    """
    grid = make_grid(dim, bandwidth)
    x = as_float(x, "x", 2)
    if dim > x.shape[1]:
        raise DataError(f"dim={dim} needs at least {dim} covariates, but there are {x.shape[1]}.")
    x, (t, weights) = refuse_derivatives("The semiparametric fit", (x, as_rows(x, t, weights)))
    share = weights / weights.sum()
    white = whiten(jnp.concatenate([jnp.ones_like(x[:, :1]), x], axis=1), share)
    sample = _Sample(white.columns[1:], t, weights, white.kept[1:])
    h = _bandwidth(weights, dim) if bandwidth is None else jnp.asarray(bandwidth, x.dtype)
    kernel = grid.kernel(h)

    def first_look(basis: Array) -> tuple[Array, Array]:
        stencil = grid.stencil(squash(basis.T @ sample.z))
        lines = local_constant(grid, kernel, *_tallies(sample, stencil, grid), sample.flat_logit)
        return weights @ LOGIT.log_density(stencil.read(lines)[:, 0], t, weights), lines

    contrast = share * (t - share @ t)
    candidates = starts(sample.z, contrast, share, _initial_direction(sample, contrast), dim)
    fits, lines = lax.map(first_look, candidates)
    best = jnp.argmax(lax.reduce_precision(fits, 8, 20))  # ties go to the first

    def efficient_score(basis: Array, previous: _Link) -> Scored:
        basis = _orthonormal(basis)
        link = _fit_link(sample, grid, kernel, basis, previous.lines)
        return _scored(sample, basis, link.rows, link)

    start = _Link(lines[best], lines[best], jnp.array(False), _Rows(t, sample.z[:dim], sample.z))
    found, status = fisher_scoring(efficient_score, candidates[best], start, most=300)
    link: _Link = found.carried
    status = first_failure(
        arms_status(t, weights),
        require(jnp.all(jnp.isfinite(x)), Status.NOT_FINITE),
        require(sample.kept.sum() >= dim, Status.SINGULAR),
        status,
        require(link.settled, Status.NOT_CONVERGED),
    )
    to_x = white.transform[1:, 1:].T
    loadings = to_x @ found.params
    coef, coef_se = _identity_top(sample, grid, found.params, link, to_x)
    logit = nan_unless_ok(link.rows.logit, status)
    return SemiparametricFit(
        logit,
        sigmoid(logit),
        coef,
        status,
        coef_se,
        _orthonormal(loadings),
        h,
        share @ x,
        loadings,
        link.blended,
    )


def _bandwidth(weights: Array, dim: int) -> Array:
    return 1.5 * weights.sum() ** (-1 / (4 + dim))


def _orthonormal(matrix: Array) -> Array:
    """Gram-Schmidt, which unlike a library QR never flips a column between nearby matrices."""
    done: list[Array] = []
    for column in matrix.T:
        rest = column
        for earlier in done * 2:
            rest -= (earlier @ rest) * earlier
        done.append(rest / jnp.linalg.norm(rest))
    return jnp.stack(done, axis=1)


def _fit_link(sample: _Sample, grid: Grid, kernel: Array, basis: Array, lines: Array) -> _Link:
    index = basis.T @ sample.z
    stencil = grid.stencil(squash(index))
    treated, counts = _tallies(sample, stencil, grid)
    lines, settled = local_logistic(grid, kernel, treated, counts, sample.flat_logit, lines)
    blended = blend(kernel, lines, counts)
    rows = _Rows(*read_lines(grid, blended, index), _residual_x(sample, stencil, kernel))
    return _Link(lines, blended, settled, rows)


def _tallies(sample: _Sample, stencil: Stencil, grid: Grid) -> tuple[Array, Array]:
    """Each node's treated weight and total weight."""
    both = jnp.stack([sample.weights * sample.t, sample.weights], axis=1)
    treated, counts = stencil.spread(both, grid.size).T
    return treated, counts


def _residual_x(sample: _Sample, stencil: Stencil, kernel: Array) -> Array:
    values = jnp.concatenate([sample.weights[None], sample.z * sample.weights[None]])
    binned = stencil.spread(values.T, len(kernel))
    return sample.z - stencil.read(nadaraya_watson(kernel, binned[:, 1:], binned[:, 0])).T


def _across(sample: _Sample, basis: Array) -> Array:
    """The projector on the moves of vec(B) that change its span."""
    complement = jnp.diag(sample.kept.astype(basis.dtype)) - basis @ basis.T
    return jnp.kron(complement, jnp.eye(basis.shape[1], dtype=basis.dtype))


def _instruments(rows: _Rows) -> Array:
    """vec[(X − E[X | B′X]) η′ᵀ]; times T − e, each row's efficient score."""
    return (rows.residual_x[:, None] * rows.slopes[None]).reshape(-1, len(rows.logit))


def _score(sample: _Sample, rows: _Rows) -> Array:
    return -_instruments(rows) @ (sample.weights * LOGIT.slope(rows.logit, sample.t))


def _restricted(matrix: Array, across: Array) -> Array:
    """Pin the moves within the span, which change nothing, so that the matrix is invertible."""
    within = jnp.eye(len(across), dtype=across.dtype) - across
    return across @ matrix @ across + (1 + jnp.abs(jnp.diagonal(matrix)).mean()) * within


def _scored(sample: _Sample, basis: Array, rows: _Rows, carried: Any) -> Scored:
    across = _across(sample, basis)
    information = gram(_instruments(rows), sample.weights * bernoulli_variance(rows.logit))
    inverse, _ = positive_inverse(_restricted(information, across), precision(basis, 0.4))
    score = across @ _score(sample, rows)
    return Scored(
        basis, score.reshape(basis.shape), (inverse @ score).reshape(basis.shape), carried
    )


def _initial_direction(sample: _Sample, contrast: Array) -> Array:
    """Solve Σ (X − Ê[X | b′X])(T − e) = 0 under a working link that is linear in b′X.

    The equation sees one direction only, whatever `dim` is. It supplies a start and no more, so
    a search that does not finish is of no consequence.
    """
    grid = make_grid(1, None)
    kernel = grid.kernel(_bandwidth(sample.weights, 1))
    gap = sample.z @ contrast
    slope = jnp.linalg.norm(gap) / bernoulli_variance(sample.flat_logit)

    def equation(basis: Array, _: None) -> Scored:
        basis = _orthonormal(basis)
        index = basis.T @ sample.z
        residual_x = _residual_x(sample, grid.stencil(squash(index)), kernel)
        rows = _Rows(sample.flat_logit + slope * index[0], jnp.full_like(index, slope), residual_x)
        return _scored(sample, basis, rows, None)

    found = fisher_scoring(equation, gap[:, None], None, most=8)[0].params[:, 0]
    return jnp.where(jnp.isfinite(found).all(), found, 0)


def _identity_top(
    sample: _Sample, grid: Grid, basis: Array, link: _Link, to_x: Array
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
        return _score(sample, _Rows(*read_lines(grid, link.blended, index), link.rows.residual_x))

    across, flat = _across(sample, basis), basis.ravel()
    jacobian = lax.map(lambda move: jax.jvp(score, (flat,), (move,))[1], across).T
    bread = jax.jacfwd(normalise)(flat) @ jnp.linalg.solve(_restricted(jacobian, across), across)
    meat = gram(
        _instruments(link.rows), sample.weights * LOGIT.slope(link.rows.logit, sample.t) ** 2
    )
    se = jnp.sqrt(jnp.einsum("pqi,ij,pqj->pq", bread, meat, bread))
    return normalise(flat).at[top].set(jnp.eye(dim, dtype=basis.dtype)), se.at[top].set(0)
