"""What a study estimates, as its arguments and a pilot replicate show: the cells of one method."""

import itertools
import numbers
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd
from jax import Array

from causaljax._errors import DataError, listing, warn
from causaljax.core import SCALES, estimand_name
from causaljax.frames import MOST_ARMS, check_order, column_names, drawn_column, find_levels
from causaljax.models import (
    Censoring,
    Contrast,
    Data,
    Design,
    Marginal,
    Means,
    ScoreModel,
    Shifted,
    Summary,
    Survival,
    Terms,
    TreatmentModel,
    as_odds,
    marginal_design,
    refuse_cross_fitting,
    step_models,
    weighting_only,
)


@dataclass(frozen=True, kw_only=True)
class Reading(Summary):
    """One number from a summary that gives many: an estimate, or the contrast of two arms'.

    It is at `offset`, plus the arms' codes if there is a `pair`. A `counted` pair is of events.
    """

    source: Summary
    offset: int = 0
    pair: tuple[int, int] | None = None
    scale: str = "difference"
    counted: bool = False

    @property
    def computation(self) -> Summary:
        return self.source

    @property
    def designs(self) -> tuple[Design, ...]:
        return self.source.designs

    @property
    def stepwise(self) -> str | None:
        return self.source.stepwise

    @property
    def has_user_code(self) -> bool:
        return self.source.has_user_code

    @property
    def cross_fit(self) -> Any:
        return self.source.cross_fit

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

    def raise_failure(self, fit: Any, found: Any, evidence: Any) -> NoReturn:
        self.source.raise_failure(fit, found, evidence)


class Cell(NamedTuple):
    """Cells with the same `apart` may share a run. A failure there spoils all their variances."""

    label: str
    model: TreatmentModel
    summary: Summary
    apart: bool = False


@dataclass(frozen=True, kw_only=True)
class StudyDesign:
    """`arms` counts each treatment's, and is zero for a dose. `shape` is a marginal model."""

    pilot: dict[str, Any]
    treatments: list[str]
    arms: list[int]
    treated: int
    shape: Design | None
    times: tuple[float, ...] | None
    odds: tuple[float, ...] | None
    censoring: Censoring | None

    def cells(self, models: list[ScoreModel], contrast: Contrast) -> Iterator[Cell]:
        if len(models) != len(self.treatments):
            raise DataError("Each method needs a list of models, with one for each treatment.")
        if self.shape is not None:
            return self._coefficients(self.shape, models, contrast)
        (arms,), name = self.arms, estimand_name(contrast.estimand)
        if not arms:
            raise DataError(
                f"The scenario's treatment {self.treatments[0]!r} must be binary, or hold arms "
                "0, 1, 2, …, for the built-in methods. For a dose, give model=."
            )
        if arms > 2 and (name == "ATC" or (name == "ATT" and self.treated < 0)):
            raise DataError("With more than two arms, use 'ATT' and name its arm with treated=.")
        model = models[0]._for_arms(arms, contrast.estimand)
        contrast.estimator._check_weights(model, arms, self.censoring is not None)
        if self.times is not None:
            return self._survival(self.times, model, contrast)
        if self.odds is not None:
            means = contrast.as_kind(Shifted)
            return (
                Cell(f"odds {d:g}", model, Reading(source=means, offset=k))
                for k, d in enumerate(self.odds)
            )
        if arms == 2:
            return iter([Cell(name, model, contrast)])
        if contrast.computation != contrast:
            raise DataError(f"{contrast.estimator._name} does not go with more than two arms.")
        means = contrast.as_kind(Means, scale="difference")
        return (
            Cell(
                name + text,
                model,
                Reading(source=means, pair=pair, scale=contrast.scale, counted=True),
            )
            for text, pair in self._pairs()
        )

    def _pairs(self) -> Iterator[tuple[str, tuple[int, int]]]:
        """The treated arm is coded 1."""
        swap = {1: self.treated, self.treated: 1} if self.treated >= 0 else {}
        if self.arms[0] == 2:
            yield "", (0, 1)
            return
        for a, b in itertools.combinations(range(self.arms[0]), 2):
            yield f", {b} vs {a}", (swap.get(a, a), swap.get(b, b))

    def _survival(
        self, times: tuple[float, ...], model: TreatmentModel, contrast: Contrast
    ) -> Iterator[Cell]:
        refuse_cross_fitting("A survival analysis", model)
        _only_weighting("A survival analysis", contrast)
        name, weighting = (
            estimand_name(contrast.estimand),
            weighting_only(contrast.estimand, contrast.cap),
        )
        curves = Survival(weighting=weighting, measures=("risk", "rmst"))
        read = [("risk by", contrast.scale, True), ("rmst to", "difference", False)]
        for text, pair in self._pairs():
            for k, ((words, scale, counted), time) in enumerate(itertools.product(read, times)):
                one = Reading(
                    source=curves, offset=k * self.arms[0], pair=pair, scale=scale, counted=counted
                )
                yield Cell(f"{name}, {words} {time:g}{text}", model, one)
            one = Reading(source=replace(curves, measures=("hazard",)), pair=pair)
            yield Cell(f"{name}, log hazard ratio{text}", model, one, apart=True)

    def _coefficients(
        self, shape: Design, models: list[ScoreModel], contrast: Contrast
    ) -> Iterator[Cell]:
        refuse_cross_fitting("A marginal model", self.censoring, *models)
        _only_weighting("A marginal model", contrast)
        if (contrast.estimand, contrast.scale) != ("ATE", "difference"):
            raise DataError("A marginal model takes neither estimands nor a scale: set family.")
        if note := check_order(self.treatments, models, shape, self.pilot):
            warn(note)
        model = step_models(models, self.arms)
        summary = Marginal(design=shape, family=contrast.family, cap=contrast.cap)
        for k, name in enumerate(column_names(shape, find_levels([shape], self.pilot))):
            yield Cell(name, model, Reading(source=summary, offset=k))


