"""Rubin's rules over the results of multiply imputed data sets."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from causaljax._errors import DataError, listing
from causaljax.frames import Floats
from causaljax.inference import _rubin
from causaljax.results._diagnosed import Stack
from causaljax.results._estimate import Estimate
from causaljax.results._incremental import Curve
from causaljax.results._labelled import Estimates
from causaljax.results._marginal import DoseResult, MarginalResult, at_doses
from causaljax.results._report import Report
from causaljax.uncertainty import wald_test


@np.errstate(divide="ignore", invalid="ignore")
def rubin(values: Any, covs: Any, degrees: float) -> Any:
    return _rubin(np.array(values), np.array(covs), np.float64(degrees))


def _describe(count: int, missing: Floats) -> dict[str, str]:
    share = "up to " * (len(missing) > 1) + f"{missing.max():.1%} of the variance"
    return {"Imputations": f"{count}, pooled by Rubin's rules; missing values make {share}"}


def _shared_facts(reports: Sequence[Report]) -> dict[str, str]:
    """Keep the lines of a summary that are the same in every imputation."""
    facts = reports[0].facts if reports else {}
    return {k: v for k, v in facts.items() if all(r.facts.get(k) == v for r in reports)}


def _kind_of(note: str) -> tuple[str, str]:
    """Return the subgroup that a note is about, if any, and its first words without numbers."""
    group = found[0] if (found := re.match(r"[^:]+ = [^:]+: ", note)) else ""
    return group, "".join(filter(str.isalpha, note.removeprefix(group)))[:30]


def _merged_notes(reports: Sequence[Report]) -> tuple[str, ...]:
    """Keep the first note of each kind, and say how many imputations have one."""
    firsts: dict[tuple[str, str], str] = {}
    for note in (note for report in reports for note in report.notes):
        firsts.setdefault(_kind_of(note), note)
    counts = Counter(kind for report in reports for kind in set(map(_kind_of, report.notes)))
    return tuple(f"In {counts[k]} of {len(reports)} imputations: {n}" for k, n in firsts.items())


def pool_numbers(parts: list[Estimate], reports: Sequence[Report] = ()) -> Estimate:
    first, degrees = parts[0], min(part._degrees for part in parts)
    found = rubin([[p.estimate] for p in parts], [[[p.se**2]] for p in parts], degrees)
    pooled = Estimate._of(
        found.estimate[0],
        found.se[0],
        first._level,
        float(found.df[0]),
        _title=first._title,
        _scale=first._scale,
        _weighting=by_imputation(part._weighting for part in parts),
        _facts=_describe(len(parts), found.missing) | _shared_facts(reports),
        _notes=_merged_notes(reports),
        _as_risk_ratio=partial(_pooled_risk_ratio, parts),
    )
    if np.isinf(pooled.estimate):  # a quantile that some imputation does not reach
        return replace(pooled, ci=(min(part.ci[0] for part in parts), np.inf))
    if not any("Interval" in part._facts for part in parts):
        return pooled
    # With few events the score limits' reach is pooled, since a standard error may even be zero.
    reach = np.mean([np.square(np.subtract(part.ci, part.estimate)) for part in parts], axis=0)
    down, up = np.sqrt(reach + found.missing[0] * (pooled.ci[1] - pooled.estimate) ** 2)
    p_value = max(pooled.p_value if pooled.se else 0, float(np.median([p.p_value for p in parts])))
    return replace(pooled, ci=(pooled.estimate - down, pooled.estimate + up), p_value=p_value)


def _pooled_risk_ratio(parts: list[Estimate]) -> Estimate:
    return pool_numbers([part._log_risk_ratio() for part in parts])


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class _Pooled(Estimates):
    """A contrast is formed in each imputation, on its own scale, and then pooled."""

    _parts: list[Estimates]

    def test(self) -> "pd.Series[float]":
        """Test the hypothesis of the unpooled results. Returns the `statistic`, `df` and `p_value`.

        The statistic is D₁ of Li, Raghunathan and Rubin (JASA 1991), multiplied by `df`.
        """
        first, m = self._parts[0], len(self._parts)
        first.test()  # which refuses what cannot be tested
        tested = first._hypothesis()
        within = tested @ np.mean([part._uncertainty.cov for part in self._parts], 0) @ tested.T
        added = tested @ self._uncertainty.cov @ tested.T - within
        k, free = len(tested), len(tested) * (m - 1)
        rise = max(np.trace(np.linalg.solve(within, added)) / k, 1e-12)
        degrees = free * (1 + 1 / k) * (1 + 1 / rise) ** 2 / 2
        if free > 4:
            degrees = 4 + (free - 4) * (1 + (1 - 2 / free) / rise) ** 2
        degrees = min(degrees if degrees < 1e9 else np.inf, self._uncertainty.degrees)
        return wald_test(tested @ self._values, (1 + rise) * within, degrees)

    def _one(self, at: int, against: int | None = None, scale: str = "difference") -> Estimate:
        return pool_numbers([part._one(at, against, scale) for part in self._parts])

    def _design(self) -> Report:
        reports = [part._design() for part in self._parts]
        return Report("", None, self._facts | _shared_facts(reports), _merged_notes(reports))


class _PooledModel(_Pooled):
    _parts: list[Any]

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
class _PooledCurve(Curve, _Pooled):
    pass


def pool_estimates(parts: list[Any]) -> Estimates:
    first = parts[0]
    if other := next((p for p in parts if not p._labels.equals(first._labels)), None):
        raise DataError(
            f"The results have different labels: {listing(first._labels)} and "
            f"{listing(other._labels)}. Every imputation needs the same levels."
        )
    degrees = min(part._uncertainty.degrees for part in parts)
    found = rubin([p._values for p in parts], [p._uncertainty.cov for p in parts], degrees)
    kind: Callable[..., Estimates] = _PooledModel if isinstance(first, MarginalResult) else _Pooled
    if isinstance(first, Curve):
        whole = pool_estimates([part._whole for part in parts])
        kind = partial(_PooledCurve, _whole=whole, _seed=first._seed)
    return kind(
        _weighting=by_imputation(parts),
        _labels=first._labels,
        _values=found.estimate,
        _uncertainty=replace(first._uncertainty, cov=found.cov, degrees=degrees),
        _level=first._level,
        _title=first._title,
        _facts=_describe(len(parts), found.missing),
        _of_means=first._of_means,
        _events=first._events,
        _on_ratios=first._on_ratios,
        _parts=parts,
    )


def by_imputation(parts: Iterable[Any]) -> Stack:
    return Stack(dict(enumerate(parts, 1)), "imputation")
