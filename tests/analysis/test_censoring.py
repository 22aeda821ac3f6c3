import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import causaljax as cj
from benchmarks.design_coverage import LOST
from tests.helpers import assert_same, quick_among, run

MODEL, STAYS = cj.GLM("x1 + x2"), cj.GLM("t + x2")


@pytest.fixture(scope="module")
def lost():
    return LOST.sample(500)


@pytest.mark.parametrize("estimand", quick_among(["ATT", "ATE", "ATO"], "ATT"))
def test_aipw_takes_its_target_from_all_rows(lost, estimand):
    e = smf.logit("t ~ x1 + x2", lost).fit(disp=0).predict()
    stays = smf.logit("seen ~ t + x2", lost.assign(seen=1 * lost.y.notna())).fit(disp=0).predict()
    height = {"ATE": 1 + 0 * e, "ATT": e, "ATO": e * (1 - e)}[estimand]
    weights = height / np.where(lost.t, e, 1 - e) * lost.y.notna() / stays
    result = run(lost, MODEL, censoring=STAYS, estimand=estimand, estimator="aipw")
    assert_allclose(result.weights, weights, rtol=1e-7)
    for arm in (0, 1):
        fitted = smf.ols("y ~ x1 + x2", lost[lost.t == arm]).fit().predict(lost)
        target = np.average(fitted, weights=lost.t if estimand == "ATT" else height)
        residual = np.average((lost.y - fitted).fillna(0), weights=weights * (lost.t == arm))
        assert result.means[arm] == pytest.approx(target + residual)
    assert result.n == 500
    assert "t" not in result.balance().index


@pytest.mark.extended
@pytest.mark.slow
def test_it_removes_the_bias_of_dropping_rows():
    data = LOST.sample(20_000)
    dropped = run(data, MODEL, missing="drop")
    assert dropped.estimate < 1.5 - 5 * dropped.se
    wrong_weights = {"censoring": cj.GLM("1"), "estimator": "aipw"}
    for options in ({"censoring": STAYS}, wrong_weights):
        result = run(data, MODEL, **options)
        assert abs(result.estimate - 1.5) < 3 * result.se


@pytest.mark.slow
@pytest.mark.extended
def test_cross_fitting_learns_from_the_observed_outcomes_alone():
    data, learners = LOST.sample(4000), [cj.GLM("x1 + x2")]
    result = run(data, MODEL, censoring=cj.CrossFit("t + x2", [STAYS]), variance="auto")
    assert result.to_frame().estimator[0] == "aipw"
    assert abs(result.estimate - 1.5) < 3 * result.se
    result = run(data, cj.CrossFit("x1 + x2", learners), censoring=cj.GLM("1"), variance="auto")
    assert abs(result.estimate - 1.5) < 3 * result.se


def test_with_few_or_no_gaps_it_is_the_plain_analysis(lost):
    whole = lost.assign(y=lost.whole)
    assert_same(run(whole, MODEL, censoring=STAYS), run(whole, MODEL))
    one = whole.assign(y=whole.y.mask(whole.x2 == whole.x2.max()))
    with pytest.warns(cj.CausalWarning, match="No observed outcome stands for 1 rows"):
        result = run(one, MODEL, censoring=STAYS)
    assert_allclose(result.weights, run(whole, MODEL).weights * one.y.notna())


@pytest.mark.slow
def test_draws_without_a_gap_do_not_fail(lost):
    data = lost.assign(y=lost.whole.mask(lost.index < 2))
    result = run(data, MODEL, censoring=STAYS, variance="bootstrap", draws=200)
    assert result.draws.notna().all()
    assert result.se == pytest.approx(run(data, MODEL, censoring=STAYS).se, rel=0.15)


@pytest.mark.slow
def test_the_other_functions_agree(lost):
    expected = run(lost, MODEL, censoring=STAYS)
    assert_same(cj.arm_means(lost, "t", "y", MODEL, censoring=STAYS).contrast(1, 0), expected)
    assert_same(cj.marginal_model(lost, "t", "y", MODEL, censoring=STAYS)["t"], expected)
    assert_same(cj.compare(lost, "t", "y", {"a": MODEL}, censoring=STAYS).results["a"], expected)


def test_refusals(lost):
    with pytest.raises(cj.DataError, match="censoring="):
        run(lost, MODEL)
    with pytest.raises(cj.DataError, match=r"missing='drop'\.$"):  # which matching could not use
        run(lost, MODEL, estimator="matching")
    for data, options, message in (
        (lost, {"estimator": "matching"}, "matching does not go with censoring="),
        (lost, {"censoring": cj.GLM("y")}, "outcome 'y' is among"),
        (lost.assign(y=lost.y.where(lost.t == 0)), {}, "treated arm has no observed outcome"),
        (lost.assign(y=lost.y.fillna(np.inf)), {}, "infinite"),
    ):
        with pytest.raises(cj.DataError, match=message):
            run(data, MODEL, **{"censoring": STAYS} | options)
    site_lost = lost.assign(site=1 * (lost.index < 60), y=lost.y.mask(lost.index < 60))
    with pytest.raises(cj.ConvergenceError, match="site = 1 occurs only in the missing arm"):
        run(site_lost, MODEL, censoring=cj.GLM("t + site"))
