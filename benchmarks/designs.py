"""Three-arm overlap weights beside PSweight, and survival beside lifelines; then a million rows."""

import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd

import causaljax as cj
from benchmarks.harness import installed, report, side_by_side, spawn, time_in_r, timed


def sample(rows: int, columns: int) -> pd.DataFrame:
    random = np.random.default_rng(0)
    x = random.normal(size=(rows, columns))
    signal = x @ random.normal(size=(columns, 3)) * 0.4 / columns**0.5
    arm = np.argmax(signal + random.gumbel(size=(rows, 3)), axis=1)
    time = random.exponential(np.exp(signal[:, 0] + 0.3 * (arm == 0)))
    end = random.uniform(0.5, 3, rows)
    more = {"arm": arm, "t": 1 * (arm == 0), "y": arm + signal[:, 0] + random.normal(size=rows)}
    more |= {"time": np.minimum(time, end), "died": 1 * (time <= end)}
    return pd.DataFrame(x, columns=[f"x{k + 1}" for k in range(columns)]).assign(**more)


def model_for(data: pd.DataFrame) -> cj.GLM:
    return cj.GLM([name for name in data if name.startswith("x")])


def overlap(data: pd.DataFrame) -> Any:
    return cj.arm_means(data, "arm", "y", model_for(data), estimand="ATO").contrasts()


def survival(data: pd.DataFrame) -> float:
    """Risks, restricted means and the hazard ratio, each with its variance."""
    result = cj.survival(data, "t", "time", "died", model_for(data))
    result.risk(1).contrast(1, 0), result.rmst(1).contrast(1, 0)
    return result.log_hazard_ratio(1, 0).estimate


def lifelines_survival(data: pd.DataFrame, robust: bool) -> float:
    """Its robust variance takes the weights as known, and it has none for the restricted mean."""
    import statsmodels.api as sm
    from lifelines import CoxPHFitter, KaplanMeierFitter
    from lifelines.utils import restricted_mean_survival_time

    score = sm.Logit(data.t, sm.add_constant(data.filter(like="x"))).fit(disp=0).predict()
    rows = data[["t", "time", "died"]].assign(w=np.where(data.t, 1 / score, 1 / (1 - score)))
    for _, arm in rows.groupby("t"):
        curve = KaplanMeierFitter().fit(arm.time, arm.died, weights=arm.w)
        curve.predict(1), restricted_mean_survival_time(curve, 1)
    return CoxPHFitter().fit(rows, "time", "died", weights_col="w", robust=robust).params_.t


def alone(job: str) -> None:
    """The first and a repeated run on a million rows; for survival, then its plot."""
    data = sample(1_000_000, 20)
    work = {"overlap": overlap, "survival": survival}[job]
    print(f"{timed(lambda: work(data)):.1f} s at first, {timed(lambda: work(data)):.1f} s again")
    if job == "survival":
        result = cj.survival(data, "t", "time", "died", model_for(data))
        print(f"and {timed(result.plot):.1f} s for the plot")


def main() -> None:
    has_lifelines = installed("lifelines") and installed("statsmodels")
    for rows, columns in ((1600, 10), (5000, 80), (20_000, 20)):
        data, shape = sample(rows, columns), f"{rows:,} × {columns}"
        first, (warm,) = timed(lambda d=data: overlap(d)), side_by_side(lambda d=data: overlap(d))
        theirs = time_in_r("three_arms", [data])
        report(f"three arms, ATO, {shape}", warm, "PSweight", theirs, first - warm)
        first, (warm,) = timed(lambda d=data: survival(d)), side_by_side(lambda d=data: survival(d))
        for robust in (True, False) if has_lifelines else ():
            mine, theirs = side_by_side(
                lambda d=data: survival(d),
                lambda d=data, r=robust: lifelines_survival(d, r),
                rounds=1 if robust else 5,
            )
            gap = abs(survival(data) - lifelines_survival(data, False))
            peer = "lifelines" + ", robust" * robust
            report(
                f"survival, {shape}",
                mine,
                peer,
                theirs,
                first - warm,
                f"Log HRs differ by {gap:.0e}.",
            )
    for job in ("overlap", "survival"):
        cost = spawn([sys.executable, "-m", "benchmarks.designs", job], cores=None)
        print(f"{job}, 1,000,000 × 20: {' '.join(cost.output.split())}; peak {cost.peak_gb:.2f} GB")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    alone(sys.argv[1]) if sys.argv[1:] else main()
