"""Effects by subgroup."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from causaljax.engine import correlation_of
from causaljax.frames import Coded, Rows, survey_of
from causaljax.results._diagnosed import Stack
from causaljax.results._estimate import Estimate
from causaljax.results._labelled import Estimates
from causaljax.results._report import Report
from causaljax.results._result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ELSEWHERE = "another subgroup"


@dataclass(frozen=True)
class _ByGroup(Stack):
    """Each row belongs to one subgroup, so values by row stay on the index of the data."""

    rows: Rows

    @property
    def n(self) -> int:
        return sum(part.n for part in self.parts.values())

    @property
    def weights(self) -> "pd.Series[float]":
        return self._merged("weights", np.add)

    @property
    def propensity(self) -> "pd.Series[float]":
        return self._merged("propensity", np.fmax)

    @property
    def removed(self) -> "pd.Series[str]":
        removed = dict(self.rows.removed)
        for part in self.parts.values():
            for reason in part._rows.removed.keys() - {ELSEWHERE}:
                removed[reason] = removed.get(reason, False) | part._rows.removed[reason]
        return replace(self.rows, removed=removed).reasons()

    @property
    def without_counterparts(self) -> "pd.Series[str]":
        return pd.concat([part.without_counterparts for part in self.parts.values()])

    def plot_overlap(self, *, ax: "Axes | None") -> "Axes":
        from causaljax import plots

        groups = {
            f"{self.name} = {label}, in arm {name}": part._score[part._solved.problem.t == arm]
            for label, part in self.parts.items()
            for arm, name in enumerate(part._weighting.arms.names)
        }
        return plots.score_ranges(groups, ax)

    def _merged(self, member: str, merge: Any) -> "pd.Series[float]":
        first, *others = (getattr(part, member) for part in self.parts.values())
        return pd.Series(merge.reduce([first, *others]), first.index, name=first.name)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class _Subgroups(Estimates):
    _results: list[Result]
    _of_means: bool = False

    def __getitem__(self, label: Any) -> Result:
        return self._results[self._place(label)]

    def _one(self, at: int, against: int | None = None, scale: str = "difference") -> Estimate:
        return self._results[at] if against is None else super()._one(at, against, scale)

    def _degrees(self, places: list[int]) -> float:
        return min(self._results[k]._degrees for k in places)

    def _design(self) -> Report:
        first, facts, notes = self._results[0], {}, list[str]()
        for label, result in zip(self._labels, self._results, strict=True):
            name, own = f"{self._labels.name} = {label}", result._design_facts()
            sizes = " and ".join(f"{size:,.1f}" for size in result.ess)
            variance = result._solved.uncertainty.describe(scores=False)
            facts[name] = (
                f"{result.n:,} rows, effective sizes {sizes}; largest |SMD| "
                f"{own.get('Largest |SMD|', 'unknown')}; {variance}"
            )
            notes += [f"{name}: {note}" for note in result._weighting.notes]
        estimator = first._solved.pipeline.summary.estimator
        shared = {"Estimator": estimator._name, "Propensity": first._model._label}
        if len(removed := self.removed):
            shared["Removed"] = ", ".join(
                f"{k:,} with {why}" for why, k in removed.value_counts().items()
            )
        return Report("", None, shared | facts, tuple(notes))


def by_subgroup(rows: Rows, groups: Coded, results: list[Result]) -> Estimates:
    """Join the subgroups' results. Each keeps its variance, and shared clusters correlate them."""
    influence: Any = np.column_stack(
        [result.influence.to_numpy()[rows.positions] for result in results]
    )
    correlation = correlation_of(influence, survey_of(rows))
    first, se = results[0], np.array([result.se for result in results])
    uncertainty = replace(
        first._solved.uncertainty,
        cov=correlation * np.outer(se, se),
        influence=influence,
        draws=None,
        refits=None,
        sizes=None,
        degrees=min(result._degrees for result in results),
    )
    return _Subgroups(
        _weighting=_ByGroup(dict(zip(groups.levels, results, strict=True)), groups.name, rows),
        _labels=groups.shown,
        _values=np.array([result.estimate for result in results]),
        _uncertainty=uncertainty,
        _level=first._level,
        _title=f"{first._title} by {groups.name}",
        _results=results,
    )
