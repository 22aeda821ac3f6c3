"""The one maximum-likelihood fit that serves every family."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from causaljax.core import Family, Status, relabel
from causaljax.learners._index import fit_index


class Regression(NamedTuple):
    natural: Array
    coef: Array
    n_params: Array
    redundant: Array  # rows are the combinations of columns that vanish on the weighted rows
    status: Array


def regress(x: Array, response: Array, weights: Array, family: Family) -> Regression:
    """Maximum likelihood. Redundant columns get a coefficient of zero."""
    start = family.link and family.link(jnp.average(response, weights=weights))
    coef, basis, status = fit_index(x, weights, lambda index: family.slope(index, response), start)
    status = relabel(status, Status.SINGULAR, Status.SEPARATION)
    return Regression(family.natural(x @ coef), coef, basis.kept.sum(), basis.redundant, status)
