"""The outcome's conditional quantiles, which make sensitivity bounds sharp."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from causaljax._errors import ConvergenceError, warn
from causaljax._runtime import root_key
from causaljax._shapes import Sizes, known_program, padded, run_once
from causaljax.analysis._programs import padded_data
from causaljax.core import FAMILIES
from causaljax.effects import _quantile_levels
from causaljax.frames import Floats, Problem
from causaljax.learners import Task, fit_quantiles
from causaljax.models import CrossFit, Host, Pipeline
from causaljax.results import effective_size

_MOST_COLUMNS = 40
_LEARNER = CrossFit(["x"], ["splines"])  # the name stands for any matrix


@dataclass
class Quantiles:
    """`x` holds the covariates with no intercept, and `hidden` the regressions' weights.

    A regression on many columns fits its own rows too well, and the bounds would be too narrow. So
    an arm uses them only up to the root of its effective size, which keeps that well below a
    standard error. Otherwise out-of-fold predictions of the mean and the spread stand for them.
    """

    problem: Problem
    x: Floats
    hidden: Floats
    family: str
    seed: int

    def at(self, gamma: Floats) -> Floats:
        """Each row's in its own arm, as (levels, n)."""
        levels, (t, y) = run_once(_quantile_levels, gamma), (self.problem.t, self.problem.y)
        found = np.zeros((len(levels), len(t)))
        for arm in (0, 1):
            if not len(rows := np.flatnonzero((t == arm) & (self.hidden > 0))):
                continue
            columns, learned = self._columns(arm, rows)
            if learned and self.family == "binomial":  # the quantile is 0 or 1
                risk = self._mean[arm, rows]
                steps = (np.column_stack([columns, risk > 1 - level]) for level in levels)
                fits = (
                    _fit(x, y[rows], self.hidden[rows], levels[[k]]) for k, x in enumerate(steps)
                )
                found[:, rows] = np.concatenate(list(fits))
            else:
                found[:, rows] = _fit(columns, y[rows], self.hidden[rows], levels)
        return found

    @cached_property
    def spread(self) -> Floats:
        """Each arm's predicted mean absolute residual, as (2, n)."""
        if self.family == "binomial":
            return 2 * self._mean * (1 - self._mean)
        own = np.where(self.problem.t == 1, self._mean[1], self._mean[0])
        return self._learn(np.abs(self.problem.y - own), "poisson")

    @cached_property
    def _mean(self) -> Floats:
        learned = self.problem.data.learned
        if learned is not None and learned.predicted:
            return run_once(FAMILIES[self.family].mean, learned.predicted[0])
        return self._learn(self.problem.y, self.family)

    def _columns(self, arm: int, rows: Any) -> tuple[Floats, bool]:
        """And whether any were learned."""
        size = effective_size(self.hidden[rows], self.problem.survey.counts[rows])
        few = self.x.shape[1] <= min(size**0.5, _MOST_COLUMNS)
        columns = [np.ones(len(rows)), *([self.x[rows]] if few else [])]
        linear = few and self.family == "gaussian" and not self.problem.learning
        if learned := bool(self.x.size) and not linear:
            columns += [self._mean[arm, rows], self.spread[arm, rows]]
        return np.column_stack(columns), learned

    def _learn(self, response: Floats, family: str) -> Floats:
        count = len(response)
        if self.x.size:
            data = self.problem.having(matrices={_LEARNER._designs[0].key: self.x}, y=response).data
            data = padded_data(Pipeline(_LEARNER), data, runs=1)
            task = Task(
                data.y, data.weights > 0 if data.observed is None else data.observed, data.t
            )
            found = _LEARNER._learn(data, root_key(self.seed), Host(), task, family)
            if not found.status:
                return run_once(FAMILIES[family].mean, found.natural)[:, :count]
            warn("The outcome cannot be learned from so few rows, so the bounds may be too wide.")
        return np.full((2, count), response.mean())


def _fit(x: Floats, y: Floats, weights: Floats, levels: Floats) -> Floats:
    sizes = Sizes.for_work(len(x), [x.shape[1]], runs=len(levels))
    rows = sizes.rows(len(x))
    given = (
        padded(x, rows, sizes.columns(x.shape[1])),
        padded(y, rows),
        np.pad(weights, (0, rows - len(x))),
        levels,
    )
    fitted, status = jax.device_get(
        known_program(fit_quantiles, fit_quantiles, *given, work="light")(*given)
    )
    if status:
        raise ConvergenceError(
            "The bounds' quantile regression did not converge. Use a smaller gamma."
        )
    return fitted[:, : len(x)]
