"""A fitted propensity score for a binary treatment, with its diagnostics."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd
from scipy.special import expit

from causaljax._errors import DataError, number
from causaljax._runtime import in_float64
from causaljax.core._tilts import estimand_name
from causaljax.diagnostics._advice import BALANCE_LIMIT
from causaljax.diagnostics._balance import mean_differences
from causaljax.engine._predictions import flattened, link_scores, predict_logits
from causaljax.engine._run import Solved
from causaljax.explanations._scores import ARMS
from causaljax.formulas._terms import Terms
from causaljax.frames._columns import as_frame
from causaljax.frames._rows import Rows
from causaljax.models._treatment import ScoreModel
from causaljax.results._description import (
    describe_arm,
    describe_imbalance,
    describe_matches,
    describe_rows,
)
from causaljax.results._diagnosed import Diagnosed
from causaljax.results._page import Draw
from causaljax.results._report import Report, as_notes
from causaljax.results._weighting import TwoArmWeighting

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class PropensityFit(Diagnosed):
    """The design stage of an analysis of two arms: scores, weights and their diagnostics."""

    _weighting: TwoArmWeighting

    @property
    def details(self) -> Any:
        """The fit as arrays, just as the model's function in `cj.propensity` returns it."""
        return self._solved.details

    @property
    def without_counterparts(self) -> "pd.Series[str]":
        """The rows that have no comparable row in the other arm, each with what became of it."""
        return self._weighting.without_counterparts

    @property
    def propensity(self) -> "pd.Series[float]":
        """Each row's score, on the data's index. Unused rows have NaN."""
        return self._weighting.propensity

    @property
    def coef(self) -> "pd.Series[float] | pd.DataFrame":
        """The coefficient of each term, or in an ensemble, of each candidate model.

        A semiparametric fit with `dim` above 1 has a column for each index.
        """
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
        return self._rows.series(
            self._weighting.cross_fitted("folds")[0].combined.folds, "fold", -1
        ).astype(int)

    @property
    def ess(self) -> "pd.Series[float]":
        """Each arm's effective sample size, (Σw)² / Σw²."""
        return self._weighting.ess

    def largest_weights(self, count: int = 10) -> pd.DataFrame:
        """List the rows with the largest share of their arm's weight.

        Args:
            count: How many rows to list.

        Returns:
            Those rows, largest first, with their `arm`, `propensity`, `weight` and `share_of_arm`.
        """
        return self._weighting.largest_weights(count)

    @in_float64
    def predict(self, data: Any) -> "pd.Series[float]":
        """Compute the propensity scores of new rows.

        Args:
            data: A data frame with the columns that the model uses.

        Returns:
            The scores, on the index of `data`.
        """
        frame = as_frame(data)
        return pd.Series(expit(predict_logits(self._solved, frame)), frame.index, name="propensity")

    def plot_balance(self, extra: Terms | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw a Love plot of the absolute standardised differences, before and after weighting.

        Args:
            extra: More terms to check, as a formula or a list of columns.
            ax: The Matplotlib axes to draw on. By default a new figure is made.

        Returns:
            The axes.
        """
        from causaljax import plots

        table = self._weighting.balance(extra, mean_differences)
        label = f"Absolute standardised difference ({', or '.join(table.denominator.unique())})"
        return plots.love(table.smd_before, table.smd_after, BALANCE_LIMIT, label, ax)

    def plot_path(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw a boosted fit's balance against the number of trees.

        Args:
            ax: The Matplotlib axes to draw on. By default a new figure is made.

        Returns:
            The axes.
        """
        from causaljax import plots

        return plots.balance_path(self.balance_path, int(self.details.n_trees), ax)

    @in_float64
    def plot_link(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw a semiparametric fit's score against its first one or two indices.

        Args:
            ax: The Matplotlib axes to draw on. By default a new figure is made.

        Returns:
            The axes.
        """
        from causaljax import plots

        loadings, designs = self._part("loadings", "fitted link"), self._model._designs
        x = self._solved.problem.encoders[designs[0].key].transform(self._rows.frame(designs))
        index = (x - self.details.centre) @ loadings
        return plots.link(index, self._solved.problem.t, partial(link_scores, self._solved), ax)

    def _figures(self, extra: Terms | None = None) -> dict[str, Draw]:
        figures: dict[str, Draw] = {"balance": partial(self.plot_balance, extra)}
        if self._weighting.has_scores:
            figures["overlap"] = self.plot_overlap
        if getattr(self.details, "balance_path", None) is not None:
            figures["path"] = self.plot_path
        if getattr(self.details, "loadings", None) is not None:
            figures["link"] = self.plot_link
        return figures

    @property
    def _solved(self) -> Solved:
        return self._weighting.solved

    @property
    def _rows(self) -> Rows:
        return self._weighting.rows

    @property
    def _model(self) -> ScoreModel:
        model = self._solved.pipeline.model
        assert isinstance(model, ScoreModel)
        return model

    @property
    def _names(self) -> list[str]:
        return self._solved.problem.names(self._model._designs[0])

    def _part(self, name: str, description: str) -> Any:
        if getattr(self.details, name, None) is None:
            raise AttributeError(f"The {self._model._label} score has no {description}.")
        return getattr(self.details, name)

    def _by_name(self, values: Any) -> "pd.Series[float] | pd.DataFrame":
        rows, columns = self._model._coef_labels(self._names, self.details)
        if columns is not None:
            return pd.DataFrame(values, rows, columns)
        return pd.Series(flattened(values), rows, name="coef")

    def _design_facts(self) -> dict[str, str]:
        """Write the lines of a summary that describe the scores and the weights."""
        weighting = self._weighting
        remark = self._model._remark(self.details, self._rows.roles.independent)
        if splits := len(self._solved.median_of):
            remark += f"; each logit is the median over {splits} splits into folds"
        facts = {"Propensity": self._model._label + remark, **describe_rows(weighting)}
        for arm, name in enumerate(weighting.treatments[0].coded.names):
            facts[ARMS[arm].capitalize()] = f"{name}: {describe_arm(weighting, arm)}"
        if weighting.has_scores:
            facts["Scores"] = f"{number(weighting.score.min())} to {number(weighting.score.max())}"
        if len(alone := self.without_counterparts):
            facts["No counterparts"] = "; ".join(
                f"{count:,} rows: {reason}" for reason, count in alone.value_counts().items()
            )
        facts |= describe_matches(weighting)
        if (balance := self._largest_difference()) is not None:
            facts["Largest |SMD|"] = balance
        return facts

    def _largest_difference(self) -> str | None:
        """Describe the largest standardised mean difference, if there are any covariates."""
        if not len(table := self._weighting.differences):
            return None
        return f"{describe_imbalance(self._weighting, 'smd')} ({table.denominator.mode()[0]})"

    def _report(self) -> Report:
        table = None
        if getattr(self.details, "coef", None) is not None:
            table = pd.DataFrame(self.coef).rename_axis("term").reset_index()
        treatment = self._rows.roles.treatment
        estimand = estimand_name(self._solved.analysis.estimand)
        how = "weighted" if self._weighting.unmatched is None else "matched"
        title = f"Propensity score of {treatment}, {how} for the {estimand}"
        return Report(title, table, self._design_facts(), as_notes(self._weighting.notes))
