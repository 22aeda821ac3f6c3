"""The objects that analyses return, with their tables, summaries and reports."""

from causaljax.results._adherence import Adherence
from causaljax.results._comparison import Comparison
from causaljax.results._diagnosed import Diagnosed, Stack
from causaljax.results._estimate import Estimate
from causaljax.results._follow_up import Cohort, FollowUp
from causaljax.results._incremental import Curve
from causaljax.results._labelled import Estimates, selected
from causaljax.results._marginal import DoseResult, MarginalResult
from causaljax.results._page import page_path, write_page
from causaljax.results._pooled import by_imputation, pool_estimates, pool_numbers
from causaljax.results._propensity_fit import PropensityFit
from causaljax.results._report import Report, Reported
from causaljax.results._result import Result
from causaljax.results._subgroups import ELSEWHERE, by_subgroup
from causaljax.results._survival import SurvivalResult
from causaljax.results._weighting import Treatment, Weighting

__all__ = [
    "ELSEWHERE",
    "Adherence",
    "Cohort",
    "Comparison",
    "Curve",
    "Diagnosed",
    "DoseResult",
    "Estimate",
    "Estimates",
    "FollowUp",
    "MarginalResult",
    "PropensityFit",
    "Report",
    "Reported",
    "Result",
    "Stack",
    "SurvivalResult",
    "Treatment",
    "Weighting",
    "by_imputation",
    "by_subgroup",
    "page_path",
    "pool_estimates",
    "pool_numbers",
    "selected",
    "write_page",
]
