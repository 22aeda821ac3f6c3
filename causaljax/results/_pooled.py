"""Rubin's rules over the results of multiply imputed data sets."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from causaljax._errors import DataError, listing
from causaljax.engine._intervals import wald_test
from causaljax.frames._columns import Floats
from causaljax.inference._imputations import rubins_rules
from causaljax.results._diagnosed import Diagnosed
from causaljax.results._estimate import Estimate, Interval, LimitKind
from causaljax.results._incremental import Curve
from causaljax.results._labelled import Estimates
from causaljax.results._marginal import DoseResult, MarginalResult, at_doses
from causaljax.results._report import Note, Report
from causaljax.results._result import Result, describe_means
from causaljax.results._stack import by_imputation
from causaljax.results._subgroups import table2_by_group
from causaljax.results._table2 import describe_events

_OPENING = 30  # letters


@np.errstate(divide="ignore", invalid="ignore")
def rubin(values: Any, covs: Any, degrees: float) -> Any:
    return rubins_rules(np.array(values), np.array(covs), np.float64(degrees))


def _describe(count: int, missing: Floats) -> dict[str, str]:
    share = f"{np.nan_to_num(missing).max():.1%} of the variance"
    if len(missing) > 1:
        share = f"up to {share}"
    return {"Imputations": f"{count}, pooled by Rubin's rules; missing values make {share}"}


def _shared_facts(reports: Sequence[Report]) -> dict[str, str]:
    """Keep the lines of a summary that are the same in every imputation."""
    facts = reports[0].facts if reports else {}
    return {k: v for k, v in facts.items() if all(r.facts.get(k) == v for r in reports)}


def _wording(note: Note) -> tuple[str | None, str]:
    """Notes on one subgroup that begin with the same words, whatever their numbers, read alike."""
    return note.about, "".join(filter(str.isalpha, note.text))[:_OPENING]


def _merged_notes(reports: Sequence[Report]) -> tuple[Note, ...]:
    """Keep the first of the notes that read alike, and say how many imputations have one."""
    firsts: dict[tuple[str | None, str], Note] = {}
    counts: Counter[tuple[str | None, str]] = Counter()
    for report in reports:
        counts.update({_wording(note) for note in report.notes})
        for note in report.notes:
            firsts.setdefault(_wording(note), note)
    return tuple(
        note._replace(imputations=(counts[wording], len(reports)))
        for wording, note in firsts.items()
    )


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class PooledEffect(Estimate, Diagnosed):
    """The effect of a binary treatment, pooled over imputations. Its diagnostics are by those."""

    @property
    def means(self) -> tuple[float, float]:
        """The target population's mean outcome, or rate, under (control, treatment)."""
        treated, control = self._sides
        return control, treated

    def _report(self) -> Report:
        report = super()._report()
        facts = describe_means(self._estimated, self.means) | describe_events(self._weighting)
        return report._replace(facts=facts | report.facts)


def pool_numbers(parts: list[Estimate], reports: Sequence[Report] = ()) -> Estimate:
    """Pool one estimate from each imputation. The summary keeps what their `reports` share."""
    if stand_ins := [part for part in parts if np.isnan(part.estimate)]:
        return stand_ins[0]
    first, degrees = parts[0], min(part._interval.degrees for part in parts)
    rules = rubin([[p.estimate] for p in parts], [[[p.se**2]] for p in parts], degrees)
    interval = Interval(first._level, float(rules.df[0]))
    weighting = by_imputation(part._weighting for part in parts)
    kind = PooledEffect if isinstance(first, Result | PooledEffect) else Estimate
    pooled = replace(
        kind._of(first._estimated, rules.estimate[0], rules.se[0], interval, weighting),
        _facts=_describe(len(parts), rules.missing) | _shared_facts(reports),
        _notes=_merged_notes(reports),
        _as_risk_ratio=partial(_pooled_risk_ratio, parts),
        _crude=first._crude and partial(_pooled_crude, parts),
        _sides=tuple(np.mean([part._sides for part in parts], axis=0).tolist()),
    )
    if np.isinf(pooled.estimate):  # a quantile that some imputation does not reach
        return pooled._with_limits(min(part.ci[0] for part in parts), np.inf, LimitKind.POOLED)
    if all(part._interval.kind in (LimitKind.WALD, LimitKind.TRANSFORMED) for part in parts):
        return pooled
    # The reach of score or inverted limits is pooled, since a standard error may even be zero.
    reach = np.mean([np.square(np.subtract(part.ci, part.estimate)) for part in parts], axis=0)
    down, up = np.sqrt(reach + rules.missing[0] * (pooled.ci[1] - pooled.estimate) ** 2)
    p_value = max(pooled.p_value if pooled.se else 0, float(np.median([p.p_value for p in parts])))
    low, high = pooled.estimate - down, pooled.estimate + up
    return replace(pooled, p_value=p_value)._with_limits(low, high, LimitKind.POOLED)


