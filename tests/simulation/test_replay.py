"""A study's replicate is what the data-frame function gives on `study.replay` of it.

The generated tests hold every design to that. These are the cases that they do not draw.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import causaljax as cj
from tests.generated.calls import study_numbers
from tests.generated.tables import Shape, draw_table

N, TERMS = 240, "x1 + x2"


def draw(key, n):
    x1, x2, noise, _, size = jax.random.normal(key, (5, n))
    assign, *_, gap = jax.random.logistic(jax.random.fold_in(key, 1), (5, n))
    row, t = jnp.arange(n), 1.0 * (assign < 0.7 * x1 - 0.4 * x2)
    return {
        "t": t,
        "y": t + x1 + noise,
        "x1": x1,
        "x2": x2,
        "gappy": jnp.where(gap < 2, x2, jnp.nan),
        "w": jnp.exp(0.3 * size),
        "k": 1 + 3 * (x1 > 0),
        "few": row % 12,
        "g": row < n // 2,
    }


SCENARIO = cj.Scenario(draw, None)


def assert_replays(methods):
    """`methods` has a (model, options) pair by name. They all run in one study."""
    analyses = {name: cj.Analysis(model, **options) for name, (model, options) in methods.items()}
    study = cj.simulate(SCENARIO, analyses, n=N, replicates=2, variance="auto", progress=False)
    for found, analysis in zip(study_numbers(study, 1), analyses.values(), strict=True):
        expected = cj.estimate(study.replay(N, 1), "t", "y", analysis, progress=False)
        assert_allclose(found, [expected.estimate, expected.se, *expected.ci], rtol=1e-6, atol=1e-8)


def test_methods_with_options_of_their_own_share_a_study():
    model = cj.GLM(TERMS)
    methods = {
        "trimmed": (model, {"trim": 0.25, "estimator": "aipw", "target": "sample", "level": 0.8}),
        "incomplete": (cj.GLM("x1 + gappy"), {"missing": "drop", "weights": "w", "treated": 0}),
    }
    assert_replays(methods)


@pytest.mark.extended
@pytest.mark.slow
def test_a_seed_of_its_own_gives_a_method_the_draws_and_folds_of_estimate():
    learned = cj.CrossFit(TERMS, learners=[cj.GLM(TERMS)])
    methods = {
        "bootstrap": (cj.GLM(TERMS), {"variance": "bootstrap", "draws": 20, "seed": 3}),
        "cross-fitted": (learned, {"seed": 4}),
    }
    assert_replays(methods)


def test_rows_count_in_a_term_and_in_their_stratum_as_they_do_in_a_frame():
    centred, options = cj.GLM("x1 + I(center(gappy) * scale(x1) ** 2)"), {"missing": "drop"}
    methods = {"m": (centred, options | {"frequency": "k", "strata": "few"})}
    assert_replays(methods)


@pytest.mark.slow
def test_methods_that_count_the_rows_differently_each_have_their_own_spline():
    def draw(rng, n):
        return SCENARIO.sample(n, int(rng.integers(100)))

    model, options = cj.GLM("bs(x1, df=5) + gappy"), {"missing": "drop", "variance": "auto"}
    methods = {"a": cj.Analysis(model, frequency="k"), "b": cj.GLM("bs(x1, df=5)")}
    study = cj.simulate(
        cj.Scenario(cj.uncompiled(draw), None), methods, n=N, replicates=1, **options
    )
    results = [cj.estimate(study.replay(N, 0), "t", "y", m, **options) for m in methods.values()]
    assert_allclose(study.replicates[["estimate", "se"]], [(r.estimate, r.se) for r in results])


def test_a_compiled_term_that_ignores_the_frequencies_gets_a_warning():
    with pytest.warns(cj.CausalWarning, match=r"I\(x1 > np.median\(x1\)\).*whatever its frequency"):
        cj.simulate(
            SCENARIO, {"m": cj.GLM("I(x1 > np.median(x1))")}, n=N, replicates=1, frequency="k"
        )


def test_a_missing_label_of_a_cluster_fails_its_replicate():
    study = cj.simulate(SCENARIO, {"m": cj.GLM("x1")}, n=N, replicates=1, cluster="gappy")
    assert study.replicates.status.all()


@pytest.mark.slow
@pytest.mark.extended
def test_gaps_in_a_table_of_periods_are_those_that_per_protocol_allows():
    def draw(rng, n):
        data = draw_table(Shape(n, 3, "periods", "binary", gaps=True), rng)
        deviated = (data.t == 0).groupby(data.id).cumsum() - (data.t == 0) > 0
        return data.assign(x2=data.x2.mask(data.y == 1), rule=np.where(deviated, np.nan, 1))

    model, design = cj.GLM("x0 + x1"), {"strategies": {"never": 0, "always": "rule"}}
    design |= {"id": "id", "period": "period", "censoring": cj.GLM("x2"), "missing": "drop"}
    scenario = cj.Scenario(cj.uncompiled(draw), None)
    study = cj.simulate(
        scenario, {"m": model}, n=900, replicates=1, times=2, variance="auto", **design
    )
    result = cj.per_protocol(
        study.replay(900, 0), treatment="t", event="y", propensity=model, **design
    )
    expected = result.risk(2).contrast("always", "never")
    assert_allclose(
        study.replicates.loc[0, ["estimate", "se"]].tolist(), [expected.estimate, expected.se]
    )


@pytest.mark.slow
def test_subgroups_have_their_own_scale_of_weights_and_keep_long_codes_apart():
    def draw(key, n):
        columns = SCENARIO.draw(key, n)
        return columns | {"g": columns["g"] + 1e6 + 1, "w": columns["w"] * (1 + 9 * columns["g"])}

    model, options = cj.ModelAverage([cj.GLM("x1"), cj.GLM(TERMS)]), {"by": "g", "weights": "w"}
    study = cj.simulate(cj.Scenario(draw, None), {"m": model}, n=N, replicates=1, **options)
    expected = cj.subgroups(study.replay(N, 0), "t", "y", model, variance="fixed", **options)
    assert study.replicates.estimand.tolist() == ["ATE, g = 1000001", "ATE, g = 1000002"]
    assert_allclose(study.replicates.estimate, expected.estimate)
