"""Hand spans of replicates to local threads, a Dask client or any executor."""

import contextlib
import functools
import threading
import uuid
from collections.abc import Generator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from typing import Any

import cloudpickle
import jax

from causaljax import _runtime
from causaljax._errors import DataError
from causaljax._runtime import physical_memory
from causaljax.replicates import Cells, Runner
from causaljax.simulation._layout import Layout, Span, gaps

_ROWS_PER_PART = 1_000_000  # about a second of parametric fits: what a killed run can lose
_COSTLY_PART = 8
_REMOTE_WINDOW = 4096
_LOADING = threading.Lock()


def as_executor(executor: Any) -> Executor | None:
    if hasattr(executor, "get_executor"):  # a Dask client
        executor = executor.get_executor(pure=False)
    if executor is not None and not isinstance(executor, Executor):
        raise DataError("executor must be a Dask client or a concurrent.futures executor.")
    if isinstance(executor, ProcessPoolExecutor):
        context = getattr(executor, "_mp_context", None)
        if context is not None and context.get_start_method() == "fork":
            raise DataError(
                "JAX hangs in a forked process. Create the pool with "
                "ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn'))."
            )
    return executor


def remaining(runner: Runner, layout: Layout, done: Sequence[Span], replicates: int) -> list[Span]:
    """Cut the work left into parts, short enough to lose and enough to keep all workers busy."""
    spans: list[Span] = []
    for k, setting in enumerate(layout.settings):
        n = setting["n"]
        size = min(
            _COSTLY_PART if runner.replicate.costly else _ROWS_PER_PART // n, replicates // 16
        )
        at_once = runner.planned_batch(n) * jax.local_device_count()
        spans += gaps(done, k, replicates, max(1, size // at_once) * at_once)
    return spans


def compute(
    runner: Runner, layout: Layout, spans: Sequence[Span], executor: Executor | None
) -> Generator[tuple[Span, Cells]]:
    """Yield each span's results, in the order that they finish."""
    if not spans:
        return
    settings = [(setting["n"], setting["parameters"]) for setting in layout.settings]
    with contextlib.ExitStack() as stack:
        if executor is None:
            sizes = {settings[span.setting][0]: span for span in reversed(spans)}
            room = int(physical_memory() // runner.bytes_each(max(sizes)))
            threads = max(1, min(_runtime.worker_threads(), room))
            executor = stack.enter_context(ThreadPoolExecutor(threads))
            # The first spans would all wait for one program. Any error comes again from them.
            for span in sorted(sizes.values())[:threads]:
                if not runner.in_stages(settings[span.setting][0], span.first):
                    executor.submit(runner.program, *settings[span.setting], span.first)
            source, window = runner, 2 * threads
        else:
            source, window = cloudpickle.dumps((uuid.uuid4(), runner)), _REMOTE_WINDOW
        tasks = ((source, *settings[span.setting], span) for span in spans)
        results = _runtime.completed(executor, _run_span, tasks, window)
        for task, cells in stack.enter_context(contextlib.closing(results)):
            yield task[-1], cells


def _run_span(source: Runner | bytes, n: int, parameters: dict[str, float], span: Span) -> Cells:
    with _LOADING:
        runner = _load(source) if isinstance(source, bytes) else source
    return runner.run(n, parameters, span.first, span.stop)


@functools.lru_cache(maxsize=4)
def _load(payload: bytes) -> Runner:
    """Keep one runner for each study in a worker, so that the worker compiles only once."""
    with jax.enable_x64(True):  # or arrays that the user's functions close over would be rounded
        runner: Runner = cloudpickle.loads(payload)[1]
    return runner
