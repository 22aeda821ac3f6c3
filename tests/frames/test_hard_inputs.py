"""Inputs that break other propensity score software."""

import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import causaljax as cj
from tests.helpers import LALONDE_TERMS, assert_same, every_model, frame, quick_among, run

MODELS = every_model()
GLM = MODELS["glm"]
every_method = pytest.mark.parametrize("name", quick_among(MODELS, "glm", "cbps"))


@pytest.fixture
def data():
    return frame()


@every_method
def test_units_do_not_matter(name, data):
    assert_same(
        run(data.assign(a=data.a * 1e9, b=data.b + 1e6), MODELS[name]),
        run(data, MODELS[name]),
        1e-7,
    )


def test_a_shifted_column_may_be_squared(lalonde):
    model = cj.GLM(LALONDE_TERMS + " + I(age**2)")
    results = [
        cj.estimate(d, "treat", "re78", model)
        for d in (lalonde, lalonde.assign(age=lalonde.age + 1e6))
    ]
    assert_same(*results, 1e-4)  # the squares keep only six digits of the curvature


def test_small_integer_types_do_not_overflow(lalonde):
    model = cj.GLM(LALONDE_TERMS + " + I(age**2)")
    assert_same(
        *(
            cj.estimate(d, "treat", "re78", model)
            for d in (lalonde, lalonde.astype({"age": "int8"}))
        )
    )


@every_method
@pytest.mark.extended
def test_redundant_columns_are_dropped_by_name(name, data):
    wide = data.assign(copy=2 * data.a, constant=7, other=1 - data.c, level="x")
    with pytest.warns(cj.CausalWarning, match="Dropped 'level', 'copy', 'constant', 'other'"):
        result = run(wide, every_model(["a", "b", "c", "copy", "constant", "other", "level"])[name])
    assert_same(result, run(data, MODELS[name]))


@pytest.mark.slow
def test_trees_keep_a_sum_of_other_columns(data):
    fit = cj.fit_propensity(
        data.assign(total=data.a - data.b),
        "t",
        cj.BoostedCART("a + b + total", n_trees=200, shrinkage=0.05),
    )
    assert fit.relative_influence.index[0] == "total"


@pytest.mark.slow
@pytest.mark.parametrize("estimand", ["ATE", "ATT"])
def test_exact_cbps_balances_with_rare_treatment_and_poor_overlap(estimand):
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.normal(size=(20_000, 3)), columns=list("abc"))
    data["t"] = random.uniform(size=len(data)) < expit(3 * data.a + data.b - 8.3)
    assert data.t.mean() < 0.015
    with (
        pytest.warns(cj.CausalWarning, match="Poor overlap") if estimand == "ATE" else np.errstate()
    ):
        fit = cj.fit_propensity(data, "t", MODELS["cbps"], estimand=estimand)
    assert fit.propensity.min() < 1e-6
    assert fit.balance().smd_after.abs().max() < 1e-8


@pytest.mark.parametrize(
    "name", quick_among(["glm", "cbps", "integrated", "average"], "glm", "cbps")
)
def test_separation_is_named(name, data):
    with pytest.raises(cj.ConvergenceError, match="separation by 'a'"):
        run(data.assign(a=data.a + 20 * data.t), MODELS[name])


def test_separation_by_a_combination_and_unreachable_balance_name_their_columns(data):
    with pytest.raises(cj.ConvergenceError, match=r"separation.*chiefly '[ab]', '[ab]'\."):
        run(data.assign(t=data.a > data.b), GLM)
    beyond = data.assign(a=np.where(data.t * (data.index > 20), data.a + 5, data.a))
    with pytest.raises(cj.ConvergenceError, match="unbalanced are 'a'"):
        run(beyond, MODELS["cbps"], estimand="ATT")


@every_method
@pytest.mark.parametrize("rare", ["Aaa", "Zzz"])
def test_a_level_in_one_arm_is_named(name, rare, data):
    data["c"] = np.where((data.t == 0) & (data.index < 12), rare, np.where(data.c, "M", "N"))
    with pytest.warns(cj.CausalWarning, match=rf"c\[{rare}\] occurs only in the control arm"):
        result = run(data, MODELS[name])
    assert_allclose(result.predict(data), result.propensity, atol=1e-7)


@pytest.mark.parametrize(
    "levels", [(False, True), (0.0, 1.0), ("no", "YES"), ("False", " true"), ("0", "1")]
)
def test_treatment_spellings(levels, data):
    assert_same(run(data.assign(t=data.t.map(dict(enumerate(levels)))), GLM), run(data, GLM))


