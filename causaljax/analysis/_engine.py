"""Run a pipeline on prepared rows: the fit, its sandwich and its bootstrap."""

import functools
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from causaljax import _runtime
from causaljax._errors import ConvergenceError, check_count, warn
from causaljax.analysis._columns import Floats
from causaljax.analysis._design import Encoder
from causaljax.analysis._limits import physical_memory
from causaljax.analysis._prepare import Rows, encode
from causaljax.inference._bootstrap import default_draws, resample
from causaljax.inference._sandwich import Sandwich
from causaljax.models._pipeline import Output, Pipeline
from causaljax.models._recipe import Data

_SMALL = 200_000  # design cells; below this, optimising the program takes longer than it saves


@dataclass(frozen=True)
class Problem:
    rows: Rows
    encoders: dict[str, Encoder]
    data: Data
    t: Floats
    weights: Floats

    @property
    def cells(self) -> int:
        return sum(matrix.size for matrix in self.data.matrices.values())


def pose(rows: Rows, pipeline: Pipeline, t: Floats, y: Floats) -> Problem:
    encoders, matrices = encode(rows, pipeline.designs)
    return Problem(rows, encoders, jax.device_put(Data(matrices, t, y)), t, rows.weights())  # type: ignore[arg-type]


@functools.lru_cache(maxsize=_runtime.KEPT_EXECUTABLES)
def _compile(
    function: Any,
    pipeline: Pipeline,
    option: Any,
    work: _runtime.Work,
    structure: Any,
    *shapes: Any,
) -> Any:
    arguments = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*shape) for shape in shapes])
    lowered = jax.jit(functools.partial(function, pipeline, option)).lower(*arguments)
    return _runtime.compile_once(lowered, work)


def _program(
    function: Any, pipeline: Pipeline, option: Any, work: _runtime.Work, *arguments: Any
) -> Any:
    leaves, structure = jax.tree.flatten(arguments)
    return _compile(
        function, pipeline, option, work, structure, *((a.shape, a.dtype) for a in leaves)
    )


def _call(function: Any, pipeline: Pipeline, option: Any, problem: Problem, *arrays: Any) -> Any:
    brief = problem.cells < _SMALL and not pipeline.model._costly
    arguments = (problem.data, problem.weights, *arrays)
    program = _program(function, pipeline, option, "brief" if brief else "light", *arguments)
    return jax.device_get(program(*arguments))


def _fit(pipeline: Pipeline, _: None, data: Data, weights: Array) -> Any:
    return pipeline.fit(data, weights)


def fit_only(pipeline: Pipeline, problem: Problem) -> Any:
    return _call(_fit, pipeline, None, problem)


def _linearise(pipeline: Pipeline, hold: bool, data: Data, weights: Array, groups: Any) -> Any:
    return pipeline.linearise(data, weights, groups, hold_scores=hold)


def linearise(pipeline: Pipeline, problem: Problem, hold_scores: bool) -> tuple[Sandwich, Output]:
    return _call(_linearise, pipeline, hold_scores, problem, problem.rows.groups())


@dataclass(frozen=True)
class Resampling:
    draws: int | None
    seed: int
    progress: bool

    def __post_init__(self) -> None:
        if self.draws is not None:
            check_count("draws", self.draws, least=2, most=1_000_000)
        check_count("seed", self.seed, least=0, most=2**63 - 1)


def _draw_block(
    pipeline: Pipeline,
    batch: int,
    data: Data,
    weights: Array,
    groups: Any,
    key: Array,
    draws: Array,
) -> Array:
    def one(draw: Array) -> Array:
        return pipeline.run(
            data, resample(jax.random.fold_in(key, draw), weights, groups)
        ).estimates

    return lax.map(one, draws, batch_size=batch if batch > 1 else None)


def bootstrap(pipeline: Pipeline, problem: Problem, settings: Resampling) -> Floats:
    """Every draw's estimates, NaN where it failed, as (draws, k). Failures are reported."""
    total = settings.draws or default_draws(pipeline.model._costly)
    threads = _runtime.worker_threads()
    working_bytes = 64 * problem.cells
    batch = _runtime.batch_size(
        len(problem.t), working_bytes, _runtime.device_memory(), jax.default_backend()
    )
    batch = min(batch, total)
    block = batch * (1 if pipeline.model._costly or problem.cells > _SMALL else -(-20 // batch))
    inputs = (
        problem.data,
        *jax.device_put((problem.weights, problem.rows.groups())),
        jax.random.key(settings.seed),
    )
    work: _runtime.Work = "heavy" if pipeline.model._costly else "light"
    program = _program(_draw_block, pipeline, batch, work, *inputs, np.arange(block))

    @_runtime.in_float64
    def run(first: int) -> Any:
        return np.asarray(program(*inputs, first + np.arange(block)))[: total - first]

    blocks = {}
    threads = max(1, min(threads, int(physical_memory() / 2 // (working_bytes * batch))))
    with (
        ThreadPoolExecutor(threads) as pool,
        _runtime.progress_bar(total, "draws", settings.progress) as bar,
    ):
        for task, values in _runtime.completed(pool, run, zip(range(0, total, block)), 2 * threads):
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
