"""Compiling and running the analysis of one data frame."""

from causaljax.engine._cross_fitting import named_columns, pattern_codes
from causaljax.engine._fold_threads import FoldThreads
from causaljax.engine._predictions import (
    correlation_of,
    flattened,
    link_scores,
    predict_logits,
    without_variance,
)
from causaljax.engine._programs import padded_data
from causaljax.engine._run import Solved, fit_scores, solve

__all__ = [
    "FoldThreads",
    "Solved",
    "correlation_of",
    "fit_scores",
    "flattened",
    "link_scores",
    "named_columns",
    "padded_data",
    "pattern_codes",
    "predict_logits",
    "solve",
    "without_variance",
]
