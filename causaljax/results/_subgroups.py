"""Effects by subgroup."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from causaljax._errors import DataError, warn
from causaljax.engine._predictions import correlation_of
from causaljax.engine._uncertainty import Uncertainty
from causaljax.frames._columns import Floats, Mask
from causaljax.frames._levels import Coded
from causaljax.frames._roles import as_answers
from causaljax.frames._rows import Removal, Rows
from causaljax.frames._survey import survey_of
from causaljax.pipeline._summaries import Contrast
from causaljax.results._adherence import Adherence
from causaljax.results._collection import table2_of_each
from causaljax.results._dependence import correlation_between
from causaljax.results._description import describe_balance, describe_roughness
from causaljax.results._estimate import Estimate
from causaljax.results._estimated import Subgroups
from causaljax.results._labelled import Estimates
from causaljax.results._report import Report, as_notes
from causaljax.results._result import Result
from causaljax.results._stack import Stack
from causaljax.results._table2 import Tally
from causaljax.results._weighting import TwoArmWeighting, Weighting

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _ByGroup(Stack):
    @property
    def n(self) -> int:
        return sum(part.n for part in self.parts.values())


@dataclass(frozen=True)
class _WithinOneFrame(_ByGroup):
    """Each row belongs to one subgroup, so values by row stay on the index of the data."""

    parts: Mapping[Any, TwoArmWeighting]
    rows: Rows

    @property
    def weights(self) -> "pd.Series[float]":
        return _merged([part.weights for part in self.parts.values()], np.add)

    @property
    def propensity(self) -> "pd.Series[float]":
        return _merged([part.propensity for part in self.parts.values()], np.fmax)

    @property
    def removed(self) -> "pd.Series[str]":
        removed = dict(self.rows.removed)
        for part in self.parts.values():
            for reason, gone in part.rows.removed.items():
                if reason is not Removal.ELSEWHERE:
                    removed[reason] = removed.get(reason, False) | gone
        return replace(self.rows, removed=removed).reasons()

    @property
    def without_counterparts(self) -> "pd.Series[str]":
        return pd.concat([part.without_counterparts for part in self.parts.values()])

    def plot_overlap(self, *, ax: "Axes | None") -> "Axes":
        from causaljax import plots

        groups = {
            f"{self.name} = {label}, in arm {name}": part.score[part.solved.problem.t == arm]
            for label, part in self.parts.items()
            for arm, name in enumerate(part.treatments[0].coded.names)
        }
        return plots.score_ranges(groups, ax)


def _merged(columns: Sequence[Any], merge: np.ufunc) -> "pd.Series[float]":
    values: Floats = merge.reduce(columns)
    return pd.Series(values, columns[0].index, name=columns[0].name)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class _SubgroupEffects(Estimates):
    _results: list[Estimate]  # with a stand-in for each group that has no estimate
    _dependence: str | None = None  # why the groups cannot be compared

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance matrix of the estimates."""
        self._check_comparable()
        return super().cov

    def _check_comparable(self) -> None:
        if self._dependence is not None:
            raise DataError(self._dependence)

    @property
    def _can_compare(self) -> bool:
        return self._dependence is None and super()._can_compare

    def _hypothesis(self) -> Floats:
        self._check_comparable()
        return np.diff(np.eye(len(self._values))[np.isfinite(self._values)], axis=0)

    def _one(self, at: int, against: int | None = None, scale: str = "difference") -> Estimate:
        if against is None:
            return self._results[at]
        self._check_comparable()
        for one in (self._results[at], self._results[against]):
            if np.isnan(one.estimate):
                labels = self._labels[at], self._labels[against]
                return replace(one, _estimated=self._estimated.chosen(labels, scale))
        return super()._one(at, against, scale)

    def _degrees(self, places: list[int]) -> float:
        return min(self._results[k]._interval.degrees for k in places)

    def _table2(self) -> pd.DataFrame | None:
        return table2_by_group(self)

    def _design(self) -> Report:
        facts, notes = dict[str, str](), list(as_notes([self._dependence]))
        for label, one in zip(self._labels, self._results, strict=True):
            name = f"{self._labels.name} = {label}"
            if np.isnan(one.estimate):
                notes += one._notes
                facts |= {f"Events, {name}, {arm}": text for arm, text in one._facts.items()}
            else:
                facts[name] = _describe_group(one)
                notes += as_notes(one._weighting.first.notes, about=name)
        pipeline, shared = self._weighting.first.solved.pipeline, {}
        if isinstance(pipeline.summary, Contrast):
            shared["Estimator"] = pipeline.summary.estimator._name
        shared["Propensity" if self._weighting.has_weights else "Statistic"] = pipeline.model._label
        if len(removed := self.removed):
            shared["Removed"] = ", ".join(
                f"{k:,} with {why}" for why, k in removed.value_counts().items()
            )
        return Report("", None, shared | facts, tuple(notes))


