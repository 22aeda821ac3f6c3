"""A study codes its columns as a data frame does."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import causaljax as cj
from causaljax.formulas._terms import Design
from causaljax.frames._design import Encoder
from causaljax.frames._traced import build_matrix, column_names, find_levels
from tests.generated.calls import study_numbers
from tests.simulation.test_replay import SCENARIO, N

TERMS = ["x", "C(a)", "C(b)", "C(a):C(b)", "x:C(a)", "C(b):x", "C(b):C(c):C(a)", "center(x):C(c)"]
# With no main effects, the fit depends on where these are centred.
CENTRED = cj.GLM("x1 + I(center(x1) * scale(x2) ** 2)")


def in_python(scenario):
    return cj.Scenario(cj.uncompiled(lambda rng, n: scenario.sample(n, rng.integers(99))), None)


def numbers_of(result):
    return result.to_frame()[["estimate", "se", "ci_low", "ci_high"]].to_numpy()


@settings(max_examples=40)
@given(st.sampled_from(["1", "0"]), st.lists(st.sampled_from(TERMS), min_size=1, unique=True))
def test_any_formula_has_the_same_columns(intercept, terms):
    rng = np.random.default_rng(0)
    columns = {
        name: 1.0 * rng.integers(k, size=200) for name, k in {"a": 3, "b": 2, "c": 2}.items()
    }
    columns |= {"x": rng.normal(size=200), "y": np.zeros(200)}
    design = Design((" + ".join([intercept, *terms]),), "verbatim")
    encoder = Encoder(design)
    expected = pd.DataFrame(encoder.fit(pd.DataFrame(columns)), columns=encoder.names)
    with jax.enable_x64(True):
        levels = find_levels([design], columns)
        matrix = build_matrix(design, jax.tree.map(jnp.asarray, columns), levels, None)
    names = column_names(design, levels)
    assert sorted(names) == sorted(expected)
    assert_allclose(matrix, expected[names], atol=1e-12)


def test_frequencies_too_many_to_repeat_still_centre_a_term_exactly():
    data = SCENARIO.sample(N, 0).eval("k = 1 + 1e7 * (x1 > 1)")
    mean = np.average(data.x1, weights=data.k)
    by_hand = data.assign(z=(data.x1 - mean) ** 2)
    fits = (
        cj.fit_propensity(by_hand, "t", cj.GLM(terms, ridge=0.1), frequency="k")
        for terms in ("I(center(x1) ** 2)", "z")
    )
    assert_allclose(*(fit.coef for fit in fits), rtol=1e-9)


@pytest.mark.parametrize("scenario", [SCENARIO, pytest.param(None, marks=pytest.mark.slow)])
def test_terms_are_centred_among_the_rows_that_trimming_leaves_in_a_subgroup(scenario):
    options = {"by": "g", "trim": 0.3, "frequency": "k", "variance": "auto"}
    study = cj.simulate(
        scenario or in_python(SCENARIO), {"m": CENTRED}, n=N, replicates=2, **options
    )
    expected = cj.subgroups(study.replay(N, 1), "t", "y", CENTRED, **options)
    assert len(expected.removed) > 20
    assert_allclose(study_numbers(study, 1), numbers_of(expected), rtol=1e-7)


@pytest.mark.slow
def test_each_subgroup_has_its_own_knots_medians_and_count_of_clusters():
    def draw(key, n):
        columns = SCENARIO.draw(key, n)
        shifted = columns["x1"] + columns["g"]
        return columns | {"x1": shifted, "site": jnp.arange(n) // jnp.where(columns["g"], 4, 2)}

    model = cj.GLM("bs(x1, df=4) + C(x2 > np.median(x1))")
    options = {"by": "g", "cluster": "site", "variance": "auto"}
    study = cj.simulate(
        in_python(cj.Scenario(draw, None)), {"m": model}, n=N, replicates=1, **options
    )
    expected = cj.subgroups(study.replay(N, 0), "t", "y", model, **options)
    kinds = [expected[group].to_frame().variance[0] for group in (0, 1)]
    assert kinds == ["sandwich", "jackknife"]
    assert_allclose(study_numbers(study, 0), numbers_of(expected), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "variance",
    [
        "jackknife",
        *(pytest.param(v, marks=pytest.mark.extended) for v in ("sandwich", "bootstrap")),
    ],
)
def test_a_cluster_counts_only_for_the_estimands_that_depend_on_it(variance):
    def draw(key, n):
        columns = SCENARIO.draw(key, n)
        return columns | {"t": columns["t"] * (columns["few"] > 2), "rural": columns["few"] < 3}

    options = {"cluster": "few", "variance": variance, "draws": 30, "seed": 1}
    analysis, estimands = cj.Analysis(cj.GLM("x1 + rural"), **options), ["ATT", "ATO"]
    study = cj.simulate(
        cj.Scenario(draw, None), {"m": analysis}, estimands=estimands, n=N, replicates=1
    )
    expected = [cj.estimate(study.replay(N, 0), "t", "y", analysis, estimand=e) for e in estimands]
    assert "9 clusters" in expected[0].summary()
    assert_allclose(study_numbers(study, 0), np.vstack([*map(numbers_of, expected)]), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("term", ["I(center(x2) ** 2)", "bs(x2, df=4)"])
@pytest.mark.extended
def test_those_who_left_between_steps_get_the_same_stand_ins(term):
    def draw(key, n):
        columns = SCENARIO.draw(key, n)
        later = {"x2": columns["x2"], "y": columns["y"], "t2": 1.0 * (columns["w"] > 1)}
        has_left = jnp.arange(n) % 5 == 0
        columns |= {name: jnp.where(has_left, jnp.nan, values) for name, values in later.items()}
        return columns | {"y": jnp.where(jnp.arange(n) % 7 == 0, jnp.nan, columns["y"])}

    scenario = cj.Scenario(draw, None)
    scenario = in_python(scenario) if "bs" in term else scenario
    models = [cj.GLM("x1"), cj.GLM(term)]
    options = {"censoring": [cj.GLM("x1"), cj.GLM("x2")], "variance": "auto"}
    study = cj.simulate(
        scenario, {"m": models}, treatment=["t", "t2"], n=N, replicates=1, **options
    )
    expected = cj.marginal_model(study.replay(N, 0), ["t", "t2"], "y", models, **options)
    assert_allclose(study_numbers(study, 0), numbers_of(expected), rtol=1e-7)


@pytest.mark.slow
def test_methods_that_centre_other_terms_share_no_program():
    methods = {"a": cj.GLM("center(x1)"), "b": cj.GLM("center(x2)"), "c": cj.GLM("w")}
    study = cj.simulate(SCENARIO, methods, n=N, replicates=1, trim=0.3)
    expected = cj.compare(study.replay(N, 0), "t", "y", methods, trim=0.3).to_frame()
    assert_allclose(study.replicates.estimate, expected.estimate)


def test_a_row_of_no_weight_may_lack_its_values():
    def draw(key, n):
        columns = SCENARIO.draw(key, n)
        return columns | {"w": jnp.where(jnp.isnan(columns["gappy"]), 0, columns["w"])}

    model = cj.GLM("I(center(gappy) ** 2)")
    study = cj.simulate(cj.Scenario(draw, None), {"m": model}, n=N, replicates=1, weights="w")
    expected = cj.estimate(study.replay(N, 0), "t", "y", model, weights="w")
    assert_allclose(study.replicates.estimate, expected.estimate)


@pytest.mark.slow
def test_a_term_that_fails_in_one_subgroup_fails_that_one_alone():
    def draw(rng, n):
        return SCENARIO.sample(n, 0).eval("z = x1 * (1 - g)")

    model, scenario = cj.GLM("poly(z, 2)"), cj.Scenario(cj.uncompiled(draw), None)
    study = cj.simulate(scenario, {"m": model}, n=N, replicates=1, by="g")
    expected = cj.estimate(study.replay(N, 0).query("g == 0"), "t", "y", model)
    assert_allclose(study.replicates.estimate, [expected.estimate, np.nan])
