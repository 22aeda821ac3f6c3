"""A data frame in, a result out."""

from causaljax.analysis._compare import Comparison, compare
from causaljax.analysis._dose import DoseResult, dose_response
from causaljax.analysis._estimate import estimate, fit_propensity
from causaljax.analysis._fit import PropensityFit
from causaljax.analysis._result import Result

__all__ = [
    "Comparison",
    "DoseResult",
    "PropensityFit",
    "Result",
    "compare",
    "dose_response",
    "estimate",
    "fit_propensity",
]
