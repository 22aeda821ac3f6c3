"""Gradient-boosted trees on binned columns: a C++ kernel for the CPU, and the same in JAX."""

from causaljax.learners.trees._boosting import boost, predict_forest, relative_influence
from causaljax.learners.trees._native import kernel
from causaljax.learners.trees._options import BALANCE_RULES, Growth, Loss, Stop
from causaljax.learners.trees._tree import Tree

__all__ = [
    "BALANCE_RULES",
    "Growth",
    "Loss",
    "Stop",
    "Tree",
    "boost",
    "kernel",
    "predict_forest",
    "relative_influence",
]
