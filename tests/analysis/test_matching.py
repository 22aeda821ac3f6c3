import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import causaljax as cj
from benchmarks.matching import CASES, PAIRS, draw, performance
from tests.helpers import simulate

MODEL = cj.GLM("x + z")
TIMES = cj.Scenario(lambda key, n: draw(key, n, "time"), None)


@pytest.fixture(scope="module")
def data():
    data = TIMES.sample(500).assign(weight=70.0)
    return data.assign(g=data.g.map({0: "north", 1: "south"})).set_axis(data.index[::-1] // 2)


def estimate(data, estimator=PAIRS, model=MODEL, **options):
    return cj.estimate(
        data, "t", "y", model, **{"estimand": "ATT", "estimator": estimator} | options
    )


def test_the_matched_rows_give_the_estimate_and_the_balance(data):
    estimator = cj.Matching(replace=False, caliper=0.02, exact="g")
    result = pickle.loads(pickle.dumps(estimate(data, estimator)))
    rows = result.matched
    assert list(rows)[-3:] == ["weight", "set", "weight_"]
    assert (rows.groupby("set").agg({"t": "sum", "g": "nunique", "y": "size"}) == [1, 1, 2]).all(
        axis=None
    )
    differences = (rows.y * (2 * rows.t - 1)).groupby(rows.set).sum()
    assert_allclose([result.estimate, result.se], [differences.mean(), differences.sem()])
    smd = rows.groupby("t").x.mean().diff()[1] / data.x[data.t == 1].std()
    assert result.balance().smd_after.x == pytest.approx(smd)
    lost = int(data.t.sum() - len(differences))
    assert f"{lost} of {data.t.sum():.0f} rows found no match, so the target" in result.summary()
    assert f"the {len(differences)} that did\n" in result.summary()

    unseen = cj.fit_propensity(
        data.drop(columns="y"), "t", MODEL, estimand="ATT", estimator=estimator
    )
    pd.testing.assert_frame_equal(unseen.matched, rows.drop(columns="y"))
    with pytest.raises(cj.DataError, match=r"Nobody was matched.*Widen the caliper"):
        estimate(data, cj.Matching(replace=False, caliper=1e-9, exact="g"))


def test_refusals(data):
    for message, options in {
        "Give estimand='ATT'": {"estimand": "ATE"},
        "does not go with cluster=": {"cluster": "g"},
        "bootstrap is not valid for matching": {"variance": "bootstrap"},
        "no column 'sex'": {"estimator": cj.Matching(replace=False, exact=["g", "sex"])},
    }.items():
        with pytest.raises(cj.DataError, match=message):
            estimate(data, **options)
    with pytest.raises(cj.DataError, match="missing"):
        estimate(data.assign(g=data.g.mask(data.x > 2)), cj.Matching(exact="g"))
    for options in ({"caliper": 0}, {"replace": "no"}, {"replace": False, "prognostic": [MODEL]}):
        with pytest.raises(cj.DataError, match=next(iter(options))):
            cj.Matching(**options)


@pytest.mark.slow
def test_survival_is_that_of_the_matched_rows_with_sets_as_clusters(data):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = cj.survival(data, "t", "y", "died", MODEL, estimand="ATT", estimator=PAIRS)
    assert "the matched sets" in result.summary()
    plain = cj.survival(result.matched, "t", "y", "died", cj.GLM("1"), cluster="set")
    for read in (lambda r: r.risk(1).contrast(1, 0), lambda r: r.log_hazard_ratio(1, 0)):
        assert_allclose(read(result)._row[:2], read(plain)._row[:2])
    assert_allclose(result._axis.at_risk(np.ones(1)), plain._axis.at_risk(np.ones(1)))


@pytest.mark.slow
def test_the_seed_breaks_ties_and_a_study_equals_its_replay():
    methods = {"m": cj.GLM("g"), "seeded": cj.Analysis(cj.GLM("g"), seed=1)}
    study = simulate(TIMES, methods, estimands="ATT", estimators=PAIRS, replicates=2)
    data = study.replay(300, 1)
    first, second = (estimate(data, model=cj.GLM("g"), seed=seed).estimate for seed in (0, 1))
    assert study.replicates.query("replicate == 1").estimate.tolist() == pytest.approx(
        [first, second]
    )
    assert second != first


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize("outcome", CASES)
@pytest.mark.extended
def test_intervals_cover(outcome):
    table = performance(outcome, 2000, PAIRS)
    assert not table.failed.any()
    assert (table.coverage >= 0.93).all()


def test_a_supplied_score_of_one_does_not_widen_the_caliper(data):
    data = data.reset_index(drop=True).assign(e=lambda d: 1 / (1 + np.exp(-d.x.to_numpy())))
    row, narrow = data.t.idxmax(), cj.Matching(replace=False, caliper=0.02)
    found = estimate(data.assign(e=data.e.mask(data.index == row, 1.0)), narrow, "e")
    assert found.matched.index.equals(estimate(data.drop(row), narrow, "e").matched.index)


def test_arm_means_refuses_what_estimate_does(data):
    with pytest.raises(cj.DataError, match="does not go with frequency="):
        cj.arm_means(data, "t", "y", MODEL, estimand="ATT", estimator=PAIRS, frequency="weight")
