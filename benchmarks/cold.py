"""Whole processes from a cold start, without and with their programs on disk."""

import sys
import tempfile
from functools import partial

from benchmarks.harness import side_by_side, spawn

TERMS = (
    "sex + race + age + I(age**2) + C(education) + smokeintensity + I(smokeintensity**2) + "
    "smokeyrs "
    "+ I(smokeyrs**2) + C(exercise) + C(active) + wt71 + I(wt71**2)"
)
ANALYSIS = "import causaljax as cj; print(cj.estimate(cj.datasets.nhefs(), 'qsmk', 'wt82_71', {}))"
COMMANDS = {
    "import jax, pandas, formulaic": ["-c", "import jax, pandas, formulaic"],
    "NHEFS, logistic and IPW": ["-c", ANALYSIS.format(f"cj.GLM({TERMS!r})")],
    "NHEFS, CBPS and AIPW": [
        "-c",
        ANALYSIS.format(f"cj.CBPS({TERMS!r}), estimand='ATO', estimator='aipw'"),
    ],
    "causaljax --help": ["-m", "causaljax", "--help"],
}

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        runs = [
            partial(spawn, [sys.executable, *arguments], cores=None, cache=cache)
            for arguments in COMMANDS.values()
            for cache in (None, folder)
        ]
        times = side_by_side(*runs, rounds=3)
    for name, cold, warm in zip(COMMANDS, times[::2], times[1::2], strict=True):
        print(f"{name}: {cold:.2f} s, {cold / times[0]:.2f} times the imports; cached {warm:.2f} s")
