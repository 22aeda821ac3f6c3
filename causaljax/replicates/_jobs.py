"""One job of a replicate: a pipeline with its variance, run within compiled code."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from causaljax._data import Data
from causaljax._runtime import root_key
from causaljax.core._status import Status, first_failure, nan_unless_ok, require
from causaljax.engine._intervals import Events, confidence_limits
from causaljax.formulas._terms import Design
from causaljax.frames._row_rules import without_idle_clusters
from causaljax.frames._term_columns import Levels
from causaljax.inference._bootstrap import spread_of_draws
from causaljax.inference._jackknife import jackknife_of
from causaljax.inference._splits import median_over_splits
from causaljax.learners._cross_fitting import FoldRunner
from causaljax.models._model import Scores
from causaljax.pipeline._builder import outside
from causaljax.pipeline._cross_fitting import split_keys
from causaljax.pipeline._pipeline import Output, Pipeline
from causaljax.pipeline._summaries import Contrast
from causaljax.pipeline._variance import FEW_CLUSTERS, Variance
from causaljax.replicates._coding import restricted_to
from causaljax.replicates._kept import Kept
from causaljax.replicates._parts import ALWAYS, LIMITS, Part

# Streams that no `split` or small `fold_in` in a user's draw can also reach.
_DRAWS, _FOLDS = 2**32 - 1, 2**32 - 2


class Computed(NamedTuple):
    """What compiled code returns for some cells of a study, with an entry for each cell.

    `means` and `sizes` have a column for each of two arms. Score limits for few events need them.
    `kept` holds the arrays of `Kept.compute`.
    """

    estimate: Any
    se: Any
    status: Any
    failed_draws: Any
    degrees: Any
    means: Any
    sizes: Any
    kept: Any

    @classmethod
    def of(cls, estimate: Array, status: Array, **known: Any) -> Self:
        """Fill in the fields that are not `known`. A failed cell has no estimate and no `se`."""
        status = first_failure(status, require(jnp.isfinite(estimate), Status.UNDEFINED_SCALE))
        absent = jnp.full_like(estimate, jnp.nan)
        by_arm = jnp.stack([absent, absent], axis=1)
        blank = cls(
            estimate,
            absent,
            status,
            0 * status,
            jnp.full_like(estimate, jnp.inf),
            by_arm,
            by_arm,
            {},
        )
        made = blank._replace(**known)
        return made._replace(
            **{n: nan_unless_ok(getattr(made, n), status) for n in cls._fields[:2]}
        )


# From data with its predictions, the status of trimming and the replicate's key.
Finish = Callable[[Data, Any, Array], tuple[Computed, Any]]


@dataclass(frozen=True, eq=False, kw_only=True)
class ModelJob:
    """A pipeline, the variance of its estimates, and the cells of the study that they fill."""

    method: str
    pipeline: Pipeline
    variance: Variance | None
    cells: tuple[int, ...]
    coding: int  # a position in the replicate's `codings`
    events: str | None  # "binomial" or "poisson", if the outcome counts events
    group: float | None  # the subgroup whose rows alone have weight
    seed: int | None  # the method's own, for the same folds and draws in every replicate
    trim: tuple[float, float] | None  # the lowest and the highest score that a row may have
    target: str
    scale: str
    level: float
    has_limits: bool  # whether its intervals may differ from the normal ones at the study's level
    kept: Kept | None = None

    @property
    def designs(self) -> tuple[Design, ...]:
        balanced = self.kept and self.kept.balanced
        return (*self.pipeline.designs, *([balanced] if balanced else []))

    @property
    def is_uncompiled(self) -> bool:
        """Whether it has a scikit-learn learner."""
        return any(each.by._estimators for each in self.pipeline.responses(exposed=False))

    @property
    def scored(self) -> bool:
        """Whether its fit is one score for every row."""
        are_effects = all(isinstance(each, Contrast) for each in self.pipeline.summaries)
        return self.group is None and are_effects and not self.pipeline.facts.scoreless

    @property
    def plain(self) -> bool:
        """Whether its summaries need nothing but that score, so that they can run apart."""
        pipeline = self.pipeline
        facts = pipeline.model._facts
        more = self.variance or pipeline.censoring or pipeline.cross_fits or facts.has_factor
        more = more or self.seed is not None  # which breaks the ties of matching
        return self.scored and not more and self.trim is None and self.kept is None

    @property
    def resamples(self) -> bool:
        return self.variance is not None and self.variance.kind in ("bootstrap", "jackknife")

    def fits(self, rows: int) -> int:
        """Count roughly how many plain runs of the pipeline take as long as the job."""
        if self.variance is None:
            return self.pipeline.repeats
        by_kind = {"bootstrap": self.variance.draws, "jackknife": min(rows, FEW_CLUSTERS)}
        return self.pipeline.repeats * (1 + by_kind.get(self.variance.kind, 0))

    def record(self, computed: Computed, levels: Levels) -> Part:
        """Name the results of some replicates. This runs in NumPy, which has the quantiles of t."""
        values = dict(zip(ALWAYS, computed, strict=False))
        more = (
            {} if self.kept is None else self.kept.named(computed.kept, self.pipeline.model, levels)
        )
        if self.has_limits:
            events = None
            if self.events is not None:
                events = Events(self.events, self.scale, computed.means, computed.sizes)
            limits = confidence_limits(*computed[:2], self.level, computed.degrees, events)
            more |= zip(LIMITS, limits, strict=True)
        more = {name: np.where(computed.status == 0, v, np.nan) for name, v in more.items()}
        return Part(self.cells, values | more)


def run_job(job: ModelJob, data: Data, key: Array) -> tuple[Computed, Any]:
    """Do what the data-frame functions do, in their order. Return the cells and the fit."""
    return run_in_steps(job, data, key, FoldRunner(), partial(finish_job, job))


def run_in_steps(
    job: ModelJob, data: Data, key: Array, run: FoldRunner, finish: Finish
) -> tuple[Computed, Any]:
    """Restrict the rows, and then for each split into folds, cross-fit and `finish` the job."""
    pipeline, folds = job.pipeline, _stream(job, key, _FOLDS)
    data, trimming = _restricted(job, data, folds, run)

    def of_split(folds: Array) -> tuple[Computed, Any]:
        return finish(pipeline.learn(data, folds, run)[0], trimming, key)

    if pipeline.repeats == 1:
        return of_split(folds)
    computed, fits = run.each_split(of_split, split_keys(folds, pipeline.repeats))
    return _median_of(computed), jax.tree.map(lambda values: values[0], fits)


def _median_of(splits: Computed) -> Computed:
    """Combine the cells over the splits on their first axis. A cell fails if any split does."""
    estimate, variance, middle = median_over_splits(splits.estimate, splits.se**2)
    cells = np.arange(len(estimate))
    lower, upper = (jax.tree.map(lambda values, k=k: values[k, cells], splits) for k in middle)
    status = first_failure(*splits.status)
    return lower._replace(
        estimate=nan_unless_ok(estimate, status),
        se=nan_unless_ok(jnp.sqrt(variance), status),
        status=status,
        failed_draws=splits.failed_draws.sum(axis=0, dtype=jnp.int32),
        means=(lower.means + upper.means) / 2,
        sizes=jnp.median(splits.sizes, axis=0),
    )


def _stream(job: ModelJob, key: Array, stream: int) -> Array:
    return jax.random.fold_in(key, stream) if job.seed is None else root_key(job.seed)


def _restricted(job: ModelJob, data: Data, folds: Array, run: FoldRunner) -> tuple[Data, Any]:
    """Return the data of the job's subgroup after trimming, and the status of the fit that trims.

    Shapes are fixed, so rows that the data-frame functions would remove are given no weight.
    """
    if job.group is not None:
        data = restricted_to(data, jnp.asarray(data.group == job.group))
    if job.trim is None:
        return data, Status.OK.value
    scoring = Pipeline(job.pipeline.model, arms=job.pipeline.arms)

    def scores(folds: Array) -> Any:
        return scoring.fit(scoring.learn(data, folds, run)[0])[0]

    if scoring.repeats == 1:
        fit = scores(folds)
    else:
        splits = run.each_split(scores, split_keys(folds, scoring.repeats))
        fit = Scores(jnp.median(splits.logit, axis=0), first_failure(*splits.status))
    return restricted_to(data, ~outside(fit, job.trim)), fit.status


def finish_job(job: ModelJob, data: Data, trimming: Any, key: Array) -> tuple[Computed, Any]:
    pipeline, data = job.pipeline, data.for_target(job.target)
    if job.seed is not None:
        data = data._replace(ties=root_key(job.seed))
    known: dict[str, Any] = {}
    if job.variance is None:
        output = pipeline.run(data)
    else:
        output, known = _run_with_variance(pipeline, job.variance, data, _stream(job, key, _DRAWS))
    status = first_failure(trimming, output.statuses)
    if "se" in known:
        status = first_failure(status, require(jnp.isfinite(known["se"]), Status.NO_VARIANCE))
    if job.kept is not None:
        known["kept"] = job.kept.compute(pipeline, output, data)
    return Computed.of(output.estimates, status, **known), output.fit


class _Spread(NamedTuple):
    """For each of a job's estimates: its standard error, failed draws and degrees of freedom."""

    se: Array
    failed_draws: Array
    degrees: Array


