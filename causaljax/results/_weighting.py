"""The weights of any number of arms, of a dose, or of a sequence of those, with diagnostics."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from causaljax._errors import DataError, check_count
from causaljax.core import Estimand, target_arm
from causaljax.frames import Coded, Floats, Mask
from causaljax.models import Design, Learning, Terms, TreatmentModel
from causaljax.results._advice import (
    on_balance,
    on_imbalance_left,
    on_overlap,
    on_stabilised_weights,
)
from causaljax.results._balance import (
    Weightings,
    balance_table,
    correlation_table,
    mean_differences,
)
from causaljax.results._report import Report
from causaljax.results._weighted import Weighted

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Treatment(NamedTuple):
    """One treatment, with the weights under which its covariates should be balanced.

    `scores` is (arms, n), or a dose's density. `designs` is None for all of the analysis's.
    """

    coded: Coded
    scores: Floats
    rows: Weightings
    designs: tuple[Design, ...] | None = None


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Weighting(Weighted):
    _model: TreatmentModel
    _treatments: tuple[Treatment, ...]
    _alone: Mask
    _estimand: Estimand = "ATE"
    _needs_overlap: bool = True

    @property
    def _arms(self) -> Coded | None:
        """Of a single treatment that has arms."""
        first, *others = self._treatments
        return first.coded if first.coded.levels and not others else None

    @property
    def _has_arms(self) -> bool:
        return any(each.coded.levels for each in self._treatments)

    @property
    def propensity(self) -> pd.DataFrame:
        columns = {
            (coded.name, label): self._rows.series(values, "", np.nan)
            for coded, scores, *_ in self._treatments
            for label, values in (
                zip(coded.shown, scores[list(coded.order)], strict=True)
                if coded.levels
                else [("density", scores)]
            )
        }
        table = pd.concat(columns, axis=1)
        return table if self._treatments[1:] else table.droplevel(0, axis=1)

    @property
    def without_counterparts(self) -> "pd.Series[str]":
        index = self._rows.source.index[self._rows.used][self._alone]
        return pd.Series("an arm has no row like it", index, str, "reason")

    @property
    def ess(self) -> "pd.Series[float] | float":
        rows = self._weightings
        if (arms := self._arms) is None:
            return rows.size(rows.after)
        rows = self._treatments[0].rows
        return pd.Series([rows.size(rows.after, arm) for arm in arms.order], arms.shown, name="ess")

    def balance(self, extra: Terms | None = None) -> pd.DataFrame:
        return self._balance(extra, balance_table)

    def _balance(self, extra: Terms | None, of_arms: Any) -> pd.DataFrame:
        tables = dict(self._comparisons(extra, of_arms))
        return pd.concat(tables, names=["comparison"]) if len(tables) > 1 else tables.popitem()[1]

    def _comparisons(self, extra: Terms | None, of_arms: Any) -> Iterator[tuple[Any, pd.DataFrame]]:
        focal = target_arm(self._estimand)
        for coded, _, rows, designs in self._treatments:
            columns = self._covariates(extra, designs)
            if not coded.levels:
                yield coded.name, correlation_table(columns, rows)
            for pair in itertools.combinations(coded.order, 2):
                label = " vs ".join(str(coded.levels[arm]) for arm in pair[::-1])
                if self._treatments[1:]:
                    label = f"{coded.name}: {label}" if coded.levels[2:] else coded.name
                inside, two = rows.of_pair(*pair)
                own = [(name, column[inside]) for name, column in columns]
                yield label, of_arms(own, two, pair.index(focal) if focal in pair else None)

    def largest_weights(self, count: int = 10) -> pd.DataFrame:
        check_count("count", count)
        after, arms = self._weightings.after, self._arms
        group = np.zeros(len(after), int) if arms is None else arms.values.astype(int)
        share = after / np.bincount(group, after)[group]
        top = np.argsort(-share, kind="stable")[:count]
        names = [each.coded.name for each in self._treatments]
        table = self._rows.source[names].iloc[np.flatnonzero(self._rows.used)[top]]
        added = pd.DataFrame({"weight": after[top], "share": share[top]}, table.index)
        return pd.concat([table, added], axis=1)

    def plot_overlap(self, *, ax: "Axes | None" = None) -> "Axes":
        from causaljax import plots

        if (arms := self._arms) is not None and len(arms.levels) == 2:
            _, scores, rows, _ = self._treatments[0]
            return plots.overlap(scores[1], *rows[:3], arms.names, ax)
        groups = {
            f"Score for {coded.names[arm]}, in arm {coded.levels[own]}": scores[arm, rows.t == own]
            for coded, scores, rows, _ in self._treatments
            for arm in coded.order[len(coded.order) == 2 :]
            for own in coded.order
        }
        if not groups:
            raise DataError("A dose has no arms to overlap. Look at largest_weights().")
        return plots.score_ranges(groups, ax)

    def _learned_name(self, learning: Learning) -> str:
        if learning.arm is None:
            return learning.what
        return f"{learning.what} ({self._treatments[0].coded.levels[learning.arm]})"

    def _report(self) -> Report:
        return self._diagnosis

    @cached_property
    def _diagnosis(self) -> Report:
        facts = {"Propensity": self._model._label, **self._outcome_facts(), **self._row_facts()}
        if (arms := self._arms) is None:
            facts["Effective size"] = f"{self.ess:,.1f}"
            dosed = not all(each.coded.levels for each in self._treatments)
            advice = [on_stabilised_weights(self._weightings, dosed)]
        else:
            _, scores, rows, _ = self._treatments[0]
            counts = np.bincount(arms.values.astype(int), rows.counts)
            for arm in arms.order:
                size = rows.size(rows.after, arm)
                facts[arms.names[arm]] = f"{counts[arm]:,.0f} rows, effective size {size:,.1f}"
            advice = [on_overlap(scores, rows, self._estimand)] if self._needs_overlap else []
        if self._alone.any():
            facts["No counterparts"] = f"{self._alone.sum():,} rows"
        table = self._balance(None, mean_differences)
        for measure, name, words in _MEASURES:
            if f"{measure}_after" in table and len(table):
                before, after = (worst(table[f"{measure}_{when}"]) for when in ("before", "after"))
                facts[f"Largest |{name}|"] = (
                    f"{before.max():.3f} before weighting, {after.max():.3f} after"
                )
                leans = any(each.of_outcome for each in self._learning)
                advice.append(
                    on_imbalance_left(after)
                    if leans
                    else on_balance(after, words, self._model._balances)
                )
        return Report("", None, facts, tuple(filter(None, (*advice, *self._warnings))))


_MEASURES = (("smd", "SMD", "standardised difference"), ("correlation",) * 3)


def worst(values: "pd.Series[float]") -> "pd.Series[float]":
    """Each covariate's largest size over the comparisons."""
    return values.abs().groupby(level="covariate", sort=False).max()
