"""Design matrices, built the same way for the fitted rows and for new ones."""

import itertools
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import C
from numpy.typing import NDArray

from causaljax._errors import DataError, listing
from causaljax._shapes import run_padded
from causaljax.core._linalg import whiten
from causaljax.formulas._factors import Factor
from causaljax.formulas._terms import Design, Parsed
from causaljax.frames._columns import Floats, Mask
from causaljax.frames._factors import BUILTIN, Evaluator, sample_size
from causaljax.frames._limits import check_design
from causaljax.frames._term_columns import (
    BasisNames,
    FactorColumn,
    Levels,
    balance_columns,
    design_width,
    model_columns,
    model_matrix,
)

_STAND_IN = re.compile(r"⟦(\d+)⟧")
_COLUMNS_AT_ONCE = 16  # which fill whole cache lines of each row
Evaluated = dict[Factor, "pd.Series[Any] | pd.DataFrame"]


def variables(design: Design, columns: Any) -> list[Any]:
    names = (name for f in design.parsed.factors for name in f.variables(columns, BUILTIN))
    return list(dict.fromkeys(names))


@dataclass
class Encoder:
    """Builds one design matrix. `names` are its columns, and `dropped` the redundant ones."""

    design: Design
    evaluators: dict[Factor, Evaluator] = field(init=False)
    names: list[str] = field(default_factory=list)
    dropped: dict[str, list[Factor]] = field(default_factory=dict)  # with the factors of each
    factors: list[list[Factor]] = field(default_factory=list)  # of every column, kept or not
    kept: Mask = field(default_factory=lambda: np.ones(0, bool))

    def __post_init__(self) -> None:
        self.evaluators = {factor: Evaluator(factor) for factor in self.design.parsed.factors}

    def fit(self, frame: pd.DataFrame) -> Floats:
        values = self.evaluate(frame)
        check_design(len(frame), design_width(self.design.parsed, _levels_in(values)))
        matrix, names, self.factors = self._materialise(values, len(frame))
        rows = sample_size(frame)
        if len(names) >= rows and self.design.role not in ("tree", "penalised"):
            raise DataError(
                f"The model has {len(names):,} columns for {rows:,} rows. It needs more rows than "
                "columns: use fewer terms, or for the propensity model a ridge penalty."
            )
        self.kept = _independent(matrix, self.design.role)
        constant = [f for f, e in self.evaluators.items() if e.levels and len(e.levels) == 1]
        columns = zip(names, self.factors, self.kept, strict=True)
        self.dropped = {str(factor): [factor] for factor in constant}
        self.dropped |= {name: factors for name, factors, kept in columns if not kept}
        self.kept[:1] &= not self.design.drops_intercept
        self.names = [name for name, kept in zip(names, self.kept, strict=True) if kept]
        if not self.names:
            raise DataError("The model has no column that varies. Add a covariate.")
        return self._keep(matrix)

    def transform(self, frame: pd.DataFrame) -> Floats:
        return self._keep(self._materialise(self.evaluate(frame), len(frame))[0])

    def transform_new(self, frame: pd.DataFrame, fitted: pd.DataFrame) -> Floats:
        """Transform new rows, and refuse a term whose value depends on the other rows."""
        for factor, evaluator in self.evaluators.items():
            if factor.is_code and not evaluator.is_row_wise(fitted):
                raise DataError(
                    f"The term {factor} depends on the other rows, so it would mean something "
                    "else for new ones. Use center() or scale(), or compute it as a column first."
                )
        return self.transform(frame)

    def transform_estimable(self, frame: pd.DataFrame, fitted: pd.DataFrame) -> Floats:
        """Transform new rows, and refuse any in which a dropped column is not redundant."""
        kept = self.transform_new(frame, fitted)
        if not self.kept.all():
            old, new = (self._materialise(self.evaluate(f), len(f))[0] for f in (fitted, frame))
            implied = kept @ np.linalg.lstsq(old[:, self.kept], old[:, ~self.kept])[0]
            apart = np.abs(new[:, ~self.kept] - implied) > 1e-6 * np.abs(old).max()
            if apart.any():
                raise DataError(
                    f"The data cannot predict {frame[apart.any(axis=1)].iloc[0].to_dict()}: no row "
                    f"is like it, so the model lost {listing(self.dropped)}."
                )
        return kept

    def columns_by_variable(self, frame: pd.DataFrame) -> dict[Any, Mask]:
        """For each variable of the data, mark the columns of the matrix that are made from it."""
        made_from = {
            name: np.zeros(len(self.kept), bool) for name in variables(self.design, frame.columns)
        }
        for column, factors in enumerate(self.factors):
            for name in (n for factor in factors for n in factor.variables(frame.columns, BUILTIN)):
                made_from[name][column] = True
        return {name: uses[self.kept] for name, uses in made_from.items()}

    def evaluate(self, frame: pd.DataFrame) -> Evaluated:
        return {factor: evaluator(frame) for factor, evaluator in self.evaluators.items()}

    def _keep(self, matrix: Floats) -> Floats:
        return matrix if self.kept.all() else matrix[:, self.kept]

    def _materialise(
        self, values: Evaluated, rows: int
    ) -> tuple[Floats, list[str], list[list[Factor]]]:
        """Return the design with all its columns, their names, and the factors of each."""
        if not _levels_in(values):
            return _of_numbers(self.design.parsed, values, rows)
        factors = self.design.parsed.factors
        given: dict[Factor, Any] = {}
        for factor, value in values.items():
            evaluator = self.evaluators[factor]
            if evaluator.levels is not None:
                given[factor] = C(value, evaluator.contrasts, levels=evaluator.levels)
            elif isinstance(value, pd.DataFrame):
                given[factor] = {name: part.to_numpy() for name, part in value.items()}
            else:
                given[factor] = value.to_numpy()
        matrix = model_matrix(self.design.parsed, given, rows)
        coded = matrix.model_spec.column_names
        names = [_STAND_IN.sub(lambda match: str(factors[int(match[1])]), name) for name in coded]
        used = [[factors[int(k)] for k in _STAND_IN.findall(name)] for name in coded]
        return np.asarray(matrix, float), names, used


