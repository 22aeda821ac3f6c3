"""Rounds of adding terms and re-estimating each term's ridge penalty, then the exact fit.

The penalties approach those of the greatest marginal likelihood, by MacKay's fixed point, so a
term that tells nothing fades out. The response must be of order one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from causaljax.core._families import LOGIT, Family
from causaljax.core._linalg import gram, largest_magnitude, precision, swept_inverse
from causaljax.core._status import Status, require
from causaljax.learners.splines._basis import SplineBasis
from causaljax.learners.splines._terms import UNSHRUNK, SplineColumns, first_terms
from causaljax.solvers._jaxopt import iterate
from causaljax.solvers._newton import Newton
from causaljax.solvers._objective import Objective, Point

_SEARCHES = 6
_MOST_ROUNDS = 30
_UPDATES = 3  # of the penalties, in a round
_REACH = 5.0  # a priori, no term moves a row's logit or log rate by much more
_LONGEST_STEP = 3.0  # likewise, in one round
_SETTLED = 0.7  # the root mean square of a step after which the residuals can be trusted


class Splines(NamedTuple):
    """`span` is that of the fitted rows' values."""

    terms: SplineColumns
    coef: Array
    span: Array
    status: Array

    def predict(self, basis: SplineBasis, columns: Array, arm: Array, margin: float) -> Array:
        factors = self.terms.factors(basis, columns, arm)
        return self.limited(self.terms.values(self.coef, factors), margin)

    def limited(self, values: Array, margin: float) -> Array:
        """Products extrapolate wildly, so they stay within `margin` spans of the fitted values."""
        low, high = self.span
        return jnp.clip(values, low - margin * (high - low), high + margin * (high - low))


class _SplineDesign(NamedTuple):
    """`extent` is each term's largest value. `products` are weighted, and for least squares."""

    values: Array
    extent: Array
    products: Array | None

    @classmethod
    def of(cls, lines: Array, size: int, weights: Array, family: Family) -> "_SplineDesign":
        """With zeros for the terms not yet chosen."""
        room = (0, size - len(lines))
        products = None if family.link else jnp.pad(gram(lines, weights), room)
        return cls(jnp.pad(lines, (room, (0, 0))), jnp.pad(_extent(lines, weights), room), products)

    def with_rows(self, rows: Array, first: Array, weights: Array) -> "_SplineDesign":
        def put(array: Array, part: Array, axis: int = 0) -> Array:
            return lax.dynamic_update_slice_in_dim(array, part, first, axis)

        values, products = put(self.values, rows), self.products
        if products is not None:
            crossed = jnp.matmul(values, (rows * weights[None]).T, precision="highest")
            products = put(put(products, crossed, 1), crossed.T)
        return _SplineDesign(values, put(self.extent, _extent(rows, weights)), products)


def _extent(rows: Array, weights: Array) -> Array:
    return lax.map(lambda row: largest_magnitude(jnp.where(weights > 0, row, 0)), rows)


class _Round(NamedTuple):
    terms: SplineColumns
    design: _SplineDesign
    coef: Array
    penalty: Array  # zero for a term that has none yet
    inverse: Array
    searches: Array
    done: Array


