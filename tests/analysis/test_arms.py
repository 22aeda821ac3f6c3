import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import causaljax as cj
from benchmarks.design_coverage import ARMS
from tests.helpers import assert_same, frame, quick_among

MODEL = cj.GLM("x1 + x2")
NAMES = np.array(["usual", "drug", "=surgery"])


@pytest.fixture(scope="module")
def three():
    data = ARMS.sample(450)
    return data.assign(t=NAMES[data.t.astype(int)], event=1 * (data.y > 1))


def means(data, model=MODEL, outcome="y", **options):
    return cj.arm_means(data, "t", outcome, model, progress=False, **options)


HEIGHTS = {
    "ATE": lambda e: 1,
    "ATT": lambda e: e["usual"],
    "ATO": lambda e: 1 / (1 / e).sum(axis=1),
    "ATM": lambda e: e.min(axis=1),
    "ATEN": lambda e: -(e * np.log(e)).sum(axis=1),
}


def scores_by_statsmodels(data):
    fit = sm.MNLogit(data.t, sm.add_constant(data[["x1", "x2"]])).fit(disp=0, tol=1e-12)
    return pd.DataFrame(fit.predict(), columns=sorted(NAMES))


def own(scores, data):
    return sum(scores[name] * (data.t == name) for name in NAMES)


@pytest.mark.parametrize("estimand", HEIGHTS)
def test_the_weights_are_the_tilt_over_a_multinomial_score(three, estimand):
    result, scores = means(three, estimand=estimand, treated="usual"), scores_by_statsmodels(three)
    weights = HEIGHTS[estimand](scores) / own(scores, three)
    assert_allclose(result.propensity, scores, atol=1e-9)
    assert_allclose(result.weights, weights, rtol=1e-7)
    expected = (weights * three.y).groupby(three.t).sum() / weights.groupby(three.t).sum()
    assert list(result.estimate.index) == sorted(NAMES)
    assert_allclose(result.estimate, expected, rtol=1e-7)


@pytest.mark.slow
def test_aipw_adds_each_arms_weighted_residuals(three):
    scores, x = scores_by_statsmodels(three), sm.add_constant(three[["x1", "x2"]])
    result, height = means(three, estimator="aipw", estimand="ATO"), HEIGHTS["ATO"](scores)
    for name in NAMES:
        inside = three.t == name
        fitted = sm.OLS(three.y[inside], x[inside]).fit().predict(x)
        residual = np.average(three.y - fitted, weights=inside * height / scores[name])
        assert result[name].estimate == pytest.approx(np.average(fitted, weights=height) + residual)


TWO_ARMS = {
    "plain": {},
    "aipw": {"estimator": "aipw", "estimand": "ATT", "weights": "w"},
    "jackknife": {"cluster": "site", "estimand": "ATO"},
    "bootstrap": {"variance": "bootstrap", "draws": 30, "cap": 0.95, "trim": 0.1},
    "matching": {"estimator": "matching", "estimand": "ATC"},
}


@pytest.mark.extended
@pytest.mark.parametrize("name", quick_among(TWO_ARMS, "plain"))
def test_with_two_arms_it_equals_estimate(name):
    data = frame().assign(w=lambda d: 1 + d.c, site=np.arange(300) % 12, y=lambda d: 1 * (d.y > 1))
    options, model = TWO_ARMS[name], cj.GLM("a + b + c")
    result = means(data, model, **options)
    for scale in ("difference", "log_risk_ratio", "log_odds_ratio"):
        expected = cj.estimate(data, "t", "y", model, scale=scale, progress=False, **options)
        assert_same(found := result.contrast(1, 0, scale), expected)
        assert_allclose([*found.ci, found.p_value], [*expected.ci, expected.p_value], rtol=1e-6)
    pd.testing.assert_frame_equal(result.balance(), expected.balance())


