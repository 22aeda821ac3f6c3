"""Ways to predict a response from x, for scores and outcomes alike."""

from causaljax.learners._index import IndexFit, column_variances, fit_index
from causaljax.learners._regression import Regression, regress
from causaljax.learners._stacking import (
    CONSTRAINTS,
    CRITERIA,
    integrate,
    log_averaging_weights,
    mixture_logit,
)

__all__ = [
    "CONSTRAINTS",
    "CRITERIA",
    "IndexFit",
    "Regression",
    "column_variances",
    "fit_index",
    "integrate",
    "log_averaging_weights",
    "mixture_logit",
    "regress",
]
