"""Every term of a design as plain columns, with every level of a factor."""

from collections.abc import Iterable, Iterator
from typing import Any

import pandas as pd

from causaljax.frames._columns import Floats
from causaljax.frames._design import Encoder


def covariates(encoders: Iterable[Encoder], frame: pd.DataFrame) -> Iterator[tuple[str, Floats]]:
    """Yield the name and values of each column of a balance table, with no reference level lost."""
    seen: set[frozenset[Any]] = set()
    for encoder in encoders:
        values, parsed = encoder.evaluate(frame), encoder.design.parsed
        for product in (*((factor,) for factor in parsed.factors), *parsed.products):
            if frozenset(product) not in seen:
                seen.add(frozenset(product))
                yield from _products([(str(factor), values[factor]) for factor in product])


def _products(factors: list[tuple[str, Any]]) -> Iterator[tuple[str, Floats]]:
    (name, value), *rest = factors
    if isinstance(value, pd.DataFrame):
        parts = ((f"{name}[{part}]", value[part].to_numpy(float)) for part in value)
    elif isinstance(value.dtype, pd.CategoricalDtype):
        codes, levels = value.cat.codes.to_numpy(), enumerate(value.cat.categories)
        parts = ((f"{name}[{level}]", (codes == k).astype(float)) for k, level in levels)
    else:
        parts = (part for part in [(name, value.to_numpy(float))])
    for label, column in parts:
        if not rest:
            yield label, column
        else:
            yield from ((f"{label}:{other}", column * more) for other, more in _products(rest))
