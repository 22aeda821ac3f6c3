"""Signs that an interval cannot be trusted, because a few rows or clusters make its variance.

The limits leave ordinary data quiet in over 95% of samples; docs/variance.md has the measurements.
"""

from typing import Any, NamedTuple

import numpy as np

from causaljax._errors import listing
from causaljax.frames import Floats, Problem, tidy_levels
from causaljax.results._balance import effective_size

_FEW_IN_ARM = 10
_FEW_MAKE_VARIANCE = 7
_FEW_MAKE_ARM = 3


class _Units(NamedTuple):
    """Clusters, or else rows with their frequencies."""

    problem: Problem

    @property
    def noun(self) -> str:
        return "rows" if self.problem.survey.clusters is None else "clusters"

    @property
    def number(self) -> float:
        return self.problem.survey.cluster_count or self.problem.survey.counts.sum()

    def totals(self, values: Floats) -> tuple[Any, Any]:
        survey = self.problem.survey
        return (
            (values, survey.counts)
            if survey.clusters is None
            else (np.bincount(survey.clusters, values), 1)
        )

    def making(self, influence: Floats) -> float:
        """(Σφ²)² / Σφ⁴: how many equal units would make the variance as these do."""
        totals, copies = self.totals(influence / (np.abs(influence).max() or 1))
        fourth = np.sum(totals**4 / copies**3)
        return float(np.sum(totals**2 / copies) ** 2 / fourth) if fourth else np.inf

    def largest(self, influence: Floats) -> str:
        totals, copies = self.totals(influence)
        order, rows = np.argsort(-(totals**2) / copies)[:3], self.problem.rows
        if (clusters := self.problem.survey.clusters) is None:
            return listing(rows.source.index[rows.used][order].tolist())
        first = [int(np.argmax(clusters == code)) for code in order]
        return listing(tidy_levels(rows.raw(rows.roles.cluster).iloc[first].tolist()))


def on_small_arms(problem: Problem, row_weights: Floats, few_events: bool) -> str | None:
    """Score limits hold for a few independent rows, and nothing does for a few clusters."""
    units = _Units(problem)
    for arm, name in enumerate(problem.arms):
        inside = problem.t == arm
        size = effective_size(*units.totals(row_weights * inside))
        if size < np.clip(units.number / 5, 2.5, _FEW_IN_ARM) and not (
            few_events and units.noun == "rows"
        ):
            return (
                f"The interval cannot be trusted: the {name} arm amounts to only {size:.1f} "
                f"{units.noun}, too few to show its variance."
            )
        if not few_events and np.ptp(problem.y[inside]) == 0:
            return (
                f"The interval cannot be trusted: the outcome is {problem.y[inside][0]:g} "
                f"throughout the {name} arm. If it marks or counts events, code them as 0 and 1, "
                "or use family='poisson'."
            )
    return None


def on_influence(problem: Problem, influence: Floats, by_arm: bool) -> str | None:
    """`influence` is (n, k)."""
    units = _Units(problem)
    limit = min(_FEW_MAKE_VARIANCE, units.number / 10)
    parts = [(column, limit, "the variance") for column in influence.T]
    if by_arm and units.noun == "rows":
        parts += [
            (
                influence[:, 0] * (problem.t == arm),
                min(_FEW_MAKE_ARM, limit),
                f"the {name} arm's part of the variance",
            )
            for arm, name in enumerate(problem.arms)
        ]
    for values, least, what in parts:
        if (making := units.making(values)) < least:
            return (
                f"The interval may be too short: in effect {making:.1f} {units.noun} make {what}, "
                f"chiefly {units.largest(values)}. The cause is large weights, a rare or skewed "
                f"outcome, or too few {units.noun}."
            )
    return None
