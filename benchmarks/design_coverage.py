"""Bias and coverage of each design, in scenarios whose truth is known exactly."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.special import ndtr

import causaljax as cj


def _noise(key: Array, n: int) -> tuple[Array, Array]:
    """Normal and logistic columns."""
    first, second = jax.random.split(key)
    return jax.random.normal(first, (6, n)), jax.random.logistic(second, (3, n))


def draw_arms(key: Array, n: int) -> dict[str, Array]:
    x1, x2, x3, noise, *_ = _noise(key, n)[0]
    logits = jnp.stack([0 * x1, 0.4 * x1 - 0.3, 0.3 * x1 - 0.4 * x2 - 0.6])
    t = jax.random.categorical(jax.random.fold_in(key, 2), logits, axis=0)
    return {"t": t, "y": t**2 + t * x3 + x1 - x2 + noise, "x1": x1, "x2": x2, "x3": x3}


def draw_lost(key: Array, n: int) -> dict[str, Array]:
    """The effect is 1 + g, and 1.5 in all. Those who would gain most are lost most often."""
    (x1, x2, g, noise, *_), (assign, stay, _) = _noise(key, n)
    t = assign < 0.5 * x1 - 0.3
    y = t * (1 + (g > 0) + x2) + x1 + noise
    seen = jnp.where(stay < 1.5 - 0.7 * x2 - 0.4 * t, y, jnp.nan)
    return {"t": t, "y": seen, "whole": y, "x1": x1, "x2": x2, "g": g > 0}


def draw_whole(key: Array, n: int) -> dict[str, Array]:
    columns = draw_lost(key, n)
    return columns | {"y": columns["whole"]}


def draw_sequence(key: Array, n: int) -> dict[str, Array]:
    """Each treatment raises the next confounder, which shares a hidden cause with the outcome."""
    (l1, hidden, e2, e3, noise, _), (u1, u2, u3) = _noise(key, n)
    a1 = u1 < 0.4 * l1
    l2 = 0.8 * a1 + 0.5 * l1 + 0.5 * hidden + 0.7 * e2
    a2 = u2 < 0.4 * l2 + 0.5 * a1 - 0.4
    l3 = 0.8 * a2 + 0.5 * l2 + 0.7 * e3
    a3 = u3 < 0.4 * l3 + 0.5 * a2 - 0.5
    y = 1.0 * a1 + a2 + a3 + 0.5 * l3 + hidden + noise
    return {"y": y, "a1": a1, "a2": a2, "a3": a3, "l1": l1, "l2": l2, "l3": l3}


def draw_dose(key: Array, n: int) -> dict[str, Array]:
    x, spread, noise, *_ = _noise(key, n)[0]
    t = 0.2 * x + spread
    return {"t": t, "y": 0.5 * t + x + noise, "x": x}


def draw_survival(key: Array, n: int) -> dict[str, Array]:
    """Times are exponential in the whole population, at the rate 1, or 0.6 under treatment."""
    (x, own, leaves, *_), (assign, *_) = _noise(key, n)
    t = assign < 0.6 * x - 0.3
    time = -jnp.log(ndtr(0.6 * x + 0.8 * own)) / jnp.where(t, 0.6, 1)
    end = jnp.minimum(-3 * jnp.log(ndtr(leaves)), 2)
    return {"t": t, "y": jnp.minimum(time, end), "died": time <= end, "x": x}


ARMS = cj.Scenario(
    draw_arms,
    {
        f"{estimand}, {b} vs {a}": b**2 - a**2
        for estimand in ("ATE", "ATT", "ATO", "ATM")
        for a, b in ((0, 1), (0, 2), (1, 2))
    },
)
LOST = cj.Scenario(draw_lost, 1.5)
WHOLE = cj.Scenario(draw_whole, {"ATE": 1.5, "ATE, g = 0": 1, "ATE, g = 1": 2})
SEQUENCE = cj.Scenario(draw_sequence, {"Intercept": 0, "a1": 1.2, "a2": 1.4, "a3": 1})
STEPS = [cj.GLM("l1"), cj.GLM("a1 + l2"), cj.GLM("a2 + l3")]
DOSE = cj.Scenario(draw_dose, {"Intercept": 0, "t": 0.5})
SURVIVAL = cj.Scenario(
    draw_survival,
    {
        "ATE, risk by 1": np.exp(-1) - np.exp(-0.6),
        "ATE, rmst to 1": (1 - np.exp(-0.6)) / 0.6 - (1 - np.exp(-1)),
        "ATE, log hazard ratio": np.log(0.6),
    },
)
_TWO, _THREE = cj.GLM("x1 + x2"), "x1 + x2 + x3"
# For each: the scenario, the methods, and the other arguments of `simulate`.
DESIGNS: dict[str, tuple[cj.Scenario, dict[str, Any], dict[str, Any]]] = {
    "arms": (
        ARMS,
        {"GLM": _TWO},
        {
            "estimators": {"ATE": ["ipw", "aipw"], "ATT": "ipw", "ATO": "ipw", "ATM": "ipw"},
            "treated": 2,
        },
    ),
    "arms, balanced": (ARMS, {"CBPS": cj.CBPS("x1 + x2")}, {}),
    "censoring": (
        LOST,
        {"GLM": _TWO},
        {"censoring": cj.GLM("t + x2"), "estimators": ["ipw", "aipw"]},
    ),
    "subgroups": (WHOLE, {"GLM": _TWO}, {"by": "g"}),
    "tilting": (WHOLE, {"entropy": cj.EntropyBalance("x1 + x2"), "IPT": cj.IPT("x1 + x2")}, {}),
    "over time": (SEQUENCE, {"GLM": STEPS}, {"treatment": ["a1", "a2", "a3"]}),
    "dose": (DOSE, {"GLM": cj.GLM("x")}, {"model": "t"}),
    "survival": (SURVIVAL, {"GLM": cj.GLM("x")}, {"event": "died", "times": 1}),
}
CROSS_FITTED = {
    "arms, cross-fitted": (ARMS, {"CrossFit": cj.CrossFit(_THREE)}, {"estimands": ["ATE", "ATO"]}),
    "censoring, cross-fitted": (
        LOST,
        {"CrossFit": cj.CrossFit("x1 + x2")},
        {"censoring": cj.CrossFit("t + x1 + x2")},
    ),
}


def performance(name: str, replicates: int) -> pd.DataFrame:
    scenario, methods, options = (DESIGNS | CROSS_FITTED)[name]
    return cj.simulate(
        scenario, methods, n=1000, replicates=replicates, variance="auto", progress=False, **options
    ).summary()


if __name__ == "__main__":
    shown = ["method", "estimand", "estimator", "failed", "bias", "sd", "mean_se", "coverage"]
    for design in DESIGNS | CROSS_FITTED:
        table = performance(design, 2000 if design in DESIGNS else 1000)[shown].round(3)
        print(design, table.to_string(index=False), sep="\n", flush=True)
