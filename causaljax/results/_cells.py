"""Numbers as the cells of a paper's tables and figures show them."""

import math
from collections.abc import Mapping, Sequence

import pandas as pd

NOT_ESTIMABLE = "not estimable"


def decimals(spread: float) -> int:
    """Return how many decimal places show two digits of a spread."""
    return max(0, 1 - math.floor(math.log10(spread))) if 1e-12 < spread < math.inf else 0


def fixed(value: float, digits: int) -> str:
    if math.isinf(value):
        return "infinite"
    return "" if math.isnan(value) else f"{round(value, digits) + 0:,.{digits}f}"


def as_count(value: float) -> str:
    """Write a count, with one decimal place if it is weighted or is a mean over imputations."""
    return fixed(value, 0 if round(value, 6) % 1 == 0 else 1)


def interval_decimals(low: float, high: float, is_ratio: bool) -> int:
    if is_ratio:
        return min(max(2, decimals(min(high - low, low))), 6)
    return decimals((high - low) / 2 if high < math.inf else abs(low))


def with_interval(values: Sequence[float], digits: int) -> str:
    """Write an estimate with its limits. Only a quantile is ever infinite."""
    if math.isnan(values[0]):
        return NOT_ESTIMABLE
    estimate, low, high = ("not reached" if v == math.inf else fixed(v, digits) for v in values)
    return f"{estimate} ({low} to {high})"


def one_under_another(tables: Mapping[tuple[str, ...], pd.DataFrame]) -> pd.DataFrame:
    """Join tables of text under the names of their analyses. A single analysis has no name."""
    if () in tables:
        return tables[()]
    named = {", ".join(names): table for names, table in tables.items()}
    if len({table.index.name for table in named.values()}) > 1:  # each has its own outcome
        named = {f"{k} ({t.index.name})": t.rename_axis("Estimate") for k, t in named.items()}
    widest = sorted(named.values(), key=lambda table: -table.shape[1])
    columns = dict.fromkeys(name for table in widest for name in table.columns)
    return pd.concat(named, names=["Analysis"]).reindex(columns=list(columns)).fillna("")
