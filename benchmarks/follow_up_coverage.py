"""Bias and coverage with competing events, late entry, dropout and treatment strategies.

Each design is also analysed naively, to show that its scenario needs what it tests.
"""

import sys
import warnings
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.special import ndtr
from scipy.special import expit
from scipy.stats import norm

import causaljax as cj
from benchmarks.design_coverage import SEQUENCE, STEPS, draw_sequence

PERIODS = 6
_X = (np.arange(-600, 600) + 0.5) / 100
_DENSITY = norm.pdf(_X) / 100


def _noise(key: Array, n: int) -> tuple[Array, Array, Array]:
    """A confounder, the treatment, and standard exponential columns."""
    first, second, third = jax.random.split(key, 3)
    x = jax.random.normal(first, (n,))
    t = jax.random.logistic(second, (n,)) < 0.6 * x - 0.3
    return x, t, jax.random.exponential(third, (3, n))


def _causes(x: Any, t: Any) -> tuple[Any, Any]:
    return 0.5 * np.e ** (0.7 * x - 0.5 * t), 0.3 * np.e ** (0.4 * x)


def draw_competing(key: Array, n: int, selective: float = 0.6) -> dict[str, Array]:
    """Both causes and dropout follow Cox models. The study ends at 2."""
    x, t, (first, second, leaves) = _noise(key, n)
    own, other = _causes(x, t)
    end = jnp.minimum(leaves / (0.4 * jnp.exp(selective * x + 0.4 * t)), 2)
    times = jnp.stack([end, first / own, second / other])
    status = times.argmin(axis=0)
    return {"t": t, "y": times.min(axis=0), "status": status, "own": status == 1, "x": x}


def _competing_truth() -> dict[str, float]:
    own, other = _causes(_X, np.array([[0], [1]]))
    rmst = -np.expm1(-own - other) / (own + other)
    risks, means = own * rmst @ _DENSITY, rmst @ _DENSITY
    return {"ATE, risk by 1": risks[1] - risks[0], "ATE, rmst to 1": means[1] - means[0]}


def draw_dropout(key: Array, n: int) -> dict[str, Array]:
    """Times are exponential at the rate 1, or 0.6 if treated. Treated rows at risk leave most."""
    x, t, (_, _, leaves) = _noise(key, n)
    own = jax.random.normal(jax.random.fold_in(key, 7), (n,))
    time = -jnp.log(ndtr(0.6 * x + 0.8 * own)) / jnp.where(t, 0.6, 1)
    end = jnp.minimum(leaves / (0.15 * jnp.exp(0.6 * x + 1.2 * t)), 2)
    return {"t": t, "y": jnp.minimum(time, end), "died": time <= end, "x": x}


def draw_late(key: Array, n: int) -> dict[str, Array]:
    """Half enter at 0 and the rest evenly up to 1, with a hazard that is constant from then."""
    x, t, (wait, leaves, late) = _noise(key, n)
    entry = jnp.maximum(2 * jnp.exp(-late) - 1, 0)
    time, end = wait / _late_rate(x, t), 3 * leaves
    columns = {"t": t, "y": entry + jnp.minimum(time, end), "died": time <= end}
    return columns | {"entry": entry, "x": x}


def _late_rate(x: Any, t: Any) -> Any:
    return 0.8 * np.e ** (0.4 * x - 0.7 * t)


def _late_truth() -> dict[str, float]:
    """The hazard at a time is the mean rate of those who have entered and are still followed."""
    times = (np.arange(1000) + 0.5)[:, None] / 1000
    curves = []
    for rate in (_late_rate(_X, t)[None] for t in (0, 1)):
        followed = np.exp(-(rate + 1 / 3) * times)
        at_risk = (followed + (1 - followed) / (rate + 1 / 3)) * _DENSITY
        hazard = (at_risk * rate).sum(axis=1) / at_risk.sum(axis=1) / 1000
        curves.append([np.exp(-hazard.sum()), np.exp(hazard / 2 - hazard.cumsum()).mean()])
    survival, rmst = np.diff(curves, axis=0)[0]
    return {"ATE, risk by 1": -survival, "ATE, rmst to 1": rmst}


