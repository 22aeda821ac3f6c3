"""Which rows of the user's frame an analysis uses, and why it leaves out the others."""

import enum
import itertools
import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from causaljax._errors import DataError, warn
from causaljax.formulas._terms import Design
from causaljax.frames._columns import Floats, Mask, check_names, clean, for_terms, in_days, unusable
from causaljax.frames._design import variables
from causaljax.frames._factors import BUILTIN, FREQUENCY, Evaluator
from causaljax.frames._roles import code_frequency, code_weights
from causaljax.inference._sampling import ClustersAre
from causaljax.models._treatment import TreatmentModel
from causaljax.pipeline._analysis import Analysis

Positions = NDArray[np.intp]

_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_OR_CENSORING = " Or weight for the missing outcomes with censoring=."
_FOR_MISSING = (
    "fillna",
    "isna",
    "isnull",
    "notna",
    "notnull",
    "isnan",
    "isfinite",
    "nan_to_num",
    "combine_first",
)


class Removal(enum.Enum):
    """Why rows are left out of an analysis. The text completes "rows with …"."""

    ZERO_WEIGHT = "zero weight"
    ZERO_FREQUENCY = "zero frequency"
    MISSING = "missing values"
    AFTER_MISSING = "an incomplete earlier period"
    AFTER_END = "an earlier period in which follow-up ended"
    CONTINUED = "an earlier row of the same person, to which they were joined"
    ELSEWHERE = "another subgroup"
    NOT_ESTIMABLE = "no estimate in their subgroup"

    def __str__(self) -> str:
        return self.value


class Trimming(NamedTuple):
    """The reason for removing the rows whose score lies outside these bounds."""

    low: float
    high: float

    def __str__(self) -> str:
        return f"a score outside [{self.low:g}, {self.high:g}]"


@dataclass(frozen=True, kw_only=True)
class Roles:
    """The names of the columns that are not covariates.

    `earlier` lists earlier treatments, and `prescribed` the columns of dynamic strategies.
    """

    treatment: Any
    earlier: tuple[Any, ...] = ()
    outcome: Any = None
    weights: Any = None
    cluster: Any = None
    strata: Any = None
    frequency: Any = None
    exposure: Any = None
    event: Any = None
    entry: Any = None
    person: Any = None
    period: Any = None
    prescribed: tuple[Any, ...] = ()
    by: Any = None

    @classmethod
    def of(cls, analysis: Analysis, **names: Any) -> "Roles":
        """Join the columns that an analysis names in its options with these others."""
        options = ("weights", "cluster", "strata", "frequency", "exposure")
        return cls(**{role: getattr(analysis, role) for role in options}, **names)

    @property
    def independent(self) -> bool:
        """Whether the rows are a simple random sample."""
        return self.weights is None and self.cluster is None and self.strata is None

    @property
    def clusters_are(self) -> ClustersAre:
        by_person = self.period is not None and self.cluster == self.person
        return ClustersAre.PEOPLE if by_person else ClustersAre.GROUPS

    @property
    def treatments(self) -> list[Any]:
        return [*self.earlier, self.treatment]

    @property
    def single(self) -> dict[str, Any]:
        """The name of the column of each role that has one."""
        lists = ("earlier", "prescribed")
        return {role: n for role, n in vars(self).items() if role not in lists and n is not None}

    def named(self) -> list[Any]:
        return [*self.earlier, *self.single.values(), *self.prescribed]


