"""One replicate: draw the data, and run every analysis on it."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from causaljax._errors import DataError
from causaljax.core import Estimand, Status, first_failure, nan_unless_ok, needs_jax, require
from causaljax.frames import Levels, build_matrix, drawn_column
from causaljax.inference import _cluster_codes, _spread
from causaljax.models import Data, Output, Pipeline, Scores, TreatmentModel, Variance
from causaljax.simulation._scenario import Columns, Scenario

_RETURNED = ("estimate", "se", "status")  # by a user's analysis function


class Cells(NamedTuple):
    """One entry for each combination of method, estimand and estimator."""

    estimate: Any
    se: Any
    status: Any
    failed_draws: Any


@dataclass(frozen=True)
class ModelJob:
    """A pipeline, the variance of its estimates, and the cells that they fill."""

    method: str
    pipeline: Pipeline
    variance: Variance | None
    cells: tuple[int, ...]

    @property
    def resamples(self) -> bool:
        return self.variance is not None and self.variance.kind == "bootstrap"


@dataclass(frozen=True)
class FunctionJob:
    """A user's own analysis, for one estimand."""

    function: Callable[..., Any]
    estimand: Estimand
    cells: tuple[int]


@dataclass(frozen=True, eq=False, kw_only=True)
class Replicate:
    """Everything that a worker needs to compute a replicate."""

    scenario: Scenario
    models: tuple[ModelJob, ...]
    functions: tuple[FunctionJob, ...]
    levels: Levels
    weights: str | None
    cluster: str | None

    @property
    def costly(self) -> bool:
        return any(job.pipeline.model._costly or job.resamples for job in self.models)

    def run(
        self, key: Array, n: int, parameters: dict[str, Array]
    ) -> tuple[Cells, dict[str, Array]]:
        """Every cell's result, and each method's scores."""
        columns = self.scenario._columns(key, n, parameters)
        designs = {design for job in self.models for design in job.pipeline.designs}
        matrices = {d.key: build_matrix(d, columns, self.levels) for d in sorted(designs, key=repr)}
        weights = jnp.ones(n)
        if self.weights is not None:
            weights = drawn_column(columns, self.weights)
            weights /= jnp.mean(weights, where=weights > 0)
        clusters = None
        if self.cluster is not None:
            clusters = _cluster_codes(drawn_column(columns, self.cluster), weights)
        data = Data(
            matrices=matrices, t=columns["t"], y=columns["y"], weights=weights, clusters=clusters
        )

        found: dict[tuple[int, ...], Cells] = {}
        scores: dict[str, Array] = {}
        fits: dict[TreatmentModel, Any] = {}
        for jobs in _batchable(self.models):
            if jobs[0].variance is None:
                results = _run_together(jobs, data, fits)
            else:
                results = [_run_with_variance(jobs[0].pipeline, jobs[0].variance, data, key)]
            for job, (cells, score) in zip(jobs, results, strict=True):
                found[job.cells] = cells
                scores.setdefault(job.method, score)
        found |= {job.cells: _run_function(job, columns) for job in self.functions}
        order = np.argsort(np.concatenate(list(found)))
        estimate, se, status, failed = (
            jnp.concatenate(p)[order] for p in zip(*found.values(), strict=True)
        )
        return Cells(
            nan_unless_ok(estimate, status), nan_unless_ok(se, status), status, failed
        ), scores


def _run_with_variance(
    pipeline: Pipeline, variance: Variance, data: Data, key: Array
) -> tuple[Cells, Array]:
    if variance.kind == "bootstrap":
        # A stream that no `split` or small `fold_in` in a user's draw can also reach.
        keys = jax.random.split(jax.random.fold_in(key, 2**32 - 1), variance.draws)
        draws = lax.map(partial(pipeline.draw, data), keys)
        output, se = pipeline.run(data), _spread(draws)
        failed = jnp.isnan(draws).sum(axis=0, dtype=jnp.int32)
    else:
        sandwich, output = pipeline.linearise(data, variance.holds_scores)
        se, failed = sandwich.se, jnp.zeros(len(sandwich.se), jnp.int32)
    status = first_failure(_statuses(output), require(jnp.isfinite(se), Status.NO_VARIANCE))
    return Cells(output.estimates, se, status, failed), output.fit.score


def _batchable(jobs: tuple[ModelJob, ...]) -> list[list[ModelJob]]:
    """Jobs that differ in their scores alone, and need no variance, go together."""
    batches: dict[object, list[ModelJob]] = {}
    for job in jobs:
        batches.setdefault(
            job.pipeline.summaries if job.variance is None else job.cells, []
        ).append(job)
    return list(batches.values())


def _run_together(
    jobs: list[ModelJob], data: Data, shared: dict[TreatmentModel, Any]
) -> list[tuple[Cells, Array]]:
    """A vmap over the methods compiles their estimators once, and fits each outcome model once."""
    fits = [job.pipeline.model._fit_once(data, shared) for job in jobs]

    def finish(scores: Scores) -> Cells:
        output = jobs[0].pipeline.summarise(scores, data)
        status = _statuses(output)
        return Cells(output.estimates, jnp.full_like(output.estimates, jnp.nan), status, 0 * status)

    stacked = Scores(
        jnp.stack([fit.logit for fit in fits]), jnp.stack([fit.status for fit in fits])
    )
    cells = jax.vmap(finish)(stacked)
    return [(Cells(*(part[k] for part in cells)), fit.score) for k, fit in enumerate(fits)]


def _statuses(output: Output) -> Array:
    return jnp.stack([found.status for found in output.found])


def _run_function(job: FunctionJob, columns: Columns) -> Cells:
    asks = "estimand" in inspect.signature(job.function).parameters
    with needs_jax("An analysis function"):
        result = job.function(dict(columns), **({"estimand": job.estimand} if asks else {}))
    if hasattr(result, "estimate"):
        result = {name: getattr(result, name) for name in _RETURNED if hasattr(result, name)}
    elif not isinstance(result, dict):
        result = dict(
            zip(_RETURNED, result if isinstance(result, tuple) else (result,), strict=False)
        )
    values = {"se": jnp.nan, "status": 0} | result
    if set(values) != set(_RETURNED) or any(jnp.ndim(value) for value in values.values()):
        raise DataError(
            "An analysis function must return one number, or (estimate, se), or "
            "(estimate, se, status)."
        )
    estimate, se = (jnp.asarray(values[name], float)[None] for name in ("estimate", "se"))
    status = first_failure(
        jnp.asarray(values["status"], jnp.int32)[None],
        require(jnp.isfinite(estimate), Status.NOT_FINITE),
        require(jnp.isfinite(se) | ("se" not in result), Status.NO_VARIANCE),
    )
    return Cells(estimate, se, status, 0 * status)
