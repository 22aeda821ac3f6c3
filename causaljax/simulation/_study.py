"""The results of a simulation study."""

import itertools
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from causaljax._errors import DataError, check_between, check_choice, check_count, listing
from causaljax.core._status import Status
from causaljax.engine._intervals import interval
from causaljax.frames._traced import drawn_column
from causaljax.replicates._parts import OF_THE_CODE
from causaljax.replicates._runner import Runner
from causaljax.results._page import page_path
from causaljax.results._report import Report, Reported, as_notes
from causaljax.simulation._arguments import as_list
from causaljax.simulation._folder import Folder
from causaljax.simulation._for_paper import as_text_table, sample_sizes
from causaljax.simulation._layout import LABELS, Layout
from causaljax.simulation._page import StudyPlots, write_study_page
from causaljax.simulation._performance import COMPARED, Successes, measure, paired_differences

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NEEDS_VARIANCE = "a truth and a variance, such as variance='auto'"


class _CellResults(NamedTuple):
    """One cell in one setting: its labels, the rows of its replicates, and those that succeeded."""

    setting: int
    cell: int
    labels: dict[str, Any]
    rows: Any
    successes: Successes


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Study(Reported):
    """The results of a simulation study.

    Attributes:
        replicates: A data frame with a row for each setting, replicate, method, estimand and
            estimator. A failed replicate keeps its row, with NaN and a nonzero `status`. The
            numbers of `keep=`, and those that a function returns, are further columns.
    """

    replicates: pd.DataFrame
    _layout: Layout
    _requested: list[int]  # replicates, in each setting
    _runners: Sequence[Runner] = ()  # one for each setting, unless it was read from a folder
    _warnings: Sequence[str] = ()

    @property
    def complete(self) -> bool:
        """Whether every replicate that was asked for is here."""
        return len(self.replicates) == sum(self._requested) * len(self._layout.cells)

    def summary(self) -> pd.DataFrame:
        """Measure performance over the replicates that did not fail.

        Returns:
            A row for each setting, method, estimand and estimator, with its bias, RMSE and
            coverage, and their Monte Carlo errors. `sd` is the empirical standard error.
        """
        settings, records = self._layout.settings, []
        for setting, cell, labels, rows, successes in self._cells():
            record = labels | {
                "replicates": len(rows),
                "failed": len(rows) - len(successes.estimate),
            }
            if "failed_draws" in self.replicates:
                lost, status = (
                    self.replicates[n].to_numpy()[rows] for n in ("failed_draws", "status")
                )
                record["failed_draws"] = lost[status == 0].sum()
            stated = settings[setting]["truth"][cell]
            own = successes.truth.mean() if len(successes.truth) else np.nan
            record["truth"] = own if stated is None else stated
            if "truth_mcse" in settings[setting]:
                record["truth_mcse"] = settings[setting]["truth_mcse"][cell]
            records.append(record | measure(successes, record.get("truth_mcse") or 0))
        return pd.DataFrame(records)

    def compare(self, first: str | tuple[str, str], second: str | tuple[str, str]) -> pd.DataFrame:
        """Compare two methods on the replicates in which both succeeded.

        Both saw the same data, so the Monte Carlo SE of a difference is often far smaller than
        either method's own.

        Args:
            first: A method's name, or a pair of that and an estimator's.
            second: The same, for the method that is subtracted.

        Returns:
            A row for each setting, estimand and estimator, with the differences in `bias`, `sd`,
            `rmse`, `mean_se`, `coverage` and `power`, and their Monte Carlo SEs. If the methods
            have no estimator in common, each of one is compared with each of the other.
        """
        sides = self._chosen(first), self._chosen(second)
        cells, pairs = self._layout.cells, []
        for estimand in dict.fromkeys(cell["estimand"] for cell in cells):
            ours, theirs = ([k for k in side if cells[k]["estimand"] == estimand] for side in sides)
            every = [(a, b) for a, b in itertools.product(ours, theirs) if a != b]
            pairs += [
                (a, b) for a, b in every if cells[a]["estimator"] == cells[b]["estimator"]
            ] or every
        if not pairs:
            raise DataError(f"{first!r} and {second!r} are not two analyses of one estimand.")
        records = []
        successes = {(each.setting, each.cell): each.successes for each in self._cells()}
        for k, (a, b) in itertools.product(range(len(self._layout.settings)), pairs):
            labels = {n: " vs ".join(dict.fromkeys([cells[a][n], cells[b][n]])) for n in LABELS}
            records.append(
                self._layout.keys(k) | labels | paired_differences(successes[k, a], successes[k, b])
            )
        return pd.DataFrame(records)

    def table(self, measures: Sequence[str] | str = ("bias", "sd", "rmse")) -> pd.DataFrame:
        """Set out some measures as text for a paper, with their Monte Carlo SEs in brackets.

        Args:
            measures: Any of "bias", "sd", "rmse", "mean_se", "coverage" and "power".

        Returns:
            A row for each setting, method, estimand and estimator. Each number ends at the second
            digit of its Monte Carlo SE. If any replicates failed, a column counts them.
        """
        listed = as_list(measures, "measures")
        for name in listed:
            self._with_measure(name)
        return as_text_table(self.summary(), [*self._layout.keys(0), *LABELS], listed)

    def sample_size(self, power: float = 0.8) -> pd.DataFrame:
        """Find the sample size at which each method has some power, from the sizes that were run.

        The rejections are fitted by a probit line in √n, which is then inverted.

        Args:
            power: The chance of an interval that excludes zero.

        Returns:
            A row for each method, estimand, estimator and setting of the grid, with `n` and its
            Monte Carlo standard error `n_mcse`. They are NaN where the true effect is zero,
            or the power does not rise with n.
        """
        check_between("power", power, 0, 1)
        return sample_sizes(self._with_measure("power"), [*self._layout.grid, *LABELS], power)

    def plot_measure(self, measure: str, x: str = "n") -> "Figure":
        """Draw one measure against n or a parameter of the grid, with a line for each method.

        Args:
            measure: "bias", "sd", "rmse", "mean_se", "coverage" or "power".
            x: "n", or the name of a parameter in the grid. The others each get their own panels.

        Returns:
            The figure, with 95% Monte Carlo intervals.
        """
        from causaljax import plots

        summary, keys = self._with_measure(measure), list(self._layout.keys(0))
        check_choice("x", x, keys)
        level = self._layout.level
        reference = {"bias": 0, "coverage": level, "power": 1 - level}.get(measure)
        return plots.measure(summary, measure, x, [key for key in keys if key != x], reference)

    def _with_measure(self, name: str) -> pd.DataFrame:
        check_choice("The measure", name, COMPARED)
        needs = {"bias": "a truth", "rmse": "a truth", "sd": "two replicates that succeed"}
        if name in ("mean_se", "power"):
            return self._measured(name, "a variance, such as variance='auto'")
        return self._measured(name, needs.get(name, _NEEDS_VARIANCE))

    def failures(self) -> pd.DataFrame:
        """Return a count of the failed replicates by cause, with the `first` of each to replay.

        The cause of an exception in uncompiled code is its message.
        """
        failed = self.replicates[self.replicates.status != 0]
        causes = {int(status): status.message for status in Status if status not in OF_THE_CODE}
        known = [causes.get(code, "the analysis function's own") for code in failed.status]
        errors = failed["error"] if "error" in failed else [""] * len(failed)
        keys = [failed[name] for name in (*self._layout.keys(0), *LABELS, "status")]
        texts = np.array(
            [error or cause for error, cause in zip(errors, known, strict=True)], object
        )
        groups = failed.replicate.groupby(
            [*keys, pd.Series(texts, failed.index, name="cause")], sort=False
        )
        table = groups.agg(count="size", first="min").reset_index()
        return table.assign(cause=table.pop("cause"))

    def replay(self, n: int, replicate: int, **parameters: Any) -> pd.DataFrame:
        """Draw one replicate's data again.

        Args:
            n: Its sample size.
            replicate: Its number, counted from 0.
            **parameters: Its value of each parameter in the grid.

        Returns:
            A data frame, ready for `estimate`.
        """
        check_count("replicate", replicate, least=0)
        runner, traced = self._live(n, parameters)
        return runner.sample(n, traced, replicate)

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

        summary = self._measured("coverage", _NEEDS_VARIANCE)
        return plots.coverage(summary, list(self._layout.keys(0)), self._layout.level)

    def plot_zip(self, **chosen: Any) -> "Figure":
        """Draw each replicate's interval, ranked by how nearly it misses the truth.

        This is the zip plot of Morris, White and Crowther (Statistics in Medicine, 2019). Misses on
        one side show bias, and misses on both show intervals that are too short.

        Args:
            **chosen: Keep only these, such as `n=800`, `estimand="ATE"` or `method=["a", "b"]`.

        Returns:
            The figure, with a column of panels for each method.
        """
        from causaljax import plots

        self._measured("coverage", _NEEDS_VARIANCE)
        for name in chosen:
            check_choice("A keyword of plot_zip", name, [*self._layout.keys(0), *LABELS])
        wanted = {name: v if isinstance(v, list | tuple) else [v] for name, v in chosen.items()}
        panels = []
        for *_, labels, _, (_, estimate, _, low, high, truth) in self._cells():
            is_wanted = all(labels[name] in values for name, values in wanted.items())
            if is_wanted and len(low) and not np.isnan(low - truth).any():
                panels.append((labels, estimate - truth, low - truth, high - truth))
        if not panels:
            raise DataError(f"The study has no intervals with {chosen}.")
        return plots.zips(panels, self._layout.level)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page: the performance, the failures, the methods and plots.

        Args:
            path: The file to write, in a folder that exists.
        """
        write_study_page(
            page_path(path),
            report=self._report(),
            layout=self._layout,
            replicates=self.replicates,
            summary=self.summary(),
            failures=self.failures(),
            plots=StudyPlots(self.plot, self.plot_performance, self.plot_coverage, self.plot_zip),
            warnings=self._warnings,
        )

    def plot_scores(
        self, n: int, replicate: int = 0, truth: str = "e", **parameters: Any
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

        data, (runner, traced) = self.replay(n, replicate, **parameters), self._live(n, parameters)
        scores = runner.scores(n, traced, replicate)
        if not scores:
            raise DataError("The study has no propensity model of two arms in all its rows.")
        ordered = {
            cell["method"]: scores[cell["method"]]
            for cell in self._layout.cells
            if cell["method"] in scores
        }
        return plots.scores(drawn_column(dict(data), truth), ordered, runner.arms(data))

    def _measured(self, name: str, needs: str) -> pd.DataFrame:
        summary = self.summary().dropna(subset=name)
        if summary.empty:
            raise DataError(f"The study has no {name}: that needs {needs}.")
        return summary

    def _cells(self) -> Iterator[_CellResults]:
        layout, table = self._layout, self.replicates
        positions = table.groupby([*layout.keys(0), *LABELS], sort=False).indices
        names = (
            "replicate",
            "estimate",
            "se",
            *(("ci_low", "ci_high") if layout.intervals else ()),
        )
        columns, status = [table[name].to_numpy() for name in names], table.status.to_numpy()
        for (k, setting), (j, cell) in itertools.product(
            enumerate(layout.settings), enumerate(layout.cells)
        ):
            labels = layout.keys(k) | {label: cell[label] for label in LABELS}
            rows = np.asarray(positions.get(tuple(labels.values()), []), int)
            good = rows[status[rows] == 0]
            number, estimate, se, *limits = (values[good] for values in columns)
            low, high = limits or interval(estimate, se, layout.level)
            truth = (
                table.truth.to_numpy()[good]
                if "truth" in table
                else np.full(len(good), setting["truth"][j], float)
            )
            yield _CellResults(
                k, j, labels, rows, Successes(number, estimate, se, low, high, truth)
            )

    def _chosen(self, wanted: str | tuple[str, str]) -> list[int]:
        """List the cells of a method, or of a method with one estimator."""
        cells, (method, *estimator) = (
            self._layout.cells,
            wanted if isinstance(wanted, tuple) else (wanted,),
        )
        check_choice("The method", method, dict.fromkeys(cell["method"] for cell in cells))
        own = {k: cell["estimator"] for k, cell in enumerate(cells) if cell["method"] == method}
        for name in estimator:
            check_choice(f"The estimator of {method!r}", name, dict.fromkeys(own.values()))
        return [
            k
            for k, name in own.items()
            if (name in estimator if estimator else name != "augmentation")
        ]

    def _live(self, n: int, parameters: dict[str, Any]) -> tuple[Runner, dict[str, float]]:
        """Return the runner of a setting, and the parameters that it takes."""
        known = [self._layout.keys(k) for k in range(len(self._layout.settings))]
        if (wanted := {"n": n, **parameters}) not in known:
            raise DataError(f"The study has no setting {wanted}. It has {listing(known)}.")
        given = self._layout.settings[k := known.index(wanted)]["parameters"]
        if not self._runners:
            options = f"seed={self._layout.seed}"
            if given:
                options += f", parameters={given}"
            raise DataError(
                f"A study folder holds no code. Draw the data with scenario.sample(n, replicate, "
                f"{options}), or call simulate again with the same folder."
            )
        runner = self._runners[k]
        return runner, {name: given[name] for name in runner.parameters}

    def _report(self) -> Report:
        summary = self.summary()
        measures = summary[["failed", "truth", "mean", "sd", "bias", "rmse", "mean_se", "coverage"]]
        table = pd.concat(
            [summary[[*self._layout.keys(0), *LABELS]], measures.dropna(axis=1, how="all")], axis=1
        )
        notes = as_notes(
            [None if self.complete else "The study is not finished.", self._layout.note]
        )
        counts = dict.fromkeys(
            f"{count:,}" for count in (min(self._requested), max(self._requested))
        )
        facts = {"Replicates": " to ".join(counts), "Seed": str(self._layout.seed)}
        return Report("Simulation study", table, facts, notes)


def load_study(folder: str | os.PathLike[str]) -> Study:
    """Read the study in a folder, finished or not, without changing it.

    Args:
        folder: The folder that was given to `simulate` as `out`.

    Returns:
        The study. A folder holds no code, so `replay` and `plot_scores` are not available.
    """
    source = Folder(Path(folder))
    manifest = source.read_manifest()
    table = manifest.layout.table(source.read_parts(manifest), manifest.counts)
    return Study(replicates=table, _layout=manifest.layout, _requested=manifest.counts)
