"""The weights of several analyses, seen as one: those of methods, imputations or subgroups."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from causaljax._errors import Record
from causaljax.formulas._terms import Terms
from causaljax.results._weighting import Samples, SeriesOrFrame, Weighting, stacked

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Stack:
    """Several weightings in the place of one. Their tables gain an index level called `name`."""

    parts: Mapping[Any, "Diagnostics"]
    name: Hashable

    @property
    def first(self) -> Weighting:
        """The weighting of the first analysis, however deeply the stacks are nested."""
        return next(iter(self.parts.values())).first

    @property
    def records(self) -> list[Record]:
        return [record for part in self.parts.values() for record in part.records]

    @property
    def n(self) -> int:
        return min(part.n for part in self.parts.values())

    @property
    def weights(self) -> SeriesOrFrame:
        return self._joined(lambda part: part.weights)

    @property
    def propensity(self) -> SeriesOrFrame:
        return self._joined(lambda part: part.propensity)

    @property
    def removed(self) -> "pd.Series[str]":
        return self._joined(lambda part: part.removed)

    @property
    def without_counterparts(self) -> "pd.Series[str]":
        return self._joined(lambda part: part.without_counterparts)

    @property
    def matched(self) -> pd.DataFrame:
        return self._joined(lambda part: part.matched)

    @property
    def learners(self) -> pd.DataFrame:
        return self._joined(lambda part: part.learners)

    @property
    def ess(self) -> SeriesOrFrame:
        sizes = [part.ess for part in self.parts.values()]
        if isinstance(sizes[0], float):
            return pd.Series(sizes, pd.Index(list(self.parts), name=self.name), name="ess")
        return self._joined(lambda part: part.ess)

    def balance(self, extra: Terms | None) -> pd.DataFrame:
        weighted = {k: part for k, part in self.parts.items() if part.has_weights} or self.parts
        return stacked(
            {label: part.balance(extra) for label, part in weighted.items()}, [self.name]
        )

    @property
    def has_weights(self) -> bool:
        return any(part.has_weights for part in self.parts.values())

    def samples(self) -> Samples:
        return {
            (self.name_of(label), *names): imputations
            for label, part in self.parts.items()
            for names, imputations in part.samples().items()
        }

    def name_of(self, label: Hashable) -> str:
        return f"{self.name} = {label}"

    def largest_weights(self, count: int) -> pd.DataFrame:
        return self._joined(lambda part: part.largest_weights(count))

    def plot_overlap(self, *, ax: "Axes | None") -> "Axes":
        label, first = next(iter(self.parts.items()))
        ax = first.plot_overlap(ax=ax)
        only = f"in {self.name_of(label)} alone".replace("$", r"\$")
        ax.set_xlabel(f"{ax.get_xlabel()},\n{only}")
        return ax

    def _joined(self, table_of: Callable[["Diagnostics"], Any]) -> Any:
        tables = [table_of(part) for part in self.parts.values()]
        return pd.concat(tables, keys=list(self.parts), names=[self.name])


Diagnostics = Weighting | Stack


class _Imputations(Stack):
    def samples(self) -> Samples:
        each = [part.samples() for part in self.parts.values()]
        shared = [names for names in each[0] if all(names in other for other in each)]
        return {names: [one for other in each for one in other[names]] for names in shared}


def by_imputation(weightings: Iterable[Diagnostics]) -> Stack:
    return _Imputations(dict(enumerate(weightings, 1)), "imputation")
