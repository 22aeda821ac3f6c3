"""Strata, frequencies, exposure and caps."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import causaljax as cj
from tests.helpers import assert_same, every_model, frame, quick_among, run, simulate

GLM = every_model()["glm"]


@pytest.fixture
def survey(nhefs):
    """Seven strata of two to four clusters, which are numbered within them."""
    row = nhefs.index
    data = nhefs.assign(s=row % 7, p=(row // 7) % (2 + row % 7 % 3), w=1 + row * 37 % 11 / 4)
    return data.assign(
        e=expit(-2 + data.age / 45), time=1 + row % 5 / 2, k=data.smokeintensity // 10
    )


def analyse(data, outcome="wt82_71", model="e", **options):
    options = {"weights": "w", "strata": "s", "variance": "fixed", "progress": False} | options
    return cj.estimate(data, "qsmk", outcome, model, **options)


def assert_is(result, estimate, se, degrees):
    assert_allclose([result.estimate, result.se], [estimate, se], rtol=1e-9)
    assert_allclose(result.ci, stats.t.interval(0.95, degrees, estimate, se), rtol=1e-8)


# R's survey 4.1.1: svyglm(y ~ qsmk) and degf() on svydesign(strata = ~s), weighted by w and by e.
def test_strata_agree_with_r(survey):
    assert_is(analyse(survey, cluster="p"), 3.257059461859, 0.4714592806295, 13)
    assert_is(analyse(survey), 3.257059461859, 0.4827048348267, 1559)
    rates = analyse(survey, "k", cluster="p", exposure="time", scale="log_rate_ratio")
    assert_is(rates, -0.1096718994366, 0.05812436863986, 13)


def test_a_subpopulation_keeps_the_whole_design_as_in_rs_subset(survey):
    women = survey.assign(w=survey.w * survey.sex)
    assert_is(analyse(women), 3.131796519328, 0.6941068461828, 797)
    women["w"] *= ~((survey.s == 2) & (survey.p == 0)) & (survey.s != 6)
    assert_is(analyse(women, cluster="p"), 3.497012245159, 0.6334769201728, 11)


def test_the_stratified_jackknife_agrees_with_rs_jkn(survey):
    result = analyse(survey, model=cj.GLM("age + sex + wt71"), cluster="p", variance="auto")
    assert_is(result, 3.232254034246, 0.4913628439503, 13)


def table(seed):
    """Twelve kinds of row, and how many there are of each."""
    random = np.random.default_rng(seed)
    kinds = pd.DataFrame(
        [(a, t, y) for a in (0, 1, 3) for t in (0, 1) for y in (0, 1)], columns=list("aty")
    )
    kinds["k"] = 2 + random.multinomial(276, random.dirichlet(np.full(12, 4)))
    return kinds.assign(w=random.uniform(1, 3, 12), s=np.arange(12) % 2, g=np.arange(12) % 5)


def assert_collapses(seed, model, **options):
    counts = table(seed)
    rows = counts.loc[counts.index.repeat(counts.k)]
    short, long = run(counts, model, frequency="k", **options), run(rows, model, **options)
    assert_same(short, long, 1e-7)
    assert_allclose([*short.ci, short.n, *short.ess], [*long.ci, long.n, *long.ess], rtol=1e-7)
    assert short._design_facts()["Treated"] == long._design_facts()["Treated"]
    assert len(short._weighting.notes) == len(long._weighting.notes)
    pd.testing.assert_frame_equal(short.balance(), long.balance(), atol=1e-8)


@given(seed=st.integers(0, 1000), weights=st.sampled_from([None, "w"]))
def test_collapsed_rows_equal_expanded_ones(seed, weights):
    assert_collapses(seed, cj.GLM("I(np.abs(a - a.mean()))"), weights=weights)


@pytest.mark.extended
@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (cj.CBPS("a"), {"estimator": "aipw", "strata": "s", "weights": "w"}),
        (cj.GLM("a"), {"variance": "jackknife"}),
        (cj.GLM("a"), {"variance": "jackknife", "strata": "s"}),
        (cj.GLM("a", ridge=0.1), {"cluster": "g", "variance": "sandwich", "cap": 0.9}),
        (cj.GLM("a"), {"estimator": cj.Matching(2), "estimand": "ATT"}),
        (cj.GLM("a"), {"estimator": "subclassification", "variance": "fixed"}),
        (cj.ModelAverage([cj.GLM("a"), cj.GLM("1")]), {}),
    ],
    ids=str,
)
@settings(max_examples=3)
@given(seed=st.integers(0, 1000))
def test_collapsed_rows_equal_expanded_ones_under_every_option(model, options, seed):
    assert_collapses(seed, model, **options)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    "given",
    quick_among(["strata", "frequency", "strata cluster", "strata frequency"], "strata cluster"),
)
def test_every_variance_of_a_total_agrees_in_every_design(given):
    """For a linear statistic, the jackknife is the sandwich, and so on average is the bootstrap."""
    random, row = np.random.default_rng(0), np.arange(60)
    columns = {
        "strata": np.array(list("abc"))[row % 3],
        "cluster": row // 20,
        "frequency": 1.0 + row % 4,
    }
    design = {name: columns[name] for name in given.split()}
    y, w = random.normal(size=60) + row % 3, design.get("frequency", np.ones(60))

    def statistic(weights):
        return weights @ y / (1 if "strata" in design else weights.sum())

    @jax.jit
    def variances(w):
        return (
            cj.inference.sandwich(statistic, w, **design).se,
            cj.inference.jackknife(statistic, w, **design).se,
            cj.inference.bootstrap(statistic, w, jax.random.key(0), draws=4000, **design).se,
        )

    sandwich, jackknife, bootstrap = variances(w)
    assert_allclose(jackknife, sandwich * (1 if "strata" in design else np.sqrt(150 / 149)))
    assert_allclose(bootstrap, sandwich, rtol=0.04)


def with_counts():
    data, random = frame(), np.random.default_rng(0)
    data["time"] = random.uniform(100, 900, 300)
    return data.assign(y=random.poisson(data.time / 200 * np.exp(0.4 * data.t + 0.3 * data.a)))


def test_an_augmented_rate_is_a_ratio_of_two_augmented_means():
    data, poisson = with_counts(), sm.families.Poisson()
    data.loc[data.index[data.y == 0][:3], "time"] = 0
    result = run(data, GLM, exposure="time", estimator="aipw", scale="log_rate_ratio")
    x = sm.add_constant(data[list("abc")])
    for arm, rows in data.groupby("t"):
        fits = [sm.GLM(rows[y], x.loc[rows.index], poisson).fit(tol=1e-13) for y in ("y", "time")]
        events, time = (
            fit.predict(x).mean()
            + np.average(fit.resid_response, weights=result.weights[rows.index])
            for fit in fits
        )
        assert result.means[arm] == pytest.approx(events / time)
    with pytest.raises(cj.DataError, match="zero beside an event, in rows 0"):
        run(data.assign(y=data.y + 1, time=data.time * (data.index > 0)), GLM, exposure="time")
    assert "(rate ratio)" in result.summary()
    assert_same(
        run(
            data.assign(time=data.time * 1e9),
            GLM,
            exposure="time",
            estimator="aipw",
            scale="log_rate_ratio",
        ),
        result,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "estimator",
    [
        "ipw",
        "horvitz_thompson",
        "bang_robins",
        "subclassification",
        "matching",
        cj.Matching(prognostic=[GLM]),
    ],
    ids=str,
)
@pytest.mark.extended
def test_every_estimator_finds_a_rate_ratio(estimator):
    result = run(
        with_counts(), GLM, exposure="time", estimator=estimator, scale="log_rate_ratio", draws=30
    )
    assert abs(result.estimate - 0.4) < 2.5 * result.se < 0.35


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["ipw", "horvitz_thompson", "aipw", "bang_robins"])
@pytest.mark.extended
def test_estimators_agree_on_the_rate_when_treatment_changes_the_time_at_risk(estimator):
    """Each row's rate is 1 or 5 under either arm, and treatment trebles the time of the first."""
    random = np.random.default_rng(0)
    data = pd.DataFrame({"c": random.integers(0, 2, 20_000)})
    data["t"] = random.random(20_000) < 0.3 + 0.4 * data.c
    data["time"] = random.exponential(1 + 2 * data.t * (1 - data.c))
    data["y"] = random.poisson(data.time * (1 + 4 * data.c))
    result = run(data, cj.GLM("c"), exposure="time", estimator=estimator)
    assert_allclose(result.means, [3, 2], rtol=0.03)


