import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import causaljax as cj
from benchmarks.design_coverage import LOST
from benchmarks.hidden import ODDS, band_coverage, policy_sample, true_curve
from tests.helpers import frame, simulate

MODEL = cj.GLM("a + b + c")


def test_it_is_kennedys_estimator():
    data = frame()
    result = cj.incremental(data, "t", "y", MODEL, odds=[3, 1, 0.4])
    e = smf.logit("t ~ a + b + c", data).fit(disp=0).predict()
    m0, m1 = (smf.ols("y ~ a + b + c", data[data.t == a]).fit().predict(data) for a in (0, 1))
    phi0, phi1 = m0 + (1 - data.t) * (data.y - m0) / (1 - e), m1 + data.t * (data.y - m1) / e
    total = 3 * e + 1 - e
    expected = (3 * e * phi1 + (1 - e) * phi0) / total + 3 * (m1 - m0) * (data.t - e) / total**2
    assert result[3].estimate == pytest.approx(expected.mean())
    assert_allclose([result[1].estimate, result[1].se], [data.y.mean(), data.y.sem(ddof=0)])
    table = result.to_frame()
    assert list(table.index) == [3, 1, 0.4]
    assert ((table.band_low < table.ci_low) & (table.ci_high < table.band_high)).all()
    changes = [result.contrast(odds, 1) for odds in (3, 0.4)]
    assert result.test().statistic >= max((c.estimate / c.se) ** 2 for c in changes) - 1e-9
    assert "change from 1" in result.summary()


@pytest.mark.slow
@pytest.mark.parametrize("certain", [0, 0.2])
@pytest.mark.long
@pytest.mark.extended
def test_the_band_covers_the_curve(certain):
    covered = band_coverage(cj.GLM("x + rule"), certain, 500)
    assert covered == pytest.approx(0.95, abs=0.03)


@pytest.mark.extended
@pytest.mark.slow
def test_it_needs_no_overlap_from_any_model():
    data = policy_sample(0, 4000, 0.3)
    known = np.where(data.rule == "free", 1 / (1 + np.exp(-data.x)), data.rule == "always")
    for model in (cj.CrossFit("x + rule"), cj.CBPS("x + rule"), "e"):
        result = cj.incremental(
            data.assign(e=known), "t", "y", model, ODDS, outcome_model="x + rule"
        )
        assert np.all(np.abs(result.estimate - true_curve(0.3)) < 3 * result.se)
        assert "Poor overlap" not in result.summary()


@pytest.mark.extended
@pytest.mark.slow
def test_a_study_with_censoring_equals_the_data_frame_function():
    options = {"censoring": cj.GLM("t + x2"), "odds": [0.5, 2]}
    study = simulate(LOST, {"m": cj.GLM("x1 + x2")}, replicates=1, variance="auto", **options)
    result = cj.incremental(study.replay(300, 0), "t", "y", cj.GLM("x1 + x2"), **options)
    assert list(study.replicates.estimand) == ["odds 0.5", "odds 2"]
    assert_allclose(study.replicates[["estimate", "se"]], result.to_frame()[["estimate", "se"]])


@pytest.mark.parametrize("odds", [[], [0, 1], [2, 2], ["two"], [np.inf]])
def test_bad_odds_are_refused(odds):
    with pytest.raises(cj.DataError, match="odds"):
        cj.incremental(frame(), "t", "y", MODEL, odds)


def test_a_model_without_overlap_weights_is_refused_by_name():
    with pytest.raises(cj.DataError, match=r"Incremental effects .* EntropyBalance serves"):
        cj.incremental(frame(), "t", "y", cj.EntropyBalance("a + b"))
