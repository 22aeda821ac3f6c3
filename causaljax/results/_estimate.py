"""One number with its uncertainty."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from causaljax._errors import DataError, check_choice, number
from causaljax._runtime import in_float64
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
    _events: Events | None = None
    _scale: str = "difference"
    _facts: dict[str, str] = field(default_factory=dict)
    _notes: tuple[str, ...] = ()
    _as_risk_ratio: Callable[[], "Estimate"] | None = None  # the same contrast, as its log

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
        fields["_events"] = events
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

    @in_float64
    def e_value(self, of: str = "estimate") -> float:
        """Compute the E-value of VanderWeele and Ding (Annals of Internal Medicine, 2017).

        It serves an effect from `estimate`, any contrast of two risks or rates, and a hazard ratio.

        Args:
            of: "estimate" to explain away the estimate, or "interval" to bring the nearer
                confidence limit to no effect.

        Returns:
            The risk ratio that a hidden confounder would need with both treatment and outcome.
        """
        check_choice("of", of, ("estimate", "interval"))
        found = self._log_risk_ratio()
        ratio = np.exp(
            abs(found.estimate) if of == "estimate" else max(found.ci[0], -found.ci[1], 0)
        )
        return float(ratio + np.sqrt(ratio * (ratio - 1)))

    def _log_risk_ratio(self) -> "Estimate":
        if self._as_risk_ratio is None:
            raise DataError(
                "An E-value needs a contrast of two risks or rates, or a hazard ratio, such as "
                "result.risk(time).contrast(a, b). This estimate is none of those."
            )
        return self._as_risk_ratio()

    def _interval_at(self, level: float) -> tuple[float, float]:
        """Return the limits at another level, if they are the usual ones or score limits."""
        own, other = (
            confidence_limits(self.estimate, self.se, each, self._degrees, self._events)
            for each in (self._level, level)
        )
        if not np.allclose(own, self.ci, rtol=1e-12, atol=0, equal_nan=True):
            raise DataError(
                f"This estimate has a {self._level:.0%} interval, from which one at another level "
                f"cannot be found. Give its analysis level={level:g}."
            )
        return float(other[0]), float(other[1])

    def _mapped(self, rising: Callable[[Any], Any]) -> "Estimate":
        """Put the estimate and its limits through a function that keeps zero where it is."""
        estimate, low, high, se = rising(np.array([self.estimate, *self.ci, self.se])).tolist()
        return replace(self, estimate=estimate, se=se, ci=(low, high))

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


def risk_ratio_of_hazards(log_ratio: Estimate, is_rare: bool) -> Estimate:
    """Approximate the log risk ratio, if events are common as in VanderWeele (Biometrics 2020)."""

    def converted(log_hazard: Any) -> Any:
        return np.log((1 - 0.5 ** np.exp(log_hazard / 2)) / (1 - 0.5 ** np.exp(-log_hazard / 2)))

    return log_ratio if is_rare else log_ratio._mapped(converted)


def _shown_p(p_value: float) -> str:
    return f"{p_value:.2g}" if p_value else "<1e-300"


def shown(estimates: Mapping[Any, Estimate], heading: Any = "", tests: bool = True) -> pd.DataFrame:
    """Lay out estimates as the table of a summary, with their p-values if `tests`."""
    span = f"{100 * next(iter(estimates.values()))._level:g}% interval"
    rows = [
        [str(label), e.estimate, e.se, " to ".join(map(number, e.ci)), _shown_p(e.p_value)]
        for label, e in estimates.items()
    ]
    table = pd.DataFrame(rows, columns=[str(heading), "estimate", "SE", span, "p"])
    return table if tests else table.iloc[:, :-1]
