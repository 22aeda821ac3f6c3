"""A fitted dose-response curve."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from causaljax._runtime import in_float64
from causaljax._shapes import run_once
from causaljax.core import family_of
from causaljax.models import Curve, Terms, TreatmentModel
from causaljax.results._advice import BALANCE_LIMIT, on_balance, on_dose_weights
from causaljax.results._balance import correlation_table
from causaljax.results._intervals import interval, p_value
from causaljax.results._report import Report
from causaljax.results._uncertainty import Uncertainty
from causaljax.results._weighted import Weighted

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class DoseResult(Weighted):
    """A marginal dose-response curve. `details` is the array-level fit of the dose's density."""

    details: Any
    _model: TreatmentModel
    _curve: Curve
    _coef: Any
    _uncertainty: Uncertainty
    _level: float

    @property
    def coef(self) -> "pd.Series[float]":
        """The curve's coefficients; on the logit or log scale for a binomial or Poisson outcome."""
        return pd.Series(self._coef, self._encoders[self._curve.design.key].names, name="estimate")

    @property
    def se(self) -> "pd.Series[float]":
        return pd.Series(self._uncertainty.se, self.coef.index, name="se")

    @property
    def ess(self) -> float:
        """The effective sample size, (Σw)² / Σw²."""
        return self._weightings.size(self._weightings.after)

    def to_frame(self) -> pd.DataFrame:
        """One row a coefficient."""
        low, high = interval(self.coef, self.se, self._level, self._uncertainty.degrees)
        table = pd.concat([self.coef, self.se], axis=1).rename_axis("term")
        return table.assign(
            ci_low=low, ci_high=high, p_value=p_value(self.coef, self.se, self._uncertainty.degrees)
        )

    @in_float64
    def predict(self, doses: ArrayLike) -> pd.DataFrame:
        """The mean outcome if everyone had each dose, with its interval."""
        at = pd.Index(np.atleast_1d(np.asarray(doses, float)), name=self._rows.roles.treatment)
        curve = self._curve.design
        x = self._encoders[curve.key].transform_new(
            at.to_frame(index=False), self._rows.frame([curve])
        )
        fitted = x @ self._coef
        se = np.sqrt(np.einsum("ij,jk,ik->i", x, self._uncertainty.cov, x))
        columns = np.column_stack(
            [fitted, *interval(fitted, se, self._level, self._uncertainty.degrees)]
        )
        means = run_once(family_of(self._curve.family).mean, columns)
        return pd.DataFrame(means, at, ["mean", "ci_low", "ci_high"])

    def balance(self, extra: Terms | None = None) -> pd.DataFrame:
        """Each covariate's correlation with the dose, before and after weighting."""
        return correlation_table(self._covariates(extra), self._weightings)

    def plot_balance(self, extra: Terms | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """A Love plot of the absolute correlations."""
        from causaljax import plots

        table, label = self.balance(extra), "Absolute correlation with the dose"
        return plots.love(
            table.correlation_before, table.correlation_after, BALANCE_LIMIT, label, ax
        )

    def _report(self) -> Report:
        roles = self._rows.roles
        facts = {
            "Dose model": f"Gaussian, {self._model._label}",
            "Level": f"{100 * self._level:g}%",
            "Outcome family": self._curve.family,
            "Variance": self._uncertainty.describe(),
            **self._row_facts(),
            "Effective size": f"{self.ess:,.1f}",
        }
        title = f"Response of {roles.outcome} to the dose {roles.treatment}"
        return Report(title, self.to_frame().reset_index(), facts, self._notes)

    @cached_property
    def _notes(self) -> tuple[str, ...]:
        advice = (
            on_dose_weights(self._weightings),
            on_balance(self.balance().correlation_after, "correlation"),
        )
        return tuple(filter(None, (*advice, *self._warnings)))
