"""The arrays of one analysis of a data frame, with the way back to the user's names."""

import contextlib
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from causaljax._data import Data
from causaljax._errors import DataError, listing, warn
from causaljax.explanations._scores import ARMS
from causaljax.formulas._terms import Design
from causaljax.frames._columns import Floats, Mask, as_numbers, clean
from causaljax.frames._design import Encoder, each_covariate, variables
from causaljax.frames._factors import BUILTIN
from causaljax.frames._levels import Coded
from causaljax.frames._roles import as_answers, code_labels
from causaljax.frames._row_rules import without_idle_clusters
from causaljax.frames._rows import Rows, complete_frame
from causaljax.frames._survey import Survey, survey_of
from causaljax.pipeline._cross_fitting import LearnedResponse

_CONSTANT: ContextVar[tuple[Hashable, ...]] = ContextVar("constant", default=())


@dataclass(frozen=True, kw_only=True)
class Problem:
    """The `data` for a pipeline, in NumPy, with the rows and columns that it came from.

    It is the `Evidence` from which failures are explained. `arms` names the arms of a single
    treatment, and `steps` holds the treatments of a marginal model.
    """

    rows: Rows
    encoders: dict[str, Encoder]
    data: Data
    t: Floats
    y: Floats
    survey: Survey
    learning: tuple[LearnedResponse, ...] = ()
    notes: tuple[str, ...] = ()
    arms: tuple[str, ...] = ARMS
    steps: tuple[Coded, ...] = ()

    @property
    def cells(self) -> int:
        return sum(matrix.size for matrix in self.data.matrices.values())

    @property
    def observed(self) -> Mask:
        seen = self.data.observed
        return np.ones(len(self.t), bool) if seen is None else np.asarray(seen) == 1

    def having(self, **arrays: Any) -> "Problem":
        """Return it with these fields of its data replaced."""
        return replace(self, data=self.data._replace(**arrays))

    def without_matrices(self) -> "Problem":
        """Drop the design matrices, except for columns of scores or labels, which are small."""
        scores = {k for k, encoder in self.encoders.items() if encoder.design.is_given}
        return self.having(matrices={key: self.data.matrices[key] for key in scores})

    def with_matrices(self) -> "Problem":
        absent = {k: e for k, e in self.encoders.items() if k not in self.data.matrices}
        if not absent:
            return self
        frame = self.rows.frame(encoder.design for encoder in absent.values())
        matrices = {key: encoder.transform(frame) for key, encoder in absent.items()}
        return self.having(matrices={**self.data.matrices, **matrices})

    def encode_new(self, frame: pd.DataFrame, designs: Sequence[Design]) -> dict[str, Floats]:
        """Build these design matrices for new rows, with the columns that the fitted rows had."""
        rows = Rows(frame, replace(self.rows.roles, frequency=None), np.ones(len(frame), bool))
        columns, fitted = complete_frame(rows, designs), self.rows.frame(designs)
        return {d.key: self.encoders[d.key].transform_new(columns, fitted) for d in designs}

    def of_step(self, step: int) -> "Problem":
        own = self._with_arms(self.steps[step].values, self.steps[step].names)
        if self.data.present is None:
            return own
        weights = self.survey.weights * self.data.present[:, step]
        return replace(own.having(weights=weights), survey=self.survey._replace(weights=weights))

    def of_censoring(self) -> "Problem":
        return self._with_arms(self.observed.astype(float), ("missing", "observed"))

    def _with_arms(self, t: Floats, names: tuple[str, ...]) -> "Problem":
        return replace(self.having(t=t, observed=None), t=t, arms=names)

    def names(self, design: Design) -> list[str]:
        return self.encoders[design.key].names

    def labels(self, rows: Any) -> list[Any]:
        return self.rows.labels(rows)

    def one_sided(self, designs: Iterable[Design] | None = None, among: Any = None) -> list[str]:
        sentences, members = [], 1.0 * np.equal.outer(np.arange(len(self.arms)), self.t)
        for label, rows in self.levels(designs):
            if among is not None and not among[rows].all():
                continue
            held = members @ rows > 0
            where = f"occurs only in the {self.arms[held.argmax()]}"
            if held.sum() > 1:
                where = f"never occurs in the {self.arms[held.argmin()]}"
            if not held.all():
                sentences.append(f"{label} {where} arm ({rows.sum():,} rows)")
        return sentences

    def constant_outcome(self, designs: Iterable[Design], arm: int) -> list[str]:
        outcomes = (
            (label, self.y[rows & self.observed & (self.t == arm)])
            for label, rows in self.levels(designs)
        )
        return [label for label, y in outcomes if len(y) and np.ptp(y) == 0]

    def levels(self, designs: Iterable[Design] | None) -> Iterator[tuple[str, Mask]]:
        """Yield each factor level, and each value of a two-valued column, with its rows."""
        chosen = (
            self.encoders.values() if designs is None else (self.encoders[d.key] for d in designs)
        )
        encoders = [encoder for encoder in chosen if not encoder.design.is_given]
        frame = self.rows.frame(encoder.design for encoder in encoders)
        for name, column, is_level in each_covariate(encoders, frame):
            low, high = column.min(), column.max()
            if low < high and np.all((column == low) | (column == high)):
                if is_level:
                    yield name, column == high
                else:
                    yield from ((f"{name} = {value:g}", column == value) for value in (high, low))

    def without_clusters_of(self, idle: Mask) -> "Problem":
        """Give no weight to clusters whose rows are all idle, so they add no degrees of freedom."""
        if (clusters := self.survey.clusters) is None:
            return self
        weights = without_idle_clusters(self.survey.weights, clusters, idle)
        if np.array_equal(weights, self.survey.weights):
            return self
        survey = self.survey._replace(weights=weights)
        data = self.data._replace(weights=survey.weights)  # type: ignore[arg-type]
        reduced = replace(self, survey=survey, data=data)
        reduced.check_arms()
        return reduced

    def check_arms(self) -> None:
        """Refuse an arm of one row or one cluster, whose variance would look like zero."""
        clusters = self.survey.clusters
        for step, coded in enumerate(self.steps if self.t.ndim == 2 else ()):
            if coded.levels:
                self.of_step(step).check_arms()
        for arm, name in enumerate(self.arms):
            inside = (self.t == arm) & (self.survey.weights > 0) & self.observed
            if not inside.any():
                raise DataError(f"The {name} arm has no observed outcome.")
            if self.survey.counts[inside].sum() < 2 or (
                clusters is not None and np.ptp(clusters[inside]) == 0
            ):
                unit = "row" if clusters is None else "cluster"
                unit += "" if self.observed.all() else " with an outcome"
                raise DataError(
                    f"The {name} arm has only one {unit}, so no variance can be estimated."
                )