@pytest.mark.slow
def test_a_dose_has_rates_and_caps():
    data = with_counts()
    plain, result = (
        cj.dose_response(data, "a", "y", cj.GLM("t"), exposure="time", cap=cap)
        for cap in (None, 0.9)
    )
    assert_allclose(result.weights, plain.weights.clip(upper=plain.weights.quantile(0.9)))
    fit = sm.GLM(
        data.y,
        sm.add_constant(data.a),
        sm.families.Poisson(),
        exposure=data.time,
        var_weights=result.weights,
    ).fit(tol=1e-13)
    assert_allclose(result.coef, fit.params)
    assert result.predict(0)["mean"].iloc[0] == pytest.approx(np.exp(fit.params.const))


def test_a_cap_is_each_arms_own_quantile():
    data = frame()
    weights = run(data, GLM).weights
    expected = weights.groupby(data.t).transform(lambda w: w.clip(upper=w.quantile(0.95)))
    result = run(data, GLM, cap=0.95)
    assert_allclose(result.weights, expected)
    assert_allclose(cj.fit_propensity(data, "t", GLM, cap=0.95).weights, expected)
    assert result.means[1] == pytest.approx(np.average(data.y, weights=expected * data.t))
    assert "capped at their 0.95 quantile" in result.summary()


def draw_survey(key, n):
    x, noise, u = jax.random.normal(key, (3, n))
    row, t = jnp.arange(n), 1.0 * (u < x / 2)
    return {
        "t": t,
        "y": 1.0 * (noise > 1.9),
        "x": x,
        "s": row % 3,
        "p": row // 75,
        "k": 1 + row % 2,
        "w": 1 + row % 5,
        "time": 2 + row % 7,
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"strata": "s", "cluster": "p", "weights": "w"},
        {"frequency": "k", "weights": "w", "cap": 0.9},
        {"exposure": "time", "strata": "s", "estimator": "aipw"},
    ],
    ids=str,
)
@pytest.mark.extended
def test_a_study_has_the_same_options_and_intervals(options, tmp_path):
    named = {name.replace("estimator", "estimators"): value for name, value in options.items()}
    study = simulate(
        cj.Scenario(draw_survey, 0.0), {"m": cj.GLM("x")}, variance="auto", out=tmp_path, **named
    )
    stored = cj.load_study(tmp_path).replicates
    result = run(study.replay(300, 4), cj.GLM("x"), **options)
    assert_allclose(
        stored.loc[4, ["estimate", "se", "ci_low", "ci_high"]].astype(float),
        [result.estimate, result.se, *result.ci],
    )
    assert study.summary().coverage[0] == np.mean((stored.ci_low <= 0) & (stored.ci_high >= 0))
