"""What a study consists of: its settings, its cells, and their place in the tables."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from causaljax.core._status import Status
from causaljax.replicates._parts import ALWAYS, LIMITS, Part, joined
from causaljax.simulation._performance import MEASURES

LABELS = ("method", "estimand", "estimator")
COLUMNS = frozenset({"n", "replicate", "truth", "error", *LABELS, *ALWAYS, *LIMITS})
RESERVED = COLUMNS | {"replicates", "failed", "truth_mcse", *MEASURES}


class Span(NamedTuple):
    """Replicates `first` to `stop` − 1 of one setting, in some of its cells."""

    setting: int
    first: int
    stop: int
    cells: tuple[int, ...]

    def overlaps(self, other: "Span") -> bool:
        """Whether they have a replicate in common, in whatever cells."""
        return self.setting == other.setting and self.first < other.stop and other.first < self.stop


@dataclass(frozen=True)
class Layout:
    """The settings and cells of a study, in plain values, since `study.json` stores them.

    A setting has `n`, the scenario's `parameters`, and the `truth` of each cell, with any
    `truth_mcse`. A cell has the three `LABELS`, its `variance`, and a description of its
    `analysis`. `grid` names the parameters that vary. With `intervals`, the table has each
    replicate's limits. `of_format_1` names the methods that were begun in a folder of that format.
    """

    scenario: str
    seed: int
    level: float
    grid: list[str]
    settings: list[dict[str, Any]]
    cells: list[dict[str, str]]
    intervals: bool = False
    keep: list[str] = field(default_factory=list)
    of_format_1: list[str] = field(default_factory=list)
    note: str = ""

    def keys(self, setting: int) -> dict[str, Any]:
        values = self.settings[setting]
        return {"n": values["n"], **{name: values["parameters"][name] for name in self.grid}}

    def cells_of(self, method: str) -> list[dict[str, str]]:
        return [cell for cell in self.cells if cell["method"] == method]

    def completed(self, part: Part) -> Part:
        return part.with_limits(self.level) if self.intervals else part

    def table(self, parts: dict[Span, Part], counts: Sequence[int]) -> pd.DataFrame:
        """Build a table with a row for each setting, replicate and cell, in that order.

        `counts` has each setting's number of replicates. Parts may overlap, if a damaged one was
        computed again and later restored.
        """
        wanted = (span for span in parts if span.first < counts[span.setting])
        spans = sorted(wanted, key=lambda span: (span.cells[0], span))
        lengths = np.zeros(len(self.settings), int)
        for span in spans:
            lengths[span.setting] = max(lengths[span.setting], min(span.stop, counts[span.setting]))
        starts, shape = lengths.cumsum() - lengths, (lengths.sum(), len(self.cells))
        present, pieces = np.zeros(shape, bool), []
        for span in spans:
            rows = starts[span.setting] + np.arange(
                span.first, min(span.stop, counts[span.setting])
            )
            present[np.ix_(rows, span.cells)] = True
            own = self.completed(parts[span]).values
            pieces.append((rows, Part(span.cells, {name: own[name][: len(rows)] for name in own})))
        values = joined(shape[0], tuple(range(shape[1])), pieces, LIMITS * self.intervals).values
        for start, length in zip(starts, lengths, strict=True):
            _fail_without_variance({name: v[start : start + length] for name, v in values.items()})
        resamples = any(cell["variance"] == "bootstrap" for cell in self.cells)
        if not (resamples or values["failed_draws"].any()):
            del values["failed_draws"]

        row, cell = np.nonzero(present)
        setting = np.searchsorted(lengths.cumsum(), row, side="right")
        keys = pd.DataFrame([self.keys(k) for k in range(len(self.settings))])
        columns: dict[Any, Any] = {name: keys[name].array.take(setting) for name in keys}
        columns["replicate"] = row - starts[setting]
        columns |= {n: pd.Series([c[n] for c in self.cells]).array.take(cell) for n in LABELS}
        for name in sorted(values, key=lambda name: name == "error"):
            own = values.pop(name)[present]
            is_blank = "coef" in self.keep and name.startswith("coef_") and np.isnan(own).all()
            if not (is_blank or (name == "error" and not own.any())):
                columns[name] = own
        return pd.DataFrame(columns, copy=False)

    def gaps(self, done: list[Span], counts: Sequence[int]) -> Iterator[Span]:
        """List what is still to compute."""
        by_setting: dict[int, list[Span]] = {k: [] for k in range(len(self.settings))}
        for span in done:
            by_setting[span.setting].append(span)
        for (setting, own), replicates in zip(by_setting.items(), counts, strict=True):
            ends = np.unique(
                np.minimum([0, replicates, *(e for s in own for e in s[1:3])], replicates)
            )
            lacking = np.ones((len(ends) - 1, len(self.cells)), bool)
            for span in own:
                lacking[slice(*np.searchsorted(ends, span[1:3])), list(span.cells)] = False
            stretches = zip(itertools.pairwise(ends.tolist()), lacking, strict=True)
            for cells, run in itertools.groupby(stretches, lambda s: np.flatnonzero(s[1]).tolist()):
                if cells and (bounds := [pair for pair, _ in run]):
                    yield Span(setting, bounds[0][0], bounds[-1][1], tuple(cells))


def _fail_without_variance(values: dict[str, Any]) -> None:
    """Fail, in place, one setting's replicates that lack an interval where others have one."""
    succeeded = values["status"] == 0
    has_interval = ~np.isnan(values["se"]) | ~np.isnan(values.get("ci_low", np.nan))
    lacking = succeeded & ~has_interval & (succeeded & has_interval).any(axis=0)
    lacking &= ~np.isnan(values["estimate"])  # which is where nothing has been computed yet
    values["status"][lacking], values["estimate"][lacking] = Status.NO_VARIANCE, np.nan