def _run_with_variance(
    pipeline: Pipeline, variance: Variance, data: Data, key: Array
) -> tuple[Output, dict[str, Array]]:
    """Return the output, and the fields of `Computed` that intervals are made from."""
    sampling = data.sampling
    if variance.kind in ("bootstrap", "jackknife"):
        output = pipeline.run(data)
    else:
        sandwich, output = pipeline.linearise(data, variance.holds_scores)

    def refit(weights: Array) -> Array:
        return pipeline.refit(data, weights)[0]

    def spread_under(weights: Array) -> _Spread:
        failed = jnp.zeros(len(output.estimates), jnp.int32)
        if variance.kind == "bootstrap":
            keys = jax.random.split(key, variance.draws)
            draws = lax.map(lambda own: refit(sampling.resample(own, weights)), keys)
            se, failed = spread_of_draws(draws), jnp.isnan(draws).sum(axis=0, dtype=jnp.int32)
        elif variance.kind == "jackknife":
            se = jackknife_of(refit, output.estimates, weights, sampling).se
        else:
            se = jnp.sqrt(jnp.diagonal(sampling.covariance(sandwich.influence, weights)))
        degrees = sampling.degrees(weights) if variance.uses_t(sampling) else jnp.inf
        return _Spread(se, failed, jnp.full_like(se, degrees))

    spread = _without_idle_clusters(spread_under, data, pipeline.idle_rows(output))
    pairs = zip(pipeline.summaries, output.found, strict=True)
    means = [summary.compared_means(found) for summary, found in pairs]
    support = pipeline.support(output, data)
    if any(bias is not None for bias in support.bias):
        bias = jnp.array([0 if each is None else each for each in support.bias])
        spread = spread._replace(se=jnp.sqrt(spread.se**2 + bias))
    return output, spread._asdict() | {"means": _by_arm(means), "sizes": _by_arm(support.sizes)}


