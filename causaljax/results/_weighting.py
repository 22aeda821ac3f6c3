"""The weights of an analysis and their diagnostics: for arms, a dose, or a sequence of those."""

import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from causaljax._errors import DataError, Record, check_count, current_record
from causaljax.core._tilts import target_arm
from causaljax.diagnostics._advice import (
    comes_from_outside,
    on_balance,
    on_imbalance_left,
    on_overlap,
    on_scores,
    on_stabilised_weights,
)
from causaljax.diagnostics._balance import (
    RowWeights,
    balance_table,
    correlation_table,
    mean_differences,
)
from causaljax.engine._crude import unadjusted
from causaljax.engine._run import Solved
from causaljax.explanations._scores import ARMS
from causaljax.formulas._terms import Design, Terms
from causaljax.frames._characteristics import with_gaps
from causaljax.frames._columns import Floats, Mask
from causaljax.frames._design import Encoder, covariates, variables
from causaljax.frames._levels import Coded
from causaljax.frames._rows import Positions, Rows
from causaljax.models._censoring import Censoring
from causaljax.models._composite import Steps
from causaljax.models._minimax import Minimax
from causaljax.models._model import scores_by_arm
from causaljax.pipeline._cross_fitting import LearnedResponse, Learning

if TYPE_CHECKING:
    from matplotlib.axes import Axes


SeriesOrFrame: TypeAlias = "pd.Series[float] | pd.DataFrame"
Compare = Callable[[Iterable[tuple[str, Floats]], RowWeights, int | None], pd.DataFrame]

_NO_WEIGHTS = (
    "A Statistic shows no weights. To have their diagnostics, return them from a cj.Model."
)
_OBSERVED = ("a missing outcome", "an observed outcome")


class Treatment(NamedTuple):
    """One treatment, with the weights under which its covariates should be balanced.

    `scores` has a row for each arm, or is the density of a dose. `designs` holds the covariates to
    check, and is None if they are all those of the analysis.
    """

    coded: Coded
    scores: Floats
    rows: RowWeights
    designs: tuple[Design, ...] | None = None


class Group(NamedTuple):
    """An arm or a strategy at baseline: its rows' positions, weights and frequencies."""

    level: Hashable
    name: str
    positions: Positions
    before: Floats
    after: Floats
    counts: Floats


class Baseline(NamedTuple):
    """The groups of an analysis at its start. `focal` is the place of an ATT's or ATC's target."""

    rows: Rows
    designs: list[Design]
    groups: list[Group]
    focal: int | None
    adjustment: str  # "weighting" or "matching"


