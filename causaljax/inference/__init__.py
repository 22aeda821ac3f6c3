"""Standard errors for any estimate written as a function of the row weights."""

from causaljax.inference._bootstrap import _spread as _spread
from causaljax.inference._bootstrap import bootstrap
from causaljax.inference._events import _effective_sizes as _effective_sizes
from causaljax.inference._imputations import Pooled as _Pooled
from causaljax.inference._imputations import _rubin as _rubin
from causaljax.inference._imputations import pool
from causaljax.inference._jackknife import Jackknife as _Jackknife
from causaljax.inference._jackknife import _check_jackknife_size as _check_jackknife_size
from causaljax.inference._jackknife import _jackknife_covariance as _jackknife_covariance
from causaljax.inference._jackknife import _jackknife_of as _jackknife_of
from causaljax.inference._jackknife import jackknife
from causaljax.inference._m_estimation import m_estimate
from causaljax.inference._sampling import _as_sampling as _as_sampling
from causaljax.inference._sampling import _Sampling as _Sampling
from causaljax.inference._sandwich import _sandwich_with_extras as _sandwich_with_extras
from causaljax.inference._sandwich import sandwich

_WITH_DEGREES = (_Jackknife, _Pooled)  # the results whose `df` calls for a t interval

__all__ = ["bootstrap", "jackknife", "m_estimate", "pool", "sandwich"]
