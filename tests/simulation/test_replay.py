"""A study's replicate is what the data-frame function gives on `study.replay` of it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import norm

import causaljax as cj
from tests.helpers import short_and_full

N, ODDS, TIME = 240, [0.5, 2], 0.5
TERMS = "x1 + x2"


def scenario(treatment="binary", outcome="continuous"):
    def draw(key, n):
        x1, x2, noise, spread, size = jax.random.normal(key, (5, n))
        assign, second, event, stay, gap = jax.random.logistic(jax.random.fold_in(key, 1), (5, n))
        row, lean = jnp.arange(n), 0.7 * x1 - 0.4 * x2
        t = {
            "binary": 1.0 * (assign < lean),
            "arms": (assign < lean + 0.7) * (1.0 + (second < 0.4 * x2)),
            "dose": 0.2 * x1 + spread,
        }[treatment]
        y = {
            "continuous": t + x1 + noise,
            "events": event < 0.3 * t + 0.5 * x1 - 1.8,
            "lost": jnp.where(stay < 1.5 - 0.5 * x2, t + x1 + noise, jnp.nan),
            "time": jnp.exp(0.3 * t + 0.3 * x1 + noise),
        }[outcome]
        return {
            "t": t,
            "y": y,
            "x1": x1,
            "x2": x2,
            "gappy": jnp.where(gap < 2, x2, jnp.nan),
            "died": event < 1,
            "w": jnp.exp(0.3 * size),
            "k": 1 + row % 3,
            "many": row % 60,
            "few": row % 12,
            "stratum": row % 2,
            "g": row < n // 2,
        }

    return cj.Scenario(draw, None)


def pairs(result, scale):
    labels = sorted(result.estimate.index)
    return [result.contrast(b, a, scale) for k, a in enumerate(labels) for b in labels[k + 1 :]]


def on_frame(design, data, model, options):
    """The numbers of the data-frame function, in the order of the study's cells."""
    scale, unscaled = options.get("scale", "difference"), options | {"scale": "difference"}
    if design == "effect":
        return [cj.estimate(data, "t", "y", cj.Analysis(model, **options))]
    if design == "subgroups":
        result = cj.subgroups(data, "t", "y", cj.Analysis(model, **options), "g")
        return [result[0], result[1]]
    if design == "arms":
        return pairs(cj.arm_means(data, "t", "y", cj.Analysis(model, **unscaled)), scale)
    if design == "survival":
        result = cj.survival(data, "t", "y", "died", cj.Analysis(model, **unscaled))
        risk, rmst = result.risk(TIME).contrast(1, 0, scale), result.rmst(TIME).contrast(1, 0)
        return [risk, rmst, result.log_hazard_ratio(1, 0)]
    if design == "incremental":
        result = cj.incremental(data, "t", "y", cj.Analysis(model, **options), ODDS)
    else:
        result = cj.marginal_model(data, "t", "y", cj.Analysis(model, **options), "t")
    return [result[label] for label in result.estimate.index]


ARGUMENTS = {
    "effect": {},
    "arms": {},
    "subgroups": {"by": "g"},
    "survival": {"event": "died", "times": TIME},
    "incremental": {"odds": ODDS},
    "marginal": {"model": "t"},
    "dose": {"model": "t"},
}


def assert_replays(design, outcome, methods):
    """`methods` has a (model, options) pair by name. They all run in one study."""
    treatment = design if design in ("arms", "dose") else "binary"
    study = cj.simulate(
        scenario(treatment, outcome),
        {name: cj.Analysis(model, **options) for name, (model, options) in methods.items()},
        n=N,
        replicates=2,
        variance="auto",
        progress=False,
        **ARGUMENTS[design],
    )
    for name, (model, options) in methods.items():
        found = study.replicates[
            (study.replicates.method == name) & (study.replicates.replicate == 1)
        ]
        if "ci_low" not in found:  # the summary then uses normal intervals
            reach = norm.ppf(0.975) * found.se
            found = found.assign(ci_low=found.estimate - reach, ci_high=found.estimate + reach)
        numbers = on_frame(design, study.replay(N, 1), model, options | {"progress": False})
        expected = [(each.estimate, each.se, *each.ci) for each in numbers]
        assert np.isfinite(expected).all()
        columns = ["estimate", "se", "ci_low", "ci_high"]
        assert_allclose(found[columns], expected, rtol=1e-6, atol=1e-8, err_msg=name)


