"""One number with its uncertainty."""

import contextlib
import enum
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from causaljax._errors import DataError, NotEstimableError, check_choice, number, p_text
from causaljax._runtime import in_float64
from causaljax.engine._intervals import Events, confidence_limits, p_value
from causaljax.formulas._terms import Terms
from causaljax.frames._columns import Floats
from causaljax.results._cells import (
    NOT_ESTIMABLE,
    decimals,
    fixed,
    interval_decimals,
    with_interval,
)
from causaljax.results._diagnosed import figures_of
from causaljax.results._estimated import Estimated
from causaljax.results._page import Draw
from causaljax.results._report import Note, Report
from causaljax.results._stack import Diagnostics
from causaljax.results._summarised import WithOutcome
from causaljax.results._table2 import Line, outcome_table

COLUMNS = ["estimate", "se", "ci_low", "ci_high", "p_value"]


class LimitKind(enum.Enum):
    """How the confidence limits of an estimate were found."""

    WALD = enum.auto()  # the estimate plus or minus a normal or t quantile times its SE
    SCORE = enum.auto()  # from the arms' effective sizes, since events are few
    INVERTED = enum.auto()  # for a quantile, where the limits of the curve reach it
    TRANSFORMED = enum.auto()  # found on another scale, such as that of a linear predictor
    POOLED = enum.auto()  # from the score or inverted limits of each imputation


_EXPLAINED = {
    LimitKind.SCORE: "score limits on the arms' effective sizes, since events are few",
    LimitKind.INVERTED: "the times at which the curve's pointwise limits reach the quantile",
}


class Interval(NamedTuple):
    """What kind of confidence interval an estimate has.

    Attributes:
        degrees: The degrees of freedom, which are infinite for the normal distribution.
        events: The arms' risks or rates with their effective sizes, if the outcome counts events.
    """

    level: float
    degrees: float
    events: Events | None = None
    kind: LimitKind = LimitKind.WALD


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Estimate(WithOutcome):
    """One estimated number, with its uncertainty.

    Attributes:
        estimate: The estimate. A ratio is on the log scale here, though summaries and plots show
            it on its own.
        se: Its standard error.
        ci: The lower and upper confidence limits, at the `level` of the analysis. They come from
            the normal or the t distribution, or are score limits if events are few.
        p_value: The two-sided p-value of the hypothesis that the true value is zero.
    """

    estimate: float
    se: float
    ci: tuple[float, float]
    p_value: float
    _estimated: Estimated
    _interval: Interval
    _facts: dict[str, str] = field(default_factory=dict)
    _notes: tuple[Note, ...] = ()
    _as_risk_ratio: Callable[[], "Estimate"] | None = None  # the same contrast, as its log
    _crude: Callable[[], "Estimate"] | None = None  # the same number, with no adjustment
    _sides: tuple[float, ...] = ()  # what a contrast compares, in the order of its labels
    _by_cluster: Floats | None = None  # each cluster's influence

    @classmethod
    def _of(
        cls,
        estimated: Estimated,
        estimate: float,
        se: float,
        interval: Interval,
        weighting: Diagnostics,
    ) -> Self:
        """Add the confidence limits and the p-value to an estimate and its standard error."""
        level, degrees, events, _ = interval
        low, high = confidence_limits(estimate, se, level, degrees, events)
        p = 1.0 if estimate == se == 0 else float(p_value(estimate, se, degrees))
        if events is not None and (events := events.allowing_for(se)).few:
            p, interval = events.p_value(degrees), interval._replace(kind=LimitKind.SCORE)
        return cls(
            estimate=float(estimate),
            se=float(se),
            ci=(float(low), float(high)),
            p_value=p,
            _estimated=estimated,
            _interval=interval,
            _weighting=weighting,
        )

    def to_frame(self, *, exponentiate: bool = False) -> pd.DataFrame:
        """Return one row, with `estimate`, `se`, `ci_low`, `ci_high` and `p_value`.

        Args:
            exponentiate: Give a ratio and its limits on their own scale. The standard error stays
                that of the logarithm, and its column is then called `se_of_log`.
        """
        return frame_of([self], None, exponentiate)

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
        log_ratio = self._log_risk_ratio()
        low, high = log_ratio.ci
        ratio = np.exp(abs(log_ratio.estimate) if of == "estimate" else max(low, -high, 0))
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
        own_level, degrees, events, kind = self._interval
        if kind not in (LimitKind.WALD, LimitKind.SCORE):
            raise DataError(
                f"This estimate has a {own_level:.0%} interval, from which one at another level "
                f"cannot be found. Give its analysis level={level:g}."
            )
        low, high = confidence_limits(self.estimate, self.se, level, degrees, events)
        return float(low), float(high)

    def _with_limits(self, low: float, high: float, kind: LimitKind) -> Self:
        interval = self._interval._replace(kind=kind)
        return replace(self, ci=(float(low), float(high)), _interval=interval)

    def _mapped(self, rising: Callable[[Floats], Floats]) -> "Estimate":
        """Put the estimate and its limits through a function that keeps zero where it is."""
        estimate, low, high, se = rising(np.array([self.estimate, *self.ci, self.se])).tolist()
        return replace(self, estimate=estimate, se=se)._with_limits(
            low, high, LimitKind.TRANSFORMED
        )

    @property
    def _level(self) -> float:
        return self._interval.level

    @property
    def _row(self) -> list[float]:
        return [self.estimate, self.se, *self.ci, self.p_value]

    @property
    def _as_shown(self) -> list[float]:
        """The estimate and its limits, with a ratio on its own scale."""
        values = [self.estimate, *self.ci]
        with np.errstate(over="ignore"):
            return np.exp(values).tolist() if self._estimated.is_logarithm else values

    @property
    def _decimals(self) -> int:
        _, low, high = self._as_shown
        return interval_decimals(low, high, self._estimated.is_logarithm)

    def _without_value(self, reason: str) -> "Estimate":
        """Return a stand-in, with no numbers, for a like estimate that does not exist."""
        return Estimate(
            estimate=np.nan,
            se=np.nan,
            ci=(np.nan, np.nan),
            p_value=np.nan,
            _estimated=self._estimated,
            _interval=Interval(self._level, np.inf),
            _weighting=self._weighting,
            _notes=(Note(reason),),
        )

    def _line(self) -> Line:
        """Write its row of Table 2."""
        assert self._crude is not None
        try:
            crude = self._crude()
        except NotEstimableError as error:
            crude = self._without_value(str(error))
        digits = self._decimals
        cells = (with_interval(each._as_shown, digits) for each in (crude, self))
        return Line(self._estimated, *cells)

    def _table2(self) -> pd.DataFrame | None:
        if self._crude is None:
            return None
        lines, estimated = [self._line()], self._estimated
        crude: Sequence[float] = np.full(len(self._sides), np.nan).tolist()
        with contextlib.suppress(NotEstimableError):
            crude = self._crude()._sides
        digits = decimals(max(map(abs, self._sides), default=0) / 10)
        digits = max(digits, 0 if estimated.is_logarithm else self._decimals)
        for label, *values in zip(estimated.labels, crude, self._sides, strict=False):
            cells = (fixed(value, digits) for value in values)
            lines.insert(0, Line(estimated.chosen((label,), "difference"), *cells))
        return outcome_table(self._weighting, lines, self._level)

    def _interval_fact(self) -> dict[str, str]:
        explained = _EXPLAINED.get(self._interval.kind)
        return {} if explained is None else {"Interval": explained}

    def _figures(self, extra: Terms | None = None) -> dict[str, Draw]:
        return figures_of(self._weighting, extra)

    def _report(self) -> Report:
        table = shown({"": self}, tests=self._estimated.is_effect).iloc[:, 1:]
        facts = self._facts | self._interval_fact()
        return Report(self._estimated.title, table, facts, self._notes)