@pytest.mark.parametrize("levels", [("B", "A"), (2, 1)])
def test_other_levels_need_treated(levels, data):
    coded = data.assign(t=data.t.map(dict(enumerate(levels))))
    with pytest.raises(cj.DataError, match="treated="):
        run(coded, GLM)
    result = run(coded, GLM, treated=levels[1])
    assert_same(result, run(data, GLM))
    assert re.search(f"Treated +t = {levels[1]}", result.summary())


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.assign(t=1), {}, "only one level"),
        (lambda d: d.assign(t=d.index % 3), {}, "must be binary, but has 3 levels"),
        (lambda d: d.assign(t=d.index == 0), {}, "treated arm has only one row"),
        (lambda d: d[:0], {}, "no rows"),
        (lambda d: d.groupby("t").head(2), {}, "4 columns for 4 rows"),
        (lambda d: d.assign(y=3), {}, "is 3 in every row"),
        (lambda d: d.assign(y="text"), {}, "outcome 'y' must be numeric"),
        (lambda d: d.assign(y="2020-01-31"), {}, "'y' holds dates. Subtract"),
        (lambda d: d.assign(a=pd.Timestamp(0)), {}, "holds Timestamp"),
        (
            lambda d: d.assign(a=d.a.astype(object).mask(d.index == 3, "oops")),
            {},
            "numbers, but also 'oops'",
        ),
        (lambda d: d.assign(c=[f"id{k}" for k in d.index]), {}, "like an ID column"),
        (lambda d: d.rename(columns={"a": "A"}), {}, "no column 'a'. Did you mean 'A'"),
        (lambda d: pd.concat([d, d.a], axis=1), {}, "Several columns are named 'a'"),
        (lambda d: d.assign(w=d.a), {"weights": "w"}, "negative"),
        (lambda d: d.assign(w=0), {"weights": "w"}, "No rows are left"),
        (lambda d: d, {"cluster": "t"}, "only one cluster"),
        (lambda d: d, {"estimand": "ato"}, "Did you mean 'ATO'"),
        (lambda d: d, {"estimator": "aiwp"}, "Did you mean 'aipw'"),
        (lambda d: d, {"treated": 2}, "not a level"),
        (lambda d: d, {"family": "binomial"}, "needs a 0/1 outcome"),
        (lambda d: d, {"level": 95}, "level must be"),
        (lambda d: d, {"trim": 0.5}, "trim must be"),
        (
            lambda d: d,
            {"estimator": "aipw", "outcome_model": "a + np.log(y)"},
            "outcome 'y' is among the covariates",
        ),
        (lambda d: d, {"estimator": "matching", "variance": "bootstrap"}, "not valid for matching"),
        (lambda d: d.assign(y=d.y - 50), {"scale": "log_risk_ratio"}, "needs positive means"),
        (lambda d: d.assign(k=1.5), {"frequency": "k"}, "whole numbers"),
        (lambda d: d.assign(y=d.y.abs(), e=d.c), {"exposure": "e"}, "zero beside an event"),
        (lambda d: d, {"family": "poisson"}, "negative values"),
        (
            lambda d: d.assign(e=1),
            {"exposure": "e", "family": "gaussian"},
            "needs family='poisson'",
        ),
        (lambda d: d.assign(s=d.index.where(d.index < 1, 7)), {"strata": "s"}, "strata 0 of 's'"),
        (lambda d: d, {"cap": 99}, "cap, a quantile"),
        (lambda d: d, {"cap": 0.9, "estimator": "matching"}, "does not go with matching"),
        (lambda d: d, {"estimator": "matching", "variance": "jackknife"}, "not valid for"),
        (lambda d: d, {"estimator": "subclassification", "variance": "jackknife"}, "one row at a"),
        (lambda d: {**d, "a": [1, 2]}, {}, "all of one length"),
        (lambda d: d.to_numpy(), {}, "data frame"),
    ],
)
def test_bad_input_names_its_cause(change, options, message, data):
    with pytest.raises(cj.DataError, match=message):
        run(change(data), GLM, **options)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("a + t", "treatment 't' is among"),
        ("poly(t, 1)", "treatment 't' is among"),
        ("a + np.log(b)", "NaN or infinite"),
        ("t ~ a", "right side"),
        ("a + a^2", r"Write I\(a\*\*2\)"),
        ("I(a^2)", r"Write powers with \*\*"),
        ("a + (b", "cannot be read"),
        ("a + lgo(b)", "cannot be computed"),
        ("C(c, levels=[1, 2])", "do not list: 0"),
        ("(a + b + c)**40", "expands to more than"),
        (" * ".join(f"v{k}" for k in range(30)), "expands to more than"),
        (":".join(f"C(np.round(20 * {v}))" for v in "ab"), "columns, and the limit is"),
    ],
)
def test_bad_formulas_name_their_cause(terms, message, data):
    with pytest.raises(cj.DataError, match=message):
        run(data, cj.GLM(terms))


def test_a_design_too_large_for_memory_is_refused(data, monkeypatch):
    monkeypatch.setattr("causaljax.frames._limits.physical_memory", lambda: 10_000)
    with pytest.raises(cj.DataError, match="GB of memory"):
        run(data, GLM)


def test_a_misspelt_keyword_names_the_nearest(data):
    with pytest.raises(TypeError, match="Did you mean 'estimand'"):
        run(data, GLM, estimnad="ATO")
    with pytest.raises(TypeError, match="Did you mean 'method'"):
        cj.CBPS("a", metod="cue")


@pytest.mark.parametrize(
    "kind", quick_among([cj.GLM, cj.CBPS, cj.BoostedCART, cj.Semiparametric], cj.GLM)
)
def test_one_binary_covariate_fits(kind, data):
    result = run(data, kind("c"))
    assert_allclose(result.propensity, data.groupby("c").t.transform("mean"), atol=0.01)


