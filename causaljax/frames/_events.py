"""The event column: which of its values mark the cause in question, other events, and censoring."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from causaljax._errors import DataError, NoEstimateError, listing, suggestion
from causaljax.frames._columns import Floats, tidy_levels
from causaljax.frames._roles import as_answers, fold, spellings

_NO_EVENT = ("0", "no", "false", "censored")
_BLANK = ("", ".", "?", "na", "n/a", "nan", "null", "missing", "unknown")
_MOST_KINDS = 50


class EventKinds(NamedTuple):
    """The arguments `cause` and `censored`. Each is None, a value of the column, or several."""

    cause: Any = None
    censored: Any = None

    def code(self, column: "pd.Series[Any]") -> Floats:
        """Return 0 for a censored row, 1 for an event of the cause, and 2 for any other event."""
        if self.cause is None and self.censored is None:
            if (answers := as_answers(column)) is not None:
                return np.asarray(answers, np.float64)
            raise DataError(
                f"The event {column.name!r} must be 1 for an event and 0 for a censored row, but "
                f"holds {listing(tidy_levels(list(column.unique())), 5)}. Name the value that "
                "marks no event with censored=, and among competing events the cause with cause=."
            )
        codes, levels, folded = spellings(column)
        if len(levels) > _MOST_KINDS:
            raise DataError(f"The event {column.name!r} has {len(levels):,} values, as a time has.")
        none = np.isin(folded, _NO_EVENT)
        if self.censored is not None:
            none = self._among("censored", column.name, levels)
        elif not none.any() and not all(text.isdigit() for text in folded):
            raise DataError(
                f"The event {column.name!r} holds {listing(levels)}. Name the value that marks no "
                "event with censored=, or give censored=0 if every row has one."
            )
        own = ~none if self.cause is None else self._among("cause", column.name, levels)
        if (blank := np.isin(folded, _BLANK) & ~none).any():
            raise DataError(
                f"The event {column.name!r} is {levels[blank.argmax()]!r} in "
                f"{blank[codes].sum():,} rows. If that marks no event, list it in censored=. If "
                "the status is unknown, make it a missing value."
            )
        if (own & none).any():
            raise DataError(f"cause={self.cause!r} is also a value that marks no event.")
        return np.where(none, 0.0, np.where(own, 1, 2))[codes]

    def _among(self, option: str, name: Hashable, levels: list[Any]) -> Any:
        """Mark the levels that an option names."""
        given, folded = getattr(self, option), [fold(level) for level in levels]
        wanted = list(given) if isinstance(given, list | tuple | set) else [given]
        for value in wanted:
            if fold(value) not in folded and not (option == "censored" and fold(value) == "0"):
                cure = (
                    " If every row has an event, give censored=0." if option == "censored" else ""
                )
                kind = NoEstimateError if option == "cause" else DataError
                raise kind(
                    f"{option}={value!r} is not a value of {name!r}.{suggestion(value, levels)} "
                    f"It holds {listing(levels)}.{cure}"
                )
        return np.isin(folded, [fold(value) for value in wanted])

    def on_no_censoring(self, column: "pd.Series[Any]", events: Floats) -> str | None:
        if self.cause is None or self.censored is not None or not events.all():
            return None
        return (
            f"No row of {column.name!r} is 0, so none is taken as censored. If 1 marks those, as "
            "it may in R, give censored=1. If there are none, censored=0 says so."
        )

    def tally(self, column: "pd.Series[Any]", events: Floats, counts: Floats) -> dict[str, str]:
        """Write the lines of a summary that say what each value of the column was taken for."""
        if self.cause is None and self.censored is None:
            return {}
        codes, levels, _ = spellings(column)
        kinds, totals = events[np.unique(codes, return_index=True)[1]], np.bincount(codes, counts)
        facts = {
            label: ", ".join(
                f"{levels[k]} ({totals[k]:,.0f})" for k in np.flatnonzero(kinds == kind)
            )
            for kind, label in ((1, "Events"), (2, "Competing events"), (0, "No event"))
            if kind in kinds
        }
        return facts | ({"RMST": "of the time free of every kind of event"} if 2 in kinds else {})

    def describe(self, name: Hashable) -> str:
        return str(name) if self.cause is None else f"{name} = {self.cause}"
