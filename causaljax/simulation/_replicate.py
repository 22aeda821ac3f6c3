"""One replicate: draw the data, and run every analysis on it."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from causaljax._errors import DataError
from causaljax.inference._bootstrap import default_draws, resample, spread
from causaljax.inference._sandwich import cluster_codes
from causaljax.models._ensembles import fit_once
from causaljax.models._model import Model, Scores
from causaljax.models._pipeline import Output, Pipeline
from causaljax.models._recipe import Data
from causaljax.propensity._inputs import needs_jax
from causaljax.propensity._tilts import Estimand
from causaljax.simulation._matrices import Levels, build_matrix
from causaljax.simulation._scenario import Columns, Scenario, column
from causaljax.solvers._status import Status, first_failure, nan_unless_ok, require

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
    variance: str | None
    cells: tuple[int, ...]


@dataclass(frozen=True)
class FunctionJob:
    """A user's own analysis, for one estimand."""

    function: Callable[..., Any]
    estimand: Estimand
    cells: tuple[int]


@dataclass(frozen=True, eq=False)
class Experiment:
    """Everything that a worker needs to compute a replicate."""

    scenario: Scenario
    models: tuple[ModelJob, ...]
    functions: tuple[FunctionJob, ...]
    levels: Levels
    weights: str | None
    cluster: str | None
    draws: int | None

    @property
    def costly(self) -> bool:
        return any(job.pipeline.model._costly or job.variance == "bootstrap" for job in self.models)

    def run(
        self, key: Array, n: int, parameters: dict[str, Array]
    ) -> tuple[Cells, dict[str, Array]]:
        """Every cell's result, and each method's scores."""
        columns = self.scenario._columns(key, n, parameters)
        designs = {design for job in self.models for design in job.pipeline.designs}
        matrices = {d.key: build_matrix(d, columns, self.levels) for d in sorted(designs, key=repr)}
        data = Data(matrices, columns["t"], columns["y"])
        weights = jnp.ones(n)
        if self.weights is not None:
            weights = column(columns, self.weights)
            weights /= jnp.mean(weights, where=weights > 0)
        groups = (
            None if self.cluster is None else cluster_codes(column(columns, self.cluster), weights)
        )

        found: dict[tuple[int, ...], Cells] = {}
        scores: dict[str, Array] = {}
        fits: dict[Model, Any] = {}
        for jobs in _batchable(self.models):
            if jobs[0].variance is None:
                results = _run_together(jobs, data, weights, fits)
            else:
                results = [self._run_with_variance(jobs[0], data, weights, groups, key)]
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
        self, job: ModelJob, data: Data, weights: Array, groups: Array | None, key: Array
    ) -> tuple[Cells, Array]:
        pipeline = job.pipeline
        if job.variance == "bootstrap":
            # A stream that no `split` or small `fold_in` in a user's draw can also reach.
            stream = jax.random.fold_in(key, 2**32 - 1)
            keys = jax.random.split(stream, self.draws or default_draws(pipeline.model._costly))
            draws = lax.map(
                lambda k: pipeline.run(data, resample(k, weights, groups)).estimates, keys
            )
            output, se = pipeline.run(data, weights), spread(draws)
            failed = jnp.isnan(draws).sum(axis=0, dtype=jnp.int32)
        else:
            sandwich, output = pipeline.linearise(
                data, weights, groups, hold_scores=job.variance == "fixed"
            )
            se, failed = sandwich.se, jnp.zeros(len(job.cells), jnp.int32)
        status = first_failure(_statuses(output), require(jnp.isfinite(se), Status.NO_VARIANCE))
        return Cells(output.estimates, se, status, failed), output.fit.score


def _batchable(jobs: tuple[ModelJob, ...]) -> list[list[ModelJob]]:
    """Jobs that differ in their scores alone, and need no variance, go together."""
    batches: dict[object, list[ModelJob]] = {}
    for job in jobs:
        batches.setdefault(job.pipeline.recipes if job.variance is None else job.cells, []).append(
            job
        )
    return list(batches.values())


def _run_together(
    jobs: list[ModelJob], data: Data, weights: Array, shared: dict[Model, Any]
) -> list[tuple[Cells, Array]]:
    """A vmap over the methods compiles their estimators once, and fits each outcome model once."""
    fits = [fit_once(job.pipeline.model, data.matrices, data.t, weights, shared) for job in jobs]

    def finish(scores: Scores) -> Cells:
        output = jobs[0].pipeline.finish(scores, data, weights)
        status = _statuses(output)
        return Cells(output.estimates, jnp.full_like(output.estimates, jnp.nan), status, 0 * status)

    stacked = Scores(*(jnp.stack([getattr(fit, name) for fit in fits]) for name in Scores._fields))
    cells = jax.vmap(finish)(stacked)
    return [(Cells(*(part[k] for part in cells)), fit.score) for k, fit in enumerate(fits)]


def _statuses(output: Output) -> Array:
    return jnp.stack([effect.status for effect in output.effects])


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