def _without_idle_clusters(
    spread_under: Callable[[Array], _Spread], data: Data, idle_rows: Sequence[Array | None]
) -> _Spread:
    """Find each estimate's variance from the clusters that it depends on.

    Those are nearly always the same for all the estimates, and one pass then serves them all.
    """
    clusters = data.sampling.cluster
    if clusters is None or all(idle is None for idle in idle_rows):
        return spread_under(data.weights)
    weights = jnp.stack(
        [
            data.weights if idle is None else without_idle_clusters(data.weights, clusters, idle)
            for idle in idle_rows
        ]
    )
    count = len(weights)
    if count == 1:
        return spread_under(weights[0])

    def from_estimate(first: Array, earlier: _Spread) -> _Spread:
        own, is_open = spread_under(weights[first]), jnp.arange(count) >= first
        return jax.tree.map(partial(jnp.where, is_open), own, earlier)

    zeros = jnp.zeros(count, weights.dtype)
    passes = jnp.where((weights == weights[:1]).all(), 1, count)
    return lax.fori_loop(0, passes, from_estimate, _Spread(zeros, zeros.astype(jnp.int32), zeros))


def _by_arm(pairs: Iterable[Array | None]) -> Array:
    return jnp.stack([jnp.full(2, jnp.nan) if pair is None else pair for pair in pairs])
