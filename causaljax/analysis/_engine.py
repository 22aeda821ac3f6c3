"""Run a pipeline on a problem: its fit, its sandwich and its bootstrap."""

import functools
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from causaljax import _runtime
from causaljax._errors import ConvergenceError, check_choice, check_count, warn
from causaljax._runtime import physical_memory
from causaljax.core import KEPT_EXECUTABLES, Work, compile_once
from causaljax.frames import Floats, Problem
from causaljax.models import VARIANCES, Data, Output, Pipeline, choose_variance
from causaljax.results import Uncertainty, check_level

_SMALL = 200_000  # design cells; below this, optimising the program takes longer than it saves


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


def fit_only(pipeline: Pipeline, problem: Problem) -> Any:
    fit = _call(_fit, pipeline, None, problem)
    pipeline.check_fit(fit, problem)
    return fit


def run(pipeline: Pipeline, problem: Problem, settings: Inference) -> tuple[Output, Uncertainty]:
    """A pipeline with one summary. A failure is raised before any time goes into a bootstrap."""
    variance = choose_variance(
        settings.variance, pipeline.model, pipeline.summaries[0], settings.draws
    )
    sandwich, output = _call(_linearise, pipeline, variance.holds_scores, problem)
    pipeline.check(output, problem)
    if not np.all(np.isfinite(sandwich.cov)):
        if variance.kind != "bootstrap":
            raise ConvergenceError(
                "The sandwich variance does not exist: the solution is not regular, because the "
                "data do not determine every parameter. Use variance='bootstrap', or a model with "
                "fewer parameters or a ridge penalty."
            )
        sandwich, _ = _call(_linearise, pipeline, True, problem)
    cov, draws = np.asarray(sandwich.cov), None
    if variance.kind == "bootstrap":
        draws = _bootstrap(pipeline, problem, variance.draws, settings)
        cov = np.atleast_2d(np.cov(draws[~np.isnan(draws).any(axis=1)].T))
    return output, Uncertainty(
        variance=variance.kind,
        cov=cov,
        influence=np.asarray(sandwich.influence),
        draws=draws,
        clusters=None if problem.clusters is None else int(problem.clusters.max()) + 1,
    )


@functools.lru_cache(maxsize=KEPT_EXECUTABLES)
def _compile(
    function: Any, pipeline: Pipeline, option: Any, work: Work, structure: Any, *shapes: Any
) -> Any:
    arguments = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*shape) for shape in shapes])
    return compile_once(partial(function, pipeline, option), *arguments, work=work)


def _program(function: Any, pipeline: Pipeline, option: Any, work: Work, *arguments: Any) -> Any:
    """Only a pipeline of built-in parts is known by its specification, without a new trace."""
    leaves, structure = jax.tree.flatten(arguments)
    make: Any = _compile.__wrapped__ if pipeline.has_user_code else _compile
    return make(function, pipeline, option, work, structure, *((a.shape, a.dtype) for a in leaves))


def _call(function: Any, pipeline: Pipeline, option: Any, problem: Problem) -> Any:
    brief = problem.cells < _SMALL and not pipeline.model._costly
    program = _program(function, pipeline, option, "brief" if brief else "light", problem.data)
    return jax.device_get(program(problem.data))


def _fit(pipeline: Pipeline, _: None, data: Data) -> Any:
    return pipeline.fit(data)


def _linearise(pipeline: Pipeline, hold_scores: bool, data: Data) -> Any:
    return pipeline.linearise(data, hold_scores)


def _draw_block(pipeline: Pipeline, batch: int, data: Data, key: Array, draws: Array) -> Array:
    return lax.map(
        lambda draw: pipeline.draw(data, jax.random.fold_in(key, draw)),
        draws,
        batch_size=batch if batch > 1 else None,
    )


def _bootstrap(pipeline: Pipeline, problem: Problem, total: int, settings: Inference) -> Floats:
    """Every draw's estimates, NaN where it failed, as (draws, k). Failures are reported."""
    threads = _runtime.worker_threads()
    working_bytes = 64 * problem.cells
    batch = _runtime.batch_size(
        len(problem.t), working_bytes, _runtime.device_memory(), jax.default_backend()
    )
    batch = min(batch, total)
    block = batch * (1 if pipeline.model._costly or problem.cells > _SMALL else -(-20 // batch))
    inputs = (
        problem.data,
        jax.random.key(settings.seed),
    )
    work: Work = "heavy" if pipeline.model._costly else "light"
    program = _program(_draw_block, pipeline, batch, work, *inputs, np.arange(block))

    @_runtime.in_float64
    def run_block(first: int) -> Any:
        return np.asarray(program(*inputs, first + np.arange(block)))[: total - first]

    blocks = {}
    threads = max(1, min(threads, int(physical_memory() / 2 // (working_bytes * batch))))
    with (
        ThreadPoolExecutor(threads) as pool,
        _runtime.progress_bar(total, "draws", settings.progress) as bar,
    ):
        for task, values in _runtime.completed(
            pool, run_block, zip(range(0, total, block)), 2 * threads
        ):
            blocks[task] = values
            bar.update(len(values))
    draws: Floats = np.concatenate([blocks[task] for task in sorted(blocks)])
    failed = int(np.isnan(draws).any(axis=1).sum())
    if total - failed < 2:
        raise ConvergenceError(
            f"{failed:,} of {total:,} bootstrap draws could not be fitted, so there is no standard "
            "error. The model is too rich for these data: use fewer terms."
        )
    if failed:
        warn(
            f"{failed:,} of {total:,} bootstrap draws could not be fitted. The standard error uses "
            "the rest, and may be too small. Rare factor levels are the usual cause."
        )
    return draws