@dataclass(frozen=True)
class Rows:
    """The user's frame, and which of its rows the analysis uses. `removed` is keyed by reason.

    The rows are taken as they come, unless `order` lists their positions in another order.
    """

    source: pd.DataFrame
    roles: Roles
    used: Mask
    removed: dict[Removal | Trimming, Mask] = field(default_factory=dict)
    order: Positions | None = None

    def __len__(self) -> int:
        return int(self.used.sum())

    @property
    def positions(self) -> Positions:
        """Where each of the rows is in the user's frame."""
        return np.flatnonzero(self.used) if self.order is None else self.order

    @property
    def index(self) -> pd.Index:
        return self.source.index[self.positions]

    def raw(self, name: Hashable) -> "pd.Series[Any]":
        column: pd.Series[Any] = self.source[name].reset_index(drop=True)
        return column if self._is_whole else column.iloc[self.positions].reset_index(drop=True)

    def column(self, name: Hashable) -> "pd.Series[Any]":
        """Return the column of a role, such as the outcome. Durations are read in days."""
        column = for_terms(self.raw(name))
        if column.dtype.kind == "M" or _spells_dates(column):
            raise DataError(
                f"Column {name!r} holds dates. Subtract the date on which follow-up began, and "
                "give that difference."
            )
        return in_days(column) if column.dtype.kind == "m" else clean(column)

    def is_duration(self, name: Hashable) -> bool:
        column = self.source[name]
        return column.dtype.kind == "m" or pd.api.types.infer_dtype(column) == "timedelta"

    def frame(self, designs: Iterable[Design]) -> pd.DataFrame:
        names = dict.fromkeys(
            n for design in designs for n in variables(design, self.source.columns)
        )
        columns = {name: self._for_terms(name) for name in names}
        if self.roles.frequency is not None:
            columns[FREQUENCY] = self.column(self.roles.frequency)
        return pd.DataFrame(columns, index=pd.RangeIndex(len(self)), copy=False)

    def _for_terms(self, name: Hashable) -> "pd.Series[Any] | Floats":
        """Plain numbers skip pandas, whose cost for each column adds up in a wide design."""
        column = self.source[name]
        if column.dtype != np.float64:
            return for_terms(self.raw(name))
        return column.to_numpy() if self._is_whole else column.to_numpy()[self.positions]

    @cached_property
    def _is_whole(self) -> bool:
        return self.order is None and bool(self.used.all())

    def without(self, reason: Removal | Trimming, among_used: Mask) -> "Rows":
        if not among_used.any():
            return self
        gone = np.zeros_like(self.used)
        gone[self.positions] = among_used
        if among_used.all():
            raise DataError(f"No rows are left after removing those with {reason}.")
        removed = self.removed | {reason: gone | self.removed.get(reason, False)}
        order = None if self.order is None else self.order[~among_used]
        return Rows(self.source, self.roles, self.used & ~gone, removed, order)

    def series(self, values: Any, name: str, elsewhere: float) -> "pd.Series[float]":
        """Put values of the used rows on the whole index of the data, with `elsewhere` between."""
        full = np.full(len(self.used), elsewhere)
        full[self.positions] = values
        return pd.Series(full, self.source.index, name=name)

    def reasons(self) -> "pd.Series[str]":
        reasons = np.full(len(self.used), "", object)
        for reason, gone in self.removed.items():
            reasons[gone] = str(reason)
        return pd.Series(reasons, self.source.index, str, "reason")[reasons != ""]

    def labels(self, among_used: Mask) -> list[Any]:
        return self.index[among_used].tolist()


def _spells_dates(column: "pd.Series[Any]") -> bool:
    return column.dtype.kind == "O" and all(_DATE.match(str(value)) for value in column.iloc[:20])


