"""The cells of a study: the single numbers that an analysis gives in each replicate."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, NoReturn

import numpy as np
from jax import Array

from causaljax._data import Data
from causaljax._errors import DataError, warn
from causaljax.core._families import SCALES
from causaljax.core._tilts import estimand_name
from causaljax.formulas._terms import Design
from causaljax.frames._row_rules import treated_as_one
from causaljax.frames._sequence import check_order, marginal_summary, on_numbered_arms
from causaljax.frames._traced import column_names
from causaljax.models._facts import Facts
from causaljax.models._statistic import Statistic
from causaljax.pipeline._analysis import Analysis
from causaljax.pipeline._builder import (
    build_pipeline,
    protocol_pipeline,
    refuse_entry,
    refuse_whole_methods,
)
from causaljax.pipeline._marginal import Marginal, marginal_design
from causaljax.pipeline._pipeline import Pipeline
from causaljax.pipeline._summaries import AnySummary, Contrast, IncrementalMeans, Means
from causaljax.pipeline._survival import HAZARD, QUANTILE, Survival
from causaljax.simulation._design import StudyDesign
from causaljax.simulation._pilot import Pilot


@dataclass(frozen=True, kw_only=True)
class OneEstimate(AnySummary):
    """One number from a summary that gives many: one of its estimates, or a contrast of two arms.

    The estimate is at position `offset`. For a contrast, the codes of the `pair` of arms are added
    to that. `counted` says that the arms' values are risks or rates, which may need score limits.
    """

    source: AnySummary
    offset: int = 0
    pair: tuple[int, int] | None = None
    scale: str = "difference"
    counted: bool = False

    @property
    def computation(self) -> AnySummary:
        return self.source

    @property
    def designs(self) -> tuple[Design, ...]:
        return self.source.designs

    @property
    def facts(self) -> Facts:
        return self.source.facts

    def apply(self, fit: Any, data: Data) -> Any:
        return self.source.apply(fit, data)

    def estimates(self, found: Any) -> Array:
        if (means := self.compared_means(found)) is None:
            return self.source.estimates(found)[self.offset][None]
        return SCALES[self.scale](means[1:]) - SCALES[self.scale](means[:1])

    def compared_means(self, found: Any) -> Array | None:
        return self.pair and self.source.estimates(found)[self.offset + np.array(self.pair)]

    def effective_sizes(self, found: Any, data: Data) -> Array | None:
        sizes = self.source.effective_sizes(found, data) if self.counted else None
        return None if sizes is None else sizes[self.offset + np.array(self.pair)]

    def idle_rows(self, fit: Any, found: Any) -> Any:
        return self.source.idle_rows(fit, found)

    def raise_failure(self, fit: Any, found: Any, evidence: Any) -> NoReturn:
        self.source.raise_failure(fit, found, evidence)


class Cell(NamedTuple):
    """One number that a study records, as a pipeline with a single summary.

    A failure spoils the variances of all cells that share a run, so a fragile one runs apart,
    with those that have the same number `apart`.
    """

    label: str
    pipeline: Pipeline
    apart: int = 0
    name: str | None = None  # that a `Statistic` gives it


def cells_of(design: StudyDesign, analysis: Analysis, pilot: Pilot) -> Iterator[Cell]:
    """Build the pipeline that the data-frame function would, and list its numbers."""
    if len(analysis._models) != len(design.treatments):
        raise DataError("Each method needs a list of models, with one for each treatment.")
    arms, name, outcome = pilot.arms, estimand_name(analysis.estimand), pilot.outcome
    build = partial(
        build_pipeline, analysis, arms=arms, family=outcome.family, events=outcome.events
    )
    if isinstance(statistic := analysis._models[0], Statistic):
        if design.is_marginal or design.event or design.odds:
            refuse_whole_methods(analysis, "event=, model= or odds=")
        return _of_statistic(build(Contrast), name, statistic._names)
    if design.is_marginal:
        shape = marginal_design(design.model, design.treatments, arms)
        pipeline = build(
            Marginal, marginal=marginal_summary(shape, design.treatments, pilot.columns)
        )
        numbered = [name for name, k in zip(design.treatments, arms, strict=True) if k > 2]
        order = check_order(design.treatments, list(analysis._models), shape, pilot.columns)
        for note in filter(None, (order, on_numbered_arms(shape, numbered))):
            warn(note)
        return _each_estimate(pipeline, column_names(shape, pilot.levels([shape])))
    if set(pilot.columns[design.treatments[0]]) == {1, 2}:
        raise DataError(f"The arms of {design.treatments[0]!r} are 1 and 2. Code them as 0 and 1.")
    _check_arms(design, analysis, arms[0])
    pairs = _pairs(arms[0], analysis.treated)
    if design.strategies is not None:
        periods = int(np.ptp(pilot.columns[str(design.period)])) + 1
        names = dict(enumerate(design.strategies))
        pairs = {f", {names[b]} vs {names[a]}": (a, b) for a, b in itertools.combinations(names, 2)}
        return _survival(design, analysis, protocol_pipeline(analysis, arms[0], periods), pairs)
    if design.event is not None:
        pipeline = build(Survival)
        if design.entry is not None:
            refuse_entry(pipeline)
        return _survival(design, analysis, pipeline, pairs)
    if design.odds is not None:
        return _each_estimate(build(IncrementalMeans), [f"odds {d:g}" for d in design.odds])
    if arms[0] == 2:
        return iter([Cell(name, build(Contrast))])
    pipeline = build(Means)
    means = replace(pipeline.summary, scale="difference")
    contrast = partial(OneEstimate, source=means, scale=analysis.scale, counted=True)
    return (Cell(name + text, pipeline.with_summary(contrast(pair=p))) for text, p in pairs.items())


def _check_arms(design: StudyDesign, analysis: Analysis, arms: int) -> None:
    if not arms:
        raise DataError(
            f"The scenario's treatment {design.treatments[0]!r} must be binary, or hold arms "
            "0, 1, 2, …, for the built-in methods. For a dose, give model=."
        )
    if analysis.treated is not None and analysis.treated not in range(arms):
        raise DataError(f"treated={analysis.treated!r} must be an arm, from 0 to {arms - 1}.")
    unnamed = analysis.estimand == "ATT" and analysis.treated is None
    if arms > 2 and (analysis.estimand == "ATC" or unnamed):
        raise DataError("With more than two arms, use 'ATT' and name its arm with treated=.")


def _each_estimate(pipeline: Pipeline, labels: Iterable[str]) -> Iterator[Cell]:
    for k, label in enumerate(labels):
        yield Cell(label, pipeline.with_summary(OneEstimate(source=pipeline.summary, offset=k)))


def _of_statistic(pipeline: Pipeline, label: str, names: Iterable[str] | None) -> Iterator[Cell]:
    for k, name in enumerate(names or [None]):
        one = OneEstimate(source=pipeline.summary, offset=k)
        yield Cell(name or label, pipeline.with_summary(one), name=name)


def _pairs(arms: int, treated: int | None) -> dict[str, tuple[int, int]]:
    """Return the codes of each pair of arms, by its label. The treated arm is coded 1."""
    if arms == 2:
        return {"": (0, 1)}
    codes = treated_as_one(np.arange(arms), 1 if treated is None else int(treated)).tolist()
    pairs = itertools.combinations(range(arms), 2)
    return {f", {b} vs {a}": (codes[a], codes[b]) for a, b in pairs}


def _survival(
    design: StudyDesign, analysis: Analysis, pipeline: Pipeline, pairs: dict[str, tuple[int, int]]
) -> Iterator[Cell]:
    name, times = estimand_name(analysis.estimand), design.times or []
    arms = pipeline.arms if design.strategies is None else len(design.strategies)
    curves = replace(
        pipeline.summary, measures=("risk", "rmst"), competing=design.cause is not None
    )
    if design.quantiles is not None:
        if curves.is_robust:
            raise DataError("estimator='aipw' gives no quantiles. Give it a study of its own.")
        curves = replace(curves, among=(0, len(times)))
    read = [("risk by", analysis.scale, True), ("rmst to", "difference", False)]
    for text, pair in pairs.items():
        for k, ((words, scale, counted), time) in enumerate(itertools.product(read, times)):
            one = OneEstimate(
                source=curves, offset=k * arms, pair=pair, scale=scale, counted=counted
            )
            yield Cell(f"{name}, {words} {time:g}{text}", pipeline.with_summary(one))
        if not curves.is_robust:
            one = OneEstimate(source=replace(curves, measures=HAZARD), pair=pair)
            yield Cell(f"{name}, log hazard ratio{text}", pipeline.with_summary(one), apart=-1)
        for k, share in enumerate(design.quantiles or (), len(times)):
            one = OneEstimate(
                source=replace(curves, measures=QUANTILE, among=(k, k + 1)), pair=pair
            )
            yield Cell(f"{name}, quantile {share:g}{text}", pipeline.with_summary(one), apart=k + 1)
