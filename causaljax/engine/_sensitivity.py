"""MeanBounds on an effect under Tan's marginal sensitivity model, and benchmarks for its Γ."""

import numbers
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from causaljax import _runtime
from causaljax._errors import DataError, listing
from causaljax._shapes import run_once, run_padded
from causaljax.core._contract import unguarded
from causaljax.core._tilts import estimand_name
from causaljax.effects._sensitivity import BOUNDED_ESTIMANDS, hidden_weights
from causaljax.engine._intervals import confidence_limits
from causaljax.engine._outcome_quantiles import OutcomeQuantiles
from causaljax.engine._run import Solved
from causaljax.formulas._terms import Design
from causaljax.frames._columns import Floats
from causaljax.frames._design import Encoder
from causaljax.frames._problem import Problem
from causaljax.inference._splits import median_over_splits
from causaljax.pipeline._builder import factor_name
from causaljax.pipeline._estimators import Matching, MinimaxEstimator, Subclassification
from causaljax.pipeline._summaries import Contrast, MeanBounds
from causaljax.propensity._glm import glm

_AT_ONCE = 8  # values of Γ in a run
_LARGEST = 1000.0
_LIGHT_RIDGE = 1e-3
_QUIET_SECONDS = 3


@dataclass
class Sensitivity:
    """The sensitivity analysis of an effect of two arms. It keeps what it has fitted so far."""

    solved: Solved

    @property
    def problem(self) -> Problem:
        return self.solved.problem

    @property
    def contrast(self) -> Contrast:
        return self.solved.pipeline.summary

    def bounds(self, gamma: Any) -> pd.DataFrame:
        listed = list(np.ravel(np.asarray(gamma, object)))
        if not listed or not all(
            isinstance(g, numbers.Real) and 1 <= float(g) <= _LARGEST for g in listed
        ):
            raise DataError(
                f"gamma takes numbers from 1 to {_LARGEST:,.0f}, not {listing(listed)}."
            )
        self._check()
        values, solved = np.array(listed, float), self.solved.with_matrices()
        parts = (
            np.resize(values[k:][:_AT_ONCE], _AT_ONCE) for k in range(0, len(values), _AT_ONCE)
        )
        rows = [row for part in parts for row in self._bounds(solved, part)]
        return pd.DataFrame(
            rows[: len(values)], columns=["gamma", "lower", "upper", "ci_low", "ci_high"]
        )

    def tipping_point(self, ci: tuple[float, float]) -> float:
        """Find where the interval `ci` reaches zero, on finer and finer grids of eight values."""
        self._check()
        if ci[0] <= 0 <= ci[1]:
            return 1.0
        sign, limit = (1, "ci_low") if ci[0] > 0 else (-1, "ci_high")
        gammas = np.array([1, 1.3, 1.7, 2.5, 5, 20, 100, _LARGEST])
        for _ in range(3):
            clear = sign * self.bounds(gammas)[limit].to_numpy()
            if (clear > 0).all():
                return np.inf
            k = max(int(np.argmin(clear > 0)), 1)
            ends, gammas = gammas[k - 1 : k + 1], np.geomspace(gammas[k - 1], gammas[k], _AT_ONCE)
        return float(ends[0] + np.diff(ends)[0] * clear[k - 1] / (clear[k - 1] - clear[k]))

    @cached_property
    def covariate_gammas(self) -> pd.DataFrame:
        encoder, x = self._covariates()
        t, weights = self.problem.t, self.problem.survey.weights
        uses = encoder.columns_by_variable(self.problem.rows.frame([encoder.design]))
        for fit in (_plain, _penalised):
            if not (full := run_padded(fit, x, t, weights)).status:
                break
        whole, gammas = full.logit[: len(t)], {}
        rows = np.isfinite(whole)
        with _runtime.progress_bar(
            len(uses), "covariates", self.solved.analysis.progress, _QUIET_SECONDS
        ) as bar:
            for name, columns in uses.items():
                change = np.abs(
                    whole[rows] - run_padded(fit, x * ~columns, t, weights).logit[: len(t)][rows]
                )
                most = np.quantile(change, 0.95, weights=weights[rows], method="inverted_cdf")
                gammas[name] = np.exp([change.max(), most])
                bar.update()
        table = pd.DataFrame(
            list(gammas.values()), pd.Index(list(gammas), name="covariate"), ["gamma", "gamma_95"]
        )
        return table.sort_values("gamma", ascending=False)

    def _check(self) -> None:
        contrast, model = self.contrast, self.solved.pipeline.model
        refused = {
            f"the {estimand_name(contrast.estimand)}": contrast.estimand not in BOUNDED_ESTIMANDS,
            "exposure=": self.problem.data.exposure is not None,
            contrast.estimator._name: isinstance(
                contrast.estimator, Matching | Subclassification | MinimaxEstimator
            ),
            factor_name(model): model._facts.has_factor,
        }
        if met := [what for what, holds in refused.items() if holds]:
            raise DataError(
                f"Sensitivity bounds do not go with {met[0]}. They serve the ATE, ATT and ATC, "
                "by a propensity score with IPW or an outcome model."
            )

    def _covariates(self) -> tuple[Encoder, Floats]:
        outcome = (terms for design in self.contrast.designs for terms in design.terms)
        terms = [*self.solved.analysis._models[0]._covariates, *outcome, "1"]
        encoder = Encoder(Design(tuple(dict.fromkeys(terms)), "penalised"))
        return encoder, encoder.fit(self.problem.rows.frame([encoder.design]))

    @cached_property
    def _quantiles(self) -> OutcomeQuantiles:
        x, problem = self._covariates()[1][:, 1:], self.problem
        logit = self.solved.output.fit.logit
        if not x.size and np.ptp(logit):  # supplied scores are all that is known of the rows
            x = logit[:, None]
        weigh = partial(hidden_weights, estimand=self.contrast.estimand)
        hidden = run_once(weigh, logit, problem.t, self.solved.found.row_weights)
        return OutcomeQuantiles(problem, x, hidden, self.contrast.family, self.solved.analysis.seed)

    def _bounds(self, solved: Solved, gamma: Floats) -> Floats:
        """The bounds come from the first set of quantiles, and the interval covers both sets'."""
        tables = np.array([self._bounds_by(q, solved, gamma) for q in self._quantiles.at(gamma)])
        return np.column_stack([tables[0, :, :3], tables[..., 3].min(0), tables[..., 4].max(0)])

    def _bounds_by(self, quantiles: Floats, solved: Solved, gamma: Floats) -> list[list[float]]:
        contrast = self.contrast
        spread = self._quantiles.spread if solved.pipeline.model._facts.cross_fitted else None
        summary = replace(contrast, scale="difference").as_kind(MeanBounds)
        solved = solved.rerun(summary, points=gamma, quantiles=(quantiles, spread))
        place = np.arange(len(solved.output.estimates)).reshape(2, -1, 2)  # by side, Γ and arm

        def of_split(split: Solved, pair: list[int]) -> tuple[float, float, Any]:
            means, uncertainty = split.output.estimates, split.uncertainty
            if uncertainty.sizes is not None:
                uncertainty = replace(uncertainty, sizes=np.tile(uncertainty.sizes, 2 * len(gamma)))
            estimate, own, events = uncertainty.contrast(
                means, pair, contrast.scale, contrast.events
            )
            return estimate, own.se[0], events

        def bound(side: int, k: int) -> tuple[float, float]:
            pair = [place[1 - side, k, 0], place[side, k, 1]]
            try:
                each = [of_split(split, pair) for split in solved.splits or [solved]]
            except DataError:  # a mean's bound has reached the end of the scale
                return (np.inf, np.inf) if side else (-np.inf, -np.inf)
            # The median is of the contrasts, as the estimate's is, so that Γ = 1 gives it back.
            estimates, errors = np.array([own[:2] for own in each]).T[..., None]
            (estimate,), (variance,), middle = median_over_splits(estimates, errors**2)
            se, events = np.sqrt(variance), each[middle[0, 0]][2]
            level, degrees = solved.analysis.level, solved.uncertainty.degrees
            return estimate, float(confidence_limits(estimate, se, level, degrees, events)[side])

        return [[g, *np.transpose([bound(0, k), bound(1, k)]).ravel()] for k, g in enumerate(gamma)]


def _plain(x: Any, t: Any, weights: Any) -> Any:
    return unguarded(glm)(x, t, weights=weights)


def _penalised(x: Any, t: Any, weights: Any) -> Any:
    return unguarded(glm)(x, t, weights=weights, ridge=_LIGHT_RIDGE)
