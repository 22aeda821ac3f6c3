"""Figures, drawn from plain tables and arrays. Users reach them through results' `plot` methods."""

from causaljax.plots._analysis import balance_path, link, love, overlap, score_ranges
from causaljax.plots._curves import incremental, sensitivity, survival
from causaljax.plots._forest import forest
from causaljax.plots._study import coverage, estimates, measure, performance, scores, zips

__all__ = [
    "balance_path",
    "coverage",
    "estimates",
    "forest",
    "incremental",
    "link",
    "love",
    "measure",
    "overlap",
    "performance",
    "score_ranges",
    "scores",
    "sensitivity",
    "survival",
    "zips",
]
