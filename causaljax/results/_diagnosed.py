"""The weights and their diagnostics, as every kind of labelled result offers them."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from causaljax._errors import Record
from causaljax.models import Terms
from causaljax.results._advice import BALANCE_LIMIT
from causaljax.results._report import Summarised
from causaljax.results._weighting import worst

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Diagnosed(Summarised):
    _weighting: Any  # a `Weighting`, or a `Stack` of things like it

    @property
    def n(self) -> int:
        """The number of rows used, each counted by its frequency."""
        return self._weighting.n

    @property
    def weights(self) -> "pd.Series[float]":
        """Each row's weight, sampling weight included, on the data's index. Unused rows have 0."""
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
        """The rows whose like some arm does not have."""
        return self._weighting.without_counterparts

    @property
    def ess(self) -> Any:
        """The effective sample size, (Σw)² / Σw²: by arm, if there is one treatment with arms."""
        return self._weighting.ess

    @property
    def learners(self) -> pd.DataFrame:
        """Each cross-fitted model's learners, with their `share` and their held-out `loss`."""
        return self._weighting.learners

    def balance(self, extra: Terms | None = None) -> pd.DataFrame:
        """Balance before and after weighting, for the models' terms and any `extra` ones.

        It is given for each pair of arms, step or group. For a dose it is the correlation.
        """
        return self._weighting.balance(extra)

    def largest_weights(self, count: int = 10) -> pd.DataFrame:
        """The rows that carry the largest share of the weight, or of their arm's."""
        return self._weighting.largest_weights(count)

    def plot_balance(self, extra: Terms | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """A Love plot of each covariate's largest imbalance."""
        return _plot_balance(self._weighting, extra, ax)

    def plot_overlap(self, *, ax: "Axes | None" = None) -> "Axes":
        """The scores within each arm."""
        return self._weighting.plot_overlap(ax=ax)

    @abc.abstractmethod
    def plot(self, *, ax: "Axes | None" = None) -> "Axes": ...

    def _figures(self, extra: Terms | None = None) -> dict[str, Callable[[], Any]]:
        return {"estimates": self.plot} | figures_of(self._weighting, extra)

    @property
    def _has_arms(self) -> bool:
        return self._weighting._has_arms

    def _records(self) -> list[Record]:
        return self._weighting._records()

    @property
    def _notes(self) -> tuple[str, ...]:
        return self._weighting._report().notes


def figures_of(weighting: Any, extra: Terms | None) -> dict[str, Any]:
    figures = {"balance": partial(_plot_balance, weighting, extra, None)}
    has_arms = getattr(weighting, "_has_arms", True)
    return figures | ({"overlap": partial(weighting.plot_overlap, ax=None)} if has_arms else {})


def _plot_balance(weighting: Any, extra: Terms | None, ax: "Axes | None") -> "Axes":
    from causaljax import plots

    table = weighting.balance(extra)
    names = {"smd": "standardised difference", "correlation": "correlation with the dose"}
    used = [measure for measure in names if f"{measure}_after" in table]
    before, after = (
        worst(table[[f"{measure}_{when}" for measure in used]].abs().max(axis=1))
        for when in ("before", "after")
    )
    label = f"Absolute {' or '.join(names[measure] for measure in used)}"
    label += ", at its largest" if table.index.nlevels > 1 else ""
    return plots.love(before, after, BALANCE_LIMIT, label, ax)


@dataclass(frozen=True)
class Stack:
    """The diagnostics of several results, under one more level of the index, which is `name`d."""

    parts: dict[Any, Any]
    name: Any

    def __getattr__(self, member: str) -> Any:
        if member not in ("weights", "propensity", "removed", "without_counterparts", "learners"):
            raise AttributeError(member)
        return self._joined(getattr(part, member) for part in self.parts.values())

    @property
    def n(self) -> int:
        return min(part.n for part in self.parts.values())

    @property
    def ess(self) -> Any:
        sizes = [part.ess for part in self.parts.values()]
        if isinstance(sizes[0], float):
            return pd.Series(sizes, pd.Index(self.parts, name=self.name), name="ess")
        return self._joined(sizes)

    def balance(self, extra: Terms | None) -> pd.DataFrame:
        return self._joined(part.balance(extra) for part in self.parts.values())

    def largest_weights(self, count: int) -> pd.DataFrame:
        return self._joined(part.largest_weights(count) for part in self.parts.values())

    def plot_overlap(self, *, ax: "Axes | None") -> "Axes":
        return next(iter(self.parts.values())).plot_overlap(ax=ax)

    @property
    def _has_arms(self) -> bool:
        return getattr(next(iter(self.parts.values())), "_has_arms", True)

    def _records(self) -> list[Record]:
        return [record for part in self.parts.values() for record in part._records()]

    def _joined(self, tables: Any) -> Any:
        return pd.concat(list(tables), keys=list(self.parts), names=[self.name])
