"""Coverage of 95% intervals in small samples, and how many misses come with no warning."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import causaljax as cj

N, REPLICATES = 600, 1000
ROW = np.arange(N)


def ordinary(random: np.random.Generator, slope: float = 0.4, level: float = -0.3) -> pd.DataFrame:
    """Two confounders and no effect."""
    a, b, noise = random.normal(size=(3, N))
    t = random.logistic(size=N) < level + slope * (a - b)
    return pd.DataFrame({"a": a, "b": b, "t": t, "y": a + noise})


def clustered(count: int, treated: int | None = None) -> Callable[..., pd.DataFrame]:
    """Equal clusters, treated whole, with a fifth of the outcome's noise in common."""

    def draw(random: np.random.Generator) -> pd.DataFrame:
        data, g = ordinary(random), ROW % count
        shock = random.normal(size=count)[g] / 2
        return data.assign(g=g, t=g < (treated or count // 2), y=data.y + shock)

    return draw


def events(risk: float, level: float) -> Callable[..., pd.DataFrame]:
    return lambda random: ordinary(random, level=level).assign(y=random.random(N) < risk)


def clustered_events(random: np.random.Generator) -> pd.DataFrame:
    """The risk varies by cluster, about a mean of 2%."""
    data = clustered(30)(random)
    return data.assign(y=random.random(N) < random.beta(0.2, 9.8, 30)[data.g])


def confounded_events(random: np.random.Generator) -> pd.DataFrame:
    """The events are among the rows that are seldom controls."""
    data = ordinary(random, 1.0)
    return data.assign(y=random.logistic(size=N) < -4.7 + data.a - data.b)


def few_treated(count: int) -> Callable[..., pd.DataFrame]:
    return lambda random: ordinary(random).assign(t=count > ROW, y=random.normal(size=N))


def skewed(random: np.random.Generator) -> pd.DataFrame:
    costs = (random.random(N) < 0.1) * random.lognormal(3, 1.2, N)
    return ordinary(random, level=-2.3).assign(y=costs)


BY_CLUSTER, ATT = {"cluster": "g"}, {"estimand": "ATT"}
CASES: dict[str, tuple[Callable[..., pd.DataFrame], dict[str, Any]]] = {
    "ordinary": (ordinary, {}),
    "ordinary, ATT": (ordinary, ATT),
    **{
        f"{count} clusters, {variance}": (clustered(count), BY_CLUSTER | {"variance": variance})
        for count in (6, 10, 30)
        for variance in ("auto", "sandwich")
    },
    "2 of 30 clusters treated": (clustered(30, 2), BY_CLUSTER),
    "1 event expected among the treated": (events(0.017, -2.3), ATT),
    "5 events an arm": (events(0.017, 0), {}),
    "15 events an arm": (events(0.05, 0), {}),
    "6 events an arm, in 30 clusters": (clustered_events, BY_CLUSTER),
    "few events, among heavy weights": (confounded_events, {}),
    "5 treated rows": (few_treated(5), ATT),
    "20 treated rows": (few_treated(20), ATT),
    "skewed costs": (skewed, ATT),
    "heavy weights, logit SD 1.4": (lambda random: ordinary(random, 1.0), {}),
    "heavy weights, logit SD 2.1": (lambda random: ordinary(random, 1.5), {}),
}


def one(draw: Callable[..., pd.DataFrame], options: dict[str, Any], seed: int) -> tuple[bool, bool]:
    """Whether the interval holds the truth, and whether there was a warning."""
    random = np.random.default_rng(seed)
    while not (data := draw(random)).y.any():  # with no event at all, the analysis is refused
        pass
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", cj.CausalWarning)
        low, high = cj.estimate(data, "t", "y", cj.GLM("a + b"), progress=False, **options).ci
    return low < 0 < high, bool(caught)


if __name__ == "__main__":
    print("case: % covered, % warned, % missed with no warning")
    for name, (draw, options) in CASES.items():
        covered, warned = np.array([one(draw, options, seed) for seed in range(REPLICATES)]).T
        shares = (100 * np.mean(flags) for flags in (covered, warned, ~covered & ~warned))
        print(f"{name}: " + ", ".join(f"{share:.1f}" for share in shares), flush=True)
