import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.duration.survfunc import SurvfuncRight

import causaljax as cj
from benchmarks.design_coverage import SURVIVAL
from tests.helpers import assert_same, run

MODEL = cj.GLM("x")


@pytest.fixture(scope="module")
def cohort():
    """With many ties, also between events and censored rows, and some at zero."""
    data = SURVIVAL.sample(400)
    return data.assign(y=data.y.round(1))


def survival(data, model=MODEL, **options):
    return cj.survival(data, "t", "y", "died", model, progress=False, **options)


def test_without_censoring_a_curve_is_the_weighted_share_alive(cohort):
    result = survival(cohort.assign(died=1), estimand="ATO")
    for time in (0.5, 0.73):
        alive = run(cohort.assign(y=1 * (cohort.y > time)), MODEL, estimand="ATO")
        assert_same(result.at(time).contrast(1, 0), alive)
        assert_same(result.risk(time).contrast(0, 1), alive)
        lived = run(cohort.assign(y=cohort.y.clip(upper=time)), MODEL, estimand="ATO")
        assert_same(result.rmst(time).contrast(1, 0), lived)
    assert_allclose(result.at(2).estimate, 0)


@pytest.mark.slow
def test_three_arms_with_frequencies_equal_statsmodels(cohort):
    data = cohort.assign(t=np.resize(["b", "c", "a"], 400), k=1 + np.arange(400) % 2)
    result, rows = (
        survival(data, cj.GLM("1"), frequency="k", estimand="ATO"),
        data.loc[data.index.repeat(data.k)],
    )
    curves = result.to_frame().set_index(["arm", "time"])
    for name, arm in rows.groupby("t"):
        expected = SurvfuncRight(arm.y, arm.died)
        own = curves.loc[name].loc[expected.surv_times]
        assert_allclose(own.survival, expected.surv_prob)
        assert_allclose(own.at_risk, expected.n_risk)
        assert_allclose(own.se, expected.surv_prob_se, rtol=1e-6)  # Greenwood's
        assert result.at(1)[name].ci == pytest.approx(tuple(own.loc[1.0, ["ci_low", "ci_high"]]))


@pytest.mark.slow
def test_the_hazard_ratio_is_breslows(cohort, x64):
    t, counts = np.arange(400) % 3, 1 + np.arange(400) % 4
    rows = cohort.assign(b=1 * (t == 1), c=1 * (t == 2)).loc[cohort.index.repeat(counts)]
    expected = PHReg(rows.y + 1, rows[["b", "c"]], rows.died, ties="breslow").fit().params
    found = cj.effects.cox(t, cohort.y.to_numpy(), cohort.died.to_numpy(), 3, weights=counts)
    assert_allclose(found.log_hazard, [0, *expected], atol=1e-8)


@pytest.mark.extended
@pytest.mark.slow
def test_surveys_the_bootstrap_and_a_pickle(cohort):
    data = cohort.assign(w=1 + cohort.index % 3, site=cohort.index % 80, region=cohort.index % 4)
    options = {"weights": "w", "cluster": "site", "strata": "region"}
    sandwich = pickle.loads(pickle.dumps(survival(data, **options)))
    resampled = survival(data, variance="bootstrap", **options)
    assert_allclose(resampled.rmst(1).se, sandwich.rmst(1).se, rtol=0.12)
    ratios = [result.log_hazard_ratio(1, 0).se for result in (resampled, sandwich)]
    assert ratios[0] == pytest.approx(ratios[1], rel=0.12)


@pytest.mark.extended
@pytest.mark.slow
def test_the_plot_shows_the_curves_and_the_rows_at_risk():
    data = SURVIVAL.sample(3000)
    data = data.assign(
        y=data.y.clip(upper=2 - 0.5 * data.t), died=data.died * (data.y < 2 - 0.5 * data.t)
    )
    result = survival(data)
    ax = result.plot()
    times, values = ax.lines[1].get_data()
    assert np.isnan(values[times > 1.5]).all()
    assert values[100] == pytest.approx(result.at(times[100])[1].estimate)
    texts = [text.get_text() for text in ax.texts]
    assert f"{(data.y[data.t == 0] >= 1).sum():,}" in texts


@pytest.mark.slow
def test_curves_stand_where_the_hazard_ratio_is_infinite(cohort):
    result = survival(cohort.assign(y=cohort.y + 5 * cohort.t))
    with pytest.raises(cj.ConvergenceError, match="zero or infinite"):
        result.log_hazard_ratio(1, 0)
    assert "zero or infinite" in result.summary()
    assert result.at(1)[1].ci[0] < result.at(1)[1].estimate == 1


def test_refusals(cohort):
    for data, model, message in (
        (cohort.assign(y=cohort.y - 0.1), MODEL, "negative in"),
        (cohort.assign(died=0), MODEL, "no events in 'died'"),
        (cohort.assign(died=cohort.died + 1), MODEL, "1 for an event and 0"),
        (cohort, cj.GLM("x + died"), "event 'died' is among"),
    ):
        with pytest.raises(cj.DataError, match=message):
            survival(data, model)
    result = survival(cohort)
    for time, message in (
        (2.1, "beyond the follow-up"),
        (-1, "zero or more"),
        ([1, 2], "one number"),
    ):
        with pytest.raises(cj.DataError, match=message):
            result.rmst(time)
    with pytest.warns(cj.CausalWarning, match="ratio of survival probabilities"):
        result.at(1).contrast(1, 0, "log_risk_ratio")


def test_rows_censored_early_are_no_evidence_of_a_low_risk(cohort):
    kept = cohort.assign(y=np.where(cohort.t == 1, 5, cohort.y), died=1)
    early = (cohort.t == 1) & (cohort.index % 4 > 0)
    lost = kept.assign(y=kept.y.mask(early, 0), died=1 - early)
    result, left = survival(lost, cj.GLM("1")), ((cohort.t == 1) & ~early).sum()
    wilson = 1.959964**2 / (left + 1.959964**2)
    assert result.risk(1)[1].ci == pytest.approx((0, wilson))
    assert result.to_frame([1]).ci_low[1] == pytest.approx(1 - wilson)