def _event_logit(marker: Any, a: Any) -> Any:
    return -2.5 + 0.6 * marker - 0.5 * a


def draw_visits(key: Array, n: int) -> dict[str, Array]:
    """n rows: `PERIODS` for each person, of which those after their last have no event column."""
    people, rows = n // PERIODS, []
    marker, before, is_followed = jnp.zeros(people), jnp.zeros(people), jnp.ones(people, bool)
    for period, own in enumerate(jax.random.split(key, PERIODS)):
        assign, happens, stays = jax.random.logistic(own, (3, people))
        noise = jax.random.normal(jax.random.fold_in(own, 1), (people,))
        marker = 0.6 * marker - 0.5 * before + 0.8 * noise
        a = 1.0 * (assign < 0.5 * marker + 3 * before - 1.2)
        event = happens < _event_logit(marker, a)
        row = {"id": jnp.arange(people), "period": jnp.full(people, period), "t": a}
        row |= {"y": jnp.where(is_followed, event, jnp.nan), "marker": marker, "before": before}
        rows.append(row | {"rule": (marker > 0.5) | (before == 1)})
        before, is_followed = a, is_followed & ~event & (stays < 2.5 - 0.6 * marker + 0.3 * a)
    return {name: jnp.stack([row[name] for row in rows], axis=1).ravel() for name in rows[0]}


def _risk_under(rule: Any) -> float:
    """The g-formula on a grid of markers, for those who were and were not treated before."""
    alive = np.array([norm.pdf(_X, 0, 0.8), 0 * _X]) / 100
    moves = [norm.pdf(_X[None], 0.6 * _X[:, None] - 0.5 * a, 0.8) / 100 for a in (0, 1)]
    for _ in range(PERIODS):
        a = np.stack([np.broadcast_to(rule(_X, before), _X.shape) for before in (0, 1)])
        alive = alive * expit(-_event_logit(_X, a))
        alive = np.stack([(alive * (a == k)).sum(axis=0) @ moves[k] for k in (0, 1)])
    return float(1 - alive.sum())


def _visits_truth() -> dict[str, float]:
    never, always = _risk_under(lambda *_: 0), _risk_under(lambda *_: 1)
    dynamic = _risk_under(lambda marker, before: 1 * ((marker > 0.5) | (before == 1)))
    pairs = {"always vs never": always - never, "once high vs never": dynamic - never}
    pairs["once high vs always"] = dynamic - always
    return {f"ATE, risk by {PERIODS - 1}, {pair}": value for pair, value in pairs.items()}


def draw_leaving(key: Array, n: int) -> dict[str, Array]:
    """The treatments over time of `draw_sequence`, with dropout after each of them."""
    columns, noise = draw_sequence(key, n), jax.random.logistic(jax.random.fold_in(key, 9), (3, n))
    stays, found = jnp.ones(n, bool), dict(columns)
    for k, later in enumerate((("l2", "a2"), ("l3", "a3"), ("y",)), 1):
        stays &= noise[k - 1] < 2.4 - 0.7 * columns[f"l{k}"] - 0.6 * columns[f"a{k}"]
        found |= {name: jnp.where(stays, columns[name], jnp.nan) for name in later}
    return found