def fit_splines(
    basis: SplineBasis,
    columns: Array,
    arm: Array,
    response: Array,
    weights: Array,
    family: Family,
    start: Array,
) -> tuple[Splines, Array]:
    """The model and its values of these rows, as `Splines.limited` takes them.

    `arm` is ±1, or zeros. `start` is the constant fit, on which the intercept is shrunk.
    """
    terms = first_terms(basis, columns, response - family.mean(start), weights)
    factors, size = terms.factors(basis, columns, arm), len(terms.table)

    def residual(natural: Array) -> Array:
        return jnp.where(weights > 0, -family.slope(start + natural, response), 0)

    def variance(natural: Array) -> Array:
        at = jnp.where(weights > 0, start + natural, 0)
        return jax.jvp(family.mean, (at,), (jnp.ones_like(at),))[1]

    def one_round(last: _Round) -> _Round:
        design = last.design.values
        natural = last.coef @ design
        quadratic = _Quadratic.at(last.design, residual(natural), variance(natural), weights)
        penalty, inverse, step = _update_penalties(quadratic, last, family)
        settled = jnp.array(True)
        if family.link:
            settled = step @ quadratic.hessian @ step < _SETTLED**2 * quadratic.hessian[0, 0]
            step *= jnp.minimum(
                1, _LONGEST_STEP / largest_magnitude((step @ design) * (weights > 0))
            )
        coef, searching = last.coef + step, settled & (last.searches < _SEARCHES)
        strength = jnp.where(quadratic.present, 1 + coef**2 / jnp.diagonal(inverse), 0)
        terms = lax.cond(
            searching,
            lambda: last.terms.extended(
                factors, design, strength, residual(coef @ design), weights
            ),
            lambda: last.terms,
        )
        done = settled & (terms.chosen == last.terms.chosen) & (last.searches > 0)
        rows, first = terms.latest(factors)
        grown = last.design.with_rows(rows, first, weights)
        return _Round(terms, grown, coef, penalty, inverse, last.searches + searching, done)

    zero = jnp.zeros(size, response.dtype)
    lines = _SplineDesign.of(factors[: terms.lines], size, weights, family)
    blank = _Round(terms, lines, zero, zero, jnp.diag(zero), jnp.int32(0), jnp.array(False))
    found = iterate(one_round, blank, until=lambda state: state.done, most=_MOST_ROUNDS)
    design, coef = found.design.values, found.coef
    status = require(jnp.isfinite(coef.sum()), Status.NOT_FINITE)
    if family.link:  # otherwise the last round's step was exact
        total = weights.sum()
        share, ridge = weights / total, jnp.where(found.penalty > 0, found.penalty, 1) / total

        def evaluate(coef: Array) -> Point:
            natural = jnp.where(weights > 0, coef @ design, 0)
            return Point(ridge * coef - design @ (share * residual(natural)), natural)

        objective = Objective(
            evaluate,
            lambda _, point: gram(design, share * variance(point.position)) + jnp.diag(ridge),
            inverse=total * found.inverse,
            accuracy=0.6,
        )
        coef, state = Newton(objective).run(coef)
        status = state.status
    coef = coef.at[0].add(start)
    fitted, seen = coef @ design, weights > 0
    span = jnp.stack(
        [fitted.min(where=seen, initial=jnp.inf), fitted.max(where=seen, initial=-jnp.inf)]
    )
    return Splines(found.terms, coef, span, status), fitted


class _Quadratic(NamedTuple):
    """The loss near the current fit."""

    hessian: Array
    score: Array
    pearson: Array
    rows: Array
    extent: Array

    @classmethod
    def at(
        cls, design: _SplineDesign, residual: Array, variance: Array, weights: Array
    ) -> "_Quadratic":
        return cls(
            gram(design.values, weights * variance) if design.products is None else design.products,
            design.values @ (weights * residual),
            weights @ (residual**2 / variance),
            weights.sum(),
            design.extent,
        )

    @property
    def present(self) -> Array:
        return jnp.diagonal(self.hessian) > 0

    def dispersion(self, step: Array, degrees: Array) -> Array:
        left = self.pearson - 2 * step @ self.score + step @ self.hessian @ step
        return jnp.maximum(left, precision(step, 0.8) * self.rows) / jnp.maximum(
            self.rows - degrees, 1
        )


def _update_penalties(
    quadratic: _Quadratic, last: _Round, family: Family
) -> tuple[Array, Array, Array]:
    """The penalties, the inverse of the Hessian under them, and the step to their minimum."""
    size, present = jnp.diagonal(quadratic.hessian), quadratic.present
    least = precision(size, 0.5) * size + ((quadratic.extent / _REACH) ** 2 if family.link else 0)
    most = jnp.where(jnp.arange(len(size)) < UNSHRUNK, least, least + 1e3 * size)
    # With many terms for the rows, the marginal likelihood alone would keep enough to interpolate.
    count = present.sum().astype(size.dtype)
    strictness = 1 + 2 * jnp.log(count) * jnp.minimum(count / quadratic.rows, 1)

    def update(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        penalty = jnp.where(present, jnp.clip(state[0], least, most), 0)
        inverse = swept_inverse(quadratic.hessian + jnp.diag(jnp.where(present, penalty, 1)))
        step = inverse @ (quadratic.score - penalty * last.coef)
        degrees = jnp.where(present, jnp.maximum(1 - penalty * jnp.diagonal(inverse), 0), 0)
        dispersion = 1 if family is LOGIT else quadratic.dispersion(step, degrees.sum())
        squares = (last.coef + step) ** 2
        wanted = jnp.where(squares > 0, strictness * dispersion * degrees / squares, most)
        return wanted, penalty, inverse, step

    first = jnp.where(last.penalty > 0, last.penalty, 10 * size / quadratic.rows)
    return lax.fori_loop(0, _UPDATES, update, (first, first, last.inverse, last.coef))[1:]
