"""The weights of a per-protocol analysis, with their diagnostics by strategy and period."""

import itertools
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from causaljax._errors import check_count, listing
from causaljax.diagnostics._advice import BALANCE_LIMIT
from causaljax.diagnostics._balance import RowWeights, effective_size, mean_differences
from causaljax.formulas._terms import Design, Terms
from causaljax.frames._columns import Floats, Mask
from causaljax.frames._factors import BUILTIN
from causaljax.frames._people import Periods
from causaljax.frames._rows import Positions, Removal
from causaljax.frames._strategies import Protocol
from causaljax.results._weighting import Baseline, Compare, Group, Weighting, stacked

_BEYOND_CHANCE = 4.5  # standard errors, since many periods and covariates are looked at
_FEWEST_JUDGED = 30  # in effective size
_RENAMED = {"mean_treated": "mean_following", "mean_control": "mean_eligible"}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Adherence(Weighting):
    """Each period's followers of a strategy should resemble all who kept to it until then."""

    strategies: pd.Index
    graces: tuple[int, ...]  # the periods in each strategy's grace period
    origin: float
    flow: pd.DataFrame

    @property
    def n(self) -> int:
        return int(np.sum(self.solved.problem.y == 1))

    @property
    def weights(self) -> pd.DataFrame:
        each = (self.rows.series(own, "", 0.0) for own in self.solved.found.row_weights)
        return pd.concat(each, axis=1, keys=self.strategies)

    @property
    def without_counterparts(self) -> "pd.Series[str]":
        return super().without_counterparts.map(lambda _: "no chance of what a strategy prescribes")

    @cached_property
    def _periods(self) -> dict[int, Positions]:
        """The positions of each period's rows."""
        labels = (self.solved.problem.y + self.origin).astype(int)
        return dict(pd.Series(labels).groupby(labels).indices)  # type: ignore[arg-type]

    @cached_property
    @np.errstate(invalid="ignore")
    def ess(self) -> pd.DataFrame:
        weights = self.solved.found.row_weights
        sizes = [[effective_size(own[rows]) for own in weights] for rows in self._periods.values()]
        periods = pd.Index(self._periods, name=self.rows.roles.period)
        return pd.DataFrame(sizes, periods, self.strategies).fillna(0)

    def _groups(self) -> Iterator[tuple[tuple[Hashable, int], Positions, RowWeights]]:
        """Yield those who are eligible as arm 0, and again those who follow as arm 1."""
        found = self.solved.found
        each = zip(self.strategies, found.eligible, found.row_weights, strict=True)
        for (name, before, after), (period, rows) in itertools.product(each, self._periods.items()):
            eligible, following = rows[before[rows] > 0], rows[after[rows] > 0]
            if len(following):
                both = np.concatenate([eligible, following])
                t = np.repeat([0.0, 1], [len(eligible), len(following)])
                weights = np.where(t == 1, after[both], before[both])
                yield (name, period), both, RowWeights(t, before[both], weights, np.ones(len(t)))

    def balance(
        self, extra: Terms | None = None, of_arms: Compare = mean_differences
    ) -> pd.DataFrame:
        columns = list(self._covariates(extra, self.solved.pipeline.model._designs))
        tables = {
            key: of_arms(((name, column[rows]) for name, column in columns), weights, 0)
            for key, rows, weights in self._groups()
        }
        table = stacked(tables, ["strategy", self.rows.roles.period]).rename(columns=_RENAMED)
        return table.filter(["smd_before", "smd_after", *_RENAMED.values(), "sd", "share_missing"])

    @property
    def has_groups(self) -> bool:
        return True

    def baseline(self) -> Baseline:
        """Return those who follow each strategy in the first period, with that period's weights."""
        is_first, survey = self.solved.problem.y == 1, self.solved.problem.survey
        groups = []
        for (level, name, follows), after in zip(
            self.members(), self.solved.found.row_weights, strict=True
        ):
            own = follows & is_first
            weights = survey.weights[own], after[own], survey.counts[own]
            groups.append(Group(level, name, np.flatnonzero(follows[is_first]), *weights))
        rows = self.rows.without(Removal.ELSEWHERE, ~is_first)
        factors = (
            factor
            for design in self.solved.pipeline.model._designs
            if not design.is_given
            for factor in design.parsed.factors
            if factor.variables(rows.source.columns, BUILTIN) != [rows.roles.period]
        )
        return Baseline(rows, [Design((tuple(factors),))], groups, None, "weighting")

    def members(self) -> Iterator[tuple[Hashable, str, Mask]]:
        for level, weights in zip(self.strategies, self.solved.found.row_weights, strict=True):
            yield level, f"strategy {level}", weights > 0

    def largest_weights(self, count: int = 10) -> pd.DataFrame:
        check_count("count", count)
        weights, period = self.solved.found.row_weights, self.solved.problem.y.astype(int)
        totals = np.stack([np.bincount(period, own)[period] for own in weights])
        share: Floats = weights / np.where(totals > 0, totals, 1)
        strategy, top = np.divmod(np.argsort(-share.ravel(), kind="stable")[:count], len(period))
        roles = self.rows.roles
        table = self.rows.source[[roles.person, roles.period]].iloc[self.rows.positions[top]]
        added = {"strategy": self.strategies[strategy], "weight": weights[strategy, top]}
        added["share"] = share[strategy, top]
        return pd.concat([table, pd.DataFrame(added, table.index)], axis=1)

    @cached_property
    def notes(self) -> tuple[str, ...]:
        return tuple(filter(None, (*self._on_scores(), self._on_imbalance(), *self.warnings)))

    def _on_imbalance(self) -> str | None:
        """Warn of a difference that is large, and more than few followers would show by chance."""
        if not len(differences := self.differences.smd_after.abs()):
            return None
        sizes = np.array([self.ess.at[period, name] for name, period, _ in differences.index])
        limits = np.maximum(BALANCE_LIMIT, _BEYOND_CHANCE / np.sqrt(sizes))
        if not len(poor := differences[(differences > limits) & (sizes >= _FEWEST_JUDGED)]):
            return None
        strategy, period, _ = poor.index[poor.argmax()]
        return (
            f"Poor balance: those who follow a strategy differ from all who could have in "
            f"{listing(poor.index.unique(-1), 5)}, by at most {poor.max():.2f} SDs, "
            f"under {strategy!r} in period {period}. Look at balance(), and add terms to the "
            "treatment model. Check too that no strategy depends on the period's own treatment."
        )

    def describe(self) -> dict[str, str]:
        """Write a line of the summary for each strategy."""
        followed, facts = self.solved.found.row_weights > 0, {"People": f"{self.n:,}"}
        for own, grace, (name, sizes) in zip(followed, self.graces, self.ess.items(), strict=True):
            first, last = sizes.index[sizes > 0][[0, -1]]
            facts[f"Strategy {name}"] = "; ".join(
                f"period {k}: {own[self._periods[k]].sum():,} people, "
                f"effective size {sizes[k]:,.1f}"
                for k in dict.fromkeys((first, last))
            )
            if grace:
                facts |= self._describe_grace(name, grace)
        return facts

    def _describe_grace(self, name: Hashable, grace: int) -> dict[str, str]:
        due = int(self.origin) + grace + 1
        facts = {
            f"Grace period, {name}": f"until period {due - 1}, people take up the prescribed "
            f"treatment when they did in the data, and the rest do in period {due}. The risk "
            "depends on that habit"
        }
        if due not in self.ess.index or not self.ess.at[due, name]:
            return facts
        sizes, table = self.ess[name], self.differences
        text = f"in period {due} the effective size goes from {sizes[due - 1]:,.1f} to "
        text += f"{sizes[due]:,.1f}"
        if len(own := table[[key[:2] == (name, due) for key in table.index]]):
            before, after = own.smd_before.abs().max(), own.smd_after.abs().max()
            text += f", and the largest |SMD| is {before:.3f} before weighting, {after:.3f} after"
        return facts | {f"End of grace, {name}": text}


def flow_of(
    protocols: Sequence[Protocol], periods: Periods, events: Floats, is_lost: Mask, name: Hashable
) -> pd.DataFrame:
    """Count the people who enter each period under each strategy, and what becomes of them."""
    period, count = periods.number.astype(int) - 1, int(periods.number.max())
    index = pd.RangeIndex(int(periods.origin) + 1, int(periods.origin) + 1 + count)
    tables = {}
    for each in protocols:
        marks = {
            "entering": each.reached,
            "deviating": each.reached & ~each.follows,
            "following": each.follows,
            "events": each.follows & (events == 1),
            "competing_events": each.follows & (events == 2),
            "lost": each.follows & is_lost,
        }
        counts = {key: np.bincount(period[rows], minlength=count) for key, rows in marks.items()}
        tables[each.label] = pd.DataFrame(counts, index)
    table = pd.concat(
        tables.values(), keys=pd.Index(tables, tupleize_cols=False), names=["strategy", name]
    )
    return table if np.any(events == 2) else table.drop(columns="competing_events")
