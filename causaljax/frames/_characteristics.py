"""The columns that describe the people in a table, which may have missing values."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from causaljax._errors import DataError
from causaljax.formulas._factors import Factor
from causaljax.formulas._terms import Design, Terms, freeze
from causaljax.frames._columns import Mask, check_names
from causaljax.frames._design import Incomplete, variables
from causaljax.frames._factors import BUILTIN, Evaluator
from causaljax.frames._rows import Removal, Rows, missing_values


class Characteristic(NamedTuple):
    """A column or a term, as numbers or as categories, with NaN where it is missing."""

    label: str
    values: "pd.Series[Any]"
    by_median: bool


def with_gaps(rows: Rows, terms: Terms, option: str) -> Incomplete:
    """Evaluate each factor of some terms, in the rows in which it has a value."""
    design = _checked(rows, terms, option)
    each = {factor: _where_known(rows, factor) for factor in design.parsed.factors}
    return Incomplete(
        design.parsed,
        {factor: values for factor, (values, _) in each.items()},
        {factor: known for factor, (_, known) in each.items()},
    )


def characteristics(
    rows: Rows, designs: Sequence[Design], terms: Terms | None, medians: Terms | bool | None
) -> Iterator[Characteristic]:
    """Yield the factors of the `terms`, or else each column that the `designs` are made from.

    A column of numbers is taken as categories if the designs take it so.
    """
    columns = rows.source.columns
    modelled = [factor for design in designs for factor in design.parsed.factors]
    categories = {_plain(f, columns): f for f in modelled if f.is_column_as_factor}
    if terms is None:
        chosen = [each for factor in modelled for each in _underlying(rows, factor, categories)]
    else:
        chosen = _checked(rows, terms, "terms").parsed.factors
        categories |= {_plain(f, columns): f for f in chosen if f.is_column_as_factor}
    named = []
    if not isinstance(medians, bool | None):
        named = [_plain(f, columns) for f in _checked(rows, medians, "medians").parsed.factors]
    for factor in dict.fromkeys(_plain(each, columns) for each in (*chosen, *named)):
        evaluated = factor if factor in named else categories.get(factor, factor)
        values, known = _where_known(rows, evaluated)
        parts = values.items() if isinstance(values, pd.DataFrame) else [(None, values)]
        for part, column in parts:
            if factor in named and isinstance(column.dtype, pd.CategoricalDtype):
                raise DataError(f"{str(factor)!r} holds categories, so it has no median.")
            label = str(factor) if part is None else f"{factor}[{part}]"
            yield Characteristic(label, column.where(known), medians is True or factor in named)


def _checked(rows: Rows, terms: Terms, option: str) -> Design:
    design = Design((freeze(terms, option),))
    check_names(rows.source, variables(design, rows.source.columns))
    return design


def _plain(factor: Factor, columns: pd.Index) -> Factor:
    """Return the column for a factor such as C(column), and any other factor as it is."""
    return Factor(factor.variables(columns, BUILTIN)[0]) if factor.is_column_as_factor else factor


def _underlying(rows: Rows, factor: Factor, categories: dict[Factor, Factor]) -> list[Factor]:
    """List the columns that a factor uses, or else itself if some, such as dates, need it."""
    if not factor.is_code:
        return [factor]
    plain = [Factor(name) for name in factor.variables(rows.source.columns, BUILTIN)]
    try:
        for column in plain:
            _where_known(rows, categories.get(column, column))
    except DataError:
        return [factor]
    return plain


def _where_known(rows: Rows, factor: Factor) -> tuple["pd.Series[Any] | pd.DataFrame", Mask]:
    """Return a factor's values, with some other row's in each gap, and which rows have one."""
    design = Design(((factor,),))
    gaps = missing_values(rows, (), [design]).values()
    known = ~np.logical_or.reduce([np.zeros(len(rows), bool), *gaps])
    if not known.any():
        raise DataError(f"{str(factor)!r} is missing in every row that the analysis uses.")
    values = Evaluator(factor)(rows.without(Removal.MISSING, ~known).frame([design]))
    if known.all():
        return values, known
    return values.iloc[np.maximum(np.cumsum(known) - 1, 0)].reset_index(drop=True), known
