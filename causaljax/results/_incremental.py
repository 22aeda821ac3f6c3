"""The mean outcome as a curve in the multiplier of the odds of treatment."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from causaljax._errors import DataError, number, p_text
from causaljax.engine._intervals import critical_value, p_value
from causaljax.frames._columns import Floats
from causaljax.results._estimate import shown
from causaljax.results._labelled import Estimates
from causaljax.results._report import Report

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DRAWS = 20_000


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Curve(Estimates):
    """The mean outcome at each multiplier of the odds of treatment, with a simultaneous band."""

    _whole: Estimates  # these estimates, others between them and that at 1, in rising order
    _seed: int

    @classmethod
    def _within(cls, whole: Estimates, places: list[int], seed: int) -> "Curve":
        """Show the estimates at these positions, with a band that holds for all of `whole`."""
        return cls(
            _weighting=whole._weighting,
            _estimated=whole._estimated,
            _labels=whole._labels[places],
            _values=whole._values[places],
            _uncertainty=whole._uncertainty.at(places),
            _level=whole._level,
            _facts=whole._facts,
            _whole=whole,
            _seed=seed,
        )

    def to_frame(self, *, exponentiate: bool = False) -> pd.DataFrame:
        """Return a row for each multiplier.

        The band from `band_low` to `band_high` holds for all multipliers in their range at once.
        Means are on no log scale, so `exponentiate` is refused.
        """
        reach = self._critical * self.se
        return (
            super()
            .to_frame(exponentiate=exponentiate)
            .assign(band_low=self.estimate - reach, band_high=self.estimate + reach)
        )

    def test(self) -> "pd.Series[float]":
        """Test that the curve is flat. Returns the `statistic`, `df` and `p_value`.

        The statistic is the largest squared z-value of a change from the multiplier 1.
        """
        whole = self._whole
        changes = np.eye(len(whole._values)) - (whole._labels == 1)
        changes = changes[whole._labels != 1]
        cov = changes @ whole._uncertainty.cov @ changes.T
        if not len(changes) or not np.all(np.diagonal(cov) > 0):
            raise DataError("There is no change from 1 to test.")
        statistic = np.max((changes @ whole._values) ** 2 / np.diagonal(cov))
        # Beyond the draws' reach, Bonferroni's bound takes over.
        degrees = min(
            whole.contrast(odds, 1)._interval.degrees for odds in whole._labels if odds != 1
        )
        drawn = (1 + np.sum(self._largest(cov, degrees) ** 2 >= statistic)) / (1 + _DRAWS)
        bound = len(changes) * p_value(statistic**0.5, 1.0, degrees)
        return pd.Series(
            [statistic, 1, min(drawn, float(bound))], ["statistic", "df", "p_value"], name="test"
        )

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the curve, with its pointwise intervals and its band.

        Args:
            ax: The Matplotlib axes to draw on. By default a new figure is made.

        Returns:
            The axes.
        """
        from causaljax import plots

        whole = self._whole.to_frame()
        inside = (
            whole.loc[self._labels.min() : self._labels.max()] if len(self._labels) > 1 else whole
        )
        return plots.incremental(inside, self._critical, self._estimated.title, self._level, ax)

    def _largest(self, cov: Floats, degrees: float) -> Floats:
        """Simulate the largest |z|. A Gaussian multiplier bootstrap has the same distribution."""
        sd, random = np.sqrt(np.diagonal(cov)), np.random.default_rng(self._seed)
        spread, directions = np.linalg.eigh(cov / np.outer(sd, sd))
        root = directions * np.sqrt(np.maximum(spread, 0)) @ directions.T
        largest = np.abs(random.normal(size=(_DRAWS, len(sd))) @ root).max(axis=1)
        if np.isfinite(degrees):
            largest /= np.sqrt(random.chisquare(degrees, _DRAWS) / degrees)
        return largest

    @cached_property
    def _critical(self) -> float:
        labels = self._whole._labels
        inside = (labels >= self._labels.min()) & (labels <= self._labels.max())
        degrees = min(each._interval.degrees for each in self._each())  # they differ once pooled
        largest = self._largest(self._whole._uncertainty.cov[np.ix_(inside, inside)], degrees)
        return max(
            float(np.quantile(largest, self._level)), float(critical_value(self._level, degrees))
        )

    def _report(self) -> Report:
        report, table = super()._report(), self.to_frame()
        band = [
            f"{number(a)} to {number(b)}"
            for a, b in zip(table.band_low, table.band_high, strict=True)
        ]
        assert report.table is not None
        changes = {odds: self._whole.contrast(odds, 1) for odds in self._labels if odds != 1}
        more = (shown(changes, "change from 1"),) if changes else ()
        return report._replace(table=report.table.assign(**{"band for all": band}), more=more)

    def _test_fact(self) -> dict[str, str]:
        if len(self._whole._labels) == 1:
            return {}
        return {"No effect": f"{p_text(self.test().p_value)}, by the largest change from 1"}
