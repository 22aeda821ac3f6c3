"""Linear and logistic outcome models, fitted within an arm."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from causaljax.core import Family, Status, first_failure, precision, relabel, require
from causaljax.learners import Regression, integration_weights, regress


def fit_outcome(x: Array, y: Array, weights: Array, target: Array, family: Family) -> Regression:
    """A fit on the weighted rows, such as one arm's, that has to predict for the target rows.

    A column that is redundant in the arm but not among the `target` rows has no estimable
    effect there. Setting it to zero would be a guess, so that is a failure.
    """
    fit = regress(x, y, weights, family)
    in_range = jnp.all((weights == 0) | (y == 0) | (y == 1)) | (family.link is None)
    mixed = ~((weights @ y == 0) | (weights @ (1 - y) == 0)) | (family.link is None)
    status = first_failure(
        require(in_range, Status.INVALID_INPUT),
        require(_vanish(fit.redundant, x, target), Status.OUTCOME_UNIDENTIFIED),
        require(mixed, Status.OUTCOME_SEPARATION),
        relabel(fit.status, Status.SEPARATION, Status.OUTCOME_SEPARATION),
    )
    return fit._replace(status=status)


def _vanish(combinations: Array, x: Array, target: Array) -> Array:
    """Whether these combinations of columns are zero, but for rounding, on the target rows."""
    share, x = lax.stop_gradient((target / target.sum(), x))
    sizes = jnp.abs(combinations) @ jnp.sqrt(jnp.einsum("n,np,np->p", share, x, x))
    # One sum with incommensurate factors tests them all, with no second copy of x.
    factors = jnp.where(sizes > 0, (2 + jnp.sin(jnp.arange(len(sizes), dtype=x.dtype))) / sizes, 0)
    leftover = share @ jnp.abs(x @ (factors @ combinations))
    return ~(leftover > precision(x, 0.7) * (factors @ sizes))


def _prognostic_score(
    xs: Sequence[Array], y: Array, weights: Array, target: Array, family: Family
) -> tuple[Array, Array]:
    """Candidate outcome models, fitted on the weighted rows and integrated; and a status."""
    fits = [fit_outcome(x, y, weights, target, family) for x in xs]
    naturals = jnp.stack([fit.natural for fit in fits])
    gamma, status = integration_weights(naturals, y, weights, family, None)
    return gamma @ naturals, first_failure(*(fit.status for fit in fits), status)
