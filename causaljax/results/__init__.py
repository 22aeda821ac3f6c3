"""What an analysis returns: tables, balance, advice and reports."""

from causaljax.results._balance import Weightings, effective_size
from causaljax.results._comparison import Comparison
from causaljax.results._diagnosed import Diagnosed, Stack
from causaljax.results._estimate import Estimate
from causaljax.results._estimates import Estimates, selected
from causaljax.results._fit import PropensityFit
from causaljax.results._incremental import Curve
from causaljax.results._intervals import Events, check_level, critical_value, interval
from causaljax.results._marginal import DoseResult, MarginalResult
from causaljax.results._pooled import by_imputation, pool_estimates, pool_numbers
from causaljax.results._report import Report, Reported
from causaljax.results._result import Result
from causaljax.results._small_samples import on_influence, on_small_arms
from causaljax.results._subgroups import ELSEWHERE, by_subgroup
from causaljax.results._survival import AT_A_TIME, FollowUp, SurvivalResult
from causaljax.results._uncertainty import Refits, Uncertainty, spread_of
from causaljax.results._weighting import Treatment, Weighting

__all__ = [
    "AT_A_TIME",
    "ELSEWHERE",
    "Comparison",
    "Curve",
    "Diagnosed",
    "DoseResult",
    "Estimate",
    "Estimates",
    "Events",
    "FollowUp",
    "MarginalResult",
    "PropensityFit",
    "Refits",
    "Report",
    "Reported",
    "Result",
    "Stack",
    "SurvivalResult",
    "Treatment",
    "Uncertainty",
    "Weighting",
    "Weightings",
    "by_imputation",
    "by_subgroup",
    "check_level",
    "critical_value",
    "effective_size",
    "interval",
    "on_influence",
    "on_small_arms",
    "pool_estimates",
    "pool_numbers",
    "selected",
    "spread_of",
]
