"""The whole study as one process on one core, compilation included, beside the R packages."""

import sys

import causaljax as cj
from benchmarks.harness import spawn, time_in_r

REPLICATES, TIMED_IN_R = 500, 4

# Neither side writes files or draws figures.
ours = spawn([sys.executable, "-m", "causaljax", "simulate"], cores=1)
print(f"causaljax: {ours.seconds:.0f} s, peak {ours.peak_gb:.1f} GB", flush=True)

scenario, total = cj.scenarios.orihara(), 0.0
for n in (800, 1600):
    each = time_in_r("study", [scenario.sample(n, replicate) for replicate in range(TIMED_IN_R)])
    if each is None:
        break
    total += REPLICATES * each
else:
    print(
        f"R, extrapolated from {TIMED_IN_R} replicates of each n: {total:.0f} s; ratio "
        f"{total / ours.seconds:.1f}"
    )
