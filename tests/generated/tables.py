"""The data of a case: one table with every column that any analysis may ask for."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

PERIODS = 3


@dataclass(frozen=True)
class Shape:
    """`treatment` is "binary", "arms", "dose" or "periods", which has one row a person and period.

    `outcome` is "continuous", "binary", "rare", "count" or "time". With `lost`, some outcomes are
    missing. With `gaps`, some values of the covariate x1 are. A `rare_level` has about four
    rows, so that it is often in one arm alone.
    """

    rows: int
    width: int
    treatment: str = "binary"
    outcome: str = "continuous"
    ties: bool = False
    gaps: bool = False
    lost: bool = False
    zero_weights: bool = False
    rare_level: bool = False

    @property
    def covariates(self):
        return [f"x{k}" for k in range(self.width)]


def draw_table(shape, rng):
    n = shape.rows
    x = rng.normal(size=(n, shape.width))
    x[:, 2::3] = x[:, 2::3] > 0.3  # indicators, as in claims data
    if shape.ties:
        x = np.round(2 * x) / 2
    factor = rng.choice(
        3, n, p=[0.55, 0.45 - 4 / n, 4 / n] if shape.rare_level else [0.45, 0.35, 0.2]
    )
    lean = 0.5 * x[:, 0] - 0.3 * x[:, 1] + 0.3 * (factor == 1) - 0.1
    earlier = rng.binomial(1, expit(0.4 * x[:, 0]))
    t = rng.binomial(1, expit(lean))
    if shape.treatment == "arms":
        t = rng.binomial(1, expit(lean + 0.7)) * (1 + rng.binomial(1, expit(0.3 * x[:, 1])))
    if shape.treatment == "dose":
        t = 0.15 * x[:, 0] + rng.normal(size=n)
    columns = dict(zip(shape.covariates, x.T, strict=True))
    columns |= {"f": factor, "t0": earlier, "t": t, "e": expit(lean), "g": rng.binomial(1, 0.5, n)}
    columns |= _outcomes(shape, rng, 0.4 * t + 0.5 * x[:, 0] + 0.2 * x[:, 1] ** 2)
    table = pd.DataFrame(columns | _sampling(shape, rng, x[:, 0]))
    if shape.treatment == "periods":
        table = _by_period(table, rng)
        leaves = ~table.id.duplicated(keep="last") & (table.y == 0) & (table.period < PERIODS - 1)
        table["y"] = table.y.mask(leaves & shape.lost & (rng.random(n) < 0.5))
    elif shape.lost:
        table["y"] = table.y.where(rng.random(n) < expit(2 - 0.5 * x[:, 0]))
    if shape.gaps:
        table["x1"] = table.x1.where(rng.random(n) < 0.92)
    return table.astype(float)


def _outcomes(shape, rng, signal):
    n, years = shape.rows, rng.uniform(0.5, 2, shape.rows)
    event, end = rng.exponential(np.exp(0.7 - signal / 2)), rng.uniform(0.3, 6, n)
    time = np.minimum(event, end)
    if shape.ties:
        time = np.ceil(4 * time) / 4
    y = {
        "continuous": signal + rng.normal(size=n),
        "binary": rng.binomial(1, expit(signal - 0.6)),
        "rare": rng.binomial(1, expit(signal - 3.2)),
        "count": rng.poisson(years * np.exp(signal / 2)),
        "time": time,
    }[shape.outcome]
    died = event < end
    entry = np.where(time > 0.5, rng.choice([0, 0, 0.25, 0.4], n), 0)
    return {
        "y": y,
        "years": years,
        "died": died,
        "of": died * rng.choice([1, 1, 2], n),
        "in": entry,
    }


def _sampling(shape, rng, x):
    n = shape.rows
    weights = 40 * np.exp(0.3 * rng.normal(size=n))
    counts = 1 + (x > 0) * rng.integers(1, 4, n)
    if shape.zero_weights:
        weights, counts = (values * (rng.random(n) < 0.95) for values in (weights, counts))
    row = rng.permutation(n)
    return {"w": weights, "k": counts, "few": row % 12, "many": row % 72, "stratum": row % 3}


def _by_period(table, rng):
    """Make people of runs of rows. Each ends at an event, at dropout or in the last period."""
    table["y"] = rng.binomial(1, expit(0.4 * table.x0 - 0.4 * table.t - 1.6))
    ends = (table.y == 1) | (rng.random(len(table)) < expit(0.3 * table.x0 - 2.3))
    first, period, previous = np.zeros((3, len(table)), int)
    for row in range(1, len(table)):
        if ends[row - 1] or period[row - 1] == PERIODS - 1:
            first[row] = row
        else:
            first[row], period[row] = first[row - 1], period[row - 1] + 1
            previous[row] = table.t[row - 1]
    of_person = {name: table[name].to_numpy()[first] for name in ("w", "few", "many", "stratum")}
    return table.assign(id=first, period=period, t0=previous, **of_person)
