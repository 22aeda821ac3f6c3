"""The estimates of a user's own `Statistic`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from causaljax.core._tilts import estimand_name
from causaljax.models._statistic import Statistic
from causaljax.results._estimate import Estimate
from causaljax.results._estimated import ByStatistic, Estimated, Measure, Quantity
from causaljax.results._labelled import Estimates
from causaljax.results._weighting import Unweighted


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class OwnEstimate(Estimate):
    """One estimate of a `Statistic`, which is at some `_place` among its numbers."""

    _weighting: Unweighted
    _place: int

    @property
    def n(self) -> int:
        """The number of rows used, each counted by its frequency."""
        return self._weighting.n

    @property
    def removed(self) -> "pd.Series[str]":
        """The rows that were left out, each with the reason."""
        return self._weighting.removed

    @property
    def draws(self) -> "pd.Series[float]":
        """The bootstrap estimates, NaN where a draw failed; empty for other variances."""
        draws = self._weighting.solved.uncertainty.draws
        values = np.empty(0) if draws is None else draws[:, self._place]
        return pd.Series(values, dtype=float, name="estimate")

    @property
    def influence(self) -> "pd.Series[float]":
        """About how much the estimate would fall without each row. It needs a smooth statistic."""
        solved = self._weighting.solved
        if solved.pipeline.facts.not_smooth:
            raise AttributeError("This statistic is not smooth, so its rows have no influences.")
        influence = solved.uncertainty.influence[:, self._place]
        return self._weighting.rows.series(influence, "influence", 0.0)

    def to_frame(self, *, exponentiate: bool = False) -> pd.DataFrame:
        """Return it as one row, which can be stacked with those of other analyses."""
        estimated, solved = self._estimated, self._weighting.solved
        record: dict[Any, Any] = {
            "estimand": estimated.target or "its own",
            "estimator": solved.pipeline.model._label,
            "scale": estimated.name.replace(" ", "_") if exponentiate else estimated.scale,
            **super().to_frame(exponentiate=exponentiate).iloc[0].to_dict(),
            "n": self.n,
            "variance": solved.uncertainty.variance,
        }
        return pd.DataFrame([record])


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class OwnEstimates(Estimates):
    """The named estimates of a `Statistic`."""

    _weighting: Unweighted

    def _one(self, at: int, against: int | None = None, scale: str = "difference") -> Estimate:
        one = super()._one(at, against, scale)
        if self._weighting.solved.pipeline.facts.not_smooth:
            one = replace(one, _by_cluster=None)
        if against is not None:
            return one
        design = self._design()
        described = replace(one, _facts=design.facts, _notes=design.notes)
        return OwnEstimate(**vars(described), _place=at)


def own_result(weighting: Unweighted, is_binary: bool) -> Estimate | OwnEstimates:
    """`is_binary` says that the outcome is, which names a ratio."""
    solved, arms = weighting.solved, weighting.treatments[0].coded
    model, analysis = solved.pipeline.model, solved.analysis
    assert isinstance(model, Statistic)
    estimand = estimand_name(analysis.estimand) if model._asks_for("estimand") else ""
    by = ByStatistic(arms.name, (arms.levels[1], arms.levels[0]), model._label, estimand)
    measure = Measure(Quantity.RISK if is_binary else Quantity.MEAN, weighting.rows.roles.outcome)
    estimates = OwnEstimates(
        _weighting=weighting,
        _estimated=Estimated(measure, by),
        _labels=pd.Index(model._names or [model._label]),
        _values=np.asarray(solved.output.estimates),
        _uncertainty=solved.uncertainty,
        _level=analysis.level,
    )
    if model._names is not None:
        return estimates
    return replace(estimates._one(0), _estimated=Estimated(measure, by, scale=analysis.scale))
