"""Ways to predict a response from x, for scores and outcomes alike."""

from causaljax.learners._index import fit_index
from causaljax.learners._regression import Regression, regress
from causaljax.learners._stacking import (
    CONSTRAINTS,
    CRITERIA,
    integration_weights,
    log_averaging_weights,
    mixture_logit,
)

__all__ = [
    "CONSTRAINTS",
    "CRITERIA",
    "Regression",
    "fit_index",
    "integration_weights",
    "log_averaging_weights",
    "mixture_logit",
    "regress",
]
