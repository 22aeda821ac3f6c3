import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import causaljax as cj
from benchmarks.design_coverage import ARMS, SURVIVAL
from causaljax.results._pooled import _merged_notes
from causaljax.results._report import Note, Report
from tests.helpers import assert_same, frame, run

MODEL = cj.GLM("a + b + c")


def imputations(data, column, count=4):
    random, gaps = np.random.default_rng(0), data.index % 3 == 0
    return [
        data.assign(**{column: data[column].mask(gaps, random.normal(size=len(data)))})
        for _ in range(count)
    ]


def by_the_book(results, complete=np.inf):
    m, values = len(results), [result.estimate for result in results]
    added = (1 + 1 / m) * np.var(values, ddof=1)
    total = np.mean([result.se**2 for result in results]) + added
    df = (m - 1) * (total / added) ** 2
    if complete < np.inf:
        df = 1 / (1 / df + (complete + 3) / (complete + 1) / complete / (1 - added / total))
    return np.mean(values), total**0.5, *stats.t.interval(0.95, df, np.mean(values), total**0.5)


@pytest.mark.parametrize("clusters", [None, pytest.param(12, marks=pytest.mark.slow)])
def test_rubins_rules(clusters):
    options = {"cluster": "site"} if clusters else {}
    data = frame().assign(site=np.arange(300) % 12)
    results = [run(one, MODEL, **options) for one in imputations(data, "a")]
    pooled = cj.pool(results)
    expected = by_the_book(results, clusters - 1 if clusters else np.inf)
    assert_allclose([pooled.estimate, pooled.se, *pooled.ci], expected)
    assert "4, pooled by Rubin's rules" in pooled.summary()
    assert "300 used" in pooled.summary()
    assert f"{pooled.means[0]:.4g} under control" in pooled.summary()


def test_equal_imputations_change_nothing():
    data = frame()
    for outcome in (data.y, 1 * (data.y > 3) * data.t):  # the second has no events in an arm
        result = run(data.assign(y=outcome), MODEL)
        assert_same(pooled := cj.pool([result] * 3), result)
        assert_allclose([*pooled.ci, pooled.p_value], [*result.ci, result.p_value])


def test_contrasts_are_pooled_on_their_own_scale():
    data = ARMS.sample(450).assign(y=lambda d: 1 * (d.y > 1))
    results = [cj.arm_means(d, "t", "y", cj.GLM("x1 + x2")) for d in imputations(data, "x1")]
    pooled = cj.pool(results)
    ratio = pooled.contrast(1, 0, "log_odds_ratio")
    expected = by_the_book([result.contrast(1, 0, "log_odds_ratio") for result in results])
    assert_allclose([ratio.estimate, ratio.se, *ratio.ci], expected)
    assert_allclose(cj.pool([results[0]] * 2).test(), results[0].test())
    assert pooled.test().statistic < np.mean([result.test().statistic for result in results])
    assert list(pooled.balance().index.unique("imputation")) == [1, 2, 3, 4]


@pytest.mark.slow
def test_survival_and_predictions_are_pooled():
    sets = imputations(SURVIVAL.sample(400), "x")
    results = [cj.survival(one, "t", "y", "died", cj.GLM("x")) for one in sets]
    pooled = cj.pool(results)
    ratio = cj.pool([result.log_hazard_ratio(1, 0) for result in results])
    assert_same(pooled.log_hazard_ratio(1, 0), ratio)
    row = pooled.to_frame([1]).iloc[1]
    assert_allclose(row[2:6].astype(float), by_the_book([result.at(1)[1] for result in results]))
    models = [cj.marginal_model(one, "t", "y", cj.GLM("x")) for one in sets]
    assert_same(cj.pool(models).predict([0])[0], cj.pool(models)["Intercept"])
    doses = cj.pool(cj.dose_response(one, "x", "y", cj.GLM("t")) for one in sets)
    assert doses.predict([0])["mean"][0] == pytest.approx(doses.coef["Intercept"])
    turned = sets[1].assign(t=sets[1].t.astype("category").cat.reorder_categories([1, 0]))
    with pytest.raises(cj.DataError, match="same arms in one order"):
        cj.pool([results[0], cj.survival(turned, "t", "y", "died", cj.GLM("x"))])


def test_refusals():
    result, other = run(frame(), MODEL), run(frame(), MODEL, estimand="ATT")
    for results, message in (
        ([result], "two or more"),
        (result, "two or more"),
        ([result, 1.0], "results of analyses"),
        ([result, other], "must estimate one thing"),
        ([result, run(frame(), MODEL, treated=0)], "same arms in one order"),
    ):
        with pytest.raises(cj.DataError, match=message):
            cj.pool(results)


def test_a_pooled_curve_keeps_its_band_and_test():
    results = [cj.incremental(one, "t", "y", MODEL, [0.5, 2]) for one in imputations(frame(), "a")]
    same = cj.pool([results[0]] * 2)
    assert_allclose(same.to_frame(), results[0].to_frame())
    assert_allclose(same.test(), results[0].test())
    pooled = cj.pool(results)
    row = pooled.to_frame().loc[2]
    assert_allclose(row.iloc[:4], by_the_book([result[2] for result in results]))
    assert row.band_low < row.iloc[2] < row.iloc[3] < row.band_high
    assert "band for all" in pooled.summary()


def test_each_subgroups_warning_is_kept():
    notes = tuple(Note(f"Poor balance, at most 0.{sex}2.", f"sex = {sex}") for sex in (0, 1))
    merged = _merged_notes([Report("", None, {}, notes)] * 3)
    assert list(map(str, merged)) == [
        "In 3 of 3 imputations: sex = 0: Poor balance, at most 0.02.",
        "In 3 of 3 imputations: sex = 1: Poor balance, at most 0.12.",
    ]
    alike = Report("", None, {}, (Note("Only 3 rows."), Note("Only 4 rows.")))
    assert list(map(str, _merged_notes([alike] * 2))) == ["In 2 of 2 imputations: Only 3 rows."]