@dataclass(frozen=True, repr=False, eq=False)
class Weighting:
    """One analysis as it was run, with its weights and their diagnostics.

    `Diagnosed` documents the members that users see.
    """

    solved: Solved
    treatments: tuple[Treatment, ...]
    alone: Mask  # the rows without counterparts in some arm
    warnings: tuple[str, ...]  # those that needed the design matrices, which are not kept
    needs_overlap: bool = True
    record: Record = field(default_factory=current_record)

    has_weights: ClassVar[bool] = True

    @property
    def rows(self) -> Rows:
        return self.solved.problem.rows

    @cached_property
    def row_weights(self) -> RowWeights:
        problem, after = self.solved.problem, self.solved.found.row_weights
        return RowWeights(problem.t, problem.survey.weights, after, problem.survey.counts)

    @property
    def arms(self) -> Coded | None:
        """The treatment, if there is only one and it has arms."""
        first, *others = self.treatments
        return first.coded if first.coded.levels and not others else None

    @property
    def two_arms(self) -> tuple[str, ...]:
        """The names of the arms that are coded 0 and 1, if there are no others."""
        return self.arms.names if self.arms is not None and len(self.arms.levels) == 2 else ()

    @property
    def has_scores(self) -> bool:
        """Whether it has scores of arms, whose overlap can be drawn."""
        has_arms = any(each.coded.levels for each in self.treatments)
        return has_arms and self.has_weights and not self.solved.pipeline.model._facts.scoreless

    @property
    def first(self) -> "Weighting":
        return self

    @property
    def records(self) -> list[Record]:
        return [self.record]

    @property
    def n(self) -> int:
        return int(self.row_weights.counts.sum())

    @property
    def weights(self) -> SeriesOrFrame:
        return self.rows.series(self.row_weights.after, "weight", 0.0)

    @property
    def removed(self) -> "pd.Series[str]":
        return self.rows.reasons()

    @property
    def propensity(self) -> SeriesOrFrame:
        columns: dict[tuple[Hashable, Hashable], pd.Series[float]] = {}
        for coded, scores, *_ in self.treatments:
            if not coded.levels:
                columns[coded.name, "density"] = self.rows.series(scores, "", np.nan)
            for label, arm in zip(coded.shown, coded.order, strict=True):
                columns[coded.name, label] = self.rows.series(scores[arm], "", np.nan)
        table = pd.concat(columns, axis=1)
        return table if self.treatments[1:] else table.droplevel(0, axis=1)

    @property
    def without_counterparts(self) -> "pd.Series[str]":
        index = self.rows.index[self.alone]
        return pd.Series("an arm has no row like it", index, str, "reason")

    @property
    def ess(self) -> "float | SeriesOrFrame":
        rows = self.row_weights
        if (arms := self.arms) is None:
            return rows.size(rows.after)
        rows = self.treatments[0].rows
        return pd.Series([rows.size(rows.after, arm) for arm in arms.order], arms.shown, name="ess")

    @property
    def unmatched(self) -> Mask | None:
        """The rows that looked for a match and found none, or None if nothing was matched."""
        return getattr(self.solved.found, "unmatched", None)

    @property
    def matched(self) -> pd.DataFrame:
        if self.unmatched is None:
            raise AttributeError("Nothing was matched. Give estimator=cj.Matching(...).")
        found, rows = self.solved.found, self.rows
        is_matched = found.row_weights > 0
        table = rows.source.iloc[rows.positions[is_matched]].copy()
        for name, values in (("set", found.sets), ("weight", found.row_weights)):
            if values is not None:
                while name in table:
                    name += "_"
                table[name] = values[is_matched]
        return table

    @property
    def learners(self) -> pd.DataFrame:
        tables = {
            self.name_of(each): pd.DataFrame(
                {"share": each.combined.shares, "loss": each.combined.losses}, each.names
            )
            for each in self.cross_fitted("learners")
        }
        return pd.concat(tables, names=["model", "learner"])

    def cross_fitted(self, wanted: str) -> tuple[LearnedResponse, ...]:
        """Return the cross-fitted models, or say that what was `wanted` of them does not exist."""
        if not self.solved.problem.learning:
            raise AttributeError(f"Nothing was cross-fitted, so there are no {wanted}.")
        return self.solved.problem.learning

    def name_of(self, learning: Learning) -> str:
        if learning.arm is None:
            return learning.what
        return f"{learning.what} ({self.treatments[0].coded.levels[learning.arm]})"

    def balance(self, extra: Terms | None = None, of_arms: Compare = balance_table) -> pd.DataFrame:
        tables = dict(self._comparisons(extra, of_arms))
        return stacked(tables, ["comparison"]) if len(tables) > 1 else tables.popitem()[1]

    @cached_property
    def differences(self) -> pd.DataFrame:
        """The part of the balance table that is quick to compute, which summaries use."""
        return self.balance(None, mean_differences)

    def _comparisons(
        self, extra: Terms | None, of_arms: Compare
    ) -> Iterator[tuple[Hashable, pd.DataFrame]]:
        focal = target_arm(self.solved.analysis.estimand)
        for coded, _, rows, designs in self.treatments:
            columns: Iterable[tuple[str, Floats]] = self._covariates(extra, designs)
            if len(coded.levels) != 2:  # one pair needs only one column in memory at a time
                columns = list(columns)
            if not coded.levels:
                yield coded.name, correlation_table(list(columns), rows)
                continue
            # A single pair has no label, so its "treated" arm must be the one that is coded 1.
            for pair in itertools.combinations(coded.order, 2) if coded.levels[2:] else [(0, 1)]:
                label = " vs ".join(str(coded.levels[arm]) for arm in pair[::-1])
                if self.treatments[1:]:
                    label = f"{coded.name}: {label}" if coded.levels[2:] else coded.name
                inside, two = rows.of_pair(*pair)
                own = ((name, column[inside]) for name, column in columns)
                yield label, of_arms(own, two, pair.index(focal) if focal in pair else None)

    def covariate_encoders(self) -> list[Encoder]:
        """Leave out a censoring model that holds the treatment, since no weights balance that."""
        columns, treatment = self.rows.source.columns, self.rows.roles.treatment
        return [
            e
            for e in self.solved.problem.encoders.values()
            if not (e.design.is_given or e.design.role == "curve")
            and treatment not in variables(e.design, columns)
        ]

    def _covariates(
        self, extra: Terms | None, designs: Sequence[Design] | None
    ) -> Iterator[tuple[str, Floats]]:
        encoders = self.covariate_encoders()
        if designs is not None:
            encoders = [self.solved.problem.encoders[d.key] for d in designs if not d.is_given]
        more = [] if extra is None else [with_gaps(self.rows, extra, "extra")]
        return covariates(encoders, self.rows.frame(e.design for e in encoders), more)

    def samples(self) -> "Samples":
        return {(): [self]}

    @property
    def has_groups(self) -> bool:
        """Whether its rows fall into arms, or under strategies, that a table can describe."""
        return self.arms is not None

    @property
    def unit(self) -> float:
        """The mean sampling weight. A sum of weights is shown over this, as a number of people."""
        survey = self.solved.problem.survey
        return float(survey.weights.sum() / survey.counts.sum())

    def baseline(self) -> Baseline:
        """Return the arms as they were when treatment began."""
        arms, rows = self.treatments[0].coded, self.treatments[0].rows
        order = arms.order if arms.levels[2:] else (0, 1)
        members = [self.first_rows(rows.t == arm) for arm in order]
        focal = target_arm(self.solved.analysis.estimand)
        return Baseline(
            rows=self.rows,
            designs=[encoder.design for encoder in self.covariate_encoders()],
            groups=[
                Group(arms.levels[arm], arms.names[arm], own, *(part[own] for part in rows[1:]))
                for arm, own in zip(order, members, strict=True)
            ],
            focal=None if focal is None else order.index(focal),
            adjustment="weighting" if self.unmatched is None else "matching",
        )

    def first_rows(self, among: Mask) -> Positions:
        """Keep one row for each person: the earliest, where follow-up has several stretches."""
        positions, person = np.flatnonzero(among), self.rows.roles.person
        if person is None:
            return positions
        positions = positions[np.argsort(self.solved.problem.y[positions], kind="stable")]
        return positions[~self.rows.raw(person).iloc[positions].duplicated().to_numpy()]

    def members(self) -> Iterator[tuple[Hashable, str, Mask]]:
        """Yield the level and the name of each arm or strategy, and the rows that count in it."""
        arms, problem = self.treatments[0].coded, self.solved.problem
        for arm in arms.order:
            yield arms.levels[arm], arms.names[arm], (arms.values == arm) & problem.observed

    @cached_property
    def crude(self) -> Solved:
        """The arms' means without any adjustment."""
        return unadjusted(self.solved)

    def largest_weights(self, count: int = 10) -> pd.DataFrame:
        after, (share, top) = self.row_weights.after, self.largest_shares(count)
        names = [each.coded.name for each in self.treatments]
        table = self.rows.source[names].iloc[self.rows.positions[top]]
        added = pd.DataFrame({"weight": after[top], "share": share[top]}, table.index)
        return pd.concat([table, added], axis=1)

    def largest_shares(self, count: int) -> tuple[Floats, Positions]:
        """Return each row's share of its arm's weight, and the positions of the largest."""
        check_count("count", count)
        after, arms = self.row_weights.after, self.arms
        group = np.zeros(len(after), int) if arms is None else arms.values.astype(int)
        share = after / np.bincount(group, after)[group]
        return share, np.argsort(-share, kind="stable")[:count]

    def plot_overlap(self, *, ax: "Axes | None" = None) -> "Axes":
        from causaljax import plots

        if self.arms is not None and not self.has_scores:
            raise DataError("This method has no propensity score, so there is no overlap to draw.")
        if (arms := self.arms) is not None and len(arms.levels) == 2:
            _, scores, rows, _ = self.treatments[0]
            return plots.overlap(scores[1], *rows[:3], arms.names, ax)
        groups = {
            f"Score for {coded.names[arm]}, in arm {coded.levels[own]}": scores[
                arm, (rows.t == own) & ~np.isnan(scores[arm])
            ]
            for coded, scores, rows, _ in self.treatments
            for arm in coded.order[len(coded.order) == 2 :]
            for own in coded.order
        }
        if not groups:
            raise DataError("A dose has no arms to overlap. Look at largest_weights().")
        return plots.score_ranges(groups, ax)

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """Everything that needs the user's attention. The analysis gives each as a warning."""
        solved, advice = self.solved, list(self._on_scores())
        if self.arms is None:
            dosed = not all(each.coded.levels for each in self.treatments)
            advice.append(on_stabilised_weights(self.row_weights, dosed))
        elif self.needs_overlap and not (self.unmatched is not None and self._is_restricted):
            _, scores, rows, _ = self.treatments[0]
            advice.append(on_overlap(scores, rows, solved.analysis.estimand))
        # Minimax leaves unbalanced what the outcome ignores, and its variance allows for the rest.
        is_minimax = isinstance(solved.pipeline.model, Minimax)
        for measure in () if is_minimax else measures_in(self.differences):
            after = worst(self.differences[f"{measure}_after"])
            if any(each.of_outcome for each in solved.problem.learning):
                advice.append(on_imbalance_left(after))
            else:
                words = "standardised difference" if measure == "smd" else measure
                balances = solved.pipeline.model._facts.balances
                advice.append(on_balance(after, words, balances, self.unmatched is not None))
        return tuple(filter(None, (*advice, *self.warnings)))

    @property
    def _is_restricted(self) -> bool:
        """Whether matching sets aside the rows that overlap poorly, and uses no row many times."""
        return self.solved.found.sets is not None or bool(np.any(self.unmatched))

    def _on_scores(self) -> Iterator[str | None]:
        pipeline, problem = self.solved.pipeline, self.solved.problem
        models = pipeline.model.parts if isinstance(pipeline.model, Steps) else [pipeline.model]
        for model, (coded, scores, *_) in zip(models, self.treatments, strict=True):
            if coded.levels and comes_from_outside(model._facts) and not np.isnan(scores).any():
                yield on_scores(scores, coded.values, problem, coded.names)
        if type(pipeline.censoring) is Censoring and comes_from_outside(pipeline.censoring._facts):
            scores = scores_by_arm(self.solved.output.censoring_fit.fit)
            yield on_scores(scores, 1.0 * problem.observed, problem, _OBSERVED)


