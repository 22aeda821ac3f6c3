"""A model's terms, each a product of up to three factors, and the search for more of them."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from causaljax.core._linalg import precision, sum_by_blocks, take
from causaljax.learners.splines._basis import CURVES, SplineBasis

UNSHRUNK = 2  # the first factors and terms: the constant, and the arm
_CURVED = 20  # columns
_ADDED = 48  # terms, beyond the lines
_EACH_ROUND = 12
_MANY_ROWS = 2**14
_PARENTS = 16  # the terms that a round tries every factor with


class SplineColumns(NamedTuple):
    """The first `chosen` rows of `table` list each term's factors, filled up with the constant.

    The factors are the constant, the arm, every column's line, and the `curved` columns' curves.
    """

    table: Array
    chosen: Array
    curved: Array

    def factors(self, basis: SplineBasis, columns: Array, arm: Array) -> Array:
        return basis.factors(columns, jnp.stack([jnp.ones_like(arm), arm]), self.curved)

    @property
    def lines(self) -> int:
        """How many terms are the first factors themselves."""
        return len(self.table) - _ADDED

    def values(self, coef: Array, factors: Array) -> Array:
        products = self._products(factors, self.lines, _ADDED)
        return coef[: self.lines] @ factors[: self.lines] + coef[self.lines :] @ products

    def latest(self, factors: Array) -> tuple[Array, Array]:
        """Some rows of the design, among them all that one round adds, and where they begin."""
        first = jnp.maximum(self.chosen - _EACH_ROUND, 0)
        return self._products(factors, first, _EACH_ROUND), first

    def _products(self, factors: Array, first: Array | int, count: int) -> Array:
        rows = first + jnp.arange(count)
        one, two, three = (take(factors, listed) for listed in self.table[rows].T)
        return jnp.where(rows[:, None] < self.chosen, one * two * three, 0)

    def extended(
        self,
        factors: Array,
        design: Array,
        strength: Array,
        residual: Array,
        weights: Array,
    ) -> Self:
        """With those products of a strong term and a factor that the residuals call for most.

        A product's score statistic must pass twice the log of the number tried, which chance
        seldom does. The constant's and the arm's products are tried as families of their own.
        """
        extensible = (self.table[:, 2] == 0) & (strength > 0)
        rank = jnp.where(jnp.arange(len(strength)) < UNSHRUNK, jnp.inf, strength)
        best, parents = lax.top_k(jnp.where(extensible, rank, 0), _PARENTS)
        statistic = _statistics(take(design, parents), factors, residual, weights)
        tried = jnp.sum(statistic[0] > 0) * jnp.where(parents < UNSHRUNK, 1, jnp.sum(best > 0))
        column = jnp.concatenate(
            [jnp.arange(self.lines), jnp.repeat(UNSHRUNK + self.curved, CURVES)]
        )
        same_column = (column[self.table[parents]][:, :, None] == column[None, None]).any(axis=1)
        evidence = statistic / (2 * jnp.log(1 + tried.astype(statistic.dtype)))[:, None]
        evidence = jnp.where(same_column | (best == 0)[:, None], 0, evidence)

        evidence, places = lax.top_k(evidence.ravel(), _EACH_ROUND)
        parent, factor = jnp.divmod(places, len(factors))
        new = -jnp.sort(-self.table[parents[parent]].at[:, 2].set(factor), axis=1)
        known = jnp.concatenate([self.table, new])
        repeated = jnp.tril((new[:, None] == known[None]).all(axis=2), len(self.table) - 1)
        taken = (evidence > 1) & ~repeated.any(axis=1)
        rows = jnp.where(taken, self.chosen + jnp.cumsum(taken) - 1, len(self.table))
        return self._replace(
            table=self.table.at[rows].set(new, mode="drop"),
            chosen=jnp.minimum(self.chosen + taken.sum(dtype=jnp.int32), len(self.table)),
        )


def first_terms(
    basis: SplineBasis, columns: Array, residual: Array, weights: Array
) -> SplineColumns:
    """Every line. Of many columns, only those that tell most of the residuals may curve."""
    width, curved = UNSHRUNK + len(columns), jnp.arange(len(columns), dtype=jnp.int32)

    def relevance(parts: tuple[SplineBasis, Array]) -> Array:
        def total() -> Array:
            own = SplineBasis.functions(*parts)
            return _statistics(jnp.ones_like(own[:1]), own, residual, weights).sum()

        return lax.cond(parts[0].transform[2, 2] != 0, total, lambda: jnp.zeros((), residual.dtype))

    if len(columns) > _CURVED:
        curved = lax.top_k(lax.map(relevance, (basis, columns)), _CURVED)[1]
    table = jnp.zeros((width + _ADDED, 3), jnp.int32)
    return SplineColumns(
        table.at[:width, 0].set(jnp.arange(width, dtype=jnp.int32)), jnp.int32(width), curved
    )


def _statistics(parents: Array, factors: Array, residual: Array, weights: Array) -> Array:
    """(Σ r·u·v)² / Σ (r·u·v)² for each pair. A few rows, however far out, cannot make it large."""

    def sums(own: Array, weighted: Array) -> Array:
        # The factors stand first in each product, which then need not copy them.
        first, second = jnp.split(weighted, 2)
        return jnp.stack([own @ first.T, own**2 @ second.T])

    scores = parents * residual[None]
    weighted = jnp.concatenate([scores, scores**2]) * weights[None]
    if len(weights) > _MANY_ROWS:
        total, variance = sum_by_blocks(sums, factors, weighted, axis=1)
    else:
        total, variance = sums(factors, weighted)
    floor = precision(variance, 1.5) * (weights @ residual**2)
    return jnp.where(variance > floor, total**2 / variance, 0).T
