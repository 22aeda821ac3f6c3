"""Several models' results, side by side."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from causaljax._errors import Record
from causaljax.frames import Encoder, covariates
from causaljax.results._balance import mean_differences
from causaljax.results._diagnosed import Stack
from causaljax.results._report import Report, Summarised
from causaljax.results._result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Comparison(Summarised):
    """`results` maps each model's name to its `Result`; `failures` to why it has none."""

    results: dict[str, Result]
    failures: dict[str, str]
    _names: list[str]

    def to_frame(self) -> pd.DataFrame:
        """One row a model. `max_smd` is over the terms of all the models, so that it compares."""
        return self._table.copy()

    @cached_property
    def _table(self) -> pd.DataFrame:
        designs = dict.fromkeys(
            e.design for r in self.results.values() for e in r._covariate_encoders()
        )
        tables, used, columns = {}, None, []
        for name, result in self.results.items():
            if used is None or not np.array_equal(
                used, result._rows.used
            ):  # they differ if trimmed
                used = result._rows.used
                columns = list(covariates(map(Encoder, designs), result._rows.frame(designs)))
            balance = mean_differences(columns, result._weightings, result._target_arm)
            sizes = {f"ess_{arm}": size for arm, size in result.ess.items()}
            tables[name] = result.to_frame().assign(**sizes, max_smd=balance.smd_after.abs().max())
        return pd.concat(tables).droplevel(1).reindex(self._names).rename_axis("model")

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """A forest plot of the estimates and their intervals."""
        from causaljax import plots

        first = next(iter(self.results.values()))
        return plots.forest(
            self.to_frame(), f"{first._title()}, {100 * first._level:g}% intervals", ax
        )

    def _records(self) -> list[Record]:
        return next(iter(self.results.values()))._records()

    def _covariate_table(self, extra: Any) -> pd.DataFrame:
        return Stack(self.results, "model").balance(extra)

    def _figures(self, extra: Any = None) -> dict[str, Any]:
        return {"estimates": self.plot}

    def _report(self) -> Report:
        first = next(iter(self.results.values()))
        shown = [
            "estimate",
            "se",
            "ci_low",
            "ci_high",
            "n",
            "ess_control",
            "ess_treated",
            "max_smd",
            "variance",
        ]
        facts = {"Level": f"{100 * first._level:g}%"}
        if self._table.estimator.nunique() > 1:
            shown.insert(0, "estimator")
        else:
            facts = {"Estimator": first._contrast.estimator._name} | facts
        notes = tuple(f"{name}: {message}" for name, message in self.failures.items())
        return Report(first._title(), self.to_frame()[shown].reset_index(), facts, notes)
