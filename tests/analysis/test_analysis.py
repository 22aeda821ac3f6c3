"""`Analysis` as a value: where its options come from, and which ones are refused."""

import dataclasses
import pickle

import pytest

import causaljax as cj
from tests.helpers import SIMPLE, assert_same, frame, simulate

GLM = cj.GLM(["a", "b", "c"])
TRIMMED = cj.Analysis(GLM, estimand="ATT", trim=0.1)


def estimate(method, **options):
    return cj.estimate(frame(), "t", "y", method, **options)


def test_what_it_leaves_unset_comes_from_the_call():
    found = estimate(TRIMMED, level=0.9, trim=0.1)
    expected = estimate(GLM, estimand="ATT", trim=0.1, level=0.9)
    assert found.summary() == expected.summary()
    assert len(found.removed) > 0
    assert isinstance(found, cj.Estimate)


def test_it_is_a_frozen_value():
    assert pickle.loads(pickle.dumps(TRIMMED)) == TRIMMED
    assert len({TRIMMED, cj.Analysis(GLM, trim=0.1, estimand="ATT"), cj.Analysis(GLM)}) == 2
    with pytest.raises(dataclasses.FrozenInstanceError):
        TRIMMED.trim = 0.2
    assert dataclasses.replace(TRIMMED, trim=0.2) == cj.Analysis(GLM, estimand="ATT", trim=0.2)


@pytest.mark.parametrize("options", [{"trim": 0.2}, {"trim": None}, {"estimand": "ATE"}])
def test_an_option_with_two_values_is_refused_even_if_one_is_the_default(options):
    with pytest.raises(cj.DataError, match="given twice"):
        estimate(TRIMMED, **options)


@pytest.mark.parametrize(
    "options", [{"trim": 0.7}, {"estimator": "aipww"}, {"level": 95}, {"variance": "robust"}]
)
def test_a_bad_option_is_refused_at_once(options):
    with pytest.raises(cj.DataError, match=next(iter(options))):
        cj.Analysis(GLM, **options)


def test_a_function_refuses_an_option_that_it_lacks():
    with pytest.raises(cj.DataError, match=r"trim=0\.1 does not go with cj\.incremental"):
        cj.incremental(frame(), "t", "y", cj.Analysis(GLM, trim=0.1))
    with pytest.raises(cj.DataError, match="one propensity model"):
        estimate(cj.Analysis([GLM, GLM]))
    with pytest.raises(cj.DataError, match="variance"):
        estimate(cj.Analysis(GLM, variance=None))
    with pytest.raises(TypeError, match="trimm"):
        estimate(GLM, trimm=0.1)


def test_the_design_stage_takes_the_analysis_of_the_estimate():
    analysis = cj.Analysis(TRIMMED, estimator="ipw", level=0.9)
    assert cj.fit_propensity(frame(), "t", analysis).weights.equals(estimate(analysis).weights)


def test_in_a_comparison_its_own_options_win_and_are_shown():
    methods = {"plain": GLM, "trimmed": cj.Analysis(TRIMMED, level=0.8)}
    found = cj.compare(frame(), "t", "y", methods, estimand="ATO")
    assert_same(found.results["plain"], estimate(GLM, estimand="ATO"))
    assert_same(found.results["trimmed"], estimate(TRIMMED))
    table = found.to_frame()
    assert (list(table.estimand), list(table.level)) == (["ATO", "ATT"], [0.95, 0.8])
    assert found.summary().startswith("Difference in means, for y: t = 1 vs 0")


def test_in_a_study_its_own_estimand_and_estimator_replace_those_of_the_call():
    methods = {"all": "e", "own": cj.Analysis("e", estimand="ATO", estimator="ipw")}
    study = simulate(SIMPLE, methods, estimators=["ipw", "horvitz_thompson"], replicates=2)
    assert study.summary()[["method", "estimand", "estimator"]].to_numpy().tolist() == [
        ["all", "ATE", "ipw"],
        ["all", "ATE", "horvitz_thompson"],
        ["own", "ATO", "ipw"],
    ]


def test_a_method_on_another_scale_is_not_measured_against_the_truth():
    methods = {"difference": "e", "ratio": cj.Analysis("e", scale="log_risk_ratio")}
    positive = cj.Scenario(lambda key, n: (c := SIMPLE.draw(key, n)) | {"y": c["y"] ** 2}, 1.0)
    with pytest.warns(cj.CausalWarning, match="no bias on the scale log_risk_ratio"):
        study = simulate(positive, methods, replicates=2)
    assert study.summary().truth.isna().tolist() == [False, True]


def test_a_folder_refuses_a_method_whose_options_have_changed(tmp_path):
    simulate(SIMPLE, {"m": cj.Analysis("e", trim=0.001)}, replicates=2, out=tmp_path)
    with pytest.raises(cj.DataError, match="different"):
        simulate(SIMPLE, {"m": cj.Analysis("e", trim=0.002)}, replicates=2, out=tmp_path)


def test_terms_from_an_iterator_are_not_used_up_by_the_checks():
    analysis = cj.Analysis(cj.GLM("a"), estimator="aipw")
    once, listed = (
        cj.estimate(frame(), "t", "y", analysis, outcome_model=terms)
        for terms in (iter("b"), ["b"])
    )
    assert once.estimate == listed.estimate
