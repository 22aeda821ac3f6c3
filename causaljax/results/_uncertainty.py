"""A result's variance, and how it was obtained."""

from dataclasses import dataclass

import numpy as np

from causaljax.frames import Floats


@dataclass(frozen=True, kw_only=True)
class Uncertainty:
    """For a vector of k estimates: `cov` is (k, k), `influence` (n, k) and `draws` (draws, k).

    `degrees` is infinite for normal intervals. `sizes` are the arms' effective ones, for events.
    """

    variance: str
    cov: Floats
    influence: Floats
    draws: Floats | None
    clusters: int | None
    degrees: float
    sizes: Floats | None
    notes: tuple[str, ...]

    @property
    def se(self) -> Floats:
        return np.sqrt(np.diagonal(self.cov))

    def describe(self, scores: bool = True) -> str:
        """With what a sandwich does with the `scores`."""
        about = {"sandwich": "with the scores' estimation", "fixed": "with the scores held fixed"}
        text = "sandwich" if self.variance in about else self.variance
        if scores and self.variance in about:
            text += f", {about[self.variance]}"
        if self.draws is not None:
            failed = np.isnan(self.draws).any(axis=1).sum()
            text += f" of {len(self.draws):,} draws, {failed:,} failed"
        text += f"; {self.clusters:,} clusters" if self.clusters else ""
        return text + (f"; t on {self.degrees:,.0f} df" if np.isfinite(self.degrees) else "")
