"""The summary of survival curves: risks and restricted means at some times, and hazard ratios."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from causaljax.results._estimate import COLUMNS, Estimate, shown
from causaljax.results._estimated import Estimated, Quantity
from causaljax.results._labelled import Estimates
from causaljax.results._report import Note, Report


@dataclass(frozen=True)
class AtOneTime:
    """Each arm's risk or restricted mean at one time, and the `scale` of their contrasts."""

    by_arm: Estimates
    scale: str

    @property
    def is_of_risks(self) -> bool:
        return self.by_arm._estimated.quantity is Quantity.RISK

    @property
    def heading(self) -> str:
        words = "risk by" if self.is_of_risks else "RMST to"
        return f"{words} {self.by_arm._estimated.measure.at:g}"

    @cached_property
    def contrasts(self) -> dict[str, Estimate]:
        return self.by_arm._pairs(self.scale)

    def rows(self) -> dict[Hashable, Estimate]:
        """List each arm's estimate and then each contrast, by their names in a table."""
        rows = dict(zip(self.by_arm._labels, self.by_arm._each(), strict=True))
        suffix = "" if self.scale == "difference" else f" ({self.scale.replace('_', ' ')})"
        return rows | {pair + suffix: contrast for pair, contrast in self.contrasts.items()}

    def shown(self) -> list[pd.DataFrame]:
        """Lay out the arms with their differences, or else their ratios in a table of their own."""
        if self.scale == "difference":
            table = shown(self.rows(), self.heading)
            count = len(self.by_arm._labels)
            table.iloc[:count, -1] = ""  # only a contrast has a p-value
            table.iloc[count:, 0] = [f"{pair} (difference)" for pair in self.contrasts]
            return [table]
        arms = dict(zip(self.by_arm._labels, self.by_arm._each(), strict=True))
        ratios = [shown(self.contrasts, self.heading)] if self.contrasts else []
        return [shown(arms, self.heading, tests=False), *ratios]


@dataclass(frozen=True)
class Readings:
    """All that a summary of survival shows. `facts` and `notes` describe the analysis."""

    estimated: Estimated
    by_time: list[AtOneTime]
    log_hazard_ratios: dict[str, Estimate]
    facts: dict[str, str]
    notes: tuple[Note, ...]

    def report(self) -> Report:
        tables = [table for reading in self.by_time for table in reading.shown()]
        if self.log_hazard_ratios:
            tables.append(shown(self.log_hazard_ratios, "all follow-up"))
        return Report(self.estimated.title, None, self.facts, self.notes, tuple(tables))

    def to_frame(self) -> pd.DataFrame:
        rows = []
        for reading in self.by_time:
            rows += [[reading.heading, str(arms), *e._row] for arms, e in reading.rows().items()]
        for pair, one in self.log_hazard_ratios.items():
            rows.append([f"log {one._estimated.name}", pair, *one._row])
        return pd.DataFrame(rows, columns=["measure", "arms", *COLUMNS])

    def with_e_values(self) -> dict[str, Estimate]:
        """List the contrasts that have an E-value, which are those of hazards and of risks."""
        hazards = self.log_hazard_ratios.items()
        contrasts = {f"{one._estimated.name}, {pair}": one for pair, one in hazards}
        for reading in self.by_time:
            if reading.is_of_risks:
                for pair, one in reading.contrasts.items():
                    contrasts[f"{reading.heading}, {pair}"] = one
        return contrasts