def _only_weighting(what: str, contrast: Contrast) -> None:
    if (name := contrast.estimator._name) != "ipw":
        raise DataError(f"{what} uses weights alone, and does not go with the estimator {name}.")


def design_of(
    pilot: pd.DataFrame,
    *,
    treatment: str | Sequence[str],
    treated: int | None,
    model: Terms | None,
    event: str | None,
    times: Sequence[float] | None,
    odds: Sequence[float] | None,
    censoring: Censoring | None,
) -> StudyDesign:
    columns = {str(name): np.asarray(values) for name, values in pilot.items()}
    names = [treatment] if isinstance(treatment, str) else list(treatment)
    arms = [_count_arms(drawn_column(columns, name)) for name in names]
    marginal = model is not None or len(names) > 1
    if event is not None and (marginal or censoring is not None):
        raise DataError("event= does not go with a marginal model, or with censoring=.")
    if odds is not None and (marginal or event is not None):
        raise DataError("odds= does not go with a marginal model, or with event=.")
    if (event is None) != (times is None):
        raise DataError(
            "event= and times= go together: the risks and restricted means need a time."
        )
    if not all(isinstance(time, numbers.Real) and time >= 0 for time in times or ()):
        raise DataError(f"times must be numbers, zero or more, not {listing(times or ())}.")
    if treated is not None and (marginal or treated not in range(arms[0])):
        raise DataError(
            f"treated={treated!r} must be an arm, and does not go with a marginal model."
        )
    return StudyDesign(
        pilot=columns,
        treatments=names,
        arms=arms,
        treated=-1 if treated is None else int(treated),
        shape=marginal_design(model, names, arms) if marginal else None,
        times=None if times is None else tuple(map(float, times)),
        odds=None if odds is None else tuple(as_odds(odds)),
        censoring=censoring,
    )


def _count_arms(t: Any) -> int:
    return max(int(t.max()) + 1, 2) if np.isin(t, range(MOST_ARMS)).all() else 0
