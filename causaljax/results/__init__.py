"""What an analysis returns: tables, balance, advice and reports."""

from causaljax.results._comparison import Comparison
from causaljax.results._dose import DoseResult
from causaljax.results._fit import PropensityFit
from causaljax.results._report import Report, Reported
from causaljax.results._result import Result
from causaljax.results._uncertainty import Uncertainty, check_level, interval

__all__ = [
    "Comparison",
    "DoseResult",
    "PropensityFit",
    "Report",
    "Reported",
    "Result",
    "Uncertainty",
    "check_level",
    "interval",
]