def select_rows(
    frame: pd.DataFrame,
    roles: Roles,
    designs: Sequence[Design],
    missing: str,
    *,
    later: Sequence[Design] = (),
    censoring: TreatmentModel | None = None,
    may_censor: bool = False,
    blank_events: bool = False,
    join: Callable[[Rows], Rows] | None = None,
) -> Rows:
    """Check that the columns exist and fit their roles, and find the rows that can be used.

    The `designs` hold covariates alone. The `later` ones, and a `censoring` model, may also use the
    treatments. With such a model, the outcome may be missing. An error suggests one if
    `may_censor`. With `blank_events`, the event may be missing. `join` may remove rows
    before their covariates are looked at.
    """
    later = [*later, *(censoring._designs if censoring else ())]
    before, after = (
        [name for design in each for name in variables(design, frame.columns)]
        for each in (designs, later)
    )
    check_names(frame, [*roles.named(), *before, *after])
    if not len(frame):
        raise DataError("The data has no rows.")
    distinct = [("treatment", name) for name in roles.treatments]
    distinct += [("outcome", roles.outcome), ("event", roles.event), ("subgroup", roles.by)]
    timing = [("entry", roles.entry), ("person", roles.person), ("period", roles.period)]
    for (role, name), (other, same) in itertools.combinations(distinct + timing, 2):
        if name == same and name is not None:
            raise DataError(f"Column {name!r} cannot be both the {role} and the {other}.")
    for role, name in distinct[:-1]:
        if name in (before if role == "treatment" else before + after):
            raise DataError(
                f"The {role} {name!r} is among the covariates. Remove it: covariates must be "
                "measured before treatment."
            )
    rows = Rows(frame, roles, np.ones(len(frame), bool))
    if roles.weights is not None:
        rows = rows.without(Removal.ZERO_WEIGHT, code_weights(rows.raw(roles.weights)) == 0)
    if roles.frequency is not None:
        rows = rows.without(Removal.ZERO_FREQUENCY, code_frequency(rows.raw(roles.frequency)) == 0)
    needed = [name for name in roles.named() if not (censoring and name == roles.outcome)]
    needed = [name for name in needed if not (blank_events and name == roles.event)]
    if join is not None:
        rows = join(_complete(rows, needed, [], missing))
    return _complete(rows, needed, [*designs, *later], missing, may_censor)


def missing_values(rows: Rows, roles: Sequence[Any], designs: Sequence[Design]) -> dict[Any, Mask]:
    """Mark the missing values of each column, or of a term such as fillna() that handles them."""
    plain, terms = list(roles), {}
    for design in designs:
        for factor in design.parsed.factors:
            names = factor.variables(rows.source.columns, BUILTIN)
            handled = factor.variables_under(_FOR_MISSING).intersection(names)
            plain += [name for name in names if name not in handled]
            if handled:
                terms[factor] = design
    gaps = {name: unusable(rows.raw(name)) for name in dict.fromkeys(plain)}
    others = np.logical_or.reduce([np.zeros(len(rows), bool), *gaps.values()])
    if terms and not others.all():
        frame = rows.without(Removal.MISSING, others).frame(terms.values())
        for factor in terms:
            gaps[str(factor)] = np.zeros(len(rows), bool)
            gaps[str(factor)][~others] = Evaluator(factor).gaps(frame)
    return {name: bad for name, bad in gaps.items() if bad.any()}


def _complete(
    rows: Rows,
    roles: Sequence[Any],
    designs: Sequence[Design],
    missing: str,
    may_censor: bool = False,
) -> Rows:
    gaps = missing_values(rows, roles, designs)
    if not gaps:
        return rows
    counts = ", ".join(f"{name!r} ({bad.sum():,})" for name, bad in gaps.items())
    incomplete = np.logical_or.reduce(list(gaps.values()))
    problem = (
        f"{incomplete.sum():,} of {len(rows):,} rows have missing or infinite values, in {counts}"
    )
    if missing == "raise":
        lost = (
            _OR_CENSORING
            if may_censor and list(gaps) in ([rows.roles.outcome], [rows.roles.event])
            else ""
        )
        raise DataError(f"{problem}. Impute them, or drop those rows with missing='drop'.{lost}")
    if missing == "refuse":
        raise DataError(f"{problem}. Impute them first.")
    remaining = rows.without(Removal.MISSING, incomplete)
    warn(f"{problem}. They were dropped.")
    return remaining


def complete_frame(rows: Rows, designs: Sequence[Design]) -> pd.DataFrame:
    """Return the columns of further designs. It is an error if any of the rows lacks a value."""
    names = [name for design in designs for name in variables(design, rows.source.columns)]
    check_names(rows.source, names)
    return _complete(rows, (), designs, "refuse").frame(designs)