def _pooled_risk_ratio(parts: list[Estimate]) -> Estimate:
    return pool_numbers([part._log_risk_ratio() for part in parts])


def _pooled_crude(parts: list[Estimate]) -> Estimate:
    return pool_numbers([part._crude() for part in parts if part._crude])


def _pooled_crudes(parts: Sequence[Estimates]) -> Estimates:
    return pool_estimates([part._crude() for part in parts if part._crude])


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class _PooledEstimates(Estimates):
    """A contrast is formed in each imputation, on its own scale, and then pooled."""

    _parts: Sequence[Estimates]

    def test(self) -> "pd.Series[float]":
        """Test the hypothesis of the unpooled results. Returns the `statistic`, `df` and `p_value`.

        The statistic is D₁ of Li, Raghunathan and Rubin (JASA 1991), multiplied by `df`.
        """
        first, m = self._parts[0], len(self._parts)
        first.test()  # which refuses what cannot be tested
        tested = self._hypothesis() if np.isnan(self._values).any() else first._hypothesis()
        if not len(tested):
            raise DataError("There is nothing to compare with one estimate.")
        within = tested @ np.mean([part._uncertainty.cov for part in self._parts], 0) @ tested.T
        added = tested @ self._uncertainty.cov @ tested.T - within
        k, free = len(tested), len(tested) * (m - 1)
        rise = max(np.trace(np.linalg.solve(within, added)) / k, 1e-12)
        degrees = free * (1 + 1 / k) * (1 + 1 / rise) ** 2 / 2
        if free > 4:
            degrees = 4 + (free - 4) * (1 + (1 - 2 / free) / rise) ** 2
        degrees = min(degrees if degrees < 1e9 else np.inf, self._uncertainty.degrees)
        return wald_test(tested @ np.nan_to_num(self._values), (1 + rise) * within, degrees)

    def _one(self, at: int, against: int | None = None, scale: str = "difference") -> Estimate:
        return pool_numbers([part._one(at, against, scale) for part in self._parts])

    @property
    def _can_compare(self) -> bool:
        return all(part._can_compare for part in self._parts)

    def _table2(self) -> pd.DataFrame | None:
        return table2_by_group(self) if self._estimated.subgroups else super()._table2()

    def _design(self) -> Report:
        reports = [part._design() for part in self._parts]
        return Report("", None, self._facts | _shared_facts(reports), _merged_notes(reports))


class _PooledModel(_PooledEstimates):
    _parts: Sequence[MarginalResult]

    @property
    def coef(self) -> "pd.Series[float]":
        """The pooled coefficients, by term."""
        return self.estimate

    def predict(self, regimes: Any) -> Any:
        """Return the pooled predictions. `regimes` is as for the `predict` of one imputation."""
        of_doses = isinstance(self._parts[0], DoseResult)
        return at_doses(self._predict, regimes) if of_doses else self._predict(regimes)

    def _predict(self, regimes: Any) -> Estimates:
        return pool_estimates([part._predict(regimes) for part in self._parts])


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class _PooledCurve(Curve, _PooledEstimates):
    pass


def pool_estimates(parts: Sequence[Estimates]) -> Estimates:
    first = parts[0]
    if other := next((p for p in parts if not p._labels.equals(first._labels)), None):
        raise DataError(
            f"The results have different labels: {listing(first._labels)} and "
            f"{listing(other._labels)}. Every imputation needs the same levels."
        )
    degrees = min(part._uncertainty.degrees for part in parts)
    rules = rubin([p._values for p in parts], [p._uncertainty.cov for p in parts], degrees)
    is_missing = np.isnan(rules.estimate)
    cov = np.where(is_missing | is_missing[:, None], 0, rules.cov)
    kind: Callable[..., Estimates] = _PooledEstimates
    if isinstance(first, MarginalResult):
        kind = _PooledModel
    elif isinstance(first, Curve):
        whole = pool_estimates([part._whole for part in parts if isinstance(part, Curve)])
        kind = partial(_PooledCurve, _whole=whole, _seed=first._seed)
    return kind(
        _weighting=by_imputation(part._weighting for part in parts),
        _estimated=first._estimated,
        _labels=first._labels,
        _values=rules.estimate,
        _uncertainty=replace(first._uncertainty, cov=cov, degrees=degrees),
        _level=first._level,
        _facts=_describe(len(parts), rules.missing),
        _crude=first._crude and partial(_pooled_crudes, parts),
        _parts=parts,
    )