def risk_ratio_of_hazards(log_ratio: Estimate, is_rare: bool) -> Estimate:
    """Approximate the log risk ratio, if events are common as in VanderWeele (Biometrics 2020)."""

    def converted(log_hazard: Floats) -> Floats:
        return np.log((1 - 0.5 ** np.exp(log_hazard / 2)) / (1 - 0.5 ** np.exp(-log_hazard / 2)))

    return log_ratio if is_rare else log_ratio._mapped(converted)


def frame_of(
    estimates: Sequence[Estimate], index: pd.Index | None, exponentiate: bool
) -> pd.DataFrame:
    """Tabulate estimates as numbers. To `exponentiate` them, all must be logarithms."""
    table = pd.DataFrame([each._row for each in estimates], index, COLUMNS)
    if not exponentiate:
        return table
    if plain := [each._estimated for each in estimates if not each._estimated.is_logarithm]:
        raise DataError(
            f"The {plain[0].name} is not on a log scale, so there is nothing to exponentiate. For "
            "a ratio, estimate one with a scale such as 'log_risk_ratio'."
        )
    table[["estimate", "ci_low", "ci_high"]] = np.reshape([e._as_shown for e in estimates], (-1, 3))
    return table.rename(columns={"se": "se_of_log"})


def shown(
    estimates: Mapping[Any, Estimate], heading: Hashable = "", tests: bool = True
) -> pd.DataFrame:
    """Lay out estimates of one scale as the table of a summary, with their p-values if `tests`.

    Ratios are on their own scale, and their logarithms come after them.
    """
    *_, last = estimates.values()
    estimated, rows = last._estimated, []
    for label, one in estimates.items():
        value, low, high = one._as_shown
        is_apart = estimated.is_logarithm and one._estimated.name != estimated.name  # an intercept
        row = [f"{label} ({one._estimated.name})" if is_apart else str(label), value, one.se]
        row += [f"{number(low)} to {number(high)}", p_text(one.p_value).strip("p= "), one.estimate]
        rows.append([str(label), "", "", NOT_ESTIMABLE, "", ""] if np.isnan(value) else row)
    cells = [[number(cell) if isinstance(cell, float) else cell for cell in row] for row in rows]
    span, p = f"{100 * last._level:g}% interval", [4] if tests else []
    if estimated.is_logarithm:
        names = [str(heading), estimated.name, "SE of log", span, "p", "its log"]
        return pd.DataFrame(cells, columns=names).iloc[:, [0, 1, 3, *p, 5, 2]]
    names = [str(heading), "estimate", "SE", span, "p", ""]
    return pd.DataFrame(cells, columns=names).iloc[:, [0, 1, 2, 3, *p]]
