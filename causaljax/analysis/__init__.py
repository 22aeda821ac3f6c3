"""The front doors for data: a frame in, a result out."""

from causaljax.analysis._compare import compare
from causaljax.analysis._dose import dose_response
from causaljax.analysis._estimate import estimate, fit_propensity

__all__ = ["compare", "dose_response", "estimate", "fit_propensity"]
