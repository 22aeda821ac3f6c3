"""How the front doors run compiled code: precision, cores, memory and progress."""

import functools
import os
import sys
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import jax
from tqdm import tqdm

from causaljax._errors import check_keywords

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")

_ROWS_PER_CPU_BATCH = 512  # a larger vmap leaves the cache and waits for its slowest solve
_MOST_PER_BATCH = 4096


def in_float64(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Turn on 64-bit arithmetic for this call and this thread only."""

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Value:
        check_keywords(function, function.__name__, kwargs)
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapped


def worker_threads() -> int:
    """Threads that keep the local devices busy: one a core, or two to feed accelerators."""
    if jax.default_backend() != "cpu":
        return 2
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores or 1


def batch_size(rows: int, bytes_each: int, budget: float, platform: str) -> int:
    """How many fits of `rows` rows one vmap should hold."""
    by_device = _ROWS_PER_CPU_BATCH // rows if platform == "cpu" else _MOST_PER_BATCH
    return max(1, min(by_device, int(budget // bytes_each)))


def device_memory() -> float:
    """The bytes that batches may use on each device, unless the user says otherwise."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    return float(statistics.get("bytes_limit", 2**31)) / 2


def physical_memory() -> float:
    """Bytes of memory, within a container's limit; 64 GB where the system does not tell."""
    if not hasattr(os, "sysconf"):
        return 64e9
    total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    limit = Path("/sys/fs/cgroup/memory.max")
    text = limit.read_text().strip() if os.access(limit, os.R_OK) else ""
    return min(total, int(text)) if text.isdigit() else total


def progress_bar(total: int, unit: str, show: bool) -> "tqdm[Any]":
    """A bar on standard error, redrawn seldom when that is a log and not a terminal."""
    interval = 0.2 if sys.stderr is not None and sys.stderr.isatty() else 5
    return tqdm(total=total, unit=f" {unit}", disable=not show, mininterval=interval)


def completed(
    executor: Executor, work: Callable[..., Value], tasks: Iterable[tuple[Any, ...]], window: int
) -> Generator[tuple[tuple[Any, ...], Value]]:
    """Each task with its result, as they finish, with at most `window` submitted at a time."""
    pending: dict[Future[Value], tuple[Any, ...]] = {}
    remaining = iter(tasks)
    try:
        while True:
            while len(pending) < window and (task := next(remaining, None)) is not None:
                pending[executor.submit(work, *task)] = task
            if not pending:
                return
            for future in wait(pending, return_when=FIRST_COMPLETED).done:
                yield pending.pop(future), future.result()
    finally:
        for future in pending:
            future.cancel()
