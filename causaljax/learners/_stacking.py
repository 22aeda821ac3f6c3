"""Weights that combine the predictions of several fits: integrated, or averaged."""

import jax.numpy as jnp
from jax import Array
from jax.nn import log_sigmoid, log_softmax, logsumexp

from causaljax._errors import check_choice
from causaljax.core import Family, Solution
from causaljax.learners._regression import regress
from causaljax.solvers import ActiveSet

CONSTRAINTS = (None, "box", "simplex")

CRITERIA = ("bic", "aic")


def integration_weights(
    naturals: Array, response: Array, weights: Array, family: Family, constraint: str | None
) -> Solution:
    """The γ that maximises the likelihood of θ = Σ γₖθₖ, for `naturals` of shape (K, n)."""
    check_choice("constraint", constraint, CONSTRAINTS)
    if constraint is None:
        fit = regress(naturals.T, response, weights, family)
        return Solution(fit.coef, fit.status)
    share = weights / weights.sum()
    solver = ActiveSet(
        lambda gamma: (None, naturals @ (share * family.slope(gamma @ naturals, response))),
        simplex=constraint == "simplex",
        value_and_grad=True,
    )
    gamma, state = solver.run(jnp.full(len(naturals), 1 / len(naturals), naturals.dtype))
    return Solution(gamma, state.status)


def log_averaging_weights(
    log_densities: Array, n_params: Array, weights: Array, criterion: str
) -> Array:
    """log softmax(−IC / 2). Staying in log space is what keeps a large n from underflowing."""
    check_choice("criterion", criterion, CRITERIA)
    price = jnp.log(weights.sum()) / 2 if criterion == "bic" else 1
    relative = log_densities - log_densities[:1]  # differences first: the sums are large
    return log_softmax(relative @ weights - price * n_params.astype(weights.dtype))


def mixture_logit(logits: Array, log_weights: Array) -> Array:
    """The logit of Σ wₖeₖ."""
    yes, no = (logsumexp(log_weights[:, None] + log_sigmoid(u), axis=0) for u in (logits, -logits))
    return yes - no
