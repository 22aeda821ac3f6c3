"""Checks on a user's estimator, for the mistakes that give a confident but wrong variance."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal, jaxprs_in_params

from causaljax._errors import DataError, warn
from causaljax.core._contract import OWN_SCOPE
from causaljax.core._inputs import needs_jax
from causaljax.core._opened import Opened
from causaljax.core._programs import has_tracers
from causaljax.inference._sampling import Sampling

Estimator = Callable[[Array], Array]

_RANKING = {"cumsum", "argmin", "argmax"}  # a weighted quantile needs one of these
_MOVES = 4
_TOLERANCE = 0.1  # standard errors, after a move of about one


def checked_estimator(estimator: Callable[[Array], Any]) -> Estimator:
    """Accept a function that returns a number, an array or a list of numbers."""

    def checked(weights: Array) -> Array:
        with needs_jax("The estimator"):
            value = estimator(weights)
        if isinstance(value, dict) or hasattr(value, "_fields"):
            raise TypeError(
                "The estimator must return a number or an array, not a whole "
                f"{type(value).__name__}. Return one of its fields, such as .estimate or .coef."
            )
        value = jnp.asarray(value)
        return value.astype(jnp.result_type(value, float))

    return checked


def ignores_the_weights(estimate: Array, moves: Array) -> Array:
    """Mark the entries of an estimate that no weight `moves`, whose variance would be zero.

    Beside entries that do move, an exact 0 or 1 is taken for a constant, such as a reference level.
    """
    stuck = _stuck(estimate, moves)
    _warn_if(
        stuck,
        "The estimate does not change with the weights, so its standard error is NaN. Either the "
        "estimator does not use its argument, or it is a step function such as a median, which "
        "needs cj.inference.bootstrap.",
    )
    return stuck


@jax.jit
def _stuck(estimate: Array, moves: Array) -> Array:
    is_constant = ((estimate == 0) | (estimate == 1)) & moves.any()
    return ~moves.reshape(estimate.shape) & ~is_constant & ~jnp.isnan(estimate)


def departs_from_linear(
    change_under: Callable[[Array], Array],
    estimate: Array,
    influence: Array,
    weights: Array,
    sampling: Sampling,
    halvings: int = 1,
) -> Array:
    """Mark the entries that do not move as their (n, k) influences say, as a quantile does not.

    `change_under(change)` gives the k estimates, up to a constant, after the weights change by
    these shares of themselves. Each of a few moves is about as large as a bootstrap draw's. A
    smooth function may curve over that distance. So if it seems not to be linear the moves are
    halved, up to `halvings` times, and it passes if its curvature explains the gap.
    """
    estimate, influence, weights = lax.stop_gradient((estimate.ravel(), influence, weights))
    copies = 1 if sampling.frequency is None else jnp.maximum(sampling.frequency[: len(weights)], 1)
    root = jnp.sqrt(copies * jnp.ones_like(weights))[:, None]
    se = jnp.linalg.norm(influence / root, axis=0)
    directions = jnp.nan_to_num(influence / root / jnp.where(se > 0, se, 1)[None])
    allowed = _TOLERANCE * se + jnp.finfo(estimate.dtype).eps ** 0.5 * jnp.abs(estimate)

    def gap(step: Array, number: Array) -> Array:
        # Some SEs along the influences, and at random for the parts that have no influence.
        chosen = jnp.arange(len(se)) % _MOVES == number % len(se)
        along, size = directions @ chosen / jnp.sqrt(chosen.sum()), (1 + number) / 2
        noise = jax.random.rademacher(jax.random.key(number), weights.shape, weights.dtype) / 2
        change = noise + (size - noise @ along) * along
        change = jnp.clip(change, -0.75, 0.75).astype(weights.dtype) / root[:, 0]
        up, down = lax.map(change_under, step * jnp.stack([change, -change]))
        missed = (up - down).ravel() / (2 * step) - change @ influence
        return lax.stop_gradient(missed / jnp.maximum(size, 1)).astype(se.dtype)

    def is_large(gaps: Array) -> Array:
        return jnp.sqrt(jnp.nanmean(gaps**2, axis=0)) > allowed

    def halved(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        times, earlier, departs = state
        gaps = lax.map(partial(gap, (0.5**times).astype(weights.dtype)), jnp.arange(_MOVES))
        # Curvature makes a gap that shrinks with the square of the step, which this takes out.
        left = jnp.where(times == 0, gaps, (4 * gaps - earlier) / 3)
        return times + 1, gaps, departs & is_large(left)

    start = jnp.array(0), jnp.zeros((_MOVES, len(se)), se.dtype), jnp.ones(len(se), bool)
    return lax.while_loop(lambda state: (state[0] <= halvings) & state[2].any(), halved, start)[2]


def refits_depart(
    estimator: Estimator, estimate: Array, influence: Array, weights: Array, sampling: Sampling
) -> Array:
    """Do `departs_from_linear` by refitting. The result has the shape of the estimate."""
    fixed = lax.stop_gradient(weights)

    def refit(change: Array) -> Array:
        return lax.stop_gradient(estimator(fixed * (1 + change))).astype(influence.dtype)

    departs = departs_from_linear(refit, estimate, influence, weights, sampling)
    return departs.reshape(estimate.shape)


def warn_of_roughness(departs: Array) -> None:
    _warn_if(
        departs,
        "The estimate does not move with the weights as a smooth function would, so its standard "
        "error is NaN. A median or another quantile needs cj.inference.bootstrap, and so does an "
        "indicator of a parameter, a very small bandwidth, or a training run.",
    )


def opened(function: Callable[[Array], Any], weights: Array) -> Opened | None:
    """Trace a user's function for one compiled call.

    It returns None within compiled code, and for a function that branches on the weights' values.
    """
    if has_tracers(weights):
        return None
    try:
        traced = Opened.of(function, weights)
    except DataError:
        return None
    return None if has_tracers(traced.arrays) else traced


@jax.jit
def without_variance(result: Any, doubtful: Array) -> Any:
    """Put NaN in the `se`, and in any `cov`, of the doubtful entries."""
    factor = jnp.where(doubtful, jnp.nan, 1).astype(result.se.dtype)
    result = result._replace(se=result.se * factor)
    if "cov" not in result._fields:
        return result
    return result._replace(cov=result.cov * jnp.outer(factor, factor).reshape(result.cov.shape))


def _warn_if(marks: Array, message: str) -> None:
    if not has_tracers(marks) and np.any(np.asarray(marks)):
        warn(message)


def ranks_by_weight(estimator: Estimator, weights: Array) -> bool:
    """Within compiled code, where refits would slow every replicate, only this calls for them."""
    try:
        jaxpr = jax.make_jaxpr(lambda w: estimator(w))(weights).jaxpr
    except DataError:
        return False  # it branches on values, so it could not be traced for the test either
    moved = set(jaxpr.invars)
    for equation in jaxpr.eqns:
        if any(not isinstance(v, Literal) and v in moved for v in equation.invars):
            moved.update(equation.outvars)
            if not _RANKING.isdisjoint(_operations(equation)):
                return True
    return False


def _operations(equation: Any) -> Iterator[str]:
    """Name an operation and those inside it, except for the package's own functions."""
    if OWN_SCOPE not in str(equation.source_info.name_stack):
        yield equation.primitive.name
        for jaxpr in jaxprs_in_params(equation.params):
            for inner in jaxpr.eqns:
                yield from _operations(inner)
