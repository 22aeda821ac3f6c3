"""The weights and their diagnostics, as results offer them to users."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from causaljax.diagnostics._advice import BALANCE_LIMIT
from causaljax.formulas._terms import Terms
from causaljax.results._page import Draw
from causaljax.results._stack import Diagnostics
from causaljax.results._summarised import Summarised
from causaljax.results._weighting import measures_in, worst

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Diagnosed(Summarised):
    """A result that shows the weights it rests on."""

    @property
    def n(self) -> int:
        """The number of rows used, each counted by its frequency; or per protocol, of people."""
        return self._weighting.n

    @property
    def weights(self) -> Any:
        """Each row's weight, sampling weight included, on the data's index. Unused rows have 0.

        A per-protocol analysis has a column for each strategy.
        """
        return self._weighting.weights

    @property
    def propensity(self) -> Any:
        """Each row's score for each arm, or the density of its dose. Unused rows have NaN."""
        return self._weighting.propensity

    @property
    def removed(self) -> "pd.Series[str]":
        """The rows that were left out, each with the reason."""
        return self._weighting.removed

    @property
    def without_counterparts(self) -> "pd.Series[str]":
        """The rows that have no comparable row in some arm, each with the reason."""
        return self._weighting.without_counterparts

    @property
    def ess(self) -> Any:
        """The effective sample size, (Σw)² / Σw².

        A single treatment with arms has one for each arm. A per-protocol analysis has one for each
        period and strategy.
        """
        return self._weighting.ess

    @property
    def matched(self) -> pd.DataFrame:
        """After matching, the matched rows of the data, with each one's `weight`.

        Without replacement each also has the number of its `set`. If the data has a column of
        either name already, the new one gets an underscore after it.
        """
        return self._weighting.matched

    @property
    def learners(self) -> pd.DataFrame:
        """Each cross-fitted model's learners, with their `share` and their held-out `loss`.

        The loss is the mean log loss, squared error or Poisson deviance.
        """
        return self._weighting.learners

    def balance(self, extra: Terms | None = None) -> pd.DataFrame:
        """Tabulate the balance of the models' terms, before and after weighting.

        Args:
            extra: More terms to check, as a formula or a list of columns.

        Returns:
            A row for each covariate, in each pair of arms, step or subgroup. Arms are compared by
            their standardised mean difference, and a dose by its correlation with the covariate.
            A per-protocol analysis compares, in each period, those who follow a strategy with all
            who had kept to it until then.
        """
        return self._weighting.balance(extra)

    def largest_weights(self, count: int = 10) -> pd.DataFrame:
        """List the rows with the largest share of their arm's weight, or for a dose, of all weight.

        Args:
            count: How many rows to list.

        Returns:
            Those rows, largest first, under the data's index.
        """
        return self._weighting.largest_weights(count)

    def plot_balance(self, extra: Terms | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw a Love plot of each covariate's largest imbalance, before and after weighting.

        Args:
            extra: More terms to check, as a formula or a list of columns.
            ax: The Matplotlib axes to draw on. By default a new figure is made.

        Returns:
            The axes.
        """
        return love_plot(self._weighting, extra, ax)

    def plot_overlap(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the distribution of the scores within each arm.

        Args:
            ax: The Matplotlib axes to draw on. By default a new figure is made.

        Returns:
            The axes.
        """
        return self._weighting.plot_overlap(ax=ax)


def figures_of(weighting: Diagnostics, extra: Terms | None) -> dict[str, Draw]:
    """Return the diagnostic plots for a report, each as a function that draws it."""
    if not weighting.has_weights:
        return {}
    figures: dict[str, Draw] = {"balance": partial(love_plot, weighting, extra, None)}
    if weighting.first.has_scores:
        figures["overlap"] = partial(weighting.plot_overlap, ax=None)
    return figures


def love_plot(weighting: Diagnostics, extra: Terms | None, ax: "Axes | None") -> "Axes":
    from causaljax import plots

    table = weighting.balance(extra)
    names = {"smd": "standardised difference", "correlation": "correlation with the dose"}
    used = measures_in(table)
    before, after = (
        worst(table[[f"{measure}_{when}" for measure in used]].abs().max(axis=1))
        for when in ("before", "after")
    )
    label = f"Absolute {' or '.join(names[measure] for measure in used)}"
    label += ", at its largest" if table.index.nlevels > 1 else ""
    return plots.love(before, after, BALANCE_LIMIT, label, ax)
