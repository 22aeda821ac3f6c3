"""The results of several methods, side by side."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from causaljax.core._tilts import target_arm
from causaljax.diagnostics._balance import mean_differences
from causaljax.formulas._terms import Terms
from causaljax.frames._design import Encoder, covariates
from causaljax.frames._rows import missing_values
from causaljax.results._collection import table2_of_each
from causaljax.results._forest import ForestRow, Traits, draw_forest, shared_by
from causaljax.results._page import Draw
from causaljax.results._report import Note, Report
from causaljax.results._result import Result
from causaljax.results._summarised import WithOutcome

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHOWN = ["estimate", "se", "ci_low", "ci_high", "se_of_log"]
_SHOWN += ["n", "ess_control", "ess_treated", "max_smd", "variance"]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Comparison(WithOutcome):
    """One effect as several methods estimate it.

    Attributes:
        results: The `Result` of each method that has one, by name. Each named estimate of a
            `Statistic` is under a name such as "method: estimate".
        failures: For each of the others, the reason why it has none.
    """

    results: dict[str, Any]
    failures: dict[str, str]
    _names: list[str]

    def to_frame(self, *, exponentiate: bool = False) -> pd.DataFrame:
        """Return a row for each method.

        `max_smd` is taken over the terms of all the methods, so that they can be compared by it.

        Args:
            exponentiate: Give ratios and their limits on their own scale. Their standard errors
                stay those of the logarithms, and their column is then called `se_of_log`.
        """
        tables = {}
        for name, result in self.results.items():
            is_left = self._has_ratios and not result._estimated.is_logarithm
            table = result.to_frame(exponentiate=exponentiate and not is_left)
            tables[name] = table.assign(**self._diagnostics.get(name, {}))
            if len({each._estimated.treated for each in self.results.values()}) > 1:
                tables[name]["treated"] = pd.Series([result._estimated.treated])
            if not self._shared.level:
                tables[name]["level"] = result._level
        return pd.concat(tables).droplevel(1).reindex(self._names).rename_axis("model")

    @cached_property
    def _diagnostics(self) -> dict[str, dict[str, float]]:
        weighted = {name: one for name, one in self.results.items() if isinstance(one, Result)}
        designs = dict.fromkeys(
            e.design for r in weighted.values() for e in r._weighting.covariate_encoders()
        )
        by_method, used, columns = {}, None, []
        for name, result in weighted.items():
            # The methods' rows differ if they trim.
            if used is None or not np.array_equal(used, result._rows.used):
                used, rows = result._rows.used, result._rows
                # Another method's terms may have gaps in rows that this one has kept.
                whole = [design for design in designs if not missing_values(rows, (), [design])]
                columns = list(covariates(map(Encoder, whole), rows.frame(whole)))
            focal = target_arm(result._solved.analysis.estimand)
            balance = mean_differences(columns, result._weighting.row_weights, focal)
            sizes = {f"ess_{arm}": size for arm, size in result.ess.items()}
            by_method[name] = sizes | {"max_smd": balance.smd_after.abs().max()}
        return by_method

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw a forest plot of the estimates and their intervals. Ratios are on a log axis.

        Args:
            ax: The Matplotlib axes to draw on. By default a new figure is made.

        Returns:
            The axes.
        """
        rows = [ForestRow(str(n), self.results.get(n), "no solution") for n in self._names]
        return draw_forest(rows, ax)

    @property
    def _shared(self) -> Traits:
        return shared_by([Traits.of(result) for result in self.results.values()])

    @property
    def _has_ratios(self) -> bool:
        return any(result._estimated.is_logarithm for result in self.results.values())

    def _table2(self) -> pd.DataFrame | None:
        if not all(isinstance(one, Result) for one in self.results.values()):
            return None
        return table2_of_each({str(name): one for name, one in self.results.items()})

    def _figures(self, extra: Terms | None = None) -> dict[str, Draw]:
        return {"estimates": self.plot}

    def _report(self) -> Report:
        table, facts, shared = self.to_frame(exponentiate=self._has_ratios), {}, self._shared
        differing = [c for c in ("estimand", "estimator", "scale") if table[c].nunique() > 1]
        differing += [name for name in ("treated", "level") if name in table]
        if "estimator" not in differing:
            facts["Estimator"] = table.estimator.dropna().iloc[0]
        if shared.level:
            facts["Level"] = shared.level
        table = table.filter([*differing, *_SHOWN]).reset_index()
        if self._has_ratios and shared.name:
            table = table.rename(columns={"estimate": shared.name})
        titles = [result._estimated.title for result in self.results.values()]
        notes = tuple(Note(message, about=name) for name, message in self.failures.items())
        return Report(titles[0] if len(set(titles)) == 1 else shared.title, table, facts, notes)
