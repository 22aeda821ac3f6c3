"""Matching beside MatchIt; its time and memory on large data; and the coverage of its intervals."""

import sys
import warnings
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.special import ndtr

import causaljax as cj
from benchmarks.harness import first_and_warm, report, run_in_r, side_by_side, spawn, timed

PAIRS = cj.Matching(replace=False, caliper=0.2)


def sample(rows: int, columns: int = 10) -> pd.DataFrame:
    random = np.random.default_rng(0)
    x = random.normal(size=(rows, columns))
    signal = x @ random.normal(size=columns) * 0.7 / columns**0.5
    t = 1 * (random.logistic(size=rows) < signal - 1)
    named = pd.DataFrame(x, columns=[f"x{k + 1}" for k in range(columns)])
    return named.assign(t=t, y=t + signal + random.normal(size=rows))


def analyse(data: pd.DataFrame, estimator: cj.Matching = PAIRS) -> Any:
    """The score, the matches, the effect with its variance, and the standardised differences."""
    model = cj.GLM([name for name in data if name.startswith("x")])
    return cj.estimate(data, "t", "y", model, estimand="ATT", estimator=estimator)


def draw(key: Array, n: int, outcome: str = "mean") -> dict[str, Array]:
    """Each effect is the same in any population, so it does not matter who finds no match."""
    x, z, group, noise, leaves = jax.random.normal(key, (5, n))
    t = jax.random.logistic(jax.random.fold_in(key, 1), (n,)) < 0.6 * x + 0.4 * z - 1.2
    columns = {"t": t, "x": x, "z": z, "g": group > 0}
    if outcome == "time":
        # The hazards are proportional in the matched sample if both arms' frailties are alike.
        time = -jnp.log(ndtr(0.6 * (x - _TREATED_MEAN) / _TREATED_SD + 0.8 * noise))
        time, end = time / jnp.where(t, 0.6, 1), -3 * jnp.log(ndtr(leaves))
        return columns | {"y": jnp.minimum(time, end), "died": time <= end}
    if outcome == "risk":
        return columns | {"y": ndtr(noise) < 0.1 + 0.1 * t + 0.5 * ndtr(x)}
    return columns | {"y": t + x + 0.5 * z + 2 * (group > 0) + noise}


def _treated_moments() -> tuple[float, float]:
    nodes, mass = np.polynomial.hermite_e.hermegauss(60)
    mass = mass * (mass[None] / (1 + np.exp(1.2 - 0.6 * nodes[:, None] - 0.4 * nodes[None]))).sum(1)
    mean = np.average(nodes, weights=mass)
    return mean, np.average((nodes - mean) ** 2, weights=mass) ** 0.5


_TREATED_MEAN, _TREATED_SD = _treated_moments()
_OF_TIMES = {"ATT, risk by 1": np.exp(-1) - np.exp(-0.6), "ATT, log hazard ratio": np.log(0.6)}
CASES: dict[str, tuple[Any, dict[str, Any]]] = {
    "mean": (1.0, {}),
    "risk": (0.1, {}),
    "time": (_OF_TIMES, {"event": "died", "times": 1}),
}
ESTIMATORS = (
    PAIRS,
    cj.Matching(2, replace=False, caliper=0.2, exact="g"),
    cj.Matching(caliper=0.2, exact="g"),
)


def performance(outcome: str, replicates: int, estimators: Any = ESTIMATORS) -> pd.DataFrame:
    truth, options = CASES[outcome]
    options = options | {"n": 1000, "replicates": replicates, "variance": "auto", "progress": False}
    scenario = cj.Scenario(partial(draw, outcome=outcome), truth)
    study = cj.simulate(
        scenario, {"GLM": cj.GLM("x + z")}, estimands="ATT", estimators=estimators, **options
    )
    return study.summary().dropna(subset="truth")


def main() -> None:
    for rows, columns in ((5000, 10), (5000, 80), (200_000, 10)):
        work = partial(analyse, data := sample(rows, columns))
        first, (warm,) = timed(work), side_by_side(work, rounds=5)
        ours, theirs, note = work(), run_in_r("matching", [data, data]), ""
        if theirs is not None:
            note = f"Ours is {ours.estimate:.6f} ({ours.se:.6f}), theirs {theirs[4]:.6f} "
            note += f"({theirs[5]:.6f})."
        report(
            f"pairs, {rows:,} × {columns}",
            warm,
            "MatchIt",
            theirs and theirs[3],
            first - warm,
            note,
        )
    for job in ("without", "with"):
        cost = spawn([sys.executable, "-m", "benchmarks.matching", job], cores=None)
        print(f"{job} replacement: {' '.join(cost.output.split())} peak {cost.peak_gb:.2f} GB")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:] in (["with"], ["without"]):
        for size in (10**5, 10**6):
            run = partial(analyse, sample(size), cj.Matching() if "with" in sys.argv else PAIRS)
            first, warm = first_and_warm(run)
            print(f"{size:,} rows: {first:.1f} s at first, {warm:.2f} s warm;")
        sys.exit()
    if not sys.argv[1:]:
        main()
    for case in CASES:
        shown = ["estimand", "estimator", "failed", "bias", "sd", "mean_se", "coverage"]
        print(
            case,
            performance(case, 2000)[shown].round(4).to_string(index=False),
            sep="\n",
            flush=True,
        )
