"""The input boundary: every analysis gets its arrays from here."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from causaljax._errors import DataError, check_choice, listing, warn
from causaljax.analysis._columns import Floats, Mask, as_numbers, check_names, clean, unusable
from causaljax.analysis._design import Encoder, variables
from causaljax.analysis._roles import code_clusters, code_weights
from causaljax.models._terms import Design


@dataclass(frozen=True)
class Roles:
    """The names of the columns that are not covariates."""

    treatment: Any
    outcome: Any = None
    weights: Any = None
    cluster: Any = None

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

    def weights(self) -> Floats:
        """Sampling weights with mean one, so that their scale reaches no criterion or bandwidth."""
        if self.roles.weights is None:
            return np.ones(len(self))
        weights = code_weights(self.raw(self.roles.weights))
        weights = weights / weights.max()
        return np.asarray(weights / weights.mean())

    def groups(self) -> NDArray[np.intp] | None:
        return None if self.roles.cluster is None else code_clusters(self.raw(self.roles.cluster))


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


def encode(rows: Rows, designs: Sequence[Design]) -> tuple[dict[str, Encoder], dict[str, Floats]]:
    """Each design's encoder and matrix, by key. Redundant columns are dropped with a warning."""
    frame = rows.frame(designs)
    encoders = {design.key: Encoder(design) for design in designs}
    for design in designs:
        if design.role == "score":
            name = design.terms[0][0]
            frame[name] = _probabilities(rows, name)
    matrices = {key: encoder.fit(frame) for key, encoder in encoders.items()}
    if dropped := dict.fromkeys(name for encoder in encoders.values() for name in encoder.dropped):
        warn(
            f"Dropped {listing(dropped)}: constant, or a linear combination of earlier columns. "
            "The fit is that of the remaining columns."
        )
    return encoders, matrices


def _probabilities(rows: Rows, name: Any) -> Floats:
    scores = as_numbers(rows.column(name), "propensity column")
    if (outside := (scores < 0) | (scores > 1)).any():
        raise DataError(
            f"The scores in {name!r} lie outside [0, 1] in rows "
            f"{listing(rows.labels(outside))}. To "
            "use the column as a covariate, wrap it in a model, as in cj.GLM(['name'])."
        )
    return scores