@every_method
def test_zero_weights_drop_rows_and_the_weights_scale_is_irrelevant(name, data):
    data["w"] = np.random.default_rng(0).uniform(0.5, 2, len(data))
    junk = frame(1)[:40].assign(w=0.0, a=np.nan)
    padded = pd.concat([junk, data.assign(w=data.w * 1e7)])
    result = run(padded, MODELS[name], weights="w")
    assert_same(result, run(data, MODELS[name], weights="w"))
    assert result.estimate != pytest.approx(run(data, MODELS[name]).estimate)
    assert result.removed.tolist() == ["zero weight"] * 40


def test_missing_values(data):
    holed = data.assign(a=data.a.astype("Float64"), unused=np.nan)
    holed.loc[:2, "a"], holed.loc[2:3, "y"] = pd.NA, np.inf
    with pytest.raises(cj.DataError, match=r"4 of 300 rows .* 'y' \(2\), 'a' \(3\)"):
        run(holed, GLM)
    with pytest.warns(cj.CausalWarning, match="They were dropped"):
        result = run(holed, GLM, missing="drop")
    assert_same(result, run(data[4:], GLM))
    assert (result.n, result.removed.index.tolist()) == (296, [0, 1, 2, 3])
    assert result.propensity.isna().sum() == 4
    assert "removed 4 with missing values" in result.summary()


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.set_axis(d.index[::-1] % 7),
        lambda d: d.set_axis([f"r{k}" for k in d.index]),
        lambda d: d.convert_dtypes(),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.astype(object),
        lambda d: d.assign(
            race=pd.Categorical(d.race, ["none", "white", "black", "hispan"]),
            treat=d.treat.astype("category"),
        ),
        pl.from_pandas,
    ],
)
def test_indexes_and_dtypes(change, lalonde):
    changed, model = change(lalonde), cj.GLM(LALONDE_TERMS)
    result, expected = (cj.estimate(d, "treat", "re78", model) for d in (changed, lalonde))
    assert_same(result, expected)
    assert_allclose(result.propensity, expected.propensity)
    for series in (result.propensity, result.weights, result.influence):
        assert series.index.equals(getattr(changed, "index", lalonde.index))


def test_supplied_scores(data):
    data["e"] = run(data, GLM).propensity
    assert_same(run(data, "e"), run(data, GLM, variance="fixed"))
    with pytest.warns(cj.CausalWarning, match="held fixed"):
        assert "held fixed" in run(data, "e", variance="bootstrap", draws=20).summary()
    with pytest.raises(cj.DataError, match="needs outcome_model"):
        run(data, "e", estimator="aipw")
    treated, control = data.index[data.t == 1][2], data.index[data.t == 0][2]
    data.loc[control, "e"] = 0
    assert run(data, "e").weights[control] == 1
    data.loc[treated, "e"] = 0
    with pytest.raises(cj.DataError, match=f"rows {treated},"):
        run(data, "e")
    assert np.isfinite(run(data, "e", estimand="ATO").se)
    with pytest.raises(cj.DataError, match=r"outside \[0, 1\]"):
        run(data, "a")


def test_failed_bootstrap_draws_are_counted_with_their_cause_and_the_rest_stand(data):
    data["y"] = np.where(data.t, data.index == data.t.idxmax(), data.y > 1)
    cause = "of 100 bootstrap draws could not be fitted.*too few events"
    with pytest.warns(cj.CausalWarning, match=cause):
        result = run(data, GLM, variance="bootstrap", draws=100, scale="log_risk_ratio")
    assert 0 < result.draws.isna().sum() < 50
    assert result.se == pytest.approx(result.draws.std())
    assert f"{result.draws.isna().sum()} failed" in result.summary()


def test_predict_names_an_unseen_level(lalonde):
    fit = cj.fit_propensity(lalonde, "treat", cj.GLM(LALONDE_TERMS))
    with pytest.raises(cj.DataError, match="never saw: 'other'"):
        fit.predict(lalonde.replace({"race": {"hispan": "other"}}))


@pytest.mark.parametrize(
    "names",
    [
        ("wt 71", "âge", "a-b"),
        ("$x$", "=1+1", "<b>"),
        ("Intercept", "1", "a`b"),
        (0, 1, 2),
        ("exit()", "C", "⟦0⟧"),
    ],
)
def test_odd_names_in_a_list_are_never_evaluated(names, data):
    result = run(
        data.rename(columns=dict(zip("abc", names, strict=True))), cj.GLM(names), estimator="aipw"
    )
    assert_same(result, run(data, GLM, estimator="aipw"))
    assert result.coef.index.tolist() == ["Intercept", *map(str, names)]


def test_odd_names_can_be_quoted_in_a_formula(data):
    odd = data.rename(columns={"a": "wt 71", "b": "wt-71", "c": "scale"})
    assert_same(
        run(odd, cj.GLM("I(`wt 71` + 0 * `wt-71`) + Q('wt-71') + I(scale)")), run(data, GLM)
    )