class TwoArmWeighting(Weighting):
    """The weighting of a binary treatment, whose tables call the arms control and treated."""

    @property
    def score(self) -> Floats:
        return self.treatments[0].scores[1]

    @property
    def propensity(self) -> "pd.Series[float]":
        return self.rows.series(self.score, "propensity", np.nan)

    @property
    def ess(self) -> "pd.Series[float]":
        rows = self.treatments[0].rows
        return pd.Series([rows.size(rows.after, arm) for arm in (0, 1)], list(ARMS), name="ess")

    @property
    def without_counterparts(self) -> "pd.Series[str]":
        reasons, rows = np.full(len(self.score), "", object), self.row_weights
        if (unpredicted := self.solved.found.unpredicted) is not None:
            for arm, name in enumerate(ARMS):
                reasons[unpredicted[arm]] = f"the {name} arm's outcome model cannot predict it"
        for arm in (0, 1):
            certain = np.isinf(self.solved.details.logit) & (rows.t == arm)
            reasons[certain & (rows.after > 0)] = f"a score of {arm}, and in the target"
            reasons[certain & (rows.after == 0)] = f"a score of {arm}, and no weight"
        return pd.Series(reasons, self.rows.index, str, "reason")[reasons != ""]

    def largest_weights(self, count: int = 10) -> pd.DataFrame:
        share, top = self.largest_shares(count)
        return self.row_table().assign(share_of_arm=share).iloc[top]

    def row_table(self) -> pd.DataFrame:
        t, _, after, _ = self.row_weights
        columns = {"arm": np.array(ARMS)[t.astype(int)], "propensity": self.score, "weight": after}
        return pd.DataFrame(columns, self.rows.index)