def test_methods_with_options_of_their_own_share_a_study():
    model = cj.GLM(TERMS)
    methods = {
        "trimmed": (model, {"trim": 0.25, "estimator": "aipw", "target": "sample", "level": 0.8}),
        "incomplete": (cj.GLM("x1 + gappy"), {"missing": "drop", "weights": "w", "treated": 0}),
    }
    assert_replays("effect", "continuous", methods)


@pytest.mark.extended
@pytest.mark.slow
def test_a_seed_of_its_own_gives_a_method_the_draws_and_folds_of_estimate():
    learned = cj.CrossFit(TERMS, learners=[cj.GLM(TERMS)])
    methods = {
        "bootstrap": (cj.GLM(TERMS), {"variance": "bootstrap", "draws": 20, "seed": 3}),
        "cross-fitted": (learned, {"seed": 4}),
    }
    assert_replays("effect", "continuous", methods)


@st.composite
def analyses(draw, design):
    """An outcome, a model and options that the design accepts."""

    def choose(*values):
        return draw(st.sampled_from(values))

    of_means, weighted = design in ("effect", "subgroups", "arms"), design in ("marginal", "dose")
    outcome = "time" if design == "survival" else choose("continuous", "events", "lost")
    terms, options = choose((TERMS, {}), ("x1 + gappy", {"missing": "drop"}))
    model = cj.GLM(terms) if design == "dose" else choose(cj.GLM, cj.CBPS)(terms)
    options = options | choose(
        {},
        {"weights": "w"},
        {"frequency": "k"},
        {"cluster": "few"},
        {"cluster": "many", "strata": "stratum", "weights": "w"},
    )
    options |= {"variance": choose("auto", "sandwich", "fixed"), "level": choose(0.95, 0.8)}
    if outcome == "lost":
        options["censoring"] = cj.GLM("x2")
    if of_means:
        options["estimator"] = choose("ipw", "horvitz_thompson", "aipw", "tmle", "g_computation")
    if design in ("effect", "subgroups") and options["estimator"] in ("aipw", "tmle"):
        options["target"] = choose("population", "sample")
    if of_means or design == "survival":
        options |= {"estimand": choose("ATE", "ATT", "ATO"), "treated": choose(1, 0)}
        options["trim"] = choose(None, 0.15)
        if outcome in ("events", "time"):
            options["scale"] = choose("difference", "log_risk_ratio", "log_odds_ratio")
    if weighted or design == "survival" or options.get("estimator") in ("ipw", "aipw"):
        options["cap"] = choose(None, 0.95)
    if design == "survival":
        options["treated"] = 1
    return outcome, model, options


@pytest.mark.slow
@pytest.mark.parametrize("examples", short_and_full(5, 40))
def test_a_replicate_equals_the_data_frame_function(examples):
    @settings(max_examples=examples)
    @given(design=st.sampled_from(list(ARGUMENTS)), data=st.data())
    def check(design, data):
        outcome, model, options = data.draw(analyses(design))
        assert_replays(design, outcome, {"method": (model, options)})

    check()


@pytest.mark.slow
def test_subgroups_have_their_own_scale_of_weights_and_keep_long_codes_apart():
    def draw(key, n):
        columns = scenario().draw(key, n)
        return columns | {"g": columns["g"] + 1e6 + 1, "w": columns["w"] * (1 + 9 * columns["g"])}

    model, options = cj.ModelAverage([cj.GLM("x1"), cj.GLM(TERMS)]), {"by": "g", "weights": "w"}
    study = cj.simulate(cj.Scenario(draw, None), {"m": model}, n=N, replicates=1, **options)
    expected = cj.subgroups(study.replay(N, 0), "t", "y", model, variance="fixed", **options)
    assert study.replicates.estimand.tolist() == ["ATE, g = 1000001", "ATE, g = 1000002"]
    assert_allclose(study.replicates.estimate, expected.estimate)
