"""A replicate's analyses, in tasks that can be compiled apart and serve any scenario."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from causaljax._data import Data
from causaljax.devices._batched import Earlier
from causaljax.devices._costs import PARAMETRIC, Cost
from causaljax.formulas._terms import Design
from causaljax.models._treatment import TreatmentModel, fit_once
from causaljax.pipeline._outline import named_estimands, outline
from causaljax.replicates._jobs import Computed, ModelJob, run_job
from causaljax.replicates._returned import Returned


class Fitted(NamedTuple):
    logit: Array
    status: Array
    score: Array


class Drawn(NamedTuple):
    """What the first stage of a replicate returns."""

    data: list[Any]  # in each coding that a compiled method uses
    key: Array  # the replicate's, as words
    returned: list[list[Returned]]  # by the user's compiled functions
    truths: list[Array]  # of this very sample
    columns: dict[str, Array]  # if uncompiled methods need them


class Results(NamedTuple):
    """What a task returns. Each list has an entry for every job, or none."""

    computed: list[Computed]
    fits: list[Fitted]


@dataclass(frozen=True)
class Task:
    """Some jobs, or a part of them, that make one stage. It reads the matrices of its `designs`."""

    work: Callable[..., Results]
    jobs: tuple[ModelJob, ...]
    designs: tuple[Design, ...]

    @property
    def summarises(self) -> bool:
        """Whether it starts from the scores that earlier tasks have fitted."""
        return self.work is _summarise

    @property
    def estimates(self) -> bool:
        return self.work is not _fit

    @property
    def methods(self) -> list[str]:
        return list(dict.fromkeys(job.method for job in self.jobs))

    @property
    def label(self) -> str:
        return "the estimators" if self.summarises else ", ".join(self.methods)

    @property
    def resamples(self) -> bool:
        return any(job.resamples for job in self.jobs)

    @property
    def costly(self) -> bool:
        fits_costly = not self.summarises and any(job.pipeline.costly for job in self.jobs)
        return fits_costly or self.resamples

    def costs(self, rows: int) -> list[Cost]:
        if self.summarises:
            return [PARAMETRIC.times(len(self.jobs))]
        return [cost.times(job.fits(rows)) for job in self.jobs for cost in job.pipeline.costs]

    @property
    def key(self) -> Hashable | None:
        """All that decides what it computes, without names. A user's code has no such key."""
        if any(job.pipeline.facts.user_code for job in self.jobs):
            return None
        if self.work is _whole:
            parts: Any = (replace(self.jobs[0], method="", cells=(), coding=0),)
        elif self.summarises:
            parts = self.jobs[0].pipeline.summaries
        else:
            parts = tuple(job.pipeline.model for job in self.jobs)
        return self.work, outline(parts, self.designs), named_estimands(parts), self._rebuilt

    @property
    def _rebuilt(self) -> tuple[str, ...]:
        """Name its designs, if it builds any again from their terms after restricting the rows."""
        restricts = any(job.trim is not None or job.group is not None for job in self.jobs)
        factors = (factor for design in self.designs for factor in design.parsed.factors)
        if restricts and any(factor.standardises for factor in factors):
            return tuple(design.key for design in self.designs)
        return ()

    def inputs(self, tasks: Sequence["Task"], earlier: Earlier) -> tuple[Any, ...]:
        """Pick only what it needs, without names, so that tasks that are alike share a program."""
        drawn = earlier(0)
        data = drawn.data[self.jobs[0].coding]
        matrices = [data.matrices[design.key] for design in self.designs]
        fits = list(map(fit_finder(tasks, earlier), self.jobs)) if self.summarises else []
        return matrices, data._replace(matrices={}), drawn.key, fits

    def run(self, _: Any, inputs: tuple[list[Array], Data, Array, list[Fitted]]) -> Results:
        matrices, data, key, fits = inputs
        named = {design.key: x for design, x in zip(self.designs, matrices, strict=True)}
        key = jax.random.wrap_key_data(key)
        return self.work(self.jobs, data._replace(matrices=named), key, fits)


def fit_finder(tasks: Sequence[Task], earlier: Earlier) -> Callable[[ModelJob], Fitted]:
    """Return a function that finds a job's fit. The tasks' stages come after that of the draw."""

    def find(job: ModelJob) -> Fitted:
        first = next(k for k, task in enumerate(tasks) if job in task.jobs)
        return earlier(1 + first).fits[tasks[first].jobs.index(job)]

    return find


def plan_tasks(jobs: Sequence[ModelJob]) -> list[Task]:
    """Group the jobs so that models share their candidates' fits, and equal summaries one vmap."""
    plain = [job for job in jobs if job.plain]
    tasks = [Task(_whole, (job,), job.designs) for job in jobs if job not in plain]
    for group in _grouped(plain, lambda job: (job.coding, job.pipeline.model._designs)):
        tasks.append(Task(_fit, group, group[0].pipeline.model._designs))
    tasks.sort(key=lambda task: not task.costly)  # the longest to compile begin first
    for group in _grouped(plain, lambda job: (job.coding, job.pipeline.summaries)):
        designs = tuple(d for summary in group[0].pipeline.summaries for d in summary.designs)
        tasks.append(Task(_summarise, group, designs))
    return tasks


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
    return Results([], [_kept(fit_once(job.pipeline.model, data, shared)) for job in jobs])


def _summarise(jobs: Sequence[ModelJob], data: Data, _: Array, fits: list[Fitted]) -> Results:
    """A vmap over the methods compiles their estimators once, and fits each outcome model once."""

    def finish(fit: Fitted) -> Computed:
        output = jobs[0].pipeline.summarise(data, fit)
        return Computed.of(output.estimates, output.statuses)

    cells = jax.vmap(finish)(Fitted(*map(jnp.stack, zip(*fits, strict=True))))
    return Results([jax.tree.map(itemgetter(k), cells) for k in range(len(jobs))], [])


def _whole(jobs: Sequence[ModelJob], data: Data, key: Array, _: Any) -> Results:
    (job,) = jobs
    computed, fit = run_job(job, data, key)
    return Results([computed], [_kept(fit)] if job.scored else [])
