"""The semiparametric score e = expit(η(B′X)) of Liu, Ma and Wang (Biometrics 2018)."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import sigmoid
from jax.typing import ArrayLike

from causaljax._errors import DataError, check_between, check_count
from causaljax.propensity._directions import starts
from causaljax.propensity._efficient_score import (
    Link,
    ScoreParts,
    Whitened,
    centred_on_index,
    fit_link,
    identity_top,
    orthonormal,
    scored,
    tallies,
)
from causaljax.propensity._families import LOGIT
from causaljax.propensity._inputs import arms_status, as_float, as_rows
from causaljax.propensity._smoother import (
    RADIUS,
    Grid,
    local_constant,
    read_lines,
    squash,
)
from causaljax.propensity._tilts import bernoulli_variance
from causaljax.solvers._implicit import refuse_derivatives
from causaljax.solvers._linalg import whiten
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
        points = as_float(index, "index", 2).astype(self.lines.dtype).T
        return read_lines(grid, self.lines, points)[0]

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
    sample = Whitened(white.columns[1:], t, weights, white.kept[1:])
    h = _bandwidth(weights, dim) if bandwidth is None else jnp.asarray(bandwidth, x.dtype)
    kernel = grid.kernel(h)

    def first_look(basis: Array) -> tuple[Array, Array]:
        stencil = grid.stencil(squash(basis.T @ sample.z))
        lines = local_constant(grid, kernel, *tallies(sample, stencil, grid), sample.flat_logit)
        return weights @ LOGIT.log_density(stencil.read(lines)[:, 0], t, weights), lines

    contrast = share * (t - share @ t)
    candidates = starts(sample.z, contrast, share, _initial_direction(sample, contrast), dim)
    fits, lines = lax.map(first_look, candidates)
    best = jnp.argmax(lax.reduce_precision(fits, 8, 20))  # ties go to the first

    def efficient_score(basis: Array, previous: Link) -> Scored:
        basis = orthonormal(basis)
        link = fit_link(sample, grid, kernel, basis, previous.lines)
        return scored(sample, basis, link.rows, link)

    start = Link(
        lines[best], lines[best], jnp.array(False), ScoreParts(t, sample.z[:dim], sample.z)
    )
    found, status = fisher_scoring(efficient_score, candidates[best], start, most=300)
    link: Link = found.carried
    status = first_failure(
        arms_status(t, weights),
        require(jnp.all(jnp.isfinite(x)), Status.NOT_FINITE),
        require(sample.kept.sum() >= dim, Status.SINGULAR),
        status,
        require(link.settled, Status.NOT_CONVERGED),
    )
    to_x = white.transform[1:, 1:].T
    loadings = to_x @ found.params
    coef, coef_se = identity_top(sample, grid, found.params, link, to_x)
    logit = nan_unless_ok(link.rows.logit, status)
    return SemiparametricFit(
        logit,
        sigmoid(logit),
        coef,
        status,
        coef_se,
        orthonormal(loadings),
        h,
        share @ x,
        loadings,
        link.blended,
    )


def _bandwidth(weights: Array, dim: int) -> Array:
    return 1.5 * weights.sum() ** (-1 / (4 + dim))


def _initial_direction(sample: Whitened, contrast: Array) -> Array:
    """Solve Σ (X − Ê[X | b′X])(T − e) = 0 under a working link that is linear in b′X.

    The equation sees one direction only, whatever `dim` is. It supplies a start and no more, so
    a search that does not finish is of no consequence.
    """
    grid = make_grid(1, None)
    kernel = grid.kernel(_bandwidth(sample.weights, 1))
    gap = sample.z @ contrast
    slope = jnp.linalg.norm(gap) / bernoulli_variance(sample.flat_logit)

    def equation(basis: Array, _: None) -> Scored:
        basis = orthonormal(basis)
        index = basis.T @ sample.z
        residual_x = centred_on_index(sample, grid.stencil(squash(index)), kernel)
        rows = ScoreParts(
            sample.flat_logit + slope * index[0], jnp.full_like(index, slope), residual_x
        )
        return scored(sample, basis, rows, None)

    found = fisher_scoring(equation, gap[:, None], None, most=8)[0].params[:, 0]
    return jnp.where(jnp.isfinite(found).all(), found, 0)
