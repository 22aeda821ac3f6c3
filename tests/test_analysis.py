"""The data-frame front doors: invariances, diagnostics and results."""

import gc
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import causaljax as cj
from tests.helpers import (
    LALONDE_TERMS,
    assert_same,
    every_model,
    frame,
    linear_logit,
    memory_maps,
    run,
)

MODELS = every_model()
GLM = MODELS["glm"]
nonzero = st.floats(0.01, 100) | st.floats(-100, -0.01)


@pytest.mark.parametrize("name", MODELS)
@given(
    seed=st.integers(0, 1000),
    scales=st.tuples(*[nonzero] * 3),
    shift=st.floats(-100, 100),
    order=st.permutations("abc"),
)
def test_rows_columns_and_units_do_not_matter(name, seed, scales, shift, order):
    data = frame(seed)
    changed = data.sample(frac=1, random_state=seed)
    changed[list("abc")] = changed[list("abc")] * np.array(scales) + shift
    model = MODELS[name]
    if name in ("glm", "cbps", "bcart", "liu"):  # renaming reorders the columns with no new program
        changed = changed.rename(columns=dict(zip("abc", order, strict=True)))
    assert_same(run(changed, model), run(data, model), 1e-7)


@pytest.mark.parametrize(
    ("name", "estimator"),
    [
        *((name, "ipw") for name in MODELS),
        ("glm", "aipw"),
        ("glm", "matching"),
        ("glm", "subclassification"),
    ],
)
@settings(max_examples=4)
@given(seed=st.integers(0, 1000))
def test_swapping_the_arms_flips_the_sign_and_exchanges_att_and_atc(name, estimator, seed):
    data, options = frame(seed), {"estimator": estimator}
    if estimator == "subclassification":
        options["variance"] = "fixed"
    att = run(data, MODELS[name], estimand="ATT", **options)
    atc = run(data, MODELS[name], estimand="ATC", treated=0, **options)
    assert_allclose(
        [-atc.estimate, atc.se, *atc.means[::-1]], [att.estimate, att.se, *att.means], rtol=1e-7
    )


@pytest.mark.parametrize("name", MODELS)
def test_results_predict_show_and_pickle(name):
    data = frame()
    result = pickle.loads(pickle.dumps(run(data, MODELS[name])))
    assert_allclose(result.predict(data[::-7]), result.propensity[::-7], atol=1e-10)
    assert f"{result.estimate:.4g}" in repr(result)
    assert f"{result.estimate:.4g}" in result._repr_html_()
    assert result.to_frame().se[0] == result.se


def test_a_result_with_a_lambda_pickles_and_escapes_its_html():
    result = run(frame().rename(columns={"a": "<b>x"}), cj.GLM(["<b>x"]), estimand=lambda e: e**2)
    assert pickle.loads(pickle.dumps(result)).summary() == result.summary()
    html = cj.fit_propensity(
        frame().rename(columns={"a": "<b>x", "t": "<i>"}), "<i>", cj.GLM(["<b>x"])
    )._repr_html_()
    assert "&lt;b&gt;x" in html
    assert "<b>" not in html
    assert "<i>" not in html


def test_interval_p_value_and_64_bit_arithmetic_stay_local():
    result = run(frame(), GLM, level=0.9)
    assert_allclose(result.ci, stats.norm.interval(0.9, result.estimate, result.se))
    assert result.p_value == pytest.approx(2 * stats.norm.sf(result.estimate / result.se))
    assert result.se == pytest.approx(np.sqrt((result.influence**2).sum()))
    assert result.details.logit.dtype == np.float64
    assert not jax.config.jax_enable_x64


def test_new_data_of_the_same_shape_compiles_nothing(compilations):
    run(frame(0), cj.CBPS("a + b"), estimator="aipw")
    compilations.clear()
    run(frame(1), cj.CBPS("a + b"), estimator="aipw")
    assert not compilations


def test_many_different_analyses_do_not_pile_up_compiled_code():
    counts = []
    for n in range(100, 116):
        run(frame(n=n), GLM)
        gc.collect()
        counts.append(memory_maps())
    assert counts[-1] - counts[9] < 300  # one such program holds about that many


def test_fixed_scores_with_weights_and_clusters_match_weighted_least_squares():
    data = frame().assign(w=np.linspace(1, 9, 300), site=np.arange(300) % 25)
    result = run(data, GLM, variance="fixed", weights="w", cluster="site")
    options = {"groups": data.site, "use_correction": False}
    expected = sm.WLS(data.y, sm.add_constant(data.t), result.weights).fit(
        cov_type="cluster", cov_kwds=options
    )
    assert_allclose(
        [result.estimate, result.se], [expected.params.t, expected.bse.t * np.sqrt(25 / 24)]
    )
    scores = sm.GLM(
        data.t, sm.add_constant(data[list("abc")]), sm.families.Binomial(), var_weights=data.w
    ).fit()
    assert_allclose(result.propensity, scores.fittedvalues, atol=1e-8)


