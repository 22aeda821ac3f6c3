"""The bootstrap and the jackknife: many refits under other weights, in batches."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array

from causaljax import _runtime
from causaljax._data import Data
from causaljax._errors import ConvergenceError, warn
from causaljax._runtime import in_float64, root_key
from causaljax.core._status import Status
from causaljax.devices._batched import Stage
from causaljax.devices._costs import total_cost
from causaljax.devices._schedule import Schedule, Workload
from causaljax.engine._effort import effort_for_refits
from causaljax.engine._programs import generalised
from causaljax.engine._uncertainty import Refits
from causaljax.frames._columns import Floats
from causaljax.frames._problem import Problem
from causaljax.inference._jackknife import check_jackknife_size
from causaljax.pipeline._pipeline import Pipeline, Support
from causaljax.pipeline._variance import FEW_CLUSTERS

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
    check_jackknife_size(len(units))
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


def _one(
    pipeline: Pipeline, weights: Callable[..., Array], data: Data, key: Any, number: Array
) -> Any:
    return pipeline.refit(data, weights(data, key, number))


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
    total, pipeline = len(numbers), pipeline.without_learners()
    general = generalised(_one, pipeline, weights, problem, runs=total)
    stage = Stage(
        label="the refits",
        function=lambda shared, number: general.function(*shared, number),
        key=general.key,
        stored=general.key is not None,
        cost=total_cost(pipeline.costs, problem.cells),
        work=effort_for_refits(pipeline, problem, total),
        device=_runtime.chosen_device(),
    )
    # The program depends on the batch, so the sizes that decide it are those after padding.
    shared = (*general.fixed, key)
    rows = len(general.fixed[-1].t)
    cells = sum(leaf.size for leaf in jax.tree.leaves(general.fixed))
    schedule = Schedule([stage], shared, Workload(rows, cells, total, longest=total))
    if where := schedule.describe():
        _runtime.say(where, unit is not None)
    size = schedule.size
    if not schedule.uses_accelerator:  # no core should wait long for another
        wanted = 1 if pipeline.facts.costly else math.ceil(total / (4 * _runtime.core_count()))
        size = min(size, math.ceil(wanted / schedule.together) * schedule.together)

    @in_float64
    def run_block(first: int) -> Any:
        return schedule.run(shared, numbers[first : first + size], keep=lambda block: block[0])

    blocks = {}
    with (
        ThreadPoolExecutor(schedule.threads) as pool,
        _runtime.progress_bar(total, unit or "", unit is not None) as bar,
    ):
        tasks = zip(range(0, total, size))
        for task, block in _runtime.completed(pool, run_block, tasks, 2 * schedule.threads):
            blocks[task] = block
            bar.update(len(block[0]))
    values, statuses = (
        np.concatenate(parts)
        for parts in zip(*(blocks[task] for task in sorted(blocks)), strict=True)
    )
    return values, statuses[:, 0]
