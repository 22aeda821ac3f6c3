"""The first data that a scenario draws, from which a study is planned."""

import contextlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import pandas as pd

from causaljax._errors import DataError, listing
from causaljax.formulas._factors import Factor
from causaljax.formulas._terms import Design
from causaljax.frames._design import variables
from causaljax.frames._drawn import DrawReader, as_floats, labels_of, levels_in, terms_for_pandas
from causaljax.frames._roles import code_treatment
from causaljax.frames._traced import drawn_column, find_levels, ignores_counts
from causaljax.pipeline._analysis import Analysis
from causaljax.replicates._coding import Coding
from causaljax.replicates._randomness import check_randomness
from causaljax.replicates._scenario import DrawnMatrices, Scenario
from causaljax.replicates._trials import more_samples, try_draw
from causaljax.simulation._design import StudyDesign

_FOR_LEVELS = 4  # further replicates, so that few of the later ones have a level that is new


@dataclass(frozen=True, kw_only=True)
class Sample:
    """`frame` is one replicate as numbers. `labels` has the levels of arms or groups in text."""

    frame: pd.DataFrame
    labels: dict[str, tuple[Any, ...]] = field(default_factory=dict)
    matrices: DrawnMatrices = field(default_factory=dict)
    seconds: float = 0  # that an uncompiled draw took
    drawn: tuple[int, pd.DataFrame] | None = None  # its replicate's number, and its table

    def levels(self, designs: Iterable[Design], columns: Any) -> dict[Factor, tuple[Any, ...]]:
        """Find the levels of the factors. `columns` has the rows that a method uses."""
        return find_levels(designs, columns)

    def with_coded_arm(self, analysis: Analysis, treatment: str) -> Analysis:
        """Name the treated arm by its code."""
        return analysis

    def terms_that_ignore_counts(self, designs: Iterable[Design], columns: Any) -> list[str]:
        """List the terms that would be computed from every drawn row, each taken once."""
        factors = dict.fromkeys(factor for design in designs for factor in design.parsed.factors)
        return [str(factor) for factor in factors if ignores_counts(factor, columns)]

    def numeric_columns(self) -> list[Any]:
        """List the columns that a compiled function gets."""
        return list(self.frame)

    def reader(
        self, codings: Sequence[Coding], designs: Sequence[Design], more: Iterable[str]
    ) -> DrawReader | None:
        return None


@dataclass(frozen=True, kw_only=True)
class UncompiledSample(Sample):
    """`table` is the replicate as it was drawn, with its text."""

    table: pd.DataFrame
    draw_more: Any

    @cached_property
    def _several(self) -> pd.DataFrame:
        return pd.concat([self.table, *self.draw_more()], ignore_index=True)

    def levels(self, designs: Iterable[Design], columns: Any) -> dict[Factor, tuple[Any, ...]]:
        terms = terms_for_pandas(designs, self.table)
        levels_in(terms, self.table)  # whose errors then count the rows of one replicate
        return levels_in(terms, self._several) if terms else {}

    def with_coded_arm(self, analysis: Analysis, treatment: str) -> Analysis:
        if treatment not in self.labels:
            return analysis
        if len(levels := self.labels[treatment]) != 2:
            raise DataError(
                f"The treatment {treatment!r} holds {listing(levels)}. A study takes text for two "
                "arms only. Code more arms as 0, 1, 2, and so on."
            )
        treated = code_treatment(self.table[treatment].dropna(), analysis.treated)[1][1]
        return replace(analysis, treated=None if levels.index(treated) else 0)

    def terms_that_ignore_counts(self, designs: Iterable[Design], columns: Any) -> list[str]:
        return []

    def numeric_columns(self) -> list[Any]:
        return [name for name in self.frame if name in self.labels or self._is_numeric(name)]

    def _is_numeric(self, name: Any) -> bool:
        with contextlib.suppress(DataError):
            return as_floats(drawn_column(self.table, name)) is not None
        return False

    def reader(
        self, codings: Sequence[Coding], designs: Sequence[Design], more: Iterable[str]
    ) -> DrawReader:
        terms = terms_for_pandas(designs, self.table)
        labels = [design for design in designs if design.role == "labels"]
        plain = (f for d in designs if d not in labels for f in d.parsed.factors if f not in terms)
        numbers = [*more, *variables(Design((tuple(plain),)), self.table.columns)]
        others = [name for design in labels for name in variables(design, self.table.columns)]
        for coding in codings:
            roles = coding.roles
            numbers += [
                n for n in roles.named() if n not in (roles.cluster, roles.strata, roles.person)
            ]
            others += [*roles.named(), *coding.counting.names]
        for name in numbers:
            column = drawn_column(self.table, name)
            if name not in self.labels and not self._is_numeric(name):
                raise DataError(
                    f"The column {name!r} must be numeric, but holds {listing(column.unique(), 4)}."
                )
        curves = terms_for_pandas((d for d in designs if d.role == "curve"), self.table)
        return DrawReader(
            names=tuple(dict.fromkeys(["y", *numbers, *others])),
            labels=self.labels,
            terms=tuple(terms),
            fixed=frozenset(curves),
            countings=tuple(dict.fromkeys(coding.counting for coding in codings)),
        )


def first_sample(
    scenario: Scenario, design: StudyDesign, n: int, seed: int, parameters: dict[str, float]
) -> Sample:
    """Draw it, and check the scenario's use of random numbers."""
    if not scenario._is_uncompiled:
        frame = scenario._sample(n, 0, seed, parameters)
        if not scenario._is_built_in:
            check_randomness(scenario, n, parameters)
        is_ours = scenario._is_built_in
        return Sample(frame=frame, matrices={} if is_ours else scenario._matrices(n, parameters))
    (number, table, _, seconds), matrices = try_draw(scenario, seed, n)
    if len(repeated := table.columns[table.columns.duplicated()]):
        raise DataError(f"draw returns several columns named {repeated[0]!r}.")
    coded = [name for name in (*design.treatments, design.by) if name and name in table]
    labels = {
        name: labels_of(table[name])
        for name in coded
        if not pd.api.types.is_numeric_dtype(table[name].to_numpy())
    }
    if design.is_marginal and (text := [name for name in design.treatments if name in labels]):
        raise DataError(
            f"For a marginal model, code the arms of {text[0]!r} as 0, 1, 2, and so on."
        )
    columns: dict[str, Any] = {}
    for name in list[Any](table):
        with contextlib.suppress(DataError, TypeError):  # it matters only if it is used
            columns |= DrawReader(names=(name,), labels=labels).read(table)
    return UncompiledSample(
        frame=pd.DataFrame(columns),
        labels=labels,
        matrices=matrices,
        seconds=seconds,
        drawn=(number, table),
        table=table,
        draw_more=lambda: more_samples(scenario, seed, n, number, _FOR_LEVELS),
    )
