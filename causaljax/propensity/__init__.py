"""Propensity models as pure functions of arrays and row weights.

Each works under `jit` and `vmap`, computes in the dtype of `x`, and never raises on data: failure
is a nonzero `status` with NaN scores.
"""

from causaljax.propensity._boosting import _PATIENCE as _PATIENCE
from causaljax.propensity._boosting import _STOPS as _STOPS
from causaljax.propensity._boosting import boosted_cart
from causaljax.propensity._cbps import _METHODS as _METHODS
from causaljax.propensity._cbps import _check_cbps_ridge as _check_cbps_ridge
from causaljax.propensity._cbps import cbps
from causaljax.propensity._cross_fit import _as_scores as _as_scores
from causaljax.propensity._cross_fit import cross_fit
from causaljax.propensity._custom import _check_custom as _check_custom
from causaljax.propensity._custom import custom
from causaljax.propensity._ensembles import _average_fits as _average_fits
from causaljax.propensity._ensembles import _fit_glms as _fit_glms
from causaljax.propensity._ensembles import _integrate_fits as _integrate_fits
from causaljax.propensity._ensembles import integrated, model_average
from causaljax.propensity._generalized import gaussian, gaussian_integrated, gaussian_model_average
from causaljax.propensity._glm import glm
from causaljax.propensity._many_arms import multinomial, multinomial_cbps
from causaljax.propensity._semiparametric import semiparametric
from causaljax.propensity._tilting import _TILTED_FOR as _TILTED_FOR
from causaljax.propensity._tilting import _log_weights as _log_weights
from causaljax.propensity._tilting import entropy_balance, ipt

__all__ = [
    "boosted_cart",
    "cbps",
    "cross_fit",
    "custom",
    "entropy_balance",
    "gaussian",
    "gaussian_integrated",
    "gaussian_model_average",
    "glm",
    "integrated",
    "ipt",
    "model_average",
    "multinomial",
    "multinomial_cbps",
    "semiparametric",
]
