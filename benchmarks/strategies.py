"""Grace periods, excused deviations and the natural course: their coverage, time and memory.

The truths come from simulating each strategy. The usual mistake is shown beside them.
"""

import itertools
import sys
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import causaljax as cj
from benchmarks.harness import first_and_warm, spawn

PERIODS = 6
TREATING, STAYING = cj.GLM("marker + toxic + before"), cj.GLM("marker + t")
STRATEGIES = {
    "never": cj.Strategy(0),
    "grace": cj.Strategy(1, grace=2),
    "excused": cj.Strategy(1, excused="toxic"),
    "both": cj.Strategy(1, grace=2, excused="toxic"),
    "natural": cj.Strategy(None),
}


def cohort(
    rng: np.random.Generator,
    people: int,
    under: cj.Strategy | None = None,
    *,
    effect: float = -0.6,
    loss: str | None = "after",
) -> pd.DataFrame:
    """Draw one row a person and period, as observed or `under` a strategy.

    People are lost "before" a period's event is seen, "after" it, in "both" ways, or not at all.
    """
    marker, before, started = np.zeros(people), np.zeros(people, int), np.zeros(people, bool)
    is_followed, rows = np.ones(people, bool), []
    for period in range(PERIODS):
        marker = 0.6 * marker - 0.4 * before + 0.8 * rng.normal(size=people)
        toxic = rng.random(people) < before * expit(marker / 2 - 1.5)
        t = 1 * (rng.logistic(size=people) < marker / 2 + 3 * before - 2.5 * toxic - 0.8)
        if under is not None and under.treatment is not None:
            is_free = (~started & (period < under.grace)) | (toxic & bool(under.excused))
            t = np.where(is_free, t, under.treatment)
            started |= t == under.treatment
        y = 1.0 * (rng.logistic(size=people) < 0.6 * marker + effect * t + 0.5 * toxic - 2.5)
        is_unseen, leaves = rng.logistic(size=(2, people)) > 2.8 - 0.6 * marker + 0.3 * t
        y[is_unseen & (loss in ("before", "both"))] = np.nan
        row = {"id": np.arange(people), "period": period, "marker": marker, "toxic": 1 * toxic}
        rows.append(pd.DataFrame(row | {"before": before, "t": t, "y": y})[is_followed])
        before, is_followed = t, is_followed & (y == 0) & ~(leaves & (loss in ("after", "both")))
    return pd.concat(rows, ignore_index=True)


def true_risks(people: int, effect: float = -0.6) -> dict[str, float]:
    def risk(strategy: cj.Strategy) -> float:
        drawn = cohort(np.random.default_rng(0), people, strategy, effect=effect, loss=None)
        return drawn.y.sum() / people

    return {name: risk(strategy) for name, strategy in STRATEGIES.items()}


def draw(rng: np.random.Generator, n: int, effect: float, loss: str) -> pd.DataFrame:
    return cohort(rng, n // PERIODS, effect=effect, loss=loss).reindex(range(n))


def label(name: str, against: str = "never") -> str:
    return f"ATE, risk by {PERIODS - 1}, {name} vs {against}"


def ever_treated(data: pd.DataFrame) -> dict[str, Any]:
    """The usual mistake: Kaplan-Meier risks by whether a person was ever treated."""
    data = data.dropna()
    groups = data.y.groupby([data.groupby("id").t.transform("max"), data.period])
    hazard, at_risk = groups.mean().unstack(), groups.size().unstack()
    survival = (1 - hazard).prod(axis=1)
    variance = survival**2 * (hazard / (1 - hazard) / at_risk).sum(axis=1)
    return {label("grace"): (survival[0] - survival[1], np.sqrt(variance.sum()))}


def performance(replicates: int, effect: float, loss: str, truths_from: int) -> pd.DataFrame:
    risks = true_risks(truths_from, effect)
    truth = {label(b, a): risks[b] - risks[a] for a, b in itertools.combinations(risks, 2)}
    scenario = cj.Scenario(cj.uncompiled(partial(draw, effect=effect, loss=loss)), truth)
    methods = {
        "weighted": cj.Analysis(TREATING, censoring=STAYING),
        "ever treated": cj.uncompiled(ever_treated),
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The scenario has no truth")
        study = cj.simulate(
            scenario,
            methods,
            n=2000 * PERIODS,
            replicates=replicates,
            id="id",
            period="period",
            strategies=STRATEGIES,
            times=PERIODS - 1,
            variance="auto",
            progress=False,
        )
    return study.summary().dropna(subset="truth")


_TIMED = {
    "plain": {"never": 0, "always": 1},
    "grace": {"never": 0, "soon": STRATEGIES["grace"]},
    "both": {"never": 0, "soon": STRATEGIES["both"]},
}


def alone(kind: str) -> None:
    data = cohort(np.random.default_rng(0), 500_000)

    def analyse() -> Any:
        models = TREATING, _TIMED[kind], STAYING
        return cj.per_protocol(data, "id", "period", "t", "y", *models).risk(PERIODS - 1)

    print(
        "{:,} rows: {:.1f} s at first, {:.1f} s warm;".format(len(data), *first_and_warm(analyse))
    )


if __name__ == "__main__":
    if sys.argv[1:]:
        alone(sys.argv[1])
        sys.exit()
    for kind in _TIMED:
        cost = spawn([sys.executable, "-m", "benchmarks.strategies", kind], cores=None)
        print(f"{kind}: {cost.output.strip()} peak {cost.peak_gb:.2f} GB", flush=True)
    shown = ["method", "estimand", "failed", "truth", "bias", "sd", "mean_se", "coverage"]
    for effect, loss in ((-0.6, "after"), (-0.6, "both"), (0, "after")):
        table = performance(2000, effect, loss, 4_000_000)[shown].round(4)
        print(f"effect {effect}, loss {loss}", table.to_string(index=False), sep="\n", flush=True)
