"""Coverage of 95% intervals for every kind of variance. Name sections to run only those."""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import pandas as pd

import causaljax as cj

TRUE_TERMS = "x1 + x2 + x3 + x4 + x5 + x6 + x7 + x1:x3 + x2:x4 + x4:x5 + x5:x6 + I(x2**2)"
NHEFS_COLUMNS = ["education", "exercise", "active", "sex", "race", "age", "smokeintensity", "wt71"]
COLUMNS = [
    "n",
    "method",
    "estimand",
    "estimator",
    "replicates",
    "failed",
    "bias",
    "sd",
    "mean_se",
    "coverage",
]


def show(scenario: cj.Scenario, methods: dict[str, Any], **options: Any) -> None:
    study = cj.simulate(scenario, methods, progress=False, **{"variance": "auto"} | options)
    print(study.summary()[COLUMNS].round(3).to_string(index=False), end="\n\n", flush=True)


def draw_simple(key: jax.Array, n: int) -> dict[str, jax.Array]:
    """Two confounders, a third cause of the outcome, and an effect of 1 + x3."""
    x1, x2, x3, noise = jax.random.normal(key, (4, n))
    t = jax.random.bernoulli(jax.random.fold_in(key, 1), jax.nn.sigmoid(0.6 * x1 - 0.6 * x2 - 0.3))
    return {"t": t, "y": (1 + x3) * t + x1 - 0.5 * x2 + x3 + noise, "x1": x1, "x2": x2, "x3": x3}


SIMPLE = cj.Scenario(draw_simple, 1.0)
RIGHT, WRONG = cj.GLM("x1 + x2 + x3"), cj.GLM("x2 + x3")


def sandwich() -> None:
    paper = cj.scenarios.orihara()
    show(paper, {"true model": cj.GLM(TRUE_TERMS)}, estimands="ATO", n=1600, replicates=2000)
    for scenario, right, wrong, estimands in (
        (SIMPLE, "x1 + x2", "I(np.tanh(2 * x1)) + I(x2 * (x2 > 0))", "ATE"),
        (paper, TRUE_TERMS, "x1 + x2 + x3 + x4", ["ATE", "ATO"]),
        (cj.scenarios.kang_schafer("effect"), "z1 + z2 + z3 + z4", "x1 + x2 + x3 + x4", "ATE"),
    ):
        methods = {
            f"{method}, {name}": cj.CBPS(terms, method=method, balance_for="ATE")
            for method in ("twostep", "cue")
            for name, terms in (("right", right), ("wrong", wrong))
        }
        show(scenario, methods, estimands=estimands, n=1600, replicates=1000)


FLEXIBLE = {"estimands": ["ATE", "ATO"], "estimators": ["ipw", "aipw"], "n": 800, "replicates": 200}


def boosted() -> None:
    for scenario, terms in ((SIMPLE, RIGHT.terms), (cj.scenarios.orihara(), "x1 + x2 + x3 + x4")):
        show(scenario, {"bcart": cj.BoostedCART(terms, balance_for="ATE")}, draws=50, **FLEXIBLE)


def draw_curved(key: jax.Array, n: int) -> dict[str, jax.Array]:
    """A logit that is quadratic in one index of 20 covariates; the last eight are rare dummies."""
    x = jax.random.normal(key, (21, n))
    index = (x[0] - x[1] + x[2]) / 3**0.5
    t = jax.random.bernoulli(jax.random.fold_in(key, 1), jax.nn.sigmoid(index + 0.3 * index**2 - 1))
    columns = {f"x{k}": x[k] if k < 12 else x[k] > 1.7 for k in range(20)}
    return {"t": t, "y": t + x[0] - 0.5 * x[1] + x[20], **columns}


