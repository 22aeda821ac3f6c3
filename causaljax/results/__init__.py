"""What an analysis returns: tables, balance, advice and reports."""

from causaljax.results._comparison import Comparison
from causaljax.results._dose import DoseResult
from causaljax.results._fit import PropensityFit
from causaljax.results._intervals import Events, check_level, critical_value, interval
from causaljax.results._report import Report, Reported
from causaljax.results._result import Result
from causaljax.results._small_samples import on_influence, on_small_arms
from causaljax.results._uncertainty import Uncertainty

__all__ = [
    "Comparison",
    "DoseResult",
    "Events",
    "PropensityFit",
    "Report",
    "Reported",
    "Result",
    "Uncertainty",
    "check_level",
    "critical_value",
    "interval",
    "on_influence",
    "on_small_arms",
]
