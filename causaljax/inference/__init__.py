"""Standard errors for any estimate written as a function of the row weights."""

from causaljax.inference._bootstrap import _resample as _resample
from causaljax.inference._bootstrap import _spread as _spread
from causaljax.inference._bootstrap import bootstrap
from causaljax.inference._m_estimation import m_estimate
from causaljax.inference._sandwich import _cluster_codes as _cluster_codes
from causaljax.inference._sandwich import _sandwich_with_extras as _sandwich_with_extras
from causaljax.inference._sandwich import sandwich

__all__ = ["bootstrap", "m_estimate", "sandwich"]
