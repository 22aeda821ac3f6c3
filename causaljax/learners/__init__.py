"""Ways to predict a response from x, for scores and outcomes alike."""

from causaljax.learners._cross_fitting import Combined, FoldRunner, Learner, Task, cross_fit
from causaljax.learners._defaults import DEFAULT_LEARNERS, Defaults, check_named, cross_fit_arrays
from causaljax.learners._folds import check_folds, deal_folds
from causaljax.learners._index import IndexFit, column_variances, fit_index, whiten_with_ridge
from causaljax.learners._multinomial import against_first, fit_multinomial
from causaljax.learners._quantiles import check_slope, fit_quantiles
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
    "DEFAULT_LEARNERS",
    "Combined",
    "Defaults",
    "FoldRunner",
    "IndexFit",
    "Learner",
    "Regression",
    "Task",
    "against_first",
    "check_folds",
    "check_named",
    "check_slope",
    "column_variances",
    "cross_fit",
    "cross_fit_arrays",
    "deal_folds",
    "fit_index",
    "fit_multinomial",
    "fit_quantiles",
    "integrate",
    "log_averaging_weights",
    "mixture_logit",
    "regress",
    "whiten_with_ridge",
]