def _describe_group(one: Estimate) -> str:
    weighting = one._weighting
    if not isinstance(weighting, Weighting):
        return f"{weighting.n:,} rows, pooled over {len(weighting.parts)} imputations"
    parts = [f"{weighting.n:,} {'people' if isinstance(weighting, Adherence) else 'rows'}"]
    if weighting.has_weights:
        if isinstance(sizes := weighting.ess, pd.Series):
            parts[0] += f", effective sizes {' and '.join(f'{size:,.1f}' for size in sizes)}"
        parts += [f"l{name[1:]} {text}" for name, text in describe_balance(weighting).items()]
    parts += [f"no sandwich, since {why}" for why in describe_roughness(weighting).values()]
    return "; ".join([*parts, weighting.solved.uncertainty.describe(scores=False)])


def table2_by_group(groups: Estimates) -> pd.DataFrame | None:
    names = (f"{groups._labels.name} = {label}" for label in groups._labels)
    return table2_of_each(dict(zip(names, groups._each(), strict=True)))


def within_one_frame(rows: Rows, groups: Coded, arms: Coded, results: list[Estimate]) -> Estimates:
    """Join subgroups of one set of rows. Shared clusters or strata correlate them."""
    influence, weightings, results = np.zeros((len(rows), len(results))), {}, list(results)
    for k, (level, result) in enumerate(zip(groups.levels, results, strict=True)):
        if isinstance(result, Result):
            influence[:, k] = result.influence.to_numpy(np.float64)[rows.positions]
            weightings[level] = result._weighting
        else:
            results[k] = replace(result, _facts=_events_by_arm(rows, arms, groups.values == k))
    correlation = correlation_of(influence, survey_of(rows))
    failed = np.array([np.isnan(result.estimate) for result in results])
    rows = rows.without(Removal.NOT_ESTIMABLE, failed[groups.values.astype(int)])
    return _joined(groups, results, correlation, _WithinOneFrame(weightings, groups.name, rows))


def _events_by_arm(rows: Rows, arms: Coded, inside: Mask) -> dict[str, str]:
    """Count the events and the people of a group that has no estimate, if its outcome is 0/1."""
    if (events := as_answers(rows.raw(rows.roles.outcome).dropna())) is None:
        return {}
    seen, counts = events.index.to_numpy(), survey_of(rows).counts
    weights = [(counts * inside * (arms.values == arm))[seen] for arm in arms.order]
    tallies = (Tally(each.sum(), each @ events.to_numpy(float), np.nan) for each in weights)
    return {name: tally.fraction for name, tally in zip(arms.names, tallies, strict=True)}


def of_separate_analyses(groups: Coded, results: list[Estimate]) -> Estimates:
    """Join subgroups that were analysed apart. If they overlap in some unknown way, say so."""
    existing = {k: one for k, one in enumerate(results) if not np.isnan(one.estimate)}
    weighting = _ByGroup(
        {groups.levels[k]: one._weighting for k, one in existing.items()}, groups.name
    )
    correlation, dependence = np.eye(len(results)), None
    try:
        correlation[np.ix_(list(existing), list(existing))] = correlation_between(groups, existing)
    except DataError as error:
        warn(dependence := str(error))
    return _joined(groups, results, correlation, weighting, dependence)


def _joined(
    groups: Coded,
    results: list[Estimate],
    correlation: Floats,
    weighting: Stack,
    dependence: str | None = None,
) -> Estimates:
    """Each subgroup keeps its own variance."""
    se = np.nan_to_num([result.se for result in results])
    uncertainty = Uncertainty(
        variance=weighting.first.solved.uncertainty.variance,
        cov=correlation * np.outer(se, se),
        influence=np.zeros((0, len(results))),
        draws=None,
        clusters=None,
        degrees=min(result._interval.degrees for result in results),
        sizes=None,
        notes=(),
    )
    return _SubgroupEffects(
        _weighting=weighting,
        _labels=groups.shown,
        _values=np.array([result.estimate for result in results]),
        _uncertainty=uncertainty,
        _level=results[0]._level,
        _estimated=replace(results[0]._estimated, subgroups=Subgroups(groups.name)),
        _results=results,
        _dependence=dependence,
    )
