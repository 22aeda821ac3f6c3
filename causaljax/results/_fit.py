"""A fitted propensity score for a binary treatment, with its diagnostics."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
from scipy.special import expit

from causaljax._errors import DataError, check_count, number
from causaljax._runtime import in_float64
from causaljax._shapes import Sizes, known_program, padded, run_once
from causaljax.core import Estimand, estimand_name, target_arm
from causaljax.frames import Floats, Rows, as_frame, complete_frame
from causaljax.models import ARMS, Host, ScoreModel, Terms, scores_of
from causaljax.results._advice import BALANCE_LIMIT, on_balance, on_imbalance_left, on_overlap
from causaljax.results._balance import balance_table, mean_differences
from causaljax.results._report import Report
from causaljax.results._weighted import Weighted

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class PropensityFit(Weighted):
    """The design stage of an analysis: scores, weights and their diagnostics.

    `details` is the array-level fit, as its function in `cj.propensity` returns it.
    """

    details: Any
    _model: ScoreModel
    _estimand: Estimand
    _levels: tuple[Any, Any]
    _unpredicted: Any = None  # (2, n): the target rows that each arm's outcome model leaves open

    @property
    def without_counterparts(self) -> "pd.Series[str]":
        """The rows whose like the other arm does not have, each with what became of it."""
        reasons, rows = np.full(len(self._score), "", object), self._weightings
        for arm in () if self._unpredicted is None else (0, 1):
            reasons[self._unpredicted[arm]] = (
                f"the {ARMS[arm]} arm's outcome model cannot predict it"
            )
        for arm in (0, 1):
            certain = np.isinf(self.details.logit) & (rows.t == arm)
            reasons[certain & (rows.after > 0)] = f"a score of {arm}, and in the target"
            reasons[certain & (rows.after == 0)] = f"a score of {arm}, and no weight"
        index = self._rows.source.index[self._rows.used]
        return pd.Series(reasons, index, str, "reason")[reasons != ""]

    @property
    def propensity(self) -> "pd.Series[float]":
        """Each row's score, on the data's index. Unused rows have NaN."""
        return self._rows.series(self._score, "propensity", np.nan)

    @property
    def coef(self) -> "pd.Series[float] | pd.DataFrame":
        """By column, or by candidate for an ensemble. For `dim` > 1, a column for each index."""
        return self._by_name(self._part("coef", "coefficients"))

    @property
    def coef_se(self) -> "pd.Series[float] | pd.DataFrame":
        """Standard errors of a semiparametric fit's `coef`."""
        se = self._by_name(self._part("coef_se", "standard errors for its coefficients"))
        if not self._rows.roles.independent:
            raise DataError("coef_se assumes independent rows without sampling weights.")
        return se

    @property
    def relative_influence(self) -> "pd.Series[float]":
        """Each column's share of a boosted fit's improvement, in percent, largest first."""
        shares = self._part("relative_influence", "relative influence")
        return pd.Series(shares, self._names, name="relative_influence").sort_values(
            ascending=False
        )

    @property
    def balance_path(self) -> "pd.Series[float]":
        """A boosted fit's stopping criterion, by number of trees."""
        path = self._part("balance_path", "balance path")
        trees = pd.Index(self.details.path_trees, name="trees")
        return pd.Series(path, trees, name=getattr(self._model, "stop", None) or "es.mean").dropna()

    @property
    @in_float64
    def j_test(self) -> "pd.Series[float]":
        """An over-identified CBPS fit's J `statistic`, with its `df` and `p_value`."""
        values = self._part("j_statistic", "J test"), self.details.j_df, self.details.j_p_value
        return pd.Series(map(float, values), ["statistic", "df", "p_value"], name="j_test")

    @property
    def folds(self) -> "pd.Series[int]":
        """Each row's fold, counted from 0. Unused rows have −1."""
        return self._rows.series(self._cross_fitted("folds")[0].found.folds, "fold", -1).astype(int)

    @property
    def ess(self) -> "pd.Series[float]":
        """Each arm's effective sample size, (Σw)² / Σw²."""
        sizes = [self._weightings.size(self._weightings.after, arm) for arm in (0, 1)]
        return pd.Series(sizes, list(ARMS), name="ess")

    def balance(self, extra: Terms | None = None) -> pd.DataFrame:
        """Balance before and after weighting, for the models' terms and any `extra` ones."""
        return balance_table(self._covariates(extra), self._weightings, self._target_arm)

    def largest_weights(self, count: int = 10) -> pd.DataFrame:
        """The rows that carry the largest share of their arm's weight."""
        check_count("count", count)
        arm = self._weightings.t.astype(int)
        share = self._weightings.after / np.bincount(arm, self._weightings.after)[arm]
        table = self._row_table().assign(share_of_arm=share)
        return table.iloc[np.argsort(-share, kind="stable")[:count]]

    @in_float64
    def predict(self, data: Any) -> "pd.Series[float]":
        """The scores of new rows."""
        frame, designs = as_frame(data), self._model._own_designs
        logit = np.zeros(0)
        if len(frame):
            columns = complete_frame(
                Rows(frame, replace(self._rows.roles, frequency=None), np.ones(len(frame), bool)),
                designs,
            )
            fitted = self._rows.frame(designs)
            matrices: Any = {
                d.key: self._encoders[d.key].transform_new(columns, fitted) for d in designs
            }
            logit = self._predict(matrices, len(frame))
        return pd.Series(expit(logit), frame.index, name="propensity")

    def plot_balance(self, extra: Terms | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """A Love plot of the absolute standardised differences."""
        from causaljax import plots

        table = mean_differences(self._covariates(extra), self._weightings, self._target_arm)
        label = f"Absolute standardised difference ({', or '.join(table.denominator.unique())})"
        return plots.love(table.smd_before, table.smd_after, BALANCE_LIMIT, label, ax)

    def plot_overlap(self, *, ax: "Axes | None" = None) -> "Axes":
        """Mirrored histograms of the arms' scores, before and after weighting."""
        from causaljax import plots

        t, before, after, _ = self._weightings
        return plots.overlap(self._score, t, before, after, self._arm_names(), ax)

    def plot_path(self, *, ax: "Axes | None" = None) -> "Axes":
        """A boosted fit's balance against the number of trees."""
        from causaljax import plots

        return plots.balance_path(self.balance_path, int(self.details.n_trees), ax)

    @in_float64
    def plot_link(self, *, ax: "Axes | None" = None) -> "Axes":
        """A semiparametric fit's score against its first one or two indices."""
        from causaljax import plots

        loadings, designs = self._part("loadings", "fitted link"), self._model._designs
        x = self._encoders[designs[0].key].transform(self._rows.frame(designs))
        index = (x - self.details.centre) @ loadings
        return plots.link(
            index, self._weightings.t, lambda at: expit(run_once(self.details.link, at)), ax
        )

    def _figures(self, extra: Terms | None = None) -> dict[str, Callable[[], Any]]:
        own: dict[str, Any] = {name: getattr(self, f"plot_{name}") for name in self._model._figures}
        return {"balance": partial(self.plot_balance, extra), "overlap": self.plot_overlap, **own}

    def _predict(self, matrices: dict[str, Floats], count: int) -> Floats:
        model = self._model
        if model._cross_fitted:
            _, by, _, _, found, widths = self._learning[0]
            rows = (
                count
                if by._has_user_code
                else Sizes.for_work(count, list(widths.values())).rows(count)
            )
            given = {key: padded(x, rows, widths[key]) for key, x in matrices.items()}
            return by._predict_by(Host(), found, given)[:count]
        if model._has_user_code:
            return run_once(model._predict, self.details, matrices)
        rows = Sizes.for_work(count, [x.shape[1] for x in matrices.values()]).rows(count)
        arguments = self.details, {key: padded(x, rows) for key, x in matrices.items()}
        program = known_program(("predict", model), model._predict, *arguments, work="light")
        return np.asarray(program(*arguments))[:count]

    @property
    def _names(self) -> list[str]:
        return self._encoders[self._model._designs[0].key].names

    def _row_table(self) -> pd.DataFrame:
        columns = {"arm": np.array(ARMS)[self._weightings.t.astype(int)], "propensity": self._score}
        return pd.DataFrame(
            columns | {"weight": self._weightings.after}, self._rows.source.index[self._rows.used]
        )

    def _part(self, name: str, description: str) -> Any:
        if getattr(self.details, name, None) is None:
            raise AttributeError(f"The {self._model._label} score has no {description}.")
        return getattr(self.details, name)

    def _by_name(self, values: Any) -> "pd.Series[float] | pd.DataFrame":
        rows, columns = self._model._coef_labels(self._names, self.details)
        if columns is not None:
            return pd.DataFrame(values, rows, columns)
        flat = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(values)])
        return pd.Series(flat, rows, name="coef")

    @cached_property
    def _score(self) -> Floats:
        return scores_of(self.details)

    @property
    def _target_arm(self) -> int | None:
        return target_arm(self._estimand)

    def _arm_names(self) -> list[str]:
        return [f"{self._rows.roles.treatment} = {level}" for level in self._levels]

    @cached_property
    def _diagnosis(self) -> tuple[dict[str, str], tuple[str, ...]]:
        """The lines of a summary that describe the design, and the advice that they call for."""
        counts = np.bincount(self._weightings.t.astype(int), self._weightings.counts).astype(int)
        remark = self._model._remark(self.details, self._rows.roles.independent)
        facts = {"Propensity": self._model._label + remark, **self._row_facts()}
        for arm, name, count, size in zip(ARMS, self._arm_names(), counts, self.ess, strict=True):
            facts[arm.capitalize()] = f"{name}: {count:,} rows, effective size {size:,.1f}"
        facts["Scores"] = f"{number(self._score.min())} to {number(self._score.max())}"
        if len(alone := self.without_counterparts):
            facts["No counterparts"] = "; ".join(
                f"{count:,} rows: {reason}" for reason, count in alone.value_counts().items()
            )
        table = mean_differences(self._fitted_covariates(), self._weightings, self._target_arm)
        if len(table):
            before, after = table.smd_before.abs().max(), table.smd_after.abs().max()
            facts["Largest |SMD|"] = (
                f"{before:.3f} before weighting, {after:.3f} after ({table.denominator.mode()[0]})"
            )
        advice = (
            on_overlap(np.stack([1 - self._score, self._score]), self._weightings, self._estimand),
            on_imbalance_left(table.smd_after)
            if any(each.of_outcome for each in self._learning)
            else on_balance(table.smd_after, "standardised difference", self._model._balances),
            self._model._advice(self.details),
            *self._warnings,
        )
        return facts, tuple(note for note in advice if note)

    @property
    def _notes(self) -> tuple[str, ...]:
        return self._diagnosis[1]

    def _report(self) -> Report:
        table = None
        if getattr(self.details, "coef", None) is not None:
            table = pd.DataFrame(self.coef).rename_axis("term").reset_index()
        treatment, estimand = self._rows.roles.treatment, estimand_name(self._estimand)
        title = f"Propensity score of {treatment}, weighted for the {estimand}"
        return Report(title, table, *self._diagnosis)
