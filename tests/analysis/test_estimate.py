"""The data-frame functions: invariances, diagnostics and results."""

import collections
import gc
import pickle

import jax
import jax.numpy as jnp
import numpy as np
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
    memory_maps,
    quick_among,
    run,
)

MODELS = every_model()
GLM = MODELS["glm"]
nonzero = st.floats(0.01, 100) | st.floats(-100, -0.01)


@pytest.mark.parametrize("name", quick_among(MODELS, "glm", "cbps", "bcart", "liu"))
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
        ("glm", "ipw"),
        ("glm", "aipw"),
        *(pytest.param(name, "ipw", marks=pytest.mark.slow) for name in MODELS if name != "glm"),
        *(
            pytest.param("glm", e, marks=pytest.mark.slow)
            for e in ("matching", "subclassification")
        ),
    ],
)
@settings(max_examples=4)
@given(seed=st.integers(0, 1000))
@pytest.mark.extended
def test_swapping_the_arms_flips_the_sign_and_exchanges_att_and_atc(name, estimator, seed):
    data, options = frame(seed), {"estimator": estimator}
    if estimator == "subclassification":
        options["variance"] = "fixed"
    att = run(data, MODELS[name], estimand="ATT", **options)
    atc = run(data, MODELS[name], estimand="ATC", treated=0, **options)
    assert_allclose(
        [-atc.estimate, atc.se, *atc.means[::-1]], [att.estimate, att.se, *att.means], rtol=1e-7
    )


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


@pytest.mark.extended
@pytest.mark.slow
def test_many_different_analyses_do_not_pile_up_compiled_code(monkeypatch, compilations):
    """Each cap is another program, whatever the padding. Here only three are kept."""
    monkeypatch.setattr("causaljax.core._programs.KEPT_PROGRAMS", 3)
    monkeypatch.setattr("causaljax.core._programs._PROGRAMS", collections.OrderedDict())
    counts = []
    for k in range(7):
        compilations.clear()
        run(frame(), GLM, cap=0.9 + k / 1001, variance="fixed")
        assert compilations
        gc.collect()
        counts.append(memory_maps())
    one_program = counts[1] - counts[0]
    assert counts[-1] - counts[3] <= one_program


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
        run(data, MODELS["bcart"], variance="sandwich")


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


@pytest.mark.slow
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


def test_a_comparison_has_a_table_when_its_methods_drop_different_rows(nhefs):
    data = nhefs.assign(age=nhefs.age.mask(nhefs.index < 10), w=1.0)
    methods = {"a": cj.GLM("age"), "b": cj.Analysis(cj.GLM("wt71"), weights="w")}
    table = cj.compare(data, "qsmk", "wt82_71", methods, missing="drop").to_frame()
    assert table.n.tolist() == [1556, 1566]
    assert table.max_smd.notna().all()
