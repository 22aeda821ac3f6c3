"""TMLE, g-computation, and the estimators on predictions that are given."""

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit

import causaljax as cj
from causaljax import effects
from tests.helpers import TILTS, arrays, quick_among, reference

pytestmark = pytest.mark.usefixtures("x64")
FAMILIES = {
    "gaussian": sm.families.Gaussian(),
    "binomial": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
}


def given(family="gaussian"):
    """Data with wrong scores and predictions, as (logit, t, y, predicted)."""
    x, t, y = arrays()
    y = {"gaussian": y, "binomial": 1.0 * (y > 1), "poisson": np.abs(y).round()}[family]
    return x @ [-0.3, 0.5, -0.5, 0], t, y, np.stack([x[:, 1] / 3, 0.5 - x[:, 2] / 2])


def target_of(estimand, e, t):
    return {"ATT": t, "ATC": 1 - t}.get(estimand, TILTS[estimand](e))


@pytest.mark.slow
@pytest.mark.parametrize("case", reference("tmle.json"), ids=lambda case: case["outcome"])
@pytest.mark.extended
def test_tmle_equals_the_r_package(case, nhefs):
    data = nhefs.assign(w=1 + nhefs.education % 3)
    arguments = data, "qsmk", case["outcome"], cj.GLM("sex + age + smokeintensity + wt71")
    options = {"estimator": "tmle", "weights": "w" if case["weighted"] else None}
    result = cj.estimate(*arguments, **options)
    assert_allclose(result.estimate, case["estimate"], atol=1e-7)
    assert_allclose(result.se, case["se"], rtol=0.03)
    for scale in {"log_risk_ratio", "log_odds_ratio"} & set(case):
        found = cj.estimate(*arguments, scale=scale, **options).estimate
        assert_allclose(found, case[scale], atol=1e-7)


@pytest.mark.parametrize("family", quick_among(FAMILIES, "binomial"))
@pytest.mark.parametrize("estimand", quick_among(["ATE", "ATT", "ATO"], "ATO"))
def test_tmle_is_a_weighted_regression_with_an_offset(family, estimand):
    logit, t, y, predicted = given(family)
    e, means = expit(logit), []
    for arm, chance in enumerate([1 - e, e]):
        weight, rows = TILTS[estimand](e) / chance, t == arm
        options = {"offset": predicted[arm, rows], "var_weights": weight[rows]}
        model = sm.GLM(y[rows], np.ones(rows.sum()), FAMILIES[family], **options)
        moved = model.fit(tol=1e-13).predict(np.ones(len(t)), offset=predicted[arm])
        means.append(np.average(moved, weights=target_of(estimand, e, t)))
    found = effects.tmle(logit, t, y, predicted=predicted, family=family, estimand=estimand)
    assert_allclose(found.means, means, rtol=1e-8)


@pytest.mark.parametrize("family", quick_among(FAMILIES, "gaussian"))
def test_g_computation_averages_each_arms_regression(family):
    (logit, t, y, _), x = given(family), arrays()[0]
    fits = [sm.GLM(y[t == arm], x[t == arm], FAMILIES[family]).fit(tol=1e-13) for arm in (0, 1)]
    found = effects.g_computation(logit, t, y, x, family=family)
    assert_allclose(found.means, [fit.predict(x).mean() for fit in fits], rtol=1e-8)


@pytest.mark.parametrize("estimand", quick_among(["ATO", "ATM", "ATEN"], "ATO"))
def test_an_error_in_the_scores_moves_an_orthogonal_target_only_to_second_order(estimand):
    """Each x stands in both arms with its true chance as a weight, so the means are exact."""
    x = np.tile(np.linspace(-1, 2, 40), 2)
    t, predicted = np.repeat([0.0, 1], 40), np.stack([x, x + x**2])
    y, w = np.where(t == 1, *predicted[::-1]), expit((2 * t - 1) * x)

    def moved(error, orthogonal):
        options = {"estimand": estimand, "weights": w, "orthogonal": orthogonal}
        return effects.aipw(x + error, t, y, predicted=predicted, **options).estimate

    truth = np.average(x**2, weights=TILTS[estimand](expit(x)))
    assert_allclose([moved(0, False), moved(0, True)], truth)
    assert abs(jax.grad(moved)(0.0, True)) < 1e-12
    assert abs(jax.grad(moved)(0.0, False)) > 0.1


def test_a_fixed_target_leaves_the_variance_of_the_weighted_residuals():
    logit, t, y, predicted = given()
    ones, variance = np.ones(len(t)), 0
    for arm, weight in enumerate([np.exp(logit), ones]):
        share, residual = weight * (t == arm) / (weight @ (t == arm)), y - predicted[arm]
        variance += np.sum((share * (residual - share @ residual)) ** 2)

    def att(w):
        options = {"estimand": "ATT", "weights": w, "target_weights": ones}
        return effects.aipw(logit, t, y, predicted=predicted, **options).estimate

    assert_allclose(cj.inference.sandwich(att, ones).se, np.sqrt(variance))


def test_predictions_come_in_one_way_and_one_shape():
    logit, t, y, predicted = given()
    with pytest.raises(ValueError, match="either x"):
        effects.tmle(logit, t, y)
    with pytest.raises(ValueError, match=r"shape \(2, 300\)"):
        effects.aipw(logit, t, y, predicted=predicted.T)


@pytest.mark.extended
@pytest.mark.slow
def test_poor_overlap_sends_tmle_nowhere_and_bang_robins_warns():
    random = np.random.default_rng(0)
    x = np.append(random.normal(size=999), -6)
    t = random.random(1000) < expit(1.5 * x - 1.5)
    y = random.poisson(np.exp(0.5 + x / 2 + 0.3 * t) * random.exponential(size=1000))
    arguments = {"x": x, "t": t, "y": y}, "t", "y", cj.GLM("x")
    aipw, tmle = (cj.estimate(*arguments, estimator=k, family="poisson") for k in ("aipw", "tmle"))
    assert abs(tmle.estimate - aipw.estimate) < aipw.se / 2
    assert_allclose(tmle.se, aipw.se, rtol=0.2)
    with pytest.warns(cj.CausalWarning, match="treated arm's outcome model extrapolates"):
        cj.estimate(*arguments, estimator="bang_robins")
