"""A result's variance, and how it was obtained."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from causaljax.frames import Floats
from causaljax.inference import _jackknife_covariance


class Refits(NamedTuple):
    """The jackknife's (units, k) estimates, and what `_jackknife_covariance` needs beside them."""

    values: Floats
    copies: Any
    mass: Any


def spread_of(draws: Floats) -> Floats:
    """The covariance of the draws that could be fitted."""
    return np.atleast_2d(np.cov(draws[~np.isnan(draws).any(axis=1)].T))


@dataclass(frozen=True, kw_only=True)
class Uncertainty:
    """For a vector of k estimates: `cov` is (k, k), `influence` (n, k) and `draws` (draws, k).

    `degrees` is infinite for normal intervals. `sizes` are the effective ones, for events.
    """

    variance: str
    cov: Floats
    influence: Floats
    draws: Floats | None
    clusters: int | None
    degrees: float
    sizes: Floats | None
    notes: tuple[str, ...]
    refits: Refits | None = None

    @property
    def se(self) -> Floats:
        return np.sqrt(np.maximum(np.diagonal(self.cov), 0))

    @property
    def failed_draws(self) -> int:
        return 0 if self.draws is None else int(np.isnan(self.draws).any(axis=1).sum())

    @np.errstate(divide="ignore", invalid="ignore", over="ignore")
    def of(self, function: Callable[[Floats], Floats], jacobian: Floats) -> Self:
        """For a function of the estimates, which acts on the last axis. Refits go through it."""
        cov, draws, refits = jacobian @ self.cov @ jacobian.T, None, None
        if self.draws is not None:
            draws = np.where(np.isfinite(moved := function(self.draws)), moved, np.nan)
            cov = spread_of(draws)
        if self.refits is not None and np.isfinite(moved := function(self.refits.values)).all():
            refits = self.refits._replace(values=moved)
            cov = _jackknife_covariance(*refits)
        influence = self.influence @ jacobian.T
        return replace(self, cov=cov, influence=influence, draws=draws, refits=refits)

    def describe(self, scores: bool = True) -> str:
        """With what a sandwich does with the `scores`."""
        about = {"sandwich": "with the scores' estimation", "fixed": "with the scores held fixed"}
        text = "sandwich" if self.variance in about else self.variance
        if scores and self.variance in about:
            text += f", {about[self.variance]}"
        if self.draws is not None:
            text += f" of {len(self.draws):,} draws, {self.failed_draws:,} failed"
        text += f"; {self.clusters:,} clusters" if self.clusters else ""
        return text + (f"; t on {self.degrees:,.0f} df" if np.isfinite(self.degrees) else "")
