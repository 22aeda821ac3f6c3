"""How analyses and studies run compiled code: precision, cores, memory and progress."""

import contextlib
import functools
import math
import os
import sys
from collections.abc import Callable, Collection, Generator, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextvars import ContextVar
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from tqdm import tqdm

from causaljax._errors import check_count, check_keywords
from causaljax.core._programs import default_device

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")

_GENERATOR = "threefry2x32"
_IS_OUR_DEFAULT = ContextVar("is_our_default", default=False)


def in_float64(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Turn on 64-bit arithmetic for this call and this thread only.

    The generator's settings are fixed too, since threads and workers do not inherit them. One fit
    is faster on the CPU than on an accelerator, so that is the device unless the user chose one.
    """

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Value:
        check_keywords(function, function.__name__, kwargs)
        with (
            jax.enable_x64(True),
            jax.default_prng_impl(_GENERATOR),
            jax.threefry_partitionable(True),
            _on_the_cpu_by_default(),
        ):
            return function(*args, **kwargs)

    return wrapped


def root_key(seed: int) -> jax.Array:
    """Return `jax.random.key(seed)` as JAX's default settings make it, whatever they now are."""
    check_count("seed", seed, least=0, most=2**63 - 1)
    words: Any = np.array(divmod(int(seed), 2**32), np.uint32)
    return jax.random.wrap_key_data(words, impl=_GENERATOR)


@contextlib.contextmanager
def _on_the_cpu_by_default() -> Iterator[None]:
    if jax.config.jax_default_device is not None:  # type: ignore[attr-defined]
        yield
        return
    token = _IS_OUR_DEFAULT.set(True)
    try:
        with jax.default_device(first_cpu()):
            yield
    finally:
        _IS_OUR_DEFAULT.reset(token)


def chosen_device() -> str:
    """Return "cpu" or "gpu" if the user has set JAX's default device, and otherwise "auto"."""
    if _IS_OUR_DEFAULT.get():
        return "auto"
    return "cpu" if default_device().platform == "cpu" else "gpu"


@functools.cache
def first_cpu() -> Any:
    """Return JAX's device for the CPU's cores, or None if JAX_PLATFORMS leaves it out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def core_count() -> int:
    """Count the cores that this process may use, within a container's or a job's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, processor_quota() or sys.maxsize)


@functools.cache
def processor_quota(root: Path = Path("/")) -> int | None:
    """Return how many cores' time the control groups allow, as `docker --cpus` sets it."""
    quotas = []
    for folder in _control_groups(root, "cpu"):
        older = (_text(folder / f"cpu.cfs_{name}_us") for name in ("quota", "period"))
        quota, _, period = (_text(folder / "cpu.max") or " ".join(older)).partition(" ")
        if _whole(quota) and _whole(period):
            quotas.append(math.ceil(int(quota) / int(period)))
    return min(quotas, default=None)


def _control_groups(root: Path, controller: str) -> Iterator[Path]:
    """Yield the folders that may hold a limit for this process. A parent's limit binds it too."""
    for line in ["0::/", f"1:{controller}:/", *_text(root / "proc/self/cgroup").splitlines()]:
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            mount = root / "sys/fs/cgroup" / (controller if controllers else "")
            own = Path(group.lstrip("/"))
            yield from (mount / each for each in (own, *own.parents))


def physical_memory(root: Path = Path("/")) -> float:
    """Bytes of memory, within a container's or a job's limit; 64 GB where the system is silent."""
    if not hasattr(os, "sysconf"):
        return 64e9
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for folder in _control_groups(root, "memory"):
        limits += [_whole(_text(folder / f"memory.{name}")) for name in ("max", "limit_in_bytes")]
    node, each, cpus = (
        _whole(os.environ.get(f"SLURM_{name}", ""))
        for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
    )
    return min(filter(None, [*limits, 2**20 * (node or each * cpus)]))


def _text(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def _whole(text: str) -> int:
    return int(text) if text.isdigit() else 0


def progress_bar(total: int, unit: str, show: bool, delay: float = 0) -> "tqdm[Any]":
    """Return a bar on standard error. It is seldom redrawn if that is a log and not a terminal."""
    interval = 0.2 if sys.stderr is not None and sys.stderr.isatty() else 5
    return tqdm(total=total, unit=f" {unit}", disable=not show, mininterval=interval, delay=delay)


def say(line: str, show: bool) -> None:
    """Print a line on standard error, above any progress bar."""
    if show and sys.stderr is not None:
        tqdm.write(line, file=sys.stderr)


def side_by_side(steps: Sequence[Callable[[], Value]]) -> list[Value]:
    """Take independent steps at once if there are cores for that, and return their results."""
    if (threads := min(len(steps), core_count())) < 2:
        return [step() for step in steps]
    device = default_device()

    @in_float64
    def take(step: Callable[[], Value]) -> Value:
        with jax.default_device(device):
            return step()

    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(take, steps))


def _wait_for_one(pending: Collection[Future[Value]]) -> Iterable[Future[Value]]:
    return wait(pending, return_when=FIRST_COMPLETED).done


def completed(
    executor: Executor,
    work: Callable[..., Value],
    tasks: Iterable[tuple[Any, ...]],
    window: int,
    wait_for_one: Callable[[Collection[Future[Value]]], Iterable[Future[Value]]] = _wait_for_one,
) -> Generator[tuple[tuple[Any, ...], Value]]:
    """Yield each task with its result as it finishes. At most `window` are submitted at a time."""
    pending: dict[Future[Value], tuple[Any, ...]] = {}
    remaining = iter(tasks)
    try:
        while True:
            while len(pending) < window and (task := next(remaining, None)) is not None:
                pending[executor.submit(work, *task)] = task
            if not pending:
                return
            for future in wait_for_one(pending):
                yield pending.pop(future), future.result()
    except KeyboardInterrupt:  # what has finished meanwhile is not lost
        for future in [each for each in pending if each.done() and not each.exception()]:
            yield pending.pop(future), future.result()
        raise
    finally:
        for future in pending:
            future.cancel()
