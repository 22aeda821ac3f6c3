"""Doubly robust risks beside riskRegression; then each analysis of follow-up on large data."""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import causaljax as cj
from benchmarks import follow_up_coverage as cases
from benchmarks.harness import first_and_warm, report, run_in_r, side_by_side, spawn, timed


def cohort(rows: int, columns: int) -> pd.DataFrame:
    """Two causes, dropout that depends on the covariates, and times that are never tied."""
    random = np.random.default_rng(0)
    x = random.normal(size=(rows, columns))
    signal = x @ random.normal(size=(columns, 4)) * 0.5 / columns**0.5
    t = 1 * (random.logistic(size=rows) < signal[:, 0])
    times = random.exponential(np.exp(signal[:, 1:] + np.outer(t, [0, 0.4, 0]) + [1, 0.5, 1]))
    more = {"t": t, "time": times.min(axis=1), "status": times.argmin(axis=1)}
    more["entry"] = more["time"] * random.uniform(-1, 0.9, rows).clip(0)
    return pd.DataFrame(x, columns=[f"x{k + 1}" for k in range(columns)]).assign(**more)


def risk(data: pd.DataFrame, dropout: bool = False, **options: Any) -> Any:
    names = [name for name in data if name.startswith("x")]
    options |= {"censoring": cj.Cox(["t", *names])} if dropout else {}
    result = cj.survival(data, "t", "time", "status", cj.GLM(names), cause=1, **options)
    return result.risk(1).contrast(1, 0)


def visits(rows: int) -> pd.DataFrame:
    drawn = cases.VISITS.sample(rows // 4 * cases.PERIODS).dropna()
    return drawn[:rows].sample(frac=1, random_state=0)


def per_protocol(data: pd.DataFrame) -> Any:
    models = cases.TREATING, cases.STRATEGIES, cases.STAYING
    return cj.per_protocol(data, "id", "period", "t", "y", *models).risk(cases.PERIODS - 1)


robust = partial(risk, dropout=True, estimator="aipw")
ten_wide = partial(cohort, columns=10)
# For each: what makes the data, the analysis, and the largest number of rows.
JOBS: dict[str, tuple[Callable[[int], pd.DataFrame], Callable[..., Any], int]] = {
    "competing": (ten_wide, risk, 10**6),
    "entry": (ten_wide, partial(risk, entry="entry"), 10**6),
    "dropout": (ten_wide, partial(risk, dropout=True), 10**6),
    "robust": (ten_wide, robust, 10**6),
    "per_protocol": (visits, per_protocol, 5 * 10**6),
}


def alone(job: str) -> None:
    make, analyse, most = JOBS[job]
    for rows in (most // 10, most):
        work = partial(analyse, data := make(rows))
        first, warm = first_and_warm(work)
        print(f"{len(data):,} rows: {first:.1f} s at first, {warm:.1f} s warm;")


def beside_r() -> None:
    for rows, columns in ((1000, 5), (1000, 30)):
        work = partial(robust, data := cohort(rows, columns))
        first, (warm,) = timed(work), side_by_side(work, rounds=5)
        ours, theirs, note = work(), run_in_r("robust_risk", [data]), ""
        if theirs is not None:
            note = f"Ours is {ours.estimate:.5f} ({ours.se:.5f}), theirs {theirs[1]:.5f} "
            note += f"({theirs[2]:.5f})."
        job = f"doubly robust risk, {rows:,} × {columns}"
        report(job, warm, "riskRegression", theirs and theirs[0], first - warm, note)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:]:
        alone(sys.argv[1])
        sys.exit()
    beside_r()
    for name in JOBS:
        cost = spawn([sys.executable, "-m", "benchmarks.follow_up", name], cores=None)
        print(f"{name}: {' '.join(cost.output.split())} peak {cost.peak_gb:.2f} GB", flush=True)
