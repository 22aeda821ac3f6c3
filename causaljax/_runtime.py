"""How the front doors run compiled code: precision, compiler settings, cores and progress."""

import functools
import hashlib
import os
import sys
import threading
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from typing import Any, Literal, ParamSpec, TypeVar

import jax
from tqdm import tqdm

from causaljax._errors import check_keywords

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")
Work = Literal["brief", "light", "heavy"]

_ROWS_PER_CPU_BATCH = 512  # a larger vmap leaves the cache and waits for its slowest solve
_MOST_PER_BATCH = 4096
# Each holds hundreds of memory maps, and a Linux process crashes when it has about 65,000.
KEPT_EXECUTABLES = 8
_EXECUTABLES: dict[bytes, jax.stages.Compiled] = {}
_EXECUTABLES_LOCK = threading.Lock()


def in_float64(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Turn on 64-bit arithmetic for this call and this thread only."""

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Value:
        check_keywords(function, function.__name__, kwargs)
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapped


@functools.cache
def compiler_options(work: Work) -> dict[str, Any]:
    """CPU settings that trade compile time against speed, by how much work the program will do."""
    if jax.default_backend() != "cpu":
        return {}
    # The older emitters, where XLA still has them, compile twice as fast but scatter slowly.
    old = work != "heavy" and _has_old_emitters()
    emitters = {"xla_cpu_use_fusion_emitters": False} if old else {}
    if work == "brief":
        return emitters | {"xla_backend_optimization_level": 0}
    return emitters | {"xla_cpu_prefer_vector_width": 512}


def compile_once(lowered: jax.stages.Lowered, work: Work) -> jax.stages.Compiled:
    """Cached by the program's text, so a function whose globals have changed is never stale."""
    text = f"{work}{lowered.in_tree}{lowered.out_tree}{lowered.as_text()}"
    key = hashlib.sha256(text.encode()).digest()
    executable = _EXECUTABLES.get(key) or lowered.compile(compiler_options(work))
    with _EXECUTABLES_LOCK:
        _EXECUTABLES[key] = executable
        if len(_EXECUTABLES) > KEPT_EXECUTABLES:
            del _EXECUTABLES[next(iter(_EXECUTABLES))]
    return executable


def _has_old_emitters() -> bool:
    try:
        jax.jit(lambda: 0).lower().compile({"xla_cpu_use_fusion_emitters": False})
    except jax.errors.JaxRuntimeError:
        return False
    return True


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
