"""The bootstrap and the jackknife: many refits under other weights, on all the cores."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from causaljax import _runtime
from causaljax._data import Data
from causaljax._errors import ConvergenceError, warn
from causaljax._runtime import in_float64, physical_memory, root_key
from causaljax._shapes import SMALL
from causaljax.core import Status
from causaljax.engine._programs import prepare
from causaljax.frames import Floats, Problem
from causaljax.inference import _check_jackknife_size
from causaljax.pipeline import FEW_CLUSTERS, Pipeline, Support
from causaljax.uncertainty import Refits

_BLOCK = 10  # cheap refits in one call
_ADVICE = {
    Status.UNDEFINED_SCALE: "An arm has too few events for a ratio: use scale='difference'.",
    Status.EMPTY_ARM: "An arm is too small to resample.",
    Status.EMPTY_SUBCLASS: "Use fewer subclasses.",
    Status.NO_EVENTS: "An arm has too few events for a hazard ratio.",
}


def bootstrap_draws(
    pipeline: Pipeline, problem: Problem, total: int, seed: int, progress: bool
) -> Floats:
    """Return each draw's estimates, as (draws, k). A failed draw gives NaN, and a warning."""
    draws, statuses = _refit(
        _draw, pipeline, problem, np.arange(total), root_key(seed), "draws" if progress else None
    )
    if failed := np.count_nonzero(statuses):
        lead = f"{failed:,} of {total:,} bootstrap draws could not be fitted, {_cause(statuses)}"
        if total - failed < 2:
            raise ConvergenceError(f"There is no standard error: {lead}")
        warn(f"{lead} The standard error uses the rest, and may be too small.")
    return draws


def jackknife_refits(
    pipeline: Pipeline, problem: Problem, support: Support, progress: bool
) -> Refits:
    units = np.flatnonzero(support.copies)
    _check_jackknife_size(len(units))
    long = progress and (pipeline.without_learners().facts.costly or len(units) > FEW_CLUSTERS)
    values, statuses = _refit(
        _leave_out, pipeline, problem, units, None, "refits" if long else None
    )
    if failed := np.count_nonzero(statuses):
        raise ConvergenceError(
            f"{failed:,} of the jackknife's {len(units):,} refits failed, {_cause(statuses)}"
        )
    return Refits(values, support.copies[units], support.jackknife_mass[units])


def _cause(statuses: Any) -> str:
    status = Status(int(np.bincount(statuses[statuses != 0]).argmax()))
    cure = _ADVICE.get(status, "The model may be too rich for these data.")
    return f"most often because {status.message}. {cure}"


def _draw(data: Data, key: Array, number: Array) -> Array:
    return data.sampling.resample(jax.random.fold_in(key, number), data.weights)


def _leave_out(data: Data, _: None, unit: Array) -> Array:
    return data.sampling.without(unit, data.weights)


def _block(
    pipeline: Pipeline, option: tuple[Any, int], data: Data, key: Any, numbers: Array
) -> Any:
    weights, batch = option
    return lax.map(
        lambda number: pipeline.refit(data, weights(data, key, number)),
        numbers,
        batch_size=batch if batch > 1 else None,
    )


def _refit(
    weights: Callable[..., Array],
    pipeline: Pipeline,
    problem: Problem,
    numbers: Any,
    key: Any,
    unit: str | None,
) -> tuple[Floats, Any]:
    """Refit under `weights(data, key, number)` for each number, and return estimates and statuses.

    If `unit` is given, a progress bar counts the refits under that name.
    """
    total, costly, working_bytes = (
        len(numbers),
        pipeline.without_learners().facts.costly,
        64 * problem.cells,
    )
    # The program depends on the batch size, so round the sizes that decide it.
    rows = 1 << (len(problem.t) - 1).bit_length()
    batch = _runtime.batch_size(
        rows, working_bytes, _runtime.device_memory(), jax.default_backend()
    )
    batch = min(batch, 1 << (total - 1).bit_length())
    size = batch * (1 if costly or problem.cells > SMALL else -(-_BLOCK // batch))
    program = prepare(_block, pipeline, (weights, batch), problem, key, np.arange(size), runs=total)

    @in_float64
    def run_block(first: int) -> Any:
        found = program(key, np.resize(numbers[first : first + size], size))
        return [np.asarray(part)[: total - first] for part in found]

    blocks = {}
    threads = max(
        1, min(_runtime.worker_threads(), int(physical_memory() / 2 // (working_bytes * batch)))
    )
    with (
        ThreadPoolExecutor(threads) as pool,
        _runtime.progress_bar(total, unit or "", unit is not None) as bar,
    ):
        for task, found in _runtime.completed(
            pool, run_block, zip(range(0, total, size)), 2 * threads
        ):
            blocks[task] = found
            bar.update(len(found[0]))
    values, statuses = (
        np.concatenate(parts)
        for parts in zip(*(blocks[task] for task in sorted(blocks)), strict=True)
    )
    return values, statuses[:, 0]
