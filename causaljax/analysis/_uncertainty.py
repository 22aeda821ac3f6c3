"""Standard errors, intervals and influences, by the variance that was chosen."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from causaljax._errors import ConvergenceError, check_between
from causaljax.analysis._columns import Floats
from causaljax.analysis._engine import Problem, Resampling, bootstrap, linearise
from causaljax.models._pipeline import Output, Pipeline
from causaljax.models._recipe import stepwise_part


@dataclass(frozen=True)
class Uncertainty:
    """For a vector of k estimates: `cov` is (k, k), `influence` (n, k) and `draws` (draws, k)."""

    variance: str
    cov: Floats
    influence: Floats
    draws: Floats | None
    clusters: int | None

    @property
    def se(self) -> Floats:
        return np.sqrt(np.diagonal(self.cov))

    def describe(self) -> str:
        text = {
            "sandwich": "sandwich, with the scores' estimation",
            "fixed": "sandwich, with the scores held fixed",
        }.get(self.variance, "bootstrap")
        if self.draws is not None:
            failed = np.isnan(self.draws).any(axis=1).sum()
            text += f" of {len(self.draws):,} draws, {failed:,} failed"
        return text + (f"; {self.clusters:,} clusters" if self.clusters else "")


def check_level(level: float) -> None:
    check_between("level", level, 0, 1)


def interval(estimate: Any, se: Any, level: float) -> tuple[Any, Any]:
    half_width = ndtri((1 + level) / 2) * se
    return estimate - half_width, estimate + half_width


@np.errstate(divide="ignore", invalid="ignore")
def p_value(estimate: Any, se: Any) -> Floats:
    return np.asarray(2 * ndtr(-np.abs(np.divide(estimate, se))))


def run_with_uncertainty(
    pipeline: Pipeline,
    problem: Problem,
    variance: str,
    resampling: Resampling,
    check: Callable[[Output], None],
) -> tuple[Output, Uncertainty]:
    """`check` raises if the run failed, before any time goes into a bootstrap."""
    hold = variance == "fixed" or bool(stepwise_part(pipeline.model, *pipeline.recipes[:1]))
    sandwich, output = linearise(pipeline, problem, hold)
    check(output)
    if not np.all(np.isfinite(sandwich.cov)):
        if variance != "bootstrap":
            raise ConvergenceError(
                "The sandwich variance does not exist: the solution is not regular, because the "
                "data do not determine every parameter. Use variance='bootstrap', or a model with "
                "fewer parameters or a ridge penalty."
            )
        sandwich, _ = linearise(pipeline, problem, True)
    cov, draws = np.asarray(sandwich.cov), None
    if variance == "bootstrap":
        draws = bootstrap(pipeline, problem, resampling)
        cov = np.atleast_2d(np.cov(draws[~np.isnan(draws).any(axis=1)].T))
    groups = problem.rows.groups()
    clusters = None if groups is None else int(groups.max()) + 1
    return output, Uncertainty(variance, cov, np.asarray(sandwich.influence), draws, clusters)