def test_the_bootstrap_refits_is_seeded_and_shows_progress(capsys):
    data = frame()
    first, again, other = (run(data, GLM, variance="bootstrap", seed=seed) for seed in (0, 0, 1))
    assert first.se == again.se != other.se
    assert first.se == pytest.approx(run(data, GLM).se, rel=0.12)
    assert first.se < 0.85 * run(data, GLM, variance="fixed").se
    assert (
        "bootstrap of 10"
        in run(data, MODELS["bcart"], variance="auto", draws=10, progress=True).summary()
    )
    assert "10/10" in capsys.readouterr().err
    with pytest.raises(cj.DataError, match="no sandwich"):
        run(data, MODELS["liu"], variance="sandwich")


def test_the_balance_table_follows_its_definitions(lalonde):
    lalonde["w"] = 1 + lalonde.married
    fit = cj.fit_propensity(
        lalonde, "treat", cj.GLM("age + C(race) + age:educ"), estimand="ATT", weights="w"
    )
    table = fit.balance(["re74"])
    levels = [f"C(race)[{level}]" for level in ("black", "hispan", "white")]
    assert table.index.tolist() == ["age", *levels, "educ", "age:educ", "re74"]
    assert set(table.denominator) == {"treated SD"}
    control, treated = (arm for _, arm in lalonde.assign(after=fit.weights).groupby("treat"))
    for stage, w in (("before", "w"), ("after", "after")):
        means = [np.average(arm.re74, weights=arm[w]) for arm in (control, treated)]
        variances = [np.cov(arm.re74, aweights=arm[w]) for arm in (control, treated)]
        cdfs = [
            (lalonde.re74.to_numpy()[:, None] >= arm.re74.to_numpy()) @ arm[w] / arm[w].sum()
            for arm in (control, treated)
        ]
        expected = [
            np.diff(means)[0] / np.sqrt(np.cov(treated.re74, aweights=treated.w)),
            variances[1] / variances[0],
            np.abs(cdfs[1] - cdfs[0]).max(),
        ]
        assert_allclose(
            [table.loc["re74", f"{m}_{stage}"] for m in ("smd", "variance_ratio", "ks")], expected
        )


def test_poor_overlap_and_balance_suggest_a_next_step_and_trimming_refits(lalonde):
    model = cj.GLM(LALONDE_TERMS)
    with pytest.warns(cj.CausalWarning) as caught:
        whole = cj.estimate(lalonde, "treat", "re78", model)
    assert [str(w.message).split(":")[0] for w in caught] == ["Poor overlap", "Poor balance"]
    assert caught[0].filename == __file__
    assert whole.largest_weights(1).index[0] == whole.weights[lalonde.treat == 1].idxmax()
    trimmed, inside = (
        cj.estimate(lalonde, "treat", "re78", model, trim=0.1),
        whole.propensity.between(0.1, 0.9),
    )
    assert_same(trimmed, cj.estimate(lalonde[inside], "treat", "re78", model))
    assert trimmed.removed.index.equals(lalonde.index[~inside])


@pytest.mark.filterwarnings("error")
def test_a_sound_analysis_warns_of_nothing(nhefs):
    assert cj.estimate(nhefs, "qsmk", "wt82_71", cj.GLM("age + sex + C(education)")).n == 1566


def test_influence_predicts_real_refits(nhefs):
    def analyse(data):
        return cj.estimate(data, "qsmk", "wt82_71", cj.GLM("age + sex + wt71"), estimator="aipw")

    result = analyse(nhefs)
    top = result.influential(4)
    assert top.index[0] == result.influence.abs().idxmax()
    refits = np.array([analyse(nhefs.drop(label)).estimate for label in top.index])
    assert_allclose(top.estimate_without - result.estimate, refits - result.estimate, rtol=0.1)
    rising = result.influence.nlargest(10).index
    assert result.estimate_without(rising) - result.estimate == pytest.approx(
        analyse(nhefs.drop(rising)).estimate - result.estimate, rel=0.1
    )


