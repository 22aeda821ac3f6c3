"""From an `Analysis` to the computation on arrays, for a data frame and for a study alike."""

from causaljax.pipeline._analysis import Analysis
from causaljax.pipeline._estimators import Matching, Subclassification
from causaljax.pipeline._strategy import Strategy

__all__ = ["Analysis", "Matching", "Strategy", "Subclassification"]
