import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import logit
from statsmodels.genmod.families import Binomial

import causaljax as cj
from benchmarks.design_coverage import ARMS, SEQUENCE, STEPS
from tests.helpers import assert_same

TREATMENTS = ["a1", "a2", "a3"]


@pytest.fixture(scope="module")
def visits():
    return SEQUENCE.sample(500)


def fitted(data, model=None, outcome="y", steps=STEPS, **options):
    return cj.marginal_model(data, TREATMENTS, outcome, steps, model, progress=False, **options)


def stabilised(data, sampling=None):
    """By statsmodels, with the whole history's frequency as the numerator."""
    data = data.assign(w=1.0 if sampling is None else sampling)
    weights = data.groupby(TREATMENTS).w.transform("sum") / data.w.sum()
    for name, step in zip(TREATMENTS, STEPS, strict=True):
        binomial = smf.glm(f"{name} ~ {step.terms}", data, family=Binomial(), var_weights=data.w)
        score = binomial.fit(tol=1e-13).predict()
        weights /= np.where(data[name], score, 1 - score)
    return weights * data.w


def test_it_is_a_weighted_regression_whose_variance_has_every_fit(visits):
    formula = "a1 * a2 + a3 + l1"

    def coef(sampling=None):
        return smf.wls(f"y ~ {formula}", visits, weights=stabilised(visits, sampling)).fit().params

    result = fitted(visits, formula)
    assert_allclose(result.weights, stabilised(visits), rtol=1e-7)
    assert_allclose(result.coef, coef()[result.coef.index], rtol=1e-7)
    assert result.test().df == 4
    step = 1e-4 * np.random.default_rng(0).normal(size=500)
    slope = (coef(1 + step) - coef(1 - step))[result.coef.index] / 2
    assert_allclose(step @ result._uncertainty.influence, slope, rtol=1e-4)


@pytest.mark.slow
def test_it_finds_effects_that_regression_misses():
    data = SEQUENCE.sample(40_000)
    result, truth = fitted(data), [0, 1.2, 1.4, 1]
    assert np.all(np.abs(result.coef - truth) < 3 * result.se)
    for formula in ("y ~ a1 + a2 + a3", "y ~ a1 + a2 + a3 + l1 + l2 + l3"):
        regression = smf.ols(formula, data).fit()
        assert abs(regression.params.a2 - 1.4) > 8 * regression.bse.a2
    table = result.balance()
    assert list(table.index.unique("comparison")) == TREATMENTS
    assert table.smd_after.abs().max() < 0.02 < 0.25 < table.smd_before.abs().min()


def test_predictions_of_text_regimes(visits):
    words = visits.assign(
        **{name: visits[name].map({0: "off", 1: "on"}) for name in TREATMENTS},
        event=1 * (visits.y > 2),
    )
    result = fitted(words, "a1 * a2 * a3", "event")
    assert "a1[T.on]:a2[T.on]" in result.coef
    means = result.predict({"a1": ["on", "off"], "a2": ["on", "off"], "a3": ["on", "off"]})
    always, never = ("on",) * 3, ("off",) * 3
    followed = (words[TREATMENTS] == "on").all(axis=1)
    expected = np.average(words.event, weights=stabilised(visits) * followed)
    assert means[always].estimate == pytest.approx(expected)
    assert_allclose(logit(means[never].ci), result["Intercept"].ci)
    assert means.contrast(always, never, "log_odds_ratio").estimate == pytest.approx(
        result.coef[1:].sum()
    )
    assert result.predict([always])[always].se == pytest.approx(means[always].se)
    for regimes, message in (
        ({"a1": "on"}, "needs a value of 'a2'"),
        ([("on", "on", "up")], "'up'"),
    ):
        with pytest.raises(cj.DataError, match=message):
            result.predict(regimes)


