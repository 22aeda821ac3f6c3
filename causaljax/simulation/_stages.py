"""A replicate's analyses, in stages that can be compiled apart and serve any scenario."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from causaljax.core import Status, first_failure, nan_unless_ok, require
from causaljax.inference import _jackknife_of, _spread
from causaljax.learners import Runner
from causaljax.models import Contrast, Data, Design, Pipeline, TreatmentModel, Variance

# Streams that no `split` or small `fold_in` in a user's draw can also reach.
_DRAWS, _FOLDS = 2**32 - 1, 2**32 - 2


class Computed(NamedTuple):
    """An entry for each of some cells, as compiled code returns it.

    `means` and `sizes` are by arm, for events.
    """

    estimate: Any
    se: Any
    status: Any
    failed_draws: Any
    degrees: Any
    means: Any
    sizes: Any

    @classmethod
    def of(cls, estimate: Array, status: Array, **known: Any) -> Self:
        status = first_failure(status, require(jnp.isfinite(estimate), Status.UNDEFINED_SCALE))
        absent = jnp.full_like(estimate, jnp.nan)
        by_arm = jnp.stack([absent, absent], axis=1)
        blank = cls(
            estimate, absent, status, 0 * status, jnp.full_like(estimate, jnp.inf), by_arm, by_arm
        )
        made = blank._replace(**known)
        return made._replace(
            **{n: nan_unless_ok(getattr(made, n), status) for n in cls._fields[:2]}
        )


@dataclass(frozen=True)
class ModelJob:
    """A pipeline, the variance of its estimates, and the cells that they fill.

    With a `group`, only the rows of that subgroup have weight.
    """

    method: str
    pipeline: Pipeline
    variance: Variance | None
    cells: tuple[int, ...]
    group: float | None = None

    @property
    def scored(self) -> bool:
        """Whether its fit is one score for every row."""
        return self.group is None and all(isinstance(s, Contrast) for s in self.pipeline.summaries)

    @property
    def plain(self) -> bool:
        """Whether its summaries need nothing but that score, so that they can run apart."""
        pipeline = self.pipeline
        more = (
            self.variance or pipeline.censoring or pipeline.cross_fits or pipeline.model._has_factor
        )
        return self.scored and not more

    @property
    def resamples(self) -> bool:
        return self.variance is not None and self.variance.kind in ("bootstrap", "jackknife")


class Fitted(NamedTuple):
    logit: Array
    status: Array
    score: Array


# Both are keyed by the cells of a job.
Found = dict[tuple[int, ...], Computed]
Fits = dict[tuple[int, ...], Fitted]

Results = tuple[list[Computed], list[Fitted]]  # of a stage: one for each job, or none


@dataclass(frozen=True)
class Stage:
    """Work on `jobs`, from the matrices of `designs`, and from their fits if it `summarises`."""

    work: Callable[..., Results]
    jobs: tuple[ModelJob, ...]
    designs: tuple[Design, ...]
    summarises: bool = False

    @property
    def label(self) -> str:
        if self.summarises:
            return "the estimators"
        return ", ".join(dict.fromkeys(job.method for job in self.jobs))

    @property
    def resamples(self) -> bool:
        return any(job.resamples for job in self.jobs)

    @property
    def costly(self) -> bool:
        fits_costly = not self.summarises and any(job.pipeline.costly for job in self.jobs)
        return fits_costly or self.resamples

    def inputs(self, data: Data, key: Array, fitted: Fits) -> tuple[Any, ...]:
        """Only what it needs, and no names, so that stages which compute alike share a program."""
        matrices = [data.matrices[design.key] for design in self.designs]
        fits = [fitted[job.cells] for job in self.jobs] if self.summarises else []
        return matrices, data._replace(matrices={}), key, fits

    def run(self, matrices: list[Array], data: Data, key: Array, fits: list[Fitted]) -> Results:
        named = {design.key: x for design, x in zip(self.designs, matrices, strict=True)}
        return self.work(self.jobs, data._replace(matrices=named), key, fits)


def plan_stages(jobs: Sequence[ModelJob]) -> list[Stage]:
    """Models of the same designs share their candidates' fits, and equal summaries one vmap."""
    plain = [job for job in jobs if job.plain]
    stages = [Stage(_whole, (job,), job.pipeline.designs) for job in jobs if job not in plain]
    for group in _grouped(plain, lambda job: job.pipeline.model._designs):
        stages.append(Stage(_fit, group, group[0].pipeline.model._designs))
    stages.sort(key=lambda stage: not stage.costly)  # the longest to compile begin first
    for group in _grouped(plain, lambda job: job.pipeline.summaries):
        designs = tuple(d for summary in group[0].pipeline.summaries for d in summary.designs)
        stages.append(Stage(_summarise, group, designs, summarises=True))
    return stages


def _grouped(
    jobs: Iterable[ModelJob], by: Callable[[ModelJob], Hashable]
) -> list[tuple[ModelJob, ...]]:
    groups: dict[Hashable, list[ModelJob]] = {}
    for job in jobs:
        groups.setdefault(by(job), []).append(job)
    return [tuple(group) for group in groups.values()]


def _kept(fit: Any) -> Fitted:
    return Fitted(fit.logit, fit.status.astype(jnp.int32), fit.score)


def _fit(jobs: Sequence[ModelJob], data: Data, *_: Any) -> Results:
    shared: dict[TreatmentModel, Any] = {}
    return [], [_kept(job.pipeline.model._fit_once(data, shared)) for job in jobs]


def _summarise(jobs: Sequence[ModelJob], data: Data, _: Array, fits: list[Fitted]) -> Results:
    """A vmap over the methods compiles their estimators once, and fits each outcome model once."""

    def finish(fit: Fitted) -> Computed:
        output = jobs[0].pipeline.summarise(data, fit)
        return Computed.of(output.estimates, output.statuses)

    cells = jax.vmap(finish)(Fitted(*map(jnp.stack, zip(*fits, strict=True))))
    return [Computed(*(part[k] for part in cells)) for k in range(len(jobs))], []


def _whole(jobs: Sequence[ModelJob], data: Data, key: Array, _: Any) -> Results:
    (job,) = jobs
    if job.group is not None:
        data = data._replace(weights=data.weights * (data.group == job.group))
    data = job.pipeline.learn(data, jax.random.fold_in(key, _FOLDS), Runner())[0]
    if job.variance is None:
        output = job.pipeline.run(data)
        computed, fit = Computed.of(output.estimates, output.statuses), output.fit
    else:
        computed, fit = _run_with_variance(job.pipeline, job.variance, data, key)
    return [computed], [_kept(fit)] if job.scored else []


def _run_with_variance(
    pipeline: Pipeline, variance: Variance, data: Data, key: Array
) -> tuple[Computed, Any]:
    failed = jnp.zeros(len(pipeline.summaries), jnp.int32)
    if variance.kind == "bootstrap":
        keys = jax.random.split(jax.random.fold_in(key, _DRAWS), variance.draws)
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
    pairs = zip(pipeline.summaries, output.found, computed.means, strict=True)
    means = [
        blank if (own := s.compared_means(found)) is None else own for s, found, blank in pairs
    ]
    return computed._replace(means=jnp.stack(means), sizes=jnp.stack(sizes)), output.fit