class Unweighted(TwoArmWeighting):
    """The rows of a user's `Statistic`, which shows no weights and so has no balance."""

    has_weights = False

    @cached_property
    def notes(self) -> tuple[str, ...]:
        return self.warnings

    @property
    def weights(self) -> SeriesOrFrame:
        raise AttributeError(_NO_WEIGHTS)

    @property
    def ess(self) -> "pd.Series[float]":
        raise AttributeError(_NO_WEIGHTS)

    @property
    def without_counterparts(self) -> "pd.Series[str]":
        return super(TwoArmWeighting, self).without_counterparts

    def balance(self, extra: Terms | None = None, of_arms: Compare = balance_table) -> pd.DataFrame:
        raise DataError(_NO_WEIGHTS)

    def largest_weights(self, count: int = 10) -> pd.DataFrame:
        raise DataError(_NO_WEIGHTS)


# Each separate analysis, under the names of its subgroup or method, with one item an imputation.
Samples = dict[tuple[str, ...], list[Weighting]]


def stacked(tables: Mapping[Any, pd.DataFrame], names: list[Any]) -> pd.DataFrame:
    """Stack tables of balance, of which only some may have covariates with missing values."""
    return pd.concat(list(tables.values()), keys=list(tables), names=names).fillna(
        {"share_missing": 0}
    )


def measures_in(table: pd.DataFrame) -> list[str]:
    """List a balance table's measures: "smd" for arms, "correlation" for doses."""
    return [measure for measure in ("smd", "correlation") if f"{measure}_after" in table]


def worst(values: "pd.Series[float]") -> "pd.Series[float]":
    """Return each covariate's largest imbalance over all the comparisons."""
    return values.abs().groupby(level="covariate", sort=False).max()
