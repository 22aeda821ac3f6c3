"""How often the test of proportional hazards rejects, when they are proportional and when not."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import norm

import causaljax as cj

REPLICATES = 2000


def cohort(random: np.random.Generator, n: int, arms: int, shape: float) -> pd.DataFrame:
    """Under each arm the times are exponential, unless the first has another Weibull `shape`.

    A confounder, and a site of five people, act through a normal copula, so that the marginal
    hazards stay proportional.
    """
    x, site = random.normal(size=n), np.arange(n) // 5
    t = random.binomial(arms - 1, expit(0.6 * x))
    frailty = 0.6 * x + 0.48 * random.normal(size=n)[site] + 0.64 * random.normal(size=n)
    time = -norm.logcdf(frailty) / 0.7**t
    time, end = np.where(t == 0, time ** (1 / shape), time), random.uniform(0.5, 3, n)
    followed = {"time": np.minimum(time, end), "died": time < end}
    return pd.DataFrame({"x": x, "t": t, "site": site} | followed)


def rejections(draw: Callable[[np.random.Generator], pd.DataFrame], **options: Any) -> str:
    random, p_values = np.random.default_rng(0), []
    for _ in range(REPLICATES):
        curves = cj.survival(draw(random), "t", "time", "died", cj.GLM("x"), **options)
        p_values.append(curves.test_proportional().p_value)
    return ", ".join(
        f"{np.mean(np.less(p_values, level)):.1%} at {level}" for level in (0.05, 0.01)
    )


def main() -> None:
    for n, arms, shape in ((200, 2, 1), (1000, 2, 1), (1000, 3, 1), (1000, 2, 1.3)):
        found = rejections(partial(cohort, n=n, arms=arms, shape=shape), cluster="site")
        print(f"{n:,} people, {arms} arms, shape {shape}: {found}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
