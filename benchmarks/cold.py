"""Whole processes from a cold start, with no compilation cache."""

import sys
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

runs = [partial(spawn, [sys.executable, *arguments], cores=None) for arguments in COMMANDS.values()]
times = side_by_side(*runs, rounds=5)
for name, seconds in zip(COMMANDS, times, strict=True):
    print(f"{name}: {seconds:.2f} s, {seconds / times[0]:.2f} times the imports")
