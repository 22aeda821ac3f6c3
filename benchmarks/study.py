"""The whole study as one process, compilation included, beside the R packages on one core."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import causaljax as cj
from benchmarks.harness import spawn, time_in_r

REPLICATES, TIMED_IN_R = 500, 4
COMMAND = [sys.executable, "-m", "causaljax", "simulate"]


def until_first_results(folder: Path) -> float:
    """On all the cores, with no cache: the seconds until some replicates are stored."""
    start, environment = time.perf_counter(), os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    with subprocess.Popen(
        [*COMMAND, "--out", folder], env=environment, stderr=subprocess.DEVNULL
    ) as run:
        while run.poll() is None and not any(folder.glob("parts/*.npz")):
            time.sleep(0.05)
        run.kill()
    return time.perf_counter() - start


with tempfile.TemporaryDirectory() as scratch:
    print(f"First results after {until_first_results(Path(scratch) / 'study'):.1f} s", flush=True)
    # Neither side writes results or draws figures. The first run finds the cache empty.
    cold, warm = (spawn(COMMAND, cores=1, cache=scratch) for _ in range(2))
print(f"One core: {cold.seconds:.1f} s, peak {cold.peak_gb:.1f} GB; cached {warm.seconds:.1f} s")

scenario, total = cj.scenarios.orihara(), 0.0
for n in (800, 1600):
    each = time_in_r("study", [scenario.sample(n, replicate) for replicate in range(TIMED_IN_R)])
    if each is None:
        break
    total += REPLICATES * each
else:
    print(
        f"R, extrapolated from {TIMED_IN_R} replicates of each n: {total:.0f} s; ratio "
        f"{total / cold.seconds:.0f}, cached {total / warm.seconds:.0f}"
    )
