"""Competing events, late entry, dropout, quantiles and E-values, from data frames."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import causaljax as cj
from benchmarks.follow_up import cohort, robust
from benchmarks.follow_up_coverage import COMPETING, DROPS, RIGHT
from tests.helpers import assert_same

WORDS = np.array(["alive", "relapse", "death"])


@pytest.fixture(scope="module")
def data():
    return COMPETING.sample(400).assign(id=[f"P{k}" for k in range(400)])


def survival(data, event="status", model=RIGHT, **options):
    return cj.survival(data, "t", "y", event, model, progress=False, **options)


def split(data, at=0.4):
    """Start-stop rows in no order, with the covariate in the first interval alone."""
    goes_on = data.y > at
    first = data.assign(start=0.0, y=data.y.clip(upper=at), status=data.status * ~goes_on)
    second = data[goes_on].assign(start=at, x=np.nan)
    return pd.concat([first, second], ignore_index=True).sample(frac=1, random_state=0)


def test_events_in_words_give_risks_that_sum_to_one(data):
    data = data.assign(status=WORDS[data.status.astype(int)])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        each = [survival(data, cause=word, censored="alive") for word in WORDS[1:]]
    assert_allclose(sum(result.risk(1).estimate for result in each) + each[0].at(1).estimate, 1)
    assert "Risk of status = relapse by y = 1" in str(each[0].risk(1))
    assert f"Competing events  death ({np.sum(data.status == 'death')})" in str(each[0].risk(1))
    both = survival(data, cause=["relapse", "death"], censored="alive")
    assert_allclose(both.at(1).estimate, each[0].at(1).estimate)


def test_splitting_follow_up_changes_nothing(data):
    whole = survival(data, cause=1).risk(1).contrast(1, 0)
    assert_same(
        survival(split(data), cause=1, entry="start", id="id").risk(1).contrast(1, 0), whole
    )


@pytest.mark.slow
def test_clusters_serve_as_people_and_rows_with_neither_get_a_warning(data):
    whole = survival(data, cause=1, cluster="id").risk(1).contrast(1, 0)
    pieces = survival(split(data), cause=1, entry="start", cluster="id")
    assert_same(pieces.risk(1).contrast(1, 0), whole)
    assert len(pieces.removed) == np.sum(data.y > 0.4)
    with pytest.warns(cj.CausalWarning, match="name the person with id="):
        unnamed = survival(split(data), model=cj.GLM("1"), cause=1, entry="start")
    expected = survival(data, model=cj.GLM("1"), cause=1)
    assert_allclose(unnamed.rmst(1).estimate, expected.rmst(1).estimate)
    counts = unnamed._axis.at_risk(np.array([0.4, 1])), expected._axis.at_risk(np.array([0.4, 1]))
    assert_allclose(*counts)


def test_mistakes(data):
    pieces, late = split(data), data.assign(start=data.y / 2)
    words = data.assign(status=WORDS[data.status.astype(int)])
    again = pd.concat([pieces, data[data.status > 0][:1].assign(start=5, y=6)])
    wrong = {
        "censored=.*cause=": (data, {}),
        "Name the value that marks no event": (words, {"cause": "death"}),
        "is '' in 3 rows": (
            words.assign(status=words.status.mask(words.index < 3, "")),
            {"censored": "alive"},
        ),
        "Did you mean 'relapse'": (words, {"cause": "relaps", "censored": "alive"}),
        "also a value that marks no event": (data, {"cause": 0}),
        "is not before 'y' in rows": (
            late.assign(start=data.y + 1),
            {"cause": 1, "entry": "start"},
        ),
        "does not go with censoring=": (late, {"cause": 1, "entry": "start", "censoring": DROPS}),
        "does not go with the estimator": (
            late,
            {"cause": 1, "entry": "start", "estimator": "aipw"},
        ),
        "id = 'P.*overlap": (pieces, {"cause": 1, "id": "id"}),
        "id = 'P.*follows the event": (again, {"cause": 1, "entry": "start", "id": "id"}),
        "cj.Cox": (data, {"cause": 1, "censoring": cj.GLM("x")}),
        "and not tmle": (data, {"cause": 1, "estimator": "tmle"}),
        "cannot be a Cox model": (data, {"cause": 1, "model": DROPS}),
        "'y'": (data.assign(y=data.y.mask(data.index < 3)), {"cause": 1, "censoring": DROPS}),
    }
    for message, (frame, options) in wrong.items():
        with pytest.raises(cj.DataError, match=message):
            survival(frame, **options)
    for option in ("censoring", "outcome_model"):
        with pytest.raises(cj.DataError, match=r"goes with cj\.survival alone"):
            cj.estimate(data, "t", "y", RIGHT, estimator="aipw", **{option: cj.Cox("x")})


@pytest.mark.slow
@pytest.mark.extended
def test_a_quantiles_interval_inverts_the_curves(data):
    result = survival(data, cause=1)
    table = result.to_frame(np.sort(data.y[data.status == 1]))
    for share in (0.2, 0.42):
        found = result.quantile(share)
        for arm, own in table.groupby("arm"):
            first = [own.time[own[c] >= share].min() for c in ("risk", "ci_high", "ci_low")]
            assert [found[arm].estimate, *found[arm].ci] == np.nan_to_num(
                first, nan=np.inf, posinf=np.inf
            ).tolist()
    assert found[1].estimate == np.inf > found[0].estimate
    assert "not reached" in str(found)
    assert cj.pool([result, result]).quantile(0.42)[1].estimate == np.inf
    with pytest.raises(cj.DataError, match="not reached"):
        found.contrast(1, 0)
    assert "cause-specific hazard ratio" in result.summary()
    assert result.plot().get_ylabel().startswith("Risk of status = 1")


@pytest.mark.slow
def test_e_values_of_risks_and_hazards(data):
    def e_value(ratio):
        return max(ratio, 1 / ratio) + np.sqrt(max(ratio, 1 / ratio) * (max(ratio, 1 / ratio) - 1))

    result = survival(data, "own")
    risks, log_ratio = result.risk(1), result.risk(1).contrast(1, 0, "log_risk_ratio")
    pooled = cj.pool([result, result]).risk(1)
    for found in (risks.contrast(1, 0), result.at(1).contrast(0, 1), pooled.contrast(1, 0)):
        found = pickle.loads(pickle.dumps(found))
        assert found.e_value() == pytest.approx(e_value(risks.estimate[1] / risks.estimate[0]))
        assert found.e_value("interval") == pytest.approx(e_value(np.exp(min(log_ratio.ci[1], 0))))
    hazards = result.log_hazard_ratio(1, 0)
    root = np.exp(hazards.estimate / 2)
    assert hazards.e_value() == pytest.approx(e_value((1 - 0.5**root) / (1 - 0.5 ** (1 / root))))
    rare = survival(data.assign(own=data.own * (data.index % 9 == 0)), "own").log_hazard_ratio(1, 0)
    assert rare.e_value() == pytest.approx(e_value(np.exp(rare.estimate)))
    for other in (risks[0], result.rmst(1).contrast(1, 0)):
        with pytest.raises(cj.DataError, match="contrast of two risks"):
            other.e_value()


@pytest.mark.slow
def test_the_doubly_robust_risk_agrees_with_riskregression():
    """Its `ate`, version 2022.11.28, with the models of `robust_risk` in benchmarks/peers.R."""
    found = robust(cohort(1000, 5))
    assert_allclose([found.estimate, found.se], [-0.08172816, 0.03212248], atol=0.005 * found.se)


@pytest.mark.extended
@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["ipw", "aipw"])
def test_the_bootstrap_agrees_with_the_sandwich_in_a_survey(data, estimator):
    data = data.assign(w=1 + data.index % 3, site=data.index % 100)
    options = {"cause": 1, "censoring": DROPS, "estimator": estimator, "weights": "w"}
    sandwich, resampled = (
        survival(data, cluster="site", variance=kind, **options).risk(1)
        for kind in ("sandwich", "bootstrap")
    )
    assert_allclose(resampled.se, sandwich.se, rtol=0.12)


def test_the_balance_table_names_the_treated_arm_whatever_its_place_in_the_alphabet(data):
    words = data.assign(t=np.where(data.t == 1, "drug", "placebo"))
    table = survival(words, cause=1, treated="drug").balance()
    assert table.mean_treated_before.x == pytest.approx(data.x[data.t == 1].mean())


@pytest.mark.slow
def test_strata_count_people_and_the_summary_counts_frequencies(data):
    data = data.assign(s=np.arange(400) // 4, k=np.where(data.y < 0.3, 5, 1))
    whole = survival(data, cause=1, strata="s").risk(1).contrast(1, 0)
    pieces = survival(split(data), cause=1, strata="s", entry="start", id="id")
    assert_same(pieces.risk(1).contrast(1, 0), whole)
    repeated = survival(data.loc[data.index.repeat(data.k)], cause=1)
    assert survival(data, cause=1, frequency="k")._axis.horizon == repeated._axis.horizon
