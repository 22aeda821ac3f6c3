"""A marginal dose-response model under stabilised weights."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from causaljax.core import (
    GAUSSIAN,
    Status,
    as_float,
    as_rows,
    capped,
    family_of,
    first_failure,
    nan_unless_ok,
    require,
    tame,
    weights_status,
)
from causaljax.effects._effect import as_rates, exposure_status
from causaljax.effects._outcomes import _fit_outcome


class DoseResponse(NamedTuple):
    """`coef` is on the link scale. `row_weights` are the stabilised weights times `weights`."""

    coef: Array
    status: Array
    row_weights: Array


@partial(jax.jit, static_argnames=("family", "cap"))
def dose_response(
    log_density: ArrayLike,
    t: ArrayLike,
    y: ArrayLike,
    curve: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    family: str = "gaussian",
    exposure: ArrayLike | None = None,
    cap: float | None = None,
) -> DoseResponse:
    """Regress y on `curve`, functions of the dose with an intercept, weighted by f(t) / f(t | x).

    `log_density` is log f(t | x), and f(t) is the Gaussian fitted to the doses. See Robins,
    Hernán and Brumback, Epidemiology 2000. With `exposure` the curve is that of y's rate. `cap` is
    the quantile at which the weights are capped.
    """
    log_density = as_float(log_density, "log_density", 1)
    t, weights = as_rows(log_density, t, weights)
    design = as_float(curve, "curve", 2, t)
    marginal = GAUSSIAN.log_density(jnp.average(t, weights=weights), t, weights)
    stabilised = weights * capped(jnp.exp(tame(marginal - log_density, weights)), weights, cap)
    y = as_float(y, "y", 1, t)
    exposure = None if exposure is None else as_float(exposure, "exposure", 1, t)
    fit = _fit_outcome(design, *as_rates(y, exposure, stabilised), family_of(family))
    status = first_failure(
        weights_status(weights),
        require(jnp.isfinite(stabilised.sum()), Status.NOT_FINITE),
        exposure_status(y, exposure, weights),
        fit.status,
        # The coefficients are the result here, and a separated fit has none.
        require(~jnp.isinf(fit.natural).any(), Status.OUTCOME_SEPARATION),
        require(fit.n_params == design.shape[1], Status.SINGULAR),
    )
    return DoseResponse(nan_unless_ok(fit.coef, status), status, stabilised)
