"""Specifications that bind terms and options to a method, and the pipeline that runs them."""

from causaljax.models._censoring import Censoring, as_censoring
from causaljax.models._composite import Steps
from causaljax.models._cross_fit import CrossFit, share_text
from causaljax.models._custom import Custom
from causaljax.models._data import Data
from causaljax.models._ensembles import Integrated, ModelAverage
from causaljax.models._estimators import (
    INCREMENTAL,
    Estimator,
    Matching,
    OutcomeModel,
    Subclassification,
    as_estimator,
    as_odds,
)
from causaljax.models._failures import (
    ARMS,
    describe_alone,
    without_counterparts,
)
from causaljax.models._flexible import BoostedCART, Semiparametric
from causaljax.models._host import Host
from causaljax.models._learning import Learning
from causaljax.models._marginal import Marginal, marginal_design, refuse_cross_fitting, step_models
from causaljax.models._model import Model, Scores, scores_of
from causaljax.models._outline import map_estimands, outline
from causaljax.models._outside import Supplied, as_model
from causaljax.models._parametric import CBPS, GLM
from causaljax.models._pipeline import Output, Pipeline, Support
from causaljax.models._summaries import Bounded, Contrast, Means, Shifted, Summary
from causaljax.models._survival import Survival, weighting_only
from causaljax.models._terms import MAX_COLUMNS, Design, Factor, Parsed, Terms, freeze
from causaljax.models._tilting import IPT, EntropyBalance
from causaljax.models._treatment import ScoreModel, TreatmentModel
from causaljax.models._variance import FEW_CLUSTERS, VARIANCES, Variance, choose_variance

__all__ = [
    "ARMS",
    "CBPS",
    "FEW_CLUSTERS",
    "GLM",
    "INCREMENTAL",
    "IPT",
    "MAX_COLUMNS",
    "VARIANCES",
    "BoostedCART",
    "Bounded",
    "Censoring",
    "Contrast",
    "CrossFit",
    "Custom",
    "Data",
    "Design",
    "EntropyBalance",
    "Estimator",
    "Factor",
    "Host",
    "Integrated",
    "Learning",
    "Marginal",
    "Matching",
    "Means",
    "Model",
    "ModelAverage",
    "OutcomeModel",
    "Output",
    "Parsed",
    "Pipeline",
    "ScoreModel",
    "Scores",
    "Semiparametric",
    "Shifted",
    "Steps",
    "Subclassification",
    "Summary",
    "Supplied",
    "Support",
    "Survival",
    "Terms",
    "TreatmentModel",
    "Variance",
    "as_censoring",
    "as_estimator",
    "as_model",
    "as_odds",
    "choose_variance",
    "describe_alone",
    "freeze",
    "map_estimands",
    "marginal_design",
    "outline",
    "refuse_cross_fitting",
    "scores_of",
    "share_text",
    "step_models",
    "weighting_only",
    "without_counterparts",
]
