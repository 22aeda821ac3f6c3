"""One replicate: draw the data, and run every analysis on it."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from causaljax._errors import DataError
from causaljax.core import Estimand, Status, first_failure, nan_unless_ok, needs_jax, require
from causaljax.frames import Levels, Roles, build_matrix, drawn_column
from causaljax.inference import _as_sampling, _jackknife_of, _spread
from causaljax.models import Data, Pipeline, Scores, TreatmentModel, Variance
from causaljax.results import Events, critical_value, interval
from causaljax.simulation._scenario import Columns, Scenario

_RETURNED = ("estimate", "se", "status")  # by a user's analysis function


class Cells(NamedTuple):
    """One entry for each combination of method, estimand and estimator.

    The limits are kept only in a study whose intervals need not be the normal ones.
    """

    estimate: Any
    se: Any
    status: Any
    failed_draws: Any
    ci_low: Any = None
    ci_high: Any = None


class Computed(NamedTuple):
    """The same, as compiled code returns it. `means` and `sizes` are by arm, for events."""

    estimate: Any
    se: Any
    status: Any
    failed_draws: Any
    degrees: Any
    means: Any
    sizes: Any

    @classmethod
    def of(cls, estimate: Array, status: Array, **known: Any) -> Self:
        absent = jnp.full_like(estimate, jnp.nan)
        by_arm = jnp.stack([absent, absent], axis=1)
        blank = cls(
            estimate, absent, status, 0 * status, jnp.full_like(estimate, jnp.inf), by_arm, by_arm
        )
        return blank._replace(**known)


@dataclass(frozen=True)
class ModelJob:
    """A pipeline, the variance of its estimates, and the cells that they fill."""

    method: str
    pipeline: Pipeline
    variance: Variance | None
    cells: tuple[int, ...]

    @property
    def resamples(self) -> bool:
        return self.variance is not None and self.variance.kind in ("bootstrap", "jackknife")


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
    roles: Roles
    scale: str
    events: str | None
    level: float | None  # of the limits, if the study keeps them

    @property
    def costly(self) -> bool:
        return any(job.pipeline.model._costly or job.resamples for job in self.models)

    def run(
        self, key: Array, n: int, parameters: dict[str, Array]
    ) -> tuple[Computed, dict[str, Array]]:
        """Every cell's result, and each method's scores."""
        columns = self.scenario._columns(key, n, parameters)
        designs = {design for job in self.models for design in job.pipeline.designs}
        matrices = {d.key: build_matrix(d, columns, self.levels) for d in sorted(designs, key=repr)}
        data = self._data(columns, matrices)

        found: dict[tuple[int, ...], Computed] = {}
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
        every = Computed(*(jnp.concatenate(p)[order] for p in zip(*found.values(), strict=True)))
        estimate, se = (nan_unless_ok(values, every.status) for values in every[:2])
        return every._replace(estimate=estimate, se=se), scores

    def finish(self, computed: Computed) -> Cells:
        """On the host, which has the t distribution."""
        cells = Cells(*computed[:4])
        if self.level is None:
            return cells
        low, high = interval(cells.estimate, cells.se, self.level, computed.degrees)
        if self.events is not None:
            events = Events(self.events, self.scale, computed.means, computed.sizes)
            events = events.allowing_for(cells.se)
            limits = events.limits(critical_value(self.level, computed.degrees))
            low, high = np.where(events.few & (cells.status == 0), limits, (low, high))
        return cells._replace(ci_low=low, ci_high=high)

    def _data(self, columns: Columns, matrices: dict[str, Array]) -> Data:
        given = {
            role: drawn_column(columns, name)
            for role, name in vars(self.roles).items()
            if name is not None
        }
        weights = given.get("frequency", jnp.ones_like(given["treatment"]))
        if (each := given.get("weights")) is not None:
            weights *= each / jnp.average(each, weights=weights * (each > 0))
        sampling = _as_sampling(weights, *map(given.get, ("cluster", "strata", "frequency")))
        return Data(
            matrices=matrices,
            t=given["treatment"],
            y=given["outcome"],
            weights=weights,
            sampling=sampling,
            exposure=given.get("exposure"),
        )


def _run_with_variance(
    pipeline: Pipeline, variance: Variance, data: Data, key: Array
) -> tuple[Computed, Array]:
    failed = jnp.zeros(len(pipeline.summaries), jnp.int32)
    if variance.kind == "bootstrap":
        # A stream that no `split` or small `fold_in` in a user's draw can also reach.
        keys = jax.random.split(jax.random.fold_in(key, 2**32 - 1), variance.draws)
        draws = lax.map(
            lambda k: pipeline.refit(data, data.sampling.resample(k, data.weights))[0], keys
        )
        output, se = pipeline.run(data), _spread(draws)
        failed = jnp.isnan(draws).sum(axis=0, dtype=jnp.int32)
    elif variance.kind == "jackknife":
        output = pipeline.run(data)
        refit = partial(pipeline.refit, data)
        se = _jackknife_of(lambda w: refit(w)[0], output.estimates, data.weights, data.sampling).se
    else:
        sandwich, output = pipeline.linearise(data, variance.holds_scores)
        se = sandwich.se
    status = first_failure(output.statuses, require(jnp.isfinite(se), Status.NO_VARIANCE))
    computed, support = (
        Computed.of(output.estimates, status, se=se, failed_draws=failed),
        pipeline.support(output, data),
    )
    if variance.by_t(data.sampling):
        computed = computed._replace(degrees=jnp.full_like(se, support.degrees))
    sizes = [
        blank if own is None else own
        for own, blank in zip(support.sizes, computed.sizes, strict=True)
    ]
    means = jnp.stack([found.means for found in output.found])
    return computed._replace(means=means, sizes=jnp.stack(sizes)), output.fit.score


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
) -> list[tuple[Computed, Array]]:
    """A vmap over the methods compiles their estimators once, and fits each outcome model once."""
    fits = [job.pipeline.model._fit_once(data, shared) for job in jobs]

    def finish(scores: Scores) -> Computed:
        output = jobs[0].pipeline.summarise(scores, data)
        return Computed.of(output.estimates, output.statuses)

    stacked = Scores(
        jnp.stack([fit.logit for fit in fits]), jnp.stack([fit.status for fit in fits])
    )
    cells = jax.vmap(finish)(stacked)
    return [(Computed(*(part[k] for part in cells)), fit.score) for k, fit in enumerate(fits)]


def _run_function(job: FunctionJob, columns: Columns) -> Computed:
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
    return Computed.of(estimate, status, se=se)
