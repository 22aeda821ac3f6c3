"""The results of a simulation study."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from causaljax._errors import DataError, check_count, listing
from causaljax.core import Status
from causaljax.frames import drawn_column
from causaljax.replicates import Runner
from causaljax.results import Report, Reported
from causaljax.simulation._folder import Folder
from causaljax.simulation._layout import LABELS, Layout
from causaljax.simulation._performance import measure
from causaljax.uncertainty import interval

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Study(Reported):
    """The results of a simulation study.

    Attributes:
        replicates: A data frame with a row for each setting, replicate, method, estimand and
            estimator. A failed replicate keeps its row, with NaN and a nonzero `status`.
    """

    replicates: pd.DataFrame
    _layout: Layout
    _requested: int
    _runner: Runner | None

    @property
    def complete(self) -> bool:
        """Whether every replicate that was asked for is here."""
        layout = self._layout
        return len(self.replicates) == self._requested * len(layout.settings) * len(layout.cells)

    def summary(self) -> pd.DataFrame:
        """Measure performance over the replicates that did not fail.

        Returns:
            A row for each setting, method, estimand and estimator, with its bias, RMSE and
            coverage, and their Monte Carlo errors. `sd` is the empirical standard error.
        """
        layout, records = self._layout, list[dict[str, Any]]()
        keys = [*layout.keys(0), *LABELS]
        positions = self.replicates.groupby(keys, sort=False).indices
        estimate, se, status = (
            self.replicates[name].to_numpy() for name in ("estimate", "se", "status")
        )
        low, high = interval(estimate, se, layout.level)
        if layout.intervals:
            low, high = self.replicates.ci_low.to_numpy(), self.replicates.ci_high.to_numpy()
        for k, setting in enumerate(layout.settings):
            for cell, truth in zip(layout.cells, setting["truth"], strict=True):
                record: dict[str, Any] = layout.keys(k) | {label: cell[label] for label in LABELS}
                rows = np.asarray(positions.get(tuple(record.values()), []), int)
                good = rows[status[rows] == 0]
                record |= {"replicates": len(rows), "failed": len(rows) - len(good)}
                if "failed_draws" in self.replicates:
                    record["failed_draws"] = self.replicates.failed_draws.to_numpy()[good].sum()
                record["truth"] = known = np.nan if truth is None else truth
                records.append(
                    record | measure(estimate[good], se[good], low[good], high[good], known)
                )
        return pd.DataFrame(records)

    def failures(self) -> pd.DataFrame:
        """Return a count of the failed replicates by cause, with the `first` of each to replay."""
        failed = self.replicates[self.replicates.status != 0]
        groups = failed.groupby([*self._layout.keys(0), *LABELS, "status"], sort=False).replicate
        table = groups.agg(count="size", first="min").reset_index()
        causes = {int(status): status.message for status in Status}
        return table.assign(
            cause=[causes.get(code, "the analysis function's own") for code in table.status]
        )

    def replay(self, n: int, replicate: int, **parameters: float) -> pd.DataFrame:
        """Draw one replicate's data again.

        Args:
            n: Its sample size.
            replicate: Its number, counted from 0.
            **parameters: Its value of each parameter in the grid.

        Returns:
            A data frame, ready for `estimate`.
        """
        setting = self._setting(n, parameters)
        scenario = self._live().replicate.scenario
        return scenario.sample(
            n, replicate, seed=self._layout.seed, parameters=setting["parameters"]
        )

    def plot(self) -> "Figure":
        """Return a figure with box plots of the estimates, and the truth."""
        from causaljax import plots

        return plots.estimates(self.replicates, self.summary(), list(self._layout.keys(0)))

    def plot_performance(self) -> "Figure":
        """Return a figure of bias and RMSE by sample size, with 95% Monte Carlo intervals."""
        from causaljax import plots

        return plots.performance(self._measured("bias", "a truth"), self._layout.grid)

    def plot_coverage(self) -> "Figure":
        """Return a figure of coverage against the study's level, with 95% Monte Carlo intervals."""
        from causaljax import plots

        summary = self._measured("coverage", "a truth and a variance, such as variance='auto'")
        return plots.coverage(summary, list(self._layout.keys(0)), self._layout.level)

    def plot_scores(
        self, n: int, replicate: int = 0, truth: str = "e", **parameters: float
    ) -> "Figure":
        """Draw one replicate's estimated scores against the true ones, by arm.

        Args:
            n: Its sample size.
            replicate: Its number, counted from 0.
            truth: The name of the scenario's column of true scores.
            **parameters: Its value of each parameter in the grid.

        Returns:
            The figure, with a panel for each method.
        """
        from causaljax import plots

        check_count("replicate", replicate, least=0)
        data = self.replay(n, replicate, **parameters)
        scores = self._live().scores(n, self._setting(n, parameters)["parameters"], replicate)
        if not scores:
            raise DataError("The study has no propensity model of two arms in all its rows.")
        ordered = {
            cell["method"]: scores[cell["method"]]
            for cell in self._layout.cells
            if cell["method"] in scores
        }
        return plots.scores(drawn_column(dict(data), truth), ordered, data.t.to_numpy())

    def _measured(self, name: str, needs: str) -> pd.DataFrame:
        summary = self.summary().dropna(subset=name)
        if summary.empty:
            raise DataError(f"The study has no {name}: that needs {needs}.")
        return summary

    def _setting(self, n: int, parameters: dict[str, float]) -> dict[str, Any]:
        known = [self._layout.keys(k) for k in range(len(self._layout.settings))]
        if (wanted := {"n": n, **parameters}) not in known:
            raise DataError(f"The study has no setting {wanted}. It has {listing(known)}.")
        return self._layout.settings[known.index(wanted)]

    def _live(self) -> Runner:
        if self._runner is None:
            raise DataError(
                "A study folder holds no code. Draw the data with "
                f"scenario.sample(n, replicate, seed={self._layout.seed}), or call simulate again "
                "with the same folder."
            )
        return self._runner

    def _report(self) -> Report:
        summary = self.summary()
        measures = summary[["failed", "truth", "mean", "sd", "bias", "rmse", "mean_se", "coverage"]]
        table = pd.concat(
            [summary[[*self._layout.keys(0), *LABELS]], measures.dropna(axis=1, how="all")], axis=1
        )
        notes = () if self.complete else ("The study is not finished.",)
        facts = {"Replicates": f"{self._requested:,}", "Seed": str(self._layout.seed)}
        return Report("Simulation study", table, facts, notes)


def load_study(folder: str | os.PathLike[str]) -> Study:
    """Read the study in a folder, finished or not, without changing it.

    Args:
        folder: The folder that was given to `simulate` as `out`.

    Returns:
        The study. A folder holds no code, so `replay` and `plot_scores` are not available.
    """
    source = Folder(Path(folder))
    layout, requested = source.read_manifest()
    table = layout.table(source.read_parts(layout), requested)
    return Study(replicates=table, _layout=layout, _requested=requested, _runner=None)
