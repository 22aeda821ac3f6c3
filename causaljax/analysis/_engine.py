"""Run a pipeline on a problem: its fit, and its estimates with their variance."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np

from causaljax._errors import ConvergenceError, check_choice, check_count
from causaljax.analysis._programs import prepare
from causaljax.analysis._refits import bootstrap_draws, jackknife_refits
from causaljax.frames import Problem
from causaljax.inference import _jackknife_covariance
from causaljax.models import VARIANCES, Data, Output, Pipeline, choose_variance
from causaljax.results import Uncertainty, check_level, spread_of

_TOO_FEW_CLUSTERS = 20  # for any variance but the jackknife


@dataclass(frozen=True, kw_only=True)
class Inference:
    """The arguments of a front door that decide its intervals."""

    variance: str
    level: float
    draws: int | None
    seed: int
    progress: bool

    def __post_init__(self) -> None:
        check_choice("variance", self.variance, VARIANCES)
        check_level(self.level)
        if self.draws is not None:
            check_count("draws", self.draws, least=2, most=1_000_000)
        check_count("seed", self.seed, least=0, most=2**63 - 1)


def run_without_variance(pipeline: Pipeline, problem: Problem) -> Output:
    """Only the fit is checked."""
    output = pipeline.unpadded(
        jax.device_get(prepare(_run, pipeline, None, problem)()), problem.data
    )
    pipeline.check_fit(output.fit, problem)
    return output


def run(pipeline: Pipeline, problem: Problem, settings: Inference) -> tuple[Output, Uncertainty]:
    """A pipeline with one summary. A failure is raised before any time goes into refits."""
    clusters = problem.survey.cluster_count
    choose = partial(
        choose_variance,
        settings.variance,
        pipeline.weighting,
        pipeline.summaries[0],
        draws=settings.draws,
    )
    variance = choose(clusters=clusters)
    sandwich, output, support = _linearised(pipeline, variance.holds_scores, problem)
    pipeline.check(output, problem)
    idle = pipeline.summaries[0].idle_rows(output.fit, output.found[0])
    if pipeline.censoring is None and (active := problem.without_clusters_of(idle)) is not problem:
        problem, clusters = active, active.survey.cluster_count
        variance = choose(clusters=clusters)
        sandwich, _, support = _linearised(pipeline, variance.holds_scores, problem)
    cov, draws, refits, notes = None, None, None, []
    if variance.kind == "jackknife":
        try:
            refits = jackknife_refits(pipeline, problem, support, settings.progress)
            cov = _jackknife_covariance(*refits)
        except ConvergenceError as error:
            if settings.variance != "auto":
                raise
            variance = choose(clusters=None)
            notes.append(
                f"{error} The {variance.kind} stands in, and its interval may be too short."
            )
            sandwich = _linearised(pipeline, variance.holds_scores, problem)[0]
    elif clusters is not None and clusters < _TOO_FEW_CLUSTERS:
        allowed = not pipeline.summaries[0].without_bootstrap
        cure = " variance='jackknife' holds its level." if allowed else ""
        notes.append(f"With {clusters} clusters this interval is too short.{cure}")
    regular = np.all(np.isfinite(sandwich.cov))
    if not regular and cov is None and settings.variance == "auto" and pipeline.weighting._costly:
        variance = choose(clusters=None, as_released=True)  # the bootstrap needs no derivative
    if variance.kind == "bootstrap":
        draws = bootstrap_draws(pipeline, problem, variance.draws, settings.seed, settings.progress)
        cov = spread_of(draws)
    if not regular:
        if cov is None:
            raise ConvergenceError(
                "The sandwich variance does not exist: the solution is not regular, because the "
                "data do not determine every parameter. Use variance='bootstrap', or a model with "
                "fewer parameters or a ridge penalty."
            )
        sandwich = _linearised(pipeline, True, problem)[0]
    by_t = variance.by_t(problem.survey.sampling)
    return output, Uncertainty(
        variance=variance.kind,
        cov=np.asarray(sandwich.cov) if cov is None else cov,
        influence=np.asarray(sandwich.influence),
        draws=draws,
        refits=refits,
        clusters=clusters,
        degrees=float(support.degrees) if by_t else np.inf,
        sizes=support.sizes[0],
        notes=tuple(notes),
    )


def _linearised(pipeline: Pipeline, hold_scores: bool, problem: Problem) -> Any:
    sandwich, output, support = jax.device_get(
        prepare(_linearise, pipeline, hold_scores, problem)()
    )
    influence = sandwich.influence[: len(problem.t)]
    return sandwich._replace(influence=influence), pipeline.unpadded(output, problem.data), support


def _run(pipeline: Pipeline, _: None, data: Data) -> Output:
    return pipeline.run(data)


def _linearise(pipeline: Pipeline, hold_scores: bool, data: Data) -> Any:
    sandwich, output = pipeline.linearise(data, hold_scores)
    return sandwich, output, pipeline.support(output, data)
