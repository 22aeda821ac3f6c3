"""Figures, drawn from plain tables and arrays. Users reach them through results' `plot` methods."""

from causaljax.plots._analysis import balance_path, forest, link, love, overlap
from causaljax.plots._study import coverage, estimates, performance, scores

__all__ = [
    "balance_path",
    "coverage",
    "estimates",
    "forest",
    "link",
    "love",
    "overlap",
    "performance",
    "scores",
]