def pose(
    rows: Rows,
    designs: Sequence[Design],
    t: Floats,
    y: Floats,
    observed: Floats | None = None,
    **fields: Any,
) -> Problem:
    """Build the design matrices and sampling weights of the rows. `fields` are the problem's."""
    encoders, matrices = _encode(rows, designs)
    survey, exposure = survey_of(rows), None
    if rows.roles.exposure is not None:
        exposure = _exposure(rows, rows.roles.exposure, y if observed is None else y * observed)
    arrays: dict[str, Any] = {
        "matrices": matrices,
        "t": t,
        "y": y,
        "weights": survey.weights,
        "exposure": exposure,
        "observed": observed,
    }
    data = Data(**arrays, sampling=survey.sampling)
    return Problem(rows=rows, encoders=encoders, data=data, t=t, y=y, survey=survey, **fields)


@contextlib.contextmanager
def known_to_be_constant(column: Hashable) -> Iterator[None]:
    """Within a subgroup of a column, let any analysis drop that column's terms with no warning."""
    token = _CONSTANT.set((*_CONSTANT.get(), column))
    try:
        yield
    finally:
        _CONSTANT.reset(token)


def _encode(rows: Rows, designs: Sequence[Design]) -> tuple[dict[str, Encoder], dict[str, Floats]]:
    """Return each design's encoder and matrix. Redundant columns are dropped with a warning."""
    frame = rows.frame(designs)
    encoders = {design.key: Encoder(design) for design in designs}
    for design in designs:
        if design.role == "score":
            name = design.terms[0][0]
            frame[name] = _probabilities(rows, name)
    matrices = {key: _matrix(rows, frame, encoder) for key, encoder in encoders.items()}
    dropped = dict.fromkeys(
        name
        for encoder in encoders.values()
        for name, factors in encoder.dropped.items()
        if not any(v in _CONSTANT.get() for f in factors for v in f.variables(frame, BUILTIN))
    )
    if dropped:
        warn(
            f"Dropped {listing(dropped)}: constant, or a linear combination of earlier columns. "
            "The fit is that of the remaining columns."
        )
    return encoders, matrices


def _matrix(rows: Rows, frame: pd.DataFrame, encoder: Encoder) -> Floats:
    design = encoder.design
    if design.role == "labels":
        return _labels(frame, design)
    if design.role == "numbers":
        column = rows.column(design.terms[0][0])
        answers = None if column.dtype.kind == "f" else as_answers(column)
        return as_numbers(clean(column if answers is None else answers), "column")[:, None]
    return encoder.fit(frame)


def _labels(frame: pd.DataFrame, design: Design) -> Floats:
    codes = [code_labels(frame[name]) for name in variables(design, frame.columns)]
    return np.column_stack(codes).astype(float)


def _probabilities(rows: Rows, name: Hashable) -> Floats:
    scores = as_numbers(rows.column(name), "propensity column")
    if (outside := (scores < 0) | (scores > 1)).any():
        raise DataError(
            f"The scores in {name!r} lie outside [0, 1] in rows "
            f"{listing(rows.labels(outside))}. To "
            "use the column as a covariate, wrap it in a model, as in cj.GLM(['name'])."
        )
    return scores


def _exposure(rows: Rows, name: Hashable, events: Floats) -> Floats:
    exposure = as_numbers(rows.column(name), "exposure")
    if (bad := (exposure < 0) | ((exposure == 0) & (events != 0))).any():
        raise DataError(
            f"The exposure {name!r} is negative, or zero beside an event, in rows "
            f"{listing(rows.labels(bad))}. Give them their time at risk, or remove them."
        )
    return exposure
