"""Timing, pinning and peers. This imports no numerical library, so a child starts clean."""

import importlib.util
import os
import platform
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class Cost(NamedTuple):
    seconds: float
    peak_gb: float
    output: str


def describe_machine() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = named[1] if named else platform.processor()
    versions = f"Python {platform.python_version()}, JAX {metadata.version('jax')}"
    return f"{processor}, {os.cpu_count()} cores, {versions}"


def spawn(
    command: Sequence[str], *, cores: int | None, quiet: bool = True, cache: str | None = None
) -> Cost:
    """Run a whole process on that many cores, with no compilation cache unless one is named."""
    environment = dict(os.environ, JAX_ENABLE_COMPILATION_CACHE=str(cache is not None))
    if cache is not None:
        environment["XDG_CACHE_HOME"] = cache
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    pin = None
    if cores is not None:
        environment |= dict.fromkeys(_THREADS, str(cores))
        if hasattr(os, "sched_setaffinity"):
            chosen = sorted(os.sched_getaffinity(0))[-cores:]

            def pin() -> None:
                os.sched_setaffinity(0, chosen)
        else:
            print("This system cannot pin a process to cores, so the ratios are not per core.")
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        start = time.perf_counter()
        streams = {"stdout": output, "stderr": errors} if quiet else {}
        process = subprocess.Popen(command, env=environment, preexec_fn=pin, **streams)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        process.returncode = os.waitstatus_to_exitcode(status)
        output.seek(0)
        errors.seek(0)
        if process.returncode:
            raise SystemExit(f"{' '.join(command)} failed.\n{errors.read()}")
        peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        return Cost(seconds, peak / 1e9, output.read())


def timed(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def first_and_warm(work: Callable[[], Any]) -> tuple[float, float]:
    """Seconds of the first run and of the fourth. The third may compile an optimised program."""
    first, *_, warm = (timed(work) for _ in range(4))
    return first, warm


def side_by_side(*works: Callable[[], Any], rounds: int = 9) -> list[float]:
    """Median seconds of each, taking turns so that a noisy spell hits them alike."""
    for work in works:
        work()
    times = [[timed(work) for work in works] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def report(
    job: str, ours: float, peer: str, theirs: float | None, compile_time: float, note: str = ""
) -> None:
    ratio = "" if theirs is None else f"; {peer} {1e3 * theirs:.4g} ms; ratio {theirs / ours:.3g}"
    print(
        f"{job}: {1e3 * ours:.4g} ms (compiled in {compile_time:.1f} s){ratio}. {note}", flush=True
    )


def installed(module: str) -> bool:
    found = importlib.util.find_spec(module) is not None
    if not found:
        print(f"Skipped: the Python package {module} is not installed.")
    return found


def time_in_r(job: str, frames: Sequence[Any]) -> float | None:
    """Mean seconds of a job in peers.R over these data frames; None if it cannot run."""
    seconds = run_in_r(job, frames)
    return seconds and statistics.mean(seconds)


def run_in_r(job: str, frames: Sequence[Any]) -> list[float] | None:
    """The numbers that a job prints: for each data frame its seconds, and then any values."""
    if shutil.which("Rscript") is None:
        print(f"Skipped {job}: R is not installed.")
        return None
    with tempfile.TemporaryDirectory() as folder:
        files = [str(Path(folder) / f"{k}.csv") for k in range(len(frames))]
        for frame, file in zip(frames, files, strict=True):
            frame.to_csv(file, index=False)
        script = Path(__file__).with_name("peers.R")
        one_core = os.environ | dict.fromkeys(_THREADS, "1")
        command = ["Rscript", script, job, *files]
        run = subprocess.run(command, capture_output=True, text=True, env=one_core)
    if run.returncode == 3:
        print(f"Skipped {job}: R lacks {run.stdout.strip()}.")
        return None
    run.check_returncode()
    return list(map(float, run.stdout.split()))