@pytest.mark.slow
def test_a_treatment_that_is_never_stopped(visits):
    data = visits.assign(a2=visits[["a1", "a2"]].max(axis=1), a3=visits[TREATMENTS].max(axis=1))
    result = fitted(data, "a1 * a2 + a3")
    assert result.without_counterparts.empty
    started = smf.logit("a1 ~ l1", data).fit(disp=0).predict()
    assert_allclose(result.weights[data.a1 == 1], data.a1.mean() / started[data.a1 == 1])
    assert result.predict([(0, 1, 1)]).se.iloc[0] > 0
    with pytest.raises(cj.DataError, match="cannot predict"):
        result.predict([(1, 0, 1)])


@pytest.mark.slow
def test_many_arms_equal_their_means():
    data, model = ARMS.sample(450), cj.GLM("x1 + x2")
    result, means = cj.marginal_model(data, "t", "y", model), cj.arm_means(data, "t", "y", model)
    assert_same(result["C(t)[T.2]"], means.contrast(2, 0))
    assert_allclose(result.predict([0, 1, 2]).cov, means.cov)
    assert_allclose(result.test(), means.test())


@pytest.mark.slow
def test_a_dose_may_come_before_arms(visits):
    data = SEQUENCE.sample(20_000)
    data = data.assign(a1=0.2 * data.l1 + np.random.default_rng(0).normal(size=20_000))
    data = data.assign(y=data.y + data.a1)
    steps = [cj.GLM("l1"), cj.GLM("a1 + l2 + l1")]
    result = cj.marginal_model(data, ["a1", "a2"], "y", steps)
    assert abs(result["a1"].estimate - 1) < 3 * result["a1"].se
    assert result.balance().loc["a1"].correlation_after.abs().max() < 0.02


@pytest.mark.extended
@pytest.mark.slow
def test_surveys_and_the_bootstrap(visits):
    data = visits.assign(w=1 + visits.index % 3, site=visits.index % 100, region=visits.index % 4)
    options = {"weights": "w", "cluster": "site", "strata": "region"}
    result = fitted(data, **options)
    assert_allclose(result.weights, stabilised(data, data.w / data.w.mean()), rtol=1e-7)
    assert_allclose(fitted(data, variance="bootstrap", **options).se, result.se, rtol=0.12)


@pytest.mark.parametrize(
    ("steps", "model", "message"),
    [
        ([cj.GLM("l1 + a3"), *STEPS[1:]], None, "'a1' uses the later treatment 'a3'"),
        ([STEPS[0], cj.GLM("a2"), STEPS[2]], None, "'a2' uses itself"),
        (STEPS[:2], None, "3 treatments and 2 propensity models"),
        (STEPS, "l1", "model has no treatment"),
        (STEPS, "a1 + y", "outcome 'y'"),
        ([cj.CrossFit("l1"), *STEPS[1:]], None, "cannot use CrossFit"),
    ],
)
def test_refusals(visits, steps, model, message):
    with pytest.raises(cj.DataError, match=message):
        fitted(visits, model, steps=steps)


def test_a_later_covariate_in_the_marginal_model_gets_a_warning(visits):
    with pytest.warns(cj.CausalWarning, match="'l2', which only a later step"):
        fitted(visits, "a1 * a2 + a3 + l2")


def test_regimes_keep_their_order(visits):
    result = fitted(visits, "I(a3 + 2 * a2) + l1 + a1")
    expected = result.coef @ [1, 2, 0.5, 1]
    assert result.predict([(1, 1, 0, 0.5)])[1, 1, 0, 0.5].estimate == pytest.approx(expected)
    with pytest.warns(cj.CausalWarning, match="model has no 'l2'"):
        named = result.predict({"l1": 0.5, "a3": 0, "l2": 9, "a1": 1, "a2": 1})
    assert named[0.5, 0, 1, 1].estimate == pytest.approx(expected)


@pytest.mark.slow
def test_predictions_with_an_exposure_are_rates(visits):
    data = visits.assign(y=1 * (visits.y > 2), years=3 + visits.index % 3)
    rates = fitted(data, exposure="years").predict([(0, 0, 0), (1, 1, 1)])
    assert rates.summary().startswith("Rate of y")
    with pytest.raises(cj.DataError, match="no odds"):
        rates.contrasts("log_odds_ratio")
