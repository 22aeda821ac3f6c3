"""A replicate's analyses, in stages that can be compiled apart and serve any scenario."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from causaljax._data import Data
from causaljax.formulas import Design
from causaljax.models import TreatmentModel, fit_once
from causaljax.replicates._jobs import Computed, ModelJob, run_job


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
    """The part of a replicate that one compiled program does.

    It reads the matrices of its `designs`. A stage that `summarises` also reads the scores that
    earlier stages fitted for its `jobs`.
    """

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

    def inputs(self, by_coding: Sequence[Data], key: Array, fitted: Fits) -> tuple[Any, ...]:
        """Pick only what it needs, without names, so that stages that are alike share a program."""
        data = by_coding[self.jobs[0].coding]
        matrices = [data.matrices[design.key] for design in self.designs]
        fits = [fitted[job.cells] for job in self.jobs] if self.summarises else []
        return matrices, data._replace(matrices={}), key, fits

    def run(self, matrices: list[Array], data: Data, key: Array, fits: list[Fitted]) -> Results:
        named = {design.key: x for design, x in zip(self.designs, matrices, strict=True)}
        return self.work(self.jobs, data._replace(matrices=named), key, fits)


def plan_stages(jobs: Sequence[ModelJob]) -> list[Stage]:
    """Group the jobs so that models share their candidates' fits, and equal summaries one vmap."""
    plain = [job for job in jobs if job.plain]
    stages = [Stage(_whole, (job,), job.pipeline.designs) for job in jobs if job not in plain]
    for group in _grouped(plain, lambda job: (job.coding, job.pipeline.model._designs)):
        stages.append(Stage(_fit, group, group[0].pipeline.model._designs))
    stages.sort(key=lambda stage: not stage.costly)  # the longest to compile begin first
    for group in _grouped(plain, lambda job: (job.coding, job.pipeline.summaries)):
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
    return [], [_kept(fit_once(job.pipeline.model, data, shared)) for job in jobs]


def _summarise(jobs: Sequence[ModelJob], data: Data, _: Array, fits: list[Fitted]) -> Results:
    """A vmap over the methods compiles their estimators once, and fits each outcome model once."""

    def finish(fit: Fitted) -> Computed:
        output = jobs[0].pipeline.summarise(data, fit)
        return Computed.of(output.estimates, output.statuses)

    cells = jax.vmap(finish)(Fitted(*map(jnp.stack, zip(*fits, strict=True))))
    return [Computed(*(part[k] for part in cells)) for k in range(len(jobs))], []


def _whole(jobs: Sequence[ModelJob], data: Data, key: Array, _: Any) -> Results:
    (job,) = jobs
    computed, fit = run_job(job, data, key)
    return [computed], [_kept(fit)] if job.scored else []
