"""The front door for a continuous treatment."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import expit

from causaljax._errors import ConvergenceError, DataError, listing, warn
from causaljax._runtime import in_float64
from causaljax.analysis import _advice
from causaljax.analysis._balance import correlation_table, effective_size
from causaljax.analysis._columns import as_frame, as_numbers
from causaljax.analysis._design import variables
from causaljax.analysis._engine import Resampling, pose
from causaljax.analysis._prepare import Roles, select_rows
from causaljax.analysis._report import Report
from causaljax.analysis._roles import code_outcome
from causaljax.analysis._uncertainty import (
    Uncertainty,
    check_level,
    interval,
    p_value,
    run_with_uncertainty,
)
from causaljax.analysis._weighted import BALANCE_LIMIT, Weighted
from causaljax.models._model import Model
from causaljax.models._parametric import as_model
from causaljax.models._pipeline import DosePipeline, Output
from causaljax.models._recipe import choose_variance
from causaljax.models._terms import Design, Terms, freeze
from causaljax.solvers._status import Status

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class DoseResult(Weighted):
    """A marginal dose-response curve. `details` is the array-level fit of the dose's density."""

    details: Any
    _pipeline: DosePipeline
    _coef: Any
    _uncertainty: Uncertainty
    _level: float

    @property
    def coef(self) -> "pd.Series[float]":
        """The curve's coefficients; on the logit scale for a binomial outcome."""
        return pd.Series(
            self._coef, self._encoders[self._pipeline.curve.key].names, name="estimate"
        )

    @property
    def se(self) -> "pd.Series[float]":
        return pd.Series(self._uncertainty.se, self.coef.index, name="se")

    @property
    def ess(self) -> float:
        """The effective sample size, (Σw)² / Σw²."""
        return effective_size(self._row_weights)

    def to_frame(self) -> pd.DataFrame:
        """One row a coefficient."""
        low, high = interval(self.coef, self.se, self._level)
        table = pd.concat([self.coef, self.se], axis=1).rename_axis("term")
        return table.assign(ci_low=low, ci_high=high, p_value=p_value(self.coef, self.se))

    def predict(self, doses: ArrayLike) -> pd.DataFrame:
        """The mean outcome if everyone had each dose, with its interval."""
        at = pd.Index(np.atleast_1d(np.asarray(doses, float)), name=self._rows.roles.treatment)
        curve = self._pipeline.curve
        x = self._encoders[curve.key].transform_new(
            at.to_frame(index=False), self._rows.frame([curve])
        )
        fitted = x @ self._coef
        se = np.sqrt(np.einsum("ij,jk,ik->i", x, self._uncertainty.cov, x))
        columns = np.column_stack([fitted, *interval(fitted, se, self._level)])
        means = expit(columns) if self._pipeline.family == "binomial" else columns
        return pd.DataFrame(means, at, ["mean", "ci_low", "ci_high"])

    def balance(self, extra: Terms | None = None) -> pd.DataFrame:
        """Each covariate's correlation with the dose, before and after weighting."""
        return correlation_table(
            self._covariates(extra), self._t, self._rows.weights(), self._row_weights
        )

    def plot_balance(self, extra: Terms | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """A Love plot of the absolute correlations."""
        from causaljax.plots import _analysis as plots

        table, label = self.balance(extra), "Absolute correlation with the dose"
        return plots.love(
            table.correlation_before, table.correlation_after, BALANCE_LIMIT, label, ax
        )

    def _report(self) -> Report:
        roles, balance = self._rows.roles, self.balance()
        facts = {
            "Dose model": "Gaussian, " + self._model._label.replace("logistic", "linear"),
            "Level": f"{100 * self._level:g}%",
            "Outcome family": self._pipeline.family,
            "Variance": self._uncertainty.describe(),
            **self._row_facts(),
            "Effective size": f"{self.ess:,.1f}",
        }
        advice = (
            _advice.on_dose_weights(self._rows.weights(), self._row_weights),
            _advice.on_balance(balance.correlation_after, "correlation"),
        )
        title = f"Response of {roles.outcome} to the dose {roles.treatment}"
        return Report(title, self.to_frame().reset_index(), facts, tuple(filter(None, advice)))


@in_float64
def dose_response(
    data: Any,
    treatment: Hashable,
    outcome: Hashable,
    propensity: Model,
    *,
    curve: str | None = None,
    family: str = "auto",
    variance: str = "auto",
    weights: Hashable | None = None,
    cluster: Hashable | None = None,
    missing: str = "raise",
    level: float = 0.95,
    draws: int | None = None,
    seed: int = 0,
    progress: bool = True,
) -> DoseResult:
    """Fit a marginal model for a continuous treatment, weighted by its generalised score.

    `propensity` is a `GLM`, or an `Integrated` or `ModelAverage` of them, taken as Gaussian models
    of the dose. `curve` is a formula in the treatment alone, by default a straight line. The
    other arguments are those of `estimate`.
    """
    check_level(level)
    resampling = Resampling(draws, seed, progress)
    model, frame = as_model(propensity, "propensity"), as_frame(data)
    shape = Design((freeze([treatment] if curve is None else curve, "curve"),), "curve")
    if others := [name for name in variables(shape, frame.columns) if name != treatment]:
        raise DataError(f"curve may use only the treatment {treatment!r}, not {listing(others)}.")
    rows = select_rows(frame, Roles(treatment, outcome, weights, cluster), model._designs, missing)
    t = as_numbers(rows.column(treatment), "treatment")
    if len(np.unique(t)) < 3:
        raise DataError(
            f"The treatment {treatment!r} has fewer than three values. For two, use cj.estimate."
        )
    y, family = code_outcome(rows.column(outcome), family)
    pipeline = DosePipeline(model, (), shape, family)
    problem = pose(rows, pipeline, t, y)

    def check(output: Output) -> None:
        if output.fit.status:
            raise ConvergenceError(
                "The dose has no density: the covariates determine it exactly. Remove the "
                "term that does."
                if output.fit.status == Status.SINGULAR
                else f"The dose model failed: {Status(int(output.fit.status)).message}."
            )
        if status := Status(int(output.effects[0].status)):
            raise ConvergenceError(
                f"The curve cannot be fitted: {status.message}. Use a simpler curve."
            )

    variance = choose_variance(variance, model)
    output, uncertainty = run_with_uncertainty(pipeline, problem, variance, resampling, check)
    common = (rows, problem.encoders, model, t, output.effects[0].row_weights)
    result = DoseResult(*common, output.fit, pipeline, output.estimates, uncertainty, level)
    for note in result._report().notes:
        warn(note)
    return result
