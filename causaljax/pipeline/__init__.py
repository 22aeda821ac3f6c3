"""From an `Analysis` to the computation on arrays, for a data frame and for a study alike."""

from causaljax.pipeline._analysis import (
    DEFAULTS,
    VARIANCES,
    Analysis,
    OutcomeModel,
    Trim,
    as_analysis,
    document_options,
)
from causaljax.pipeline._builder import (
    as_odds,
    build_pipeline,
    contrast_of,
    estimator_of,
    for_incremental,
    matching_of,
    outside,
    protocol_pipeline,
    refuse_entry,
    refuse_options,
    survival_designs,
    trim_bounds,
    weighting_pipeline,
)
from causaljax.pipeline._cross_fitting import Learning
from causaljax.pipeline._estimators import (
    Estimator,
    Matching,
    Subclassification,
    as_estimator,
    check_estimator,
)
from causaljax.pipeline._marginal import Marginal, marginal_design
from causaljax.pipeline._outline import map_estimands, named_estimands, outline
from causaljax.pipeline._pipeline import Output, Pipeline, Support
from causaljax.pipeline._summaries import Bounds, Contrast, IncrementalMeans, Means, Summary
from causaljax.pipeline._survival import (
    AT_A_TIME,
    HAZARD,
    QUANTILE,
    OverTime,
    PerProtocol,
    Survival,
)
from causaljax.pipeline._variance import FEW_CLUSTERS, Variance, choose_variance

__all__ = [
    "AT_A_TIME",
    "DEFAULTS",
    "FEW_CLUSTERS",
    "HAZARD",
    "QUANTILE",
    "VARIANCES",
    "Analysis",
    "Bounds",
    "Contrast",
    "Estimator",
    "IncrementalMeans",
    "Learning",
    "Marginal",
    "Matching",
    "Means",
    "OutcomeModel",
    "Output",
    "OverTime",
    "PerProtocol",
    "Pipeline",
    "Subclassification",
    "Summary",
    "Support",
    "Survival",
    "Trim",
    "Variance",
    "as_analysis",
    "as_estimator",
    "as_odds",
    "build_pipeline",
    "check_estimator",
    "choose_variance",
    "contrast_of",
    "document_options",
    "estimator_of",
    "for_incremental",
    "map_estimands",
    "marginal_design",
    "matching_of",
    "named_estimands",
    "outline",
    "outside",
    "protocol_pipeline",
    "refuse_entry",
    "refuse_options",
    "survival_designs",
    "trim_bounds",
    "weighting_pipeline",
]