def nhefs() -> tuple[cj.Scenario, list[str]]:
    """NHEFS's own covariates and logistic score, which is weak, with an effect of 3."""
    data = cj.datasets.nhefs()
    x = pd.get_dummies(data[NHEFS_COLUMNS], columns=NHEFS_COLUMNS[:3], drop_first=True, dtype=float)
    score = cj.fit_propensity(x.assign(t=data.qsmk), "t", cj.GLM(list(x))).propensity
    table = x.assign(e=score)

    def draw(key: jax.Array, n: int) -> dict[str, jax.Array]:
        keys = jax.random.split(key, 3)
        rows = jax.random.choice(keys[0], jnp.asarray(table.to_numpy()), (n,))
        d = dict(zip(table, rows.T, strict=True))
        t = jax.random.bernoulli(keys[1], d["e"])
        noise = 7 * jax.random.normal(keys[2], (n,))
        return d | {"t": t, "y": 3 * t - 0.2 * d["age"] - 0.1 * d["wt71"] + noise}

    return cj.Scenario(draw, 3.0), list(x)


def semiparametric() -> None:
    curved, (real, columns) = cj.Scenario(draw_curved, 1.0), nhefs()
    for name, scenario, model in (
        ("simple", SIMPLE, cj.Semiparametric(RIGHT.terms)),
        ("curved, 5 columns", curved, cj.Semiparametric([f"x{k}" for k in range(5)])),
        ("curved, 20 columns", curved, cj.Semiparametric([f"x{k}" for k in range(20)])),
        ("NHEFS", real, cj.Semiparametric(columns)),
        ("paper", cj.scenarios.orihara(), cj.scenarios.orihara_methods()["liu"]),
    ):
        for variance in ("sandwich", "bootstrap"):
            show(scenario, {f"{name}, {variance}": model}, variance=variance, draws=50, **FLEXIBLE)


def ensembles() -> None:
    candidates = [RIGHT, WRONG, cj.GLM("x1 + x3")]
    methods = {
        "integrated": cj.Integrated(candidates),
        "simplex": cj.Integrated(candidates, constraint="simplex"),
        "model average": cj.ModelAverage(candidates),
    }
    show(SIMPLE, methods, estimands="ATO", n=1000, replicates=500, draws=100)


def subclasses() -> None:
    estimators = ["subclassification", cj.Subclassification(5)]
    options = {"n": 2000, "replicates": 500, "draws": 100}
    show(
        SIMPLE,
        {"logistic": RIGHT},
        estimands=["ATE", "ATT", "ATO"],
        estimators=estimators,
        **options,
    )


def matching() -> None:
    estimators = [
        "matching",
        cj.Matching(prognostic=[RIGHT, WRONG]),
        cj.Matching(prognostic=[WRONG]),
    ]
    methods = {"right": RIGHT, "wrong": WRONG}
    show(SIMPLE, methods, estimands=["ATE", "ATT"], estimators=estimators, n=1000, replicates=1000)


def dose() -> None:
    def draw(key: jax.Array, n: int) -> dict[str, jax.Array]:
        x1, x2, spread, noise = jax.random.normal(key, (4, n))
        t = 0.3 * x1 - 0.3 * x2 + spread
        return {"t": t, "y": 0.5 * t + x1 - 0.5 * x2 + noise, "x1": x1, "x2": x2}

    def slope(fit_density: Any) -> Any:
        def analyse(d: dict[str, jax.Array]) -> Any:
            one = jnp.ones_like(d["t"])
            xs = [jnp.stack([one, d["x1"], d["x2"]], 1), jnp.stack([one, d["x1"], d["x1"] ** 2], 1)]

            def estimate(w: jax.Array) -> jax.Array:
                density = fit_density(xs, d["t"], weights=w).log_density
                return cj.effects.dose_response(
                    density, d["t"], d["y"], jnp.stack([one, d["t"]], 1), weights=w
                ).coef[1]

            return cj.inference.sandwich(estimate, one)

        return analyse

    methods = {
        "gaussian": slope(lambda xs, t, weights: cj.propensity.gaussian(xs[0], t, weights=weights)),
        "integrated": slope(cj.propensity.gaussian_integrated),
    }
    show(cj.Scenario(draw, 0.5), methods, n=2000, replicates=2000)


if __name__ == "__main__":
    for section in (sandwich, ensembles, subclasses, matching, dose, semiparametric, boosted):
        if section.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            print(f"-- {section.__name__}")
            section()
