"""One number with its uncertainty."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

from causaljax._errors import number
from causaljax.results._diagnosed import figures_of
from causaljax.results._report import Report, Summarised
from causaljax.uncertainty import Events, confidence_limits, p_value

RATIOS = {
    "log_risk_ratio": "Risk ratio",
    "log_rate_ratio": "Rate ratio",
    "log_odds_ratio": "Odds ratio",
    "log_hazard_ratio": "Hazard ratio",
}
COLUMNS = ["estimate", "se", "ci_low", "ci_high", "p_value"]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Estimate(Summarised):
    """One estimated number, with its uncertainty.

    Attributes:
        estimate: The estimate. A ratio is on the log scale.
        se: Its standard error.
        ci: The lower and upper confidence limits, at the `level` of the analysis. They come from
            the normal or the t distribution, or are score limits if events are few.
        p_value: The two-sided p-value of the hypothesis that the true value is zero.
    """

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
        """Add the interval and the p-value to an estimate and its standard error."""
        low, high = confidence_limits(estimate, se, level, degrees, events)
        p = float(p_value(estimate, se, degrees))
        if events is not None and (events := events.allowing_for(se)).few:
            p = events.p_value(degrees)
            why = "score limits on the arms' effective sizes, since events are few"
            fields["_facts"] = fields.get("_facts", {}) | {"Interval": why}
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
        """Return one row, with `estimate`, `se`, `ci_low`, `ci_high` and `p_value`."""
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

    def _figures(self, extra: Any = None) -> dict[str, Any]:
        return figures_of(self._weighting, extra)

    def _report(self) -> Report:
        return Report(
            self._title, shown({"": self}).iloc[:, 1:], self._ratio | self._facts, self._notes
        )


def shown(estimates: Mapping[Any, Estimate], heading: Any = "", tests: bool = True) -> pd.DataFrame:
    """Lay out estimates as the table of a summary, with their p-values if `tests`."""
    span = f"{100 * next(iter(estimates.values()))._level:g}% interval"
    rows = [
        [str(label), e.estimate, e.se, " to ".join(map(number, e.ci)), f"{e.p_value:.2g}"]
        for label, e in estimates.items()
    ]
    table = pd.DataFrame(rows, columns=[str(heading), "estimate", "SE", span, "p"])
    return table if tests else table.iloc[:, :-1]
