"""The objects that analyses return, with their tables, summaries and reports."""

from causaljax.results._collection import Collection
from causaljax.results._comparison import Comparison
from causaljax.results._estimate import Estimate
from causaljax.results._labelled import Estimates
from causaljax.results._marginal import DoseResult, MarginalResult
from causaljax.results._propensity_fit import PropensityFit
from causaljax.results._result import Result
from causaljax.results._survival import SurvivalResult

__all__ = [
    "Collection",
    "Comparison",
    "DoseResult",
    "Estimate",
    "Estimates",
    "MarginalResult",
    "PropensityFit",
    "Result",
    "SurvivalResult",
]
