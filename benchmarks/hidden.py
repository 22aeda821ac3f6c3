"""Coverage of the incremental band, and of the interval around sensitivity bounds."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import norm

import causaljax as cj

ODDS = np.geomspace(0.2, 5, 9)


def policy_sample(seed: int, rows: int, certain: float) -> pd.DataFrame:
    """A share `certain` of the rows is never treated, and as many always are."""
    random = np.random.default_rng(seed)
    x, noise = random.normal(size=(2, rows))
    rule = random.choice(["free", "never", "always"], rows, p=[1 - 2 * certain, certain, certain])
    t = np.where(rule == "free", random.logistic(size=rows) < x, rule == "always")
    return pd.DataFrame({"t": 1 * t, "y": t * (1 + x) + x + noise, "x": x, "rule": rule})


def true_curve(certain: float) -> Any:
    x, mass = np.polynomial.hermite_e.hermegauss(60)
    free = expit(x + np.log(ODDS)[:, None]) @ ((1 + x) * mass) / mass.sum()
    return (1 - 2 * certain) * free + certain


def band_coverage(model: Any, certain: float, replicates: int) -> float:
    truth, covered = true_curve(certain), []
    for seed in range(replicates):
        data = policy_sample(seed, 1000, certain)
        table = cj.incremental(data, "t", "y", model, ODDS, progress=False).to_frame()
        covered.append(np.all((table.band_low <= truth) & (truth <= table.band_high)))
    return float(np.mean(covered))


def gaussian_sample(seed: int, rows: int, columns: int, share: float = 0.4) -> pd.DataFrame:
    """The effect is 1, and so is the outcome's SD given x and the arm."""
    random = np.random.default_rng(seed)
    x = pd.DataFrame(random.normal(size=(rows, columns))).add_prefix("x")
    t = random.random(rows) < expit(0.5 * x.x0 + np.log(share / (1 - share)))
    return x.assign(t=1 * t, y=t + x.x0 + x.x1 + random.normal(size=rows))


def gaussian_reach(gamma: Any) -> Any:
    return (gamma - 1 / gamma) * norm.pdf(norm.ppf(gamma / (1 + gamma)))


def bound_coverage(
    kind: Any, rows: int, columns: int, share: float, replicates: int, gammas: list[int]
) -> Any:
    """At each Γ: the bounds' mean half-width over the true one, and how often both are held."""
    model, found = kind([f"x{k}" for k in range(columns)]), []
    reach = gaussian_reach(np.array(gammas))
    for seed in range(replicates):
        result = cj.estimate(
            gaussian_sample(seed, rows, columns, share), "t", "y", model, progress=False
        )
        _, lower, upper, low, high = result.sensitivity(gammas).to_numpy().T
        found.append([(upper - lower) / 2 / reach, (low <= 1 - reach) & (1 + reach <= high)])
    return np.mean(found, axis=0)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for model, replicates in ((cj.GLM("x + rule"), 1000), (cj.CrossFit("x + rule"), 500)):
        for certain in (0, 0.2):
            covered = band_coverage(model, certain, replicates)
            print(
                f"band, {model}, {2 * certain:.0%} with a score of 0 or 1: {covered:.1%}",
                flush=True,
            )
    for kind, *shape in (
        (cj.GLM, 1000, 4, 0.4),
        (cj.GLM, 1000, 15, 0.4),
        (cj.GLM, 1000, 40, 0.4),
        (cj.GLM, 1000, 10, 0.08),
        (cj.GLM, 1000, 3, 0.015),
        (cj.CrossFit, 1000, 4, 0.4),
    ):
        width, covered = bound_coverage(kind, *shape, 500, [2, 5])
        print(
            f"bounds at 2 and 5, {kind.__name__}, {shape}: width {width.round(3)}, "
            f"covered {(100 * covered).round(1)}%",
            flush=True,
        )
