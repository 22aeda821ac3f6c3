"""Whole scripts in a new process, on one core and with nothing cached, beside R's for the same.

The times are the processor's, and leave out importing and making the data.
"""

import importlib
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import causaljax as cj
from benchmarks import follow_up_coverage as cases
from benchmarks.harness import spawn, time_in_r

TWO_YEARS = 730


def cohort(people: int, columns: int) -> pd.DataFrame:
    """Claims data: one measurement, then indicators, and the days to death or to censoring."""
    random = np.random.default_rng(0)
    x = 1.0 * (random.random((people, columns)) < np.linspace(0.4, 0.03, columns))
    x[:, 0] = random.normal(size=people)
    frailty = x[:, :10] @ np.linspace(0.5, -0.3, 10)
    t = 1 * (random.logistic(size=people) < frailty - 1)
    death, end = random.exponential(np.exp(2.5 - frailty + 0.3 * t)), random.uniform(1, 8, people)
    followed = {"time": np.ceil(365 * np.minimum(death, end)), "status": 1 * (death < end)}
    return pd.DataFrame(x).add_prefix("x").assign(t=t, **followed)


def visits() -> pd.DataFrame:
    return cases.VISITS.sample(2200 * cases.PERIODS).dropna()


def covariates(data: pd.DataFrame) -> list[str]:
    return list(data.filter(regex="^x"))


def survival(data: pd.DataFrame, **options: Any) -> None:
    result = cj.survival(data, "t", "time", "status", cj.GLM(covariates(data)), **options)
    result.summary()
    result.balance()
    result.risk(TWO_YEARS).contrast(1, 0)
    result.rmst(TWO_YEARS).contrast(1, 0)
    result.plot()


def per_protocol(data: pd.DataFrame) -> None:
    models = cases.TREATING, {"never": 0, "always": 1}, cases.STAYING
    cj.per_protocol(data, "id", "period", "t", "y", *models).summary()


def cross_fit(data: pd.DataFrame) -> None:
    cj.estimate(data, "t", "status", cj.CrossFit(covariates(data)), progress=False).summary()


small, claims = partial(cohort, 3000, 10), partial(cohort, 40_000, 200)
robust = partial(survival, estimator="aipw", censoring=cj.Cox("t + x0"))
matched = partial(survival, estimand="ATT", estimator=cj.Matching(replace=False, caliper=0.2))
# For each: what makes the data, the script, and the job of peers.R that does the same work.
SCRIPTS: dict[str, tuple[Callable[[], pd.DataFrame], Callable[..., None], str | None]] = {
    "survival": (small, survival, "weighted_curves"),
    "doubly robust": (small, robust, "robust_curves"),
    "per protocol": (visits, per_protocol, "per_protocol"),
    "cross-fitting": (small, cross_fit, None),
    "claims, weighted": (claims, survival, "weighted_curves"),
    "claims, matched": (claims, matched, "matched_curves"),
}


def alone(name: str) -> None:
    for module in ("matplotlib.pyplot", "causaljax.analysis"):
        importlib.import_module(module)
    make, script, _ = SCRIPTS[name]
    data = make()
    start = time.process_time()
    script(data)
    print(time.process_time() - start)


def main() -> None:
    for name, (make, _, job) in SCRIPTS.items():
        command = [sys.executable, "-m", "benchmarks.first_answers", name]
        with tempfile.TemporaryDirectory() as cache:
            first, again = (float(spawn(command, cores=1, cache=cache).output) for _ in range(2))
        data = make()
        in_r = job and time_in_r(job, [data])
        peer = f"; R {in_r:.1f} s" if in_r else ""
        print(f"{name}, {len(data):,} rows: {first:.1f} s; cached {again:.1f} s{peer}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:]:
        alone(sys.argv[1])
    else:
        main()
