"""Specifications that bind terms and options to a method, and the pipeline that runs them."""

from causaljax.models._custom import Custom
from causaljax.models._ensembles import Integrated, ModelAverage
from causaljax.models._estimators import Matching, Subclassification
from causaljax.models._flexible import BoostedCART, Semiparametric
from causaljax.models._parametric import CBPS, GLM

__all__ = [
    "CBPS",
    "GLM",
    "BoostedCART",
    "Custom",
    "Integrated",
    "Matching",
    "ModelAverage",
    "Semiparametric",
    "Subclassification",
]
