"""Gradient-boosted trees on binned columns."""

from causaljax.learners.trees._boosting import Growth, boost, boosted_logit
from causaljax.learners.trees._tree import Tree

__all__ = ["Growth", "Tree", "boost", "boosted_logit"]
