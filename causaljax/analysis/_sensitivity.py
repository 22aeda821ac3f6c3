"""What a result runs again to say how far hidden confounding could move it."""

import numbers
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from causaljax import _runtime
from causaljax._errors import DataError, listing
from causaljax._shapes import run_once, run_padded
from causaljax.analysis._engine import Inference, run
from causaljax.analysis._quantiles import Quantiles
from causaljax.core import estimand_name
from causaljax.effects import _BOUNDED, _hidden_weights
from causaljax.frames import Encoder, Floats, Problem
from causaljax.models import Bounded, Contrast, Design, Pipeline, ScoreModel
from causaljax.propensity import glm
from causaljax.results import Estimate, Estimates, Events

_AT_ONCE = 8  # values of Γ in a run
_LARGEST = 1000.0
_LIGHT_RIDGE = 1e-3
_QUIET_SECONDS = 3


@dataclass
class Rerun:
    """An analysis of two arms. `problem` has no matrices, which are built again when needed."""

    pipeline: Pipeline
    model: ScoreModel
    problem: Problem
    settings: Inference
    logit: Floats
    row_weights: Floats

    @property
    def contrast(self) -> Contrast:
        (summary,) = self.pipeline.summaries
        assert isinstance(summary, Contrast)
        return summary

    def on_scale(self, scale: str) -> Estimate:
        summary = replace(self.contrast, scale=scale)
        output, found = self._run(summary, self.problem.with_matrices())
        kind, means = summary.events, output.found[0].means
        events = (
            Events(kind, scale, means, found.sizes) if kind and found.sizes is not None else None
        )
        level = self.settings.level
        return Estimate._of(
            output.estimates[0], found.se[0], level, found.degrees, events, _title=""
        )

    def bounds(self, gamma: Any) -> pd.DataFrame:
        listed = list(np.ravel(np.asarray(gamma, object)))
        if not listed or not all(
            isinstance(g, numbers.Real) and 1 <= float(g) <= _LARGEST for g in listed
        ):
            raise DataError(
                f"gamma takes numbers from 1 to {_LARGEST:,.0f}, not {listing(listed)}."
            )
        self._check()
        values, problem = np.array(listed, float), self.problem.with_matrices()
        parts = (
            np.resize(values[k:][:_AT_ONCE], _AT_ONCE) for k in range(0, len(values), _AT_ONCE)
        )
        rows = [row for part in parts for row in self._bounds(problem, part)]
        return pd.DataFrame(
            rows[: len(values)], columns=["gamma", "lower", "upper", "ci_low", "ci_high"]
        )

    def tipping_point(self, ci: tuple[float, float]) -> float:
        """By finer and finer grids, since one run of the variance serves eight values."""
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
        whole, found = full.logit[: len(t)], {}
        rows = np.isfinite(whole)
        with _runtime.progress_bar(
            len(uses), "covariates", self.settings.progress, _QUIET_SECONDS
        ) as bar:
            for name, columns in uses.items():
                change = np.abs(
                    whole[rows] - run_padded(fit, x * ~columns, t, weights).logit[: len(t)][rows]
                )
                most = np.quantile(change, 0.95, weights=weights[rows], method="inverted_cdf")
                found[name] = np.exp([change.max(), most])
                bar.update()
        table = pd.DataFrame(
            list(found.values()), pd.Index(list(found), name="covariate"), ["gamma", "gamma_95"]
        )
        return table.sort_values("gamma", ascending=False)

    def _check(self) -> None:
        contrast = self.contrast
        refused = {
            f"the {estimand_name(contrast.estimand)}": contrast.estimand not in _BOUNDED,
            "exposure=": self.problem.data.exposure is not None,
            contrast.estimator._name: not contrast.estimator._has_bounds,
            f"{self.model._label} for the ATE": self.model._has_factor,
        }
        if found := [what for what, holds in refused.items() if holds]:
            raise DataError(
                f"Sensitivity bounds do not go with {found[0]}. They serve the ATE, ATT and ATC, "
                "by a propensity score with IPW or an outcome model."
            )

    def _run(self, summary: Contrast, problem: Problem) -> Any:
        return run(replace(self.pipeline, summaries=(summary,)), problem, self.settings)

    def _covariates(self) -> tuple[Encoder, Floats]:
        outcome = (terms for design in self.contrast.designs for terms in design.terms)
        encoder = Encoder(
            Design(tuple(dict.fromkeys([*self.model._covariates, *outcome, "1"])), "penalised")
        )
        return encoder, encoder.fit(self.problem.rows.frame([encoder.design]))

    @cached_property
    def _quantiles(self) -> Quantiles:
        x, problem = self._covariates()[1][:, 1:], self.problem
        if not x.size and np.ptp(self.logit):  # supplied scores are all that is known of the rows
            x = self.logit[:, None]
        weigh = partial(_hidden_weights, estimand=self.contrast.estimand)
        hidden = run_once(weigh, self.logit, problem.t, self.row_weights)
        return Quantiles(problem, x, hidden, self.contrast.family, self.settings.seed)

    def _bounds(self, problem: Problem, gamma: Floats) -> Floats:
        tables = np.array([self._bounds_by(q, problem, gamma) for q in self._quantiles.at(gamma)])
        return np.column_stack([tables[0, :, :3], tables[..., 3].min(0), tables[..., 4].max(0)])

    def _bounds_by(self, quantiles: Floats, problem: Problem, gamma: Floats) -> list[list[float]]:
        held = quantiles, self._quantiles.spread if self.model._cross_fitted else None
        summary = self.contrast.as_kind(Bounded, scale="difference")
        output, found = self._run(summary, problem.having(points=gamma, held=held))
        means = Estimates(
            _weighting=None,
            _labels=pd.RangeIndex(len(output.estimates)),
            _values=output.estimates,
            _uncertainty=replace(
                found, sizes=None if found.sizes is None else np.tile(found.sizes, 2 * len(gamma))
            ),
            _level=self.settings.level,
            _title="",
            _events=summary.events,
        )
        place = np.arange(len(output.estimates)).reshape(2, -1, 2)

        def bound(side: int, k: int) -> tuple[float, float]:
            try:
                one = means._one(place[side, k, 1], place[1 - side, k, 0], self.contrast.scale)
            except DataError:  # a mean's bound has reached the end of the scale
                return (np.inf, np.inf) if side else (-np.inf, -np.inf)
            return one.estimate, one.ci[side]

        return [[g, *np.transpose([bound(0, k), bound(1, k)]).ravel()] for k, g in enumerate(gamma)]


def _plain(x: Any, t: Any, weights: Any) -> Any:
    return glm(x, t, weights=weights)


def _penalised(x: Any, t: Any, weights: Any) -> Any:
    return glm(x, t, weights=weights, ridge=_LIGHT_RIDGE)