def _of_numbers(
    parsed: Parsed, values: Evaluated, rows: int
) -> tuple[Floats, list[str], list[list[Factor]]]:
    """Build a design in which nothing has levels to code. formulaic is slow at many columns."""
    arrays = {factor: _as_array(value) for factor, value in values.items()}
    # formulaic puts the interactions after the terms of lower degree.
    columns = sorted(model_columns(parsed, {}), key=lambda column: len(column.parts))
    first = int(parsed.intercept)
    matrix = np.ones((rows, first + len(columns)))
    for start in range(0, len(columns), _COLUMNS_AT_ONCE):
        some = [column.values(arrays, {}) for column in columns[start:][:_COLUMNS_AT_ONCE]]
        matrix[:, first + start :][:, : len(some)] = np.transpose(some)
    names = ["Intercept"] * first + [column.name({}) for column in columns]
    used = [[part.factor for part in column.parts] for column in columns]
    return matrix, names, [[]] * first + used


class Covariate(NamedTuple):
    """A row of a table of balance. `is_level` says that its name ends with a factor's level."""

    name: str
    values: Floats
    is_level: bool


class Incomplete(NamedTuple):
    """Terms that may have gaps. A factor's `values` mean nothing where it is not `known`."""

    parsed: Parsed
    values: Evaluated
    known: Mapping[Factor, Mask]


def each_covariate(
    encoders: Iterable[Encoder], frame: pd.DataFrame, more: Iterable[Incomplete] = ()
) -> Iterator[Covariate]:
    """Yield every term of some designs as plain columns, with every level of a factor.

    Those of `more` are NaN in their gaps.
    """
    seen: set[frozenset[FactorColumn]] = set()
    complete = (Incomplete(each.design.parsed, each.evaluate(frame), {}) for each in encoders)
    for parsed, evaluated, known in itertools.chain(complete, more):
        levels = _levels_in(evaluated)
        arrays = {factor: _as_array(value) for factor, value in evaluated.items()}
        for column in balance_columns(parsed, levels):
            if frozenset(column.parts) in seen:
                continue
            seen.add(frozenset(column.parts))
            values = column.values(arrays, levels)
            for part in column.parts if known else ():
                values = np.where(known[part.factor], values, np.nan)
            yield Covariate(column.name(levels), values, column.parts[-1].position is not None)


def covariates(
    encoders: Iterable[Encoder], frame: pd.DataFrame, more: Iterable[Incomplete] = ()
) -> Iterator[tuple[str, Floats]]:
    """Yield the name and the values of each row of a table of balance."""
    return ((name, values) for name, values, _ in each_covariate(encoders, frame, more))


def _levels_in(evaluated: Evaluated) -> Levels:
    levels: dict[Factor, tuple[Any, ...]] = {}
    for factor, value in evaluated.items():
        if isinstance(value, pd.DataFrame):
            levels[factor] = BasisNames(value.columns)
        elif isinstance(value.dtype, pd.CategoricalDtype):
            levels[factor] = tuple(value.cat.categories)
    return levels


def _as_array(value: "pd.Series[Any] | pd.DataFrame") -> NDArray[Any]:
    if isinstance(value, pd.Series) and isinstance(value.dtype, pd.CategoricalDtype):
        return value.cat.codes.to_numpy()
    return value.to_numpy(float)


def _independent(matrix: Floats, role: str) -> Mask:
    """Mark the columns to keep: those that add something to the ones before them."""
    everything = np.ones(matrix.shape[1], bool)
    if role == "penalised":
        constant = np.ptp(matrix, axis=0) == 0
        return ~constant | ((np.cumsum(constant) == 1) & (matrix[0] != 0))
    if role in ("verbatim", "score") or _well_conditioned(matrix):
        return everything
    basis = run_padded(whiten, matrix, np.full(len(matrix), 1 / len(matrix)))
    width = matrix.shape[1]
    kept = np.array(basis.kept[:width])
    if role == "tree":
        # A sum of other columns still offers a tree new cuts; a copy or a last dummy does not.
        parts = np.abs(basis.redundant[:width, 1:width]) * matrix.std(axis=0)[1:]
        copies = np.sum(parts > 1e-6 * parts.max(axis=1, keepdims=True), axis=1) <= 2
        dummies = np.all((matrix == 0) | (matrix == 1), axis=0) & (len(kept) < len(matrix))
        kept |= ~(copies | dummies | (np.ptp(matrix, axis=0) == 0))
    return kept


def _well_conditioned(matrix: Floats) -> bool:
    """Try to prove full rank in NumPy, which spares most analyses one compilation."""
    products = matrix.T @ matrix
    norms = np.sqrt(np.diagonal(products))
    if not np.all(np.isfinite(norms)):
        raise DataError("The model's columns are too large to square. Rescale the covariates.")
    if not np.all(norms > 0):
        return False
    return bool(np.all(np.linalg.eigvalsh(products / np.outer(norms, norms)) > 1e-9))
