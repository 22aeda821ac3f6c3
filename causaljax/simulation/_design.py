"""The kind of analysis that a study does."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from causaljax._errors import DataError, check_between, check_count, listing
from causaljax.formulas._terms import Terms
from causaljax.pipeline._builder import as_odds
from causaljax.pipeline._strategy import as_strategies


@dataclass(frozen=True, kw_only=True)
class StudyDesign:
    """The arguments of `simulate` that say which kind of analysis all its methods do."""

    treatment: str | list[str] = "t"
    by: str | None = None
    model: Terms | None = None
    event: str | None = None
    times: list[float] | None = None
    odds: list[float] | None = None
    cause: int | None = None
    entry: str | None = None
    quantiles: list[float] | None = None
    id: str | None = None
    period: str | None = None
    strategies: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        self._check_follow_up()
        if self.event is not None and self.is_marginal:
            raise DataError("event= does not go with a marginal model.")
        if self.odds is not None and (self.is_marginal or self.event is not None):
            raise DataError("odds= does not go with a marginal model, or with event=.")
        if (self.event is None) != (self.times is None and self.quantiles is None):
            raise DataError(
                "event= and times= go together: the risks and restricted means need a time."
            )
        if not all(isinstance(time, numbers.Real) and time >= 0 for time in self.times or ()):
            raise DataError(
                f"times must be numbers, zero or more, not {listing(self.times or ())}."
            )
        if self.odds is not None:
            as_odds(self.odds)

    def _check_follow_up(self) -> None:
        if len({self.id is None, self.period is None, self.strategies is None}) > 1:
            raise DataError(
                "id=, period= and strategies= go together, for a per-protocol analysis."
            )
        if self.strategies is not None:
            as_strategies(self.strategies, self.treatment)
            if len(self.strategies) < 2:
                raise DataError("A study compares strategies, so it needs two or more.")
            if self.entry is not None or self.by is not None:
                raise DataError("strategies= does not go with entry= or by=.")
        if self.event is None and (self.cause is not None or self.entry is not None):
            raise DataError("cause= and entry= go with event=, which makes y a time.")
        if self.cause is not None:
            check_count("In a study, cause", self.cause)
        for share in self.quantiles or ():
            check_between("Each of quantiles", share, 0, 1)

    @property
    def treatments(self) -> list[str]:
        return [self.treatment] if isinstance(self.treatment, str) else self.treatment

    @property
    def is_marginal(self) -> bool:
        return self.model is not None or len(self.treatments) > 1