COMPETING = cj.Scenario(draw_competing, _competing_truth())
AT_RANDOM = cj.Scenario(lambda key, n: draw_competing(key, n, 0), _competing_truth())
DROPOUT = cj.Scenario(
    draw_dropout,
    {
        "ATE, risk by 1": np.exp(-1) - np.exp(-0.6),
        "ATE, rmst to 1": (1 - np.exp(-0.6)) / 0.6 - (1 - np.exp(-1)),
        "ATE, log hazard ratio": np.log(0.6),
        "ATE, quantile 0.5": np.log(2) / 0.6 - np.log(2),
    },
)
LATE = cj.Scenario(draw_late, _late_truth())
VISITS = cj.Scenario(draw_visits, _visits_truth())
LEAVING = cj.Scenario(draw_leaving, SEQUENCE.truth)

RIGHT, DROPS = cj.GLM("x"), cj.Cox("t + x")
STRATEGIES = {"never": 0, "always": 1, "once high": "rule"}
TREATING, STAYING = cj.GLM("marker + before"), cj.GLM("marker + t")
STAYING_AFTER = [cj.GLM(f"l{k} + a{k}") for k in (1, 2, 3)]
_ROBUST = {"event": "status", "cause": 1, "times": 1, "estimators": "aipw"}
# For each: the scenario, the methods, and the other arguments of `simulate`.
DESIGNS: dict[str, tuple[cj.Scenario, dict[str, Any], dict[str, Any]]] = {
    "competing": (AT_RANDOM, {"GLM": RIGHT}, {"event": "status", "cause": 1, "times": 1}),
    "competing, naive": (AT_RANDOM, {"GLM": RIGHT}, {"event": "own", "times": 1}),
    "entry": (LATE, {"GLM": RIGHT}, {"event": "died", "entry": "entry", "times": 1}),
    "entry, naive": (LATE, {"GLM": RIGHT}, {"event": "died", "times": 1}),
    "dropout": (
        DROPOUT,
        {"Cox": cj.Analysis(RIGHT, censoring=DROPS), "naive": RIGHT},
        {"event": "died", "times": 1, "quantiles": 0.5},
    ),
    "doubly robust": (
        COMPETING,
        {
            "all right": cj.Analysis(RIGHT, censoring=DROPS),
            "outcome alone": cj.Analysis(cj.GLM("1"), outcome_model=cj.Cox("x")),
            "weights alone": cj.Analysis(RIGHT, censoring=DROPS, outcome_model=cj.Cox("I(x**2)")),
            "naive": cj.Analysis(cj.GLM("1"), outcome_model=cj.Cox("I(x**2)")),
        },
        _ROBUST,
    ),
    "cross-fitted": (COMPETING, {"CrossFit": cj.CrossFit("x")}, _ROBUST | {"censoring": DROPS}),
    "per protocol": (
        VISITS,
        {"GLM": cj.Analysis(TREATING, censoring=STAYING), "naive": cj.GLM("before")},
        {"id": "id", "period": "period", "strategies": STRATEGIES}
        | {"times": PERIODS - 1, "n": 2000 * PERIODS},
    ),
    "between steps": (
        LEAVING,
        {
            "GLM": cj.Analysis(STEPS, censoring=STAYING_AFTER),
            "naive": cj.Analysis(STEPS, missing="drop"),
        },
        {"treatment": ["a1", "a2", "a3"], "n": 2000},
    ),
}


def performance(name: str, replicates: int, only: Collection[str] | None = None) -> pd.DataFrame:
    """Summarise the cells that have a truth, for all of a design's methods or `only` some."""
    scenario, methods, options = DESIGNS[name]
    methods = {key: method for key, method in methods.items() if only is None or key in only}
    options = {"n": 1000, "replicates": replicates, "variance": "auto", "progress": False} | options
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The scenario has no truth")
        return cj.simulate(scenario, methods, **options).summary().dropna(subset="truth")


if __name__ == "__main__":
    shown = ["method", "estimand", "failed", "truth", "bias", "sd", "mean_se", "coverage"]
    for design in sys.argv[1:] or DESIGNS:
        table = performance(design, 1000 if design == "cross-fitted" else 2000)[shown].round(4)
        print(design, table.to_string(index=False), sep="\n", flush=True)