@pytest.mark.parametrize(
    ("model", "estimand"),
    [
        (cj.CBPS("x1 + x2"), "ATO"),
        pytest.param(cj.CBPS("x1 + x2"), "ATT", marks=pytest.mark.slow),
        pytest.param(cj.EntropyBalance("x1 + x2"), "ATT", marks=pytest.mark.slow),
        pytest.param(cj.IPT("x1 + x2"), "ATE", marks=pytest.mark.slow),
    ],
)
@pytest.mark.extended
def test_balancing_methods_balance_every_pair(three, model, estimand):
    table = means(three, model, estimand=estimand, treated="drug").balance()
    assert len(table.index.unique("comparison")) == 3
    assert table.smd_after.abs().max() < 1e-9 < 0.2 < table.smd_before.abs().max()


@pytest.mark.slow
@pytest.mark.parametrize("model", [cj.GLM("x1 + x2", ridge=0.1), cj.CBPS("x1 + x2", ridge=0.1)])
@pytest.mark.extended
def test_no_arm_is_a_reference(three, model):
    assert_allclose(means(three, model, treated="usual").cov, means(three, model).cov, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.extended
def test_a_ridge_is_that_of_two_arms(x64):
    data = frame()
    x, t = np.column_stack([np.ones(300), data.a, data.b]), data.t.to_numpy()
    for many, two in (("multinomial", "glm"), ("multinomial_cbps", "cbps")):
        found = getattr(cj.propensity, many)(x, t, 2, ridge=0.1)
        assert_allclose(found.score[1], getattr(cj.propensity, two)(x, t, ridge=0.1).score)


def with_rare_level(data, rows):
    rare = np.zeros(len(data))
    rare[np.flatnonzero(data.t != "=surgery")[:rows]] = 1
    return data.assign(rare=rare)


@pytest.mark.parametrize("kind", quick_among(["GLM", "CBPS", "IPT"], "GLM"))
def test_a_level_that_an_arm_lacks_is_answered_and_listed(three, kind):
    data, model = with_rare_level(three, 12), getattr(cj, kind)("x1 + x2 + rare")
    with pytest.warns(cj.CausalWarning, match="rare = 1 never occurs in the t = =surgery arm"):
        result = means(data, model)
    assert list(result.without_counterparts.index) == list(data.index[data.rare == 1])
    assert (result.propensity["=surgery"][data.rare == 1] == 0).all()
    with pytest.raises(cj.ConvergenceError, match="more than 5%"):
        means(with_rare_level(three, 60), model)
    if kind == "GLM":  # the limit of the likelihood, which the ATO gives those rows no weight in
        x = sm.add_constant(data[["x1", "x2", "rare"]])
        limit = sm.MNLogit(data.t, x).fit(disp=0, maxiter=25).predict()
        assert_allclose(result.propensity, limit, atol=1e-7)
        overlap = means(with_rare_level(three, 60), model, estimand="ATO")
        assert (overlap.weights == 0).sum() == 60


def test_contrasts_tests_and_few_events(three):
    result = means(three, outcome="event")
    values, cov = result.estimate.to_numpy(), result.cov.to_numpy()
    ratio, slope = result.contrast("usual", "drug", "log_risk_ratio"), [0, -1, 1] / values
    assert ratio.estimate == pytest.approx(np.log(values[2] / values[1]))
    assert ratio.se == pytest.approx(np.sqrt(slope @ cov @ slope))
    assert result.contrasts("log_risk_ratio").loc["usual vs drug"].se == ratio.se
    against_first = np.array([[-1, 1, 0], [-1, 0, 1]])
    gaps = against_first @ values
    wald = gaps @ np.linalg.solve(against_first @ cov @ against_first.T, gaps)
    assert_allclose(result.test(), [wald, 2, np.exp(-wald / 2)])
    assert pickle.loads(pickle.dumps(result)).summary() == result.summary()

    none = means(three.assign(event=three.event * (three.t != "drug")), outcome="event")
    assert none["drug"].se == 0
    assert none["drug"].ci[1] == pytest.approx(3.8415 / (none.ess["drug"] + 3.8415), rel=1e-4)
    with pytest.raises(cj.DataError, match="positive means"):
        none.contrast("drug", "usual", "log_risk_ratio")
    with pytest.raises(cj.DataError, match="Did you mean 'drug'"):
        none["drugs"]


@pytest.mark.extended
@pytest.mark.slow
def test_frequencies_are_repeated_rows_and_surveys_are_served(three):
    data = three.assign(
        k=1 + np.arange(450) % 3, site=np.arange(450) % 60, region=np.arange(450) % 4
    )
    repeated = means(data.loc[data.index.repeat(data.k)])
    assert_allclose(means(data, frequency="k").to_frame(), repeated.to_frame(), rtol=1e-7)
    options = {"weights": "k", "cluster": "site", "strata": "region"}
    sandwich = means(data, **options)
    for variance in ("jackknife", "bootstrap"):
        assert_allclose(means(data, variance=variance, **options).se, sandwich.se, rtol=0.12)


@pytest.mark.extended
@pytest.mark.slow
@pytest.mark.parametrize("model", [cj.CrossFit("x1 + x2 + x3"), cj.BoostedCART("x1 + x2 + x3")])
def test_flexible_scores_recover_the_effects(model):
    options = {"estimator": "aipw", "estimand": "ATO", "draws": 20}
    result = means(ARMS.sample(2000), model, **options)
    table = result.contrasts()
    assert np.all(np.abs(table.estimate - [1, 4, 3]) < 3 * table.se)
    assert table.se.max() < 0.12
    assert_allclose(result.propensity.sum(axis=1), 1)


@pytest.mark.parametrize(
    ("change", "model", "options", "message"),
    [
        (lambda d: d.assign(t=pd.Categorical(d.t, [*NAMES, "none"])), MODEL, {}, "'none'.* empty"),
        (lambda d: d.assign(w=1 * (d.t != "drug")), MODEL, {"weights": "w"}, "'drug'.* empty"),
        (lambda d: d.assign(y=d.y.where(d.t != "drug")), MODEL, {"missing": "drop"}, "empty"),
        (lambda d: d.assign(t=d.t.mask(d.index == 0, "rare")), MODEL, {}, "only one row"),
        (lambda d: d.assign(t=d.x3), MODEL, {}, "limit is 50 arms"),
        (None, MODEL, {"estimand": "ATT"}, "treated="),
        (None, MODEL, {"estimand": "ATC"}, "no one control arm"),
        (None, MODEL, {"estimand": np.sqrt}, "needs two arms"),
        (None, MODEL, {"estimator": "matching"}, "matching does not go with more than two arms"),
        (None, MODEL, {"estimator": "bang_robins"}, "bang_robins does not go with"),
        (None, cj.Semiparametric("x1 + x2"), {}, "is a model for two arms"),
        (None, cj.GLM("x1", link="probit"), {}, "probit regression is a model for two arms"),
        (None, cj.IPT("x1"), {"estimand": "ATO"}, "IPT serves the ATE, ATT and ATC"),
    ],
)
def test_refusals(three, change, model, options, message):
    with pytest.raises(cj.DataError, match=message):
        means(change(three) if change else three, model, **options)


def test_separated_arms_name_the_column(three):
    with pytest.raises(cj.ConvergenceError, match=r"t = drug arm is separated .* by 'x1'"):
        means(three.assign(x1=three.x1 + 20 * (three.t == "drug")))


@pytest.mark.parametrize("names", [["AA", "Aa", "aa"], ["250.1", "250.10", "251"]])
def test_levels_that_look_alike_stay_apart(names):
    data, model = ARMS.sample(450), cj.GLM("x1 + x2")
    with pytest.warns(cj.CausalWarning, match="taken for different arms"):
        result = cj.arm_means(data.assign(t=np.take(names, data.t.astype(int))), "t", "y", model)
    expected = cj.arm_means(data, "t", "y", model).estimate
    assert_allclose([result[name].estimate for name in names], expected)
