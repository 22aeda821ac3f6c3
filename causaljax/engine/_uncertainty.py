"""A result's variance, and how it was obtained."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from causaljax._errors import NoEstimateError, number, warn
from causaljax.engine._intervals import Events, link_of, link_slope
from causaljax.frames._columns import Floats
from causaljax.inference._jackknife import jackknife_covariance


class Refits(NamedTuple):
    """The estimates without each row or cluster, as (units, k), and their jackknife weights."""

    values: Floats
    copies: Any
    mass: Any


def spread_of(draws: Floats) -> Floats:
    """Return the covariance of the bootstrap draws that could be fitted."""
    return np.atleast_2d(np.cov(draws[~np.isnan(draws).any(axis=1)].T))


@dataclass(frozen=True, kw_only=True)
class Uncertainty:
    """The covariance of k estimates, with what is needed for their intervals."""

    variance: str  # the kind that was used
    cov: Floats
    influence: Floats  # (n, k)
    draws: Floats | None  # (draws, k), with NaN where a bootstrap draw failed
    clusters: int | None
    degrees: float  # of freedom; infinite for normal intervals
    sizes: Floats | None  # the arms' effective sizes, if the outcome counts events
    notes: tuple[str, ...]
    refits: Refits | None = None
    bias: float | None = None  # the variance that a single estimate was given to allow for bias
    added: Floats | None = None  # the part of `cov` that is for bias, or for repeated cross-fitting
    repeats: int = 1  # of cross-fitting
    by_cluster: Floats | None = None  # (clusters, k): the influences summed, for groups of people

    @property
    def se(self) -> Floats:
        return np.sqrt(np.maximum(np.diagonal(self.cov), 0))

    @property
    def failed_draws(self) -> int:
        return 0 if self.draws is None else int(np.isnan(self.draws).any(axis=1).sum())

    @np.errstate(divide="ignore", invalid="ignore", over="ignore")
    def of(self, function: Callable[[Floats], Floats], jacobian: Floats) -> Self:
        """Return the uncertainty of a function of the estimates, which acts on the last axis.

        Bootstrap draws and jackknife refits are put through the function itself. A sandwich uses
        the delta method.
        """
        cov, draws, refits = jacobian @ self.cov @ jacobian.T, None, None
        added = None if self.added is None else jacobian @ self.added @ jacobian.T
        if self.draws is not None:
            draws = np.where(np.isfinite(moved := function(self.draws)), moved, np.nan)
            cov = spread_of(draws)
        if self.refits is not None and np.isfinite(moved := function(self.refits.values)).all():
            refits = self.refits._replace(values=moved)
            cov = jackknife_covariance(*refits)
        if added is not None and (draws is not None or refits is not None):
            cov = cov + added
        return replace(
            self,
            cov=cov,
            influence=self.influence @ jacobian.T,
            by_cluster=None if self.by_cluster is None else self.by_cluster @ jacobian.T,
            draws=draws,
            refits=refits,
            added=added,
        )

    def plus(self, more: Floats) -> Self:
        """Add a covariance that no draw, refit or influence shows."""
        added = more if self.added is None else self.added + more
        return replace(self, cov=self.cov + more, added=added)

    def at(self, places: list[int]) -> Self:
        """Return the uncertainty of the estimates at these positions."""
        own = self.of(lambda each: each[..., places], np.eye(len(self.cov))[places])
        return own if own.sizes is None else replace(own, sizes=own.sizes[places])

    @np.errstate(divide="ignore", invalid="ignore")
    def contrast(
        self, values: Floats, places: list[int], scale: str, kind: str | None
    ) -> tuple[float, Self, Events | None]:
        """Compare the second of two of the `values` with the first, or read a single one.

        It returns the estimate, its own uncertainty and, for a `kind` of events, the `Events`
        that score limits need.
        """
        link, signs, chosen = link_of(scale), np.array([-1.0, 1])[-len(places) :], values[places]
        if not np.isfinite(estimate := link(chosen) @ signs):
            raise NoEstimateError(
                f"There is no {scale} of {number(chosen[-1])} against {number(chosen[0])}. A ratio "
                "needs positive means, and odds need means below 1. Use scale='difference'."
            )
        jacobian = np.zeros((1, len(values)))
        jacobian[0, places] = signs * link_slope(scale, chosen)
        own = self.of(lambda each: link(each[..., places]) @ signs[:, None], jacobian)
        if own.draws is not None and (lost := own.failed_draws - self.failed_draws) > 0:
            warn(
                f"{lost:,} bootstrap draws have no {scale}, so its standard error may be too small."
            )
        if kind is None or self.sizes is None:
            return estimate, own, None
        if len(places) == 1:
            return estimate, own, Events.of_one_arm(kind, chosen[0], self.sizes[places[0]])
        return estimate, own, Events(kind, scale, chosen, self.sizes[places])

    def describe(self, scores: bool = True) -> str:
        """Name the variance for a summary. With `scores`, say how a sandwich treats them."""
        about = {"sandwich": "with the scores' estimation", "fixed": "with the scores held fixed"}
        text = "sandwich" if self.variance in about else self.variance
        if scores and self.variance in about:
            text += f", {about[self.variance]}"
        if self.draws is not None:
            text += f" of {len(self.draws):,} draws, {self.failed_draws:,} failed"
        if self.clusters:
            text += f"; {self.clusters:,} clusters"
        if np.isfinite(self.degrees):
            text += f"; t on {self.degrees:,.0f} df"
        if self.repeats > 1:
            text += f"; the median over {self.repeats} splits into folds"
        return text