def test_compare_uses_the_same_rows_and_survives_a_failure():
    data = frame()
    data = data.assign(a=data.a.mask(data.index < 5), leak=data.t + 0.0)
    models = {"all": GLM, "b": cj.GLM("b"), "leaky": cj.GLM("b + leak")}
    with pytest.warns(cj.CausalWarning, match="leaky: .*separat"):
        comparison = cj.compare(data, "t", "y", models, missing="drop")
    table = pickle.loads(pickle.dumps(comparison)).to_frame()
    assert table.estimate.b == pytest.approx(run(data[5:], models["b"]).estimate)
    assert table.max_smd.b > 0.3 > table.max_smd["all"]
    assert np.isnan(table.estimate.leaky)
    assert "leaky" in comparison.summary()
    assert [text.get_text() for text in comparison.plot().get_yticklabels()] == list(models)


@pytest.mark.parametrize(
    ("objective", "builtin", "estimand"),
    [("likelihood", cj.GLM, "ATO"), ("balance", cj.CBPS, "ATE"), ("balance", cj.CBPS, "ATT")],
)
def test_a_custom_linear_logit_reproduces_the_built_in_models(
    objective, builtin, estimand, lalonde
):
    own = cj.Custom(linear_logit, np.zeros(9), LALONDE_TERMS, objective=objective)
    assert_same(
        *(
            cj.estimate(lalonde, "treat", "re78", m, estimand=estimand)
            for m in (own, builtin(LALONDE_TERMS))
        ),
        1e-7,
    )


def test_a_custom_model_takes_any_optimiser_and_serves_as_a_candidate():
    data, init = frame(), {"bias": 0.0, "slopes": np.zeros(2)}
    own = cj.Custom(
        lambda p, x: p["bias"] + x[:, 1:] @ p["slopes"], init, "a + c", optimizer=optax.adam(0.05)
    )
    result = run(data, cj.Integrated([own, cj.GLM(["b"])]))
    assert_same(result, run(data, MODELS["integrated"]), 1e-7)
    assert_allclose(pickle.loads(pickle.dumps(result)).predict(data), result.propensity)


def test_a_custom_model_that_is_not_regular_has_scores_but_no_sandwich():
    data = frame()
    redundant = cj.Custom(lambda p, x: x @ (p[0] + p[1]), (np.zeros(4), np.zeros(4)), list("abc"))
    with pytest.raises(cj.ConvergenceError, match="not regular"):
        run(data, redundant)
    assert_same(
        *(run(data, model, variance="bootstrap", draws=20) for model in (redundant, GLM)), 1e-6
    )


def test_a_penalised_network_has_a_sandwich():
    def network(p, x):
        return jnp.tanh(x @ p["hidden"]) @ p["out"] + p["bias"]

    random = np.random.default_rng(0)
    init = {"hidden": random.normal(size=(4, 3)), "out": random.normal(size=3), "bias": 0.0}
    result, linear = (
        run(frame(), cj.Custom(network, init, "a + b + c", ridge=0.005)),
        run(frame(), GLM),
    )
    assert abs(result.estimate - linear.estimate) < 1.5 * linear.se
    assert result.se == pytest.approx(linear.se, rel=0.25)


def test_a_tilt_with_jumps_gets_the_bootstrap_and_one_with_a_corner_the_sandwich():
    def crump(e):
        return (e > 0.2) & (e < 0.8)

    assert run(frame(), GLM, estimand=crump, draws=10).to_frame().variance[0] == "bootstrap"
    with pytest.raises(cj.DataError, match="a tilt with jumps"):
        run(frame(), GLM, estimand=crump, variance="sandwich")
    assert_same(
        run(frame(), GLM, estimand=lambda e: jnp.minimum(e, 1 - e)),
        run(frame(), GLM, estimand="ATM"),
    )
    with pytest.raises(cj.DataError, match=r"must use jax\.numpy"):
        run(frame(), GLM, estimand=lambda e: np.minimum(e, 1 - e))


def test_predict_keeps_a_transforms_state_and_refuses_terms_that_have_none():
    data = frame()
    fit = cj.fit_propensity(data, "t", cj.GLM("scale(a) + bs(b, df=3) + C(c)"))
    assert_allclose(fit.predict(data[:3]), fit.propensity[:3])
    for term in ("I(a - a.mean())", "a.rank()", "C(a > a.median())"):
        with pytest.raises(cj.DataError, match="depends on the other rows"):
            cj.fit_propensity(data, "t", cj.GLM(term)).predict(data[:3])


def test_a_custom_model_of_the_wrong_shape_is_explained():
    with pytest.raises(cj.DataError, match=r"x of shape \(300, 2\)"):
        run(frame(), cj.Custom(linear_logit, np.zeros(3), "a"))
