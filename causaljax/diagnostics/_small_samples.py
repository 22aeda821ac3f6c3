"""Signs that an interval cannot be trusted, because a few rows or clusters make its variance.

The limits leave ordinary data quiet in over 95% of samples; docs/coverage.md has the measurements.
"""

from collections.abc import Iterable
from itertools import combinations
from typing import Any

import numpy as np

from causaljax._errors import listing
from causaljax.diagnostics._balance import effective_size
from causaljax.frames._columns import Floats, tidy_levels
from causaljax.frames._problem import Problem

_FEW_IN_ARM = 10
_FEW_MAKE_VARIANCE = 7
_FEW_MAKE_ARM = 3


def _units(problem: Problem) -> tuple[str, float]:
    """Name the independent units, which are clusters or else rows, and count them."""
    survey = problem.survey
    return (
        "rows" if survey.clusters is None else "clusters",
        survey.cluster_count or survey.counts.sum(),
    )


def _totals(problem: Problem, values: Floats) -> tuple[Any, Any]:
    """Sum the values by unit. Also return how many copies of each unit there are."""
    clusters = problem.survey.clusters
    return (
        (values, problem.survey.counts) if clusters is None else (np.bincount(clusters, values), 1)
    )


def _effective_units(problem: Problem, influence: Floats) -> float:
    """(Σφ²)² / Σφ⁴: how many units of equal influence φ would make the variance as these do."""
    totals, copies = _totals(problem, influence / (np.abs(influence).max() or 1))
    fourth = np.sum(totals**4 / copies**3)
    return float(np.sum(totals**2 / copies) ** 2 / fourth) if fourth else np.inf


def _most_influential(problem: Problem, influence: Floats) -> str:
    totals, copies = _totals(problem, influence)
    order, rows = np.argsort(-(totals**2) / copies)[:3], problem.rows
    if (clusters := problem.survey.clusters) is None:
        return listing(rows.index[order].tolist())
    first = [int(np.argmax(clusters == code)) for code in order]
    return listing(tidy_levels(rows.raw(rows.roles.cluster).iloc[first].tolist()))


def on_small_arms(problem: Problem, row_weights: Floats, few_events: bool) -> str | None:
    """Warn of an arm that is too small, or too uniform, to show its variance.

    With `few_events` the interval is from score limits, which hold for few rows but not clusters.
    """
    noun, count = _units(problem)
    for arm, name in enumerate(problem.arms):
        inside = problem.t == arm
        size = effective_size(*_totals(problem, row_weights * inside))
        if size < np.clip(count / 5, 2.5, _FEW_IN_ARM) and not (few_events and noun == "rows"):
            return (
                f"The interval cannot be trusted: the {name} arm amounts to only {size:.1f} "
                f"{noun}, too few to show its variance."
            )
        if not few_events and np.ptp(problem.y[inside]) == 0:
            return (
                f"The interval cannot be trusted: the outcome is {problem.y[inside][0]:g} "
                f"throughout the {name} arm. If it marks or counts events, code them as 0 and 1, "
                "or use family='poisson'."
            )
    return None


def on_influence(problem: Problem, influence: Floats) -> str | None:
    """Warn if a few units make the variance of any estimate. Each has a column of `influence`."""
    return _on_parts(problem, (("the variance", each) for each in influence.T), _FEW_MAKE_VARIANCE)


def on_contrast(problem: Problem, influence: Floats) -> str | None:
    """Warn if a few units make the variance of a contrast, or a few rows make one arm's part."""
    warning = on_influence(problem, influence)
    if warning or problem.survey.clusters is not None:
        return warning
    parts = (
        (f"the {name} arm's part of the variance", influence[:, 0] * (problem.t == arm))
        for arm, name in enumerate(problem.arms)
    )
    return _on_parts(problem, parts, _FEW_MAKE_ARM)


def on_arm_means(problem: Problem, influence: Floats) -> str | None:
    """Warn if a few units make the variance of an arm's mean, or of the difference of two.

    A mean rests on one arm's rows, so it has the lower limit of an arm's part of a contrast.
    """
    arms = list(zip(problem.arms, influence.T, strict=True))
    means = ((f"the variance of the {name} arm's mean", each) for name, each in arms)
    differences = (
        (f"the variance of the contrast of the {second} and {first} arms", of_second - of_first)
        for (first, of_first), (second, of_second) in combinations(arms, 2)
    )
    warning = _on_parts(problem, means, _FEW_MAKE_ARM)
    return warning or _on_parts(problem, differences, _FEW_MAKE_VARIANCE)


def _on_parts(problem: Problem, parts: Iterable[tuple[str, Floats]], limit: float) -> str | None:
    """Warn of the first variance that too few units make. A part is its name and its influences."""
    noun, count = _units(problem)
    for what, values in parts:
        if (making := _effective_units(problem, values)) < min(limit, count / 10):
            return (
                f"The interval may be too short: in effect {making:.1f} {noun} make {what}, "
                f"chiefly {_most_influential(problem, values)}. The cause is large weights, "
                f"a rare or skewed outcome, or too few {noun}."
            )
    return None
