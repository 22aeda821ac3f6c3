"""A user's own estimating equations."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from causaljax.core._contract import fill_ignored
from causaljax.core._docstrings import documented
from causaljax.core._extended import Extended
from causaljax.core._inputs import as_float, weights_status
from causaljax.core._programs import call_compiled
from causaljax.core._status import first_failure, nan_unless_ok
from causaljax.inference._checks import departs_from_linear, warn_of_roughness, without_variance
from causaljax.inference._sampling import Sampling, as_sampling
from causaljax.inference._sandwich import sandwich_with_extras
from causaljax.solvers._roots import NewtonRoot


class _Unpacked(NamedTuple):
    params: Any
    cov: Array
    status: Array
    se: Any


@jax.tree_util.register_pytree_node_class
class MEstimate(Extended, _Unpacked):
    """`params` and `se` have the structure of `init`. The matrices are over their flat entries.

    With W the sum of the weights, `bread` is −Σ wᵢ ∂ψᵢ/∂θ / W and `meat` is Σ wᵢ² ψᵢ ψᵢ′ / W, or
    its like for clusters and strata. So `cov` is bread⁻¹ meat bread⁻ᵀ / W. Row i's `influence` is
    bread⁻¹ wᵢ ψᵢ / W. It unpacks as (params, cov, status, se), without those three.
    """

    bread: Array
    meat: Array
    influence: Array


@documented
def m_estimate(
    psi: Callable[[Any, Any], Any],
    init: Any,
    data: Any,
    *,
    weights: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    strata: ArrayLike | None = None,
    frequency: ArrayLike | None = None,
) -> MEstimate:
    """Solve Σ wᵢ psi(params, rowᵢ) = 0 and give the sandwich covariance.

    Args:
        psi: A function of the parameters and one row. It returns as many values as there are
            parameters.
        init: The parameters to start from, as any pytree.
        data: An array, or a pytree of arrays, with rows along the first axis.
        weights: The rows' sampling weights. The default is one each.

    Returns:
        The solution `params`, its `se` and `cov`, and a `status`. Also the `bread`, the `meat` and
        each row's `influence`. A standard error is NaN where the equations jump in the parameters,
        as they do with an indicator of one.

    >>> import jax.numpy as jnp
    >>> fit = m_estimate(lambda mean, y: y - mean, 0.0, jnp.array([1.0, 1, 3, 3]))
    >>> float(fit.params), float(fit.se)
    (2.0, 0.5)
    """
    data = jax.tree.map(jnp.asarray, data)
    columns = jax.tree.leaves(data)
    ones = jnp.ones(len(columns[0]), jnp.result_type(*columns, float))
    init = jax.tree.map(lambda leaf: jnp.asarray(leaf, ones.dtype), init)
    weights = ones if weights is None else as_float(weights, "weights", 1, ones)
    sampling = as_sampling(weights, cluster, strata, frequency)
    fit, departs = call_compiled(
        partial(_solve, psi), init, data, weights, sampling, probe=partial(_probe, psi)
    )
    warn_of_roughness(departs)
    return fit


def _terms(psi: Callable[[Any, Any], Any], data: Any, params: Any) -> Array:
    """Evaluate the equations on each row, as (n, parameters)."""
    values = jax.vmap(lambda row: ravel_pytree(psi(params, row))[0])(data)
    if values.shape[1] != (size := sum(leaf.size for leaf in jax.tree.leaves(params))):
        raise ValueError(
            f"psi returns {values.shape[1]} equations for one row, but there are {size} "
            "parameters. They must be as many."
        )
    return values


def _probe(psi: Callable[[Any, Any], Any], init: Any, data: Any, *_: Any) -> Any:
    """The solver and the sandwich use the equations and their first derivatives, and no more."""
    return jax.jvp(partial(_terms, psi, data), (init,), (init,))


def _solve(
    psi: Callable[[Any, Any], Any], init: Any, data: Any, weights: Array, sampling: Sampling
) -> tuple[MEstimate, Array]:
    """Also mark the parameters whose equations do not move as their derivatives say."""
    (start, unravel), ignored = ravel_pytree(init), weights == 0
    data = jax.tree.map(lambda values: fill_ignored(values, ignored, 0)[0], data)

    def terms(flat: Array) -> Array:
        return _terms(psi, data, unravel(flat)).astype(weights.dtype)

    def solve(w: Array) -> tuple[Array, Array]:
        solver = NewtonRoot(lambda p: w @ terms(p), magnitude=lambda p: w @ jnp.abs(terms(p)))
        root, state = solver.run(start)
        status = first_failure(weights_status(w), state.status)
        return nan_unless_ok(root, status), status

    result, status = sandwich_with_extras(solve, weights, sampling)
    root, total = result.estimate, weights.sum()
    bread = -jax.jacfwd(lambda p: weights @ terms(p))(root) / total
    meat = sampling.covariance(weights[:, None] * terms(root), weights) / total
    at, slopes, pulls, w = lax.stop_gradient((root, bread, result.influence, weights))

    def change_under(change: Array) -> Array:
        """Take the step that the influences predict, and see how far the equations have moved."""
        residuals = lax.stop_gradient(w @ terms(at + change @ pulls) / w.sum())
        return -jnp.linalg.solve(slopes, residuals)

    departs = departs_from_linear(change_under, root, result.influence, weights, sampling, 2)
    result = without_variance(result, departs)
    fit = MEstimate(unravel(root), result.cov, status, unravel(result.se))
    parts = {"bread": bread, "meat": meat, "influence": result.influence}
    return fit._having(**{k: nan_unless_ok(v, status) for k, v in parts.items()}), departs
