"""Which rows of the user's frame an analysis uses, and why it leaves out the others."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from causaljax._errors import DataError, check_choice, warn
from causaljax.frames._columns import Mask, check_names, clean, unusable
from causaljax.frames._design import variables
from causaljax.frames._roles import code_weights
from causaljax.models import Design


@dataclass(frozen=True, kw_only=True)
class Roles:
    """The names of the columns that are not covariates."""

    treatment: Any
    outcome: Any = None
    weights: Any = None
    cluster: Any = None

    @property
    def independent(self) -> bool:
        """Whether the rows are a simple random sample."""
        return self.weights is None and self.cluster is None

    def named(self) -> list[Any]:
        return [name for name in vars(self).values() if name is not None]


@dataclass(frozen=True)
class Rows:
    """The user's frame, and which of its rows the analysis uses. `removed` is keyed by reason."""

    source: pd.DataFrame
    roles: Roles
    used: Mask
    removed: dict[str, Mask] = field(default_factory=dict)

    def __len__(self) -> int:
        return int(self.used.sum())

    def raw(self, name: Any) -> "pd.Series[Any]":
        column: pd.Series[Any] = self.source[name].reset_index(drop=True)
        return column if self.used.all() else column[self.used].reset_index(drop=True)

    def column(self, name: Any) -> "pd.Series[Any]":
        return clean(self.raw(name))

    def frame(self, designs: Iterable[Design]) -> pd.DataFrame:
        names = dict.fromkeys(
            n for design in designs for n in variables(design, self.source.columns)
        )
        columns = {name: self.column(name) for name in names}
        return pd.DataFrame(columns, index=pd.RangeIndex(len(self)), copy=False)

    def without(self, reason: str, among_used: Mask) -> "Rows":
        if not among_used.any():
            return self
        gone = np.zeros_like(self.used)
        gone[self.used] = among_used
        if among_used.all():
            raise DataError(f"No rows are left after removing those with {reason}.")
        return Rows(self.source, self.roles, self.used & ~gone, self.removed | {reason: gone})

    def series(self, values: Any, name: str, elsewhere: float) -> "pd.Series[float]":
        """Values of the used rows, on the source's whole index."""
        full = np.full(len(self.used), elsewhere)
        full[self.used] = values
        return pd.Series(full, self.source.index, name=name)

    def labels(self, among_used: Mask) -> list[Any]:
        return self.source.index[self.used][among_used].tolist()


def select_rows(frame: pd.DataFrame, roles: Roles, designs: Sequence[Design], missing: str) -> Rows:
    check_choice("missing", missing, ("raise", "drop"))
    covariates = [name for design in designs for name in variables(design, frame.columns)]
    check_names(frame, [*roles.named(), *covariates])
    if not len(frame):
        raise DataError("The data has no rows.")
    if roles.treatment == roles.outcome and roles.outcome is not None:
        raise DataError(f"Column {roles.outcome!r} cannot be both the treatment and the outcome.")
    for role in ("treatment", "outcome"):
        if getattr(roles, role) in covariates:
            raise DataError(
                f"The {role} {getattr(roles, role)!r} is among the covariates. Remove it: "
                "covariates must be measured before treatment."
            )
    rows = Rows(frame, roles, np.ones(len(frame), bool))
    if roles.weights is not None:
        rows = rows.without("zero weight", code_weights(rows.raw(roles.weights)) == 0)
    return _complete(rows, [*roles.named(), *covariates], missing)


def _complete(rows: Rows, names: Sequence[Any], missing: str) -> Rows:
    gaps = {name: bad for name in dict.fromkeys(names) if (bad := unusable(rows.raw(name))).any()}
    if not gaps:
        return rows
    counts = ", ".join(f"{name!r} ({bad.sum():,})" for name, bad in gaps.items())
    incomplete = np.logical_or.reduce(list(gaps.values()))
    found = (
        f"{incomplete.sum():,} of {len(rows):,} rows have missing or infinite values, in {counts}"
    )
    if missing == "raise":
        raise DataError(f"{found}. Impute them, or drop those rows with missing='drop'.")
    if missing == "refuse":
        raise DataError(f"{found}. Impute them first.")
    remaining = rows.without("missing values", incomplete)
    warn(f"{found}. They were dropped.")
    return remaining


def complete_frame(rows: Rows, designs: Sequence[Design]) -> pd.DataFrame:
    """The columns of designs that the rows were not selected for, where no row may be dropped."""
    names = [name for design in designs for name in variables(design, rows.source.columns)]
    check_names(rows.source, names)
    return _complete(rows, names, "refuse").frame(designs)
