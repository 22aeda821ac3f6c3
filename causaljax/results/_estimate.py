"""One number with its uncertainty."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

from causaljax._errors import Record, number
from causaljax.results._diagnosed import figures_of
from causaljax.results._intervals import Events, critical_value, interval, p_value
from causaljax.results._report import Report, Summarised

RATIOS = {
    "log_risk_ratio": "Risk ratio",
    "log_rate_ratio": "Rate ratio",
    "log_odds_ratio": "Odds ratio",
    "log_hazard_ratio": "Hazard ratio",
}
COLUMNS = ["estimate", "se", "ci_low", "ci_high", "p_value"]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Estimate(Summarised):
    """`ci` is at the analysis's level, and `p_value` is two-sided, against zero."""

    estimate: float
    se: float
    ci: tuple[float, float]
    p_value: float
    _title: str
    _level: float
    _degrees: float
    _scale: str = "difference"
    _facts: dict[str, str] = field(default_factory=dict)
    _notes: tuple[str, ...] = ()
    _source: Any = None  # the weighting that it rests on, for a report

    @classmethod
    def _of(
        cls,
        estimate: float,
        se: float,
        level: float,
        degrees: float,
        events: Events | None = None,
        **fields: Any,
    ) -> Self:
        """With a normal or t interval, or score limits if the `events` are few."""
        events = events and events.allowing_for(se)
        if events is not None and events.few:
            (low, high), p = events.limits(critical_value(level, degrees)), events.p_value(degrees)
            why = "score limits on the arms' effective sizes, since events are few"
            fields["_facts"] = fields.get("_facts", {}) | {"Interval": why}
        else:
            (low, high), p = (
                interval(estimate, se, level, degrees),
                float(p_value(estimate, se, degrees)),
            )
        return cls(
            estimate=float(estimate),
            se=float(se),
            ci=(float(low), float(high)),
            p_value=p,
            _level=level,
            _degrees=degrees,
            **fields,
        )

    def to_frame(self) -> pd.DataFrame:
        """One row."""
        return pd.DataFrame([self._row], columns=COLUMNS)

    @property
    def _row(self) -> list[float]:
        return [self.estimate, self.se, *self.ci, self.p_value]

    @property
    def _ratio(self) -> dict[str, str]:
        if self._scale not in RATIOS:
            return {}
        ratio, low, high = map(number, np.exp([self.estimate, *self.ci]))
        return {RATIOS[self._scale]: f"{ratio} ({low} to {high})"}

    def _records(self) -> list[Record]:
        return [] if self._source is None else self._source._records()

    def _covariate_table(self, extra: Any) -> pd.DataFrame | None:
        return None if self._source is None else self._source.balance(extra)

    def _figures(self, extra: Any = None) -> dict[str, Any]:
        return {} if self._source is None else figures_of(self._source, extra)

    def _report(self) -> Report:
        return Report(
            self._title, shown({"": self}).iloc[:, 1:], self._ratio | self._facts, self._notes
        )


def shown(estimates: Mapping[Any, Estimate], heading: Any = "", tests: bool = True) -> pd.DataFrame:
    """As a summary has them."""
    span = f"{100 * next(iter(estimates.values()))._level:g}% interval"
    rows = [
        [str(label), e.estimate, e.se, " to ".join(map(number, e.ci)), f"{e.p_value:.2g}"]
        for label, e in estimates.items()
    ]
    table = pd.DataFrame(rows, columns=[str(heading), "estimate", "SE", span, "p"])
    return table if tests else table.iloc[:, :-1]
