import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import causaljax as cj
from benchmarks.follow_up_coverage import (
    LEAVING,
    STAYING,
    STAYING_AFTER,
    STEPS,
    STRATEGIES,
    TREATING,
    VISITS,
)
from tests.helpers import assert_same


@pytest.fixture(scope="module")
def visits():
    return VISITS.sample(4200).dropna().reset_index(drop=True)


def analyse(data, model=TREATING, strategies=STRATEGIES, censoring=STAYING, **options):
    columns = "id", "period", "t", "y"
    return cj.per_protocol(data, *columns, model, strategies, censoring, progress=False, **options)


@pytest.fixture(scope="module")
def result(visits):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return analyse(visits)


def test_order_labels_and_the_first_period_change_nothing(visits, result):
    words = np.array(["no", "yes"])
    other = visits.assign(
        id="P" + visits.id.astype(str),
        period=visits.period + 2001,
        rule=words[visits.rule.astype(int)],
    ).sample(frac=1, random_state=0)
    found = analyse(other)
    assert_same(
        found.risk(2004).contrast("once high", "never"),
        result.risk(3).contrast("once high", "never"),
    )
    pd.testing.assert_frame_equal(found.weights, result.weights.loc[other.index])
    pd.testing.assert_frame_equal(found.propensity, result.propensity.loc[other.index])
    assert list(found.largest_weights(1).index) == list(result.largest_weights(1).index)
    with pytest.raises(cj.DataError, match="whole number from 2001"):
        found.risk(3)


def test_weights_sizes_and_balance_by_period(visits, result):
    follows = (visits.t == 1).groupby(visits.id).cummin()
    assert ((result.weights.always > 0) == follows).all()
    last = result.weights.always[visits.period == 5]
    assert result.ess.always[5] == pytest.approx(last.sum() ** 2 / (last**2).sum())
    first, balance = visits[visits.period == 0], result.balance().loc["always", 0, "marker"]
    weighted = np.average(first.marker, weights=result.weights.always[first.index])
    assert balance.smd_after == pytest.approx((weighted - first.marker.mean()) / first.marker.std())
    crude = first.marker[first.t == 1].mean() - first.marker.mean()
    assert balance.smd_before == pytest.approx(crude / first.marker.std())
    assert result.n == 700
    assert result.rmst(1).estimate.always == pytest.approx(1 + result.at(0).estimate.always)


def test_a_treatment_that_is_never_stopped(visits):
    started = visits.t.groupby(visits.id).cummax()
    data = visits.assign(t=started, before=started.groupby(visits.id).shift(fill_value=0))
    data["rule"] = (data.marker > 0.5) | (data.before == 1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = analyse(data)
    assert (found.propensity[1][data.before == 1] == 1).all()
    with pytest.raises(cj.ConvergenceError, match="prescribes has no chance"):
        analyse(data.assign(rule=data.period == 0))
    with pytest.warns(cj.CausalWarning, match="Nobody ever changes from t = 1"):
        analyse(data, cj.GLM("marker + period"))


def test_mistakes_name_the_person(visits):
    long = int(visits.id[visits.period == 5].iloc[0])
    row = visits.index[(visits.id == long) & (visits.period == 2)]
    wrong = {
        "gap": visits.drop(row),
        "repeated": pd.concat([visits, visits.loc[row]]),
        "follows the event": visits.assign(y=visits.y.mask(visits.index.isin(row), 1)),
        "first period, 0, has no row": visits[(visits.id != long) | (visits.period > 1)],
        "'w' changes": visits.assign(w=1 + visits.index.isin(row)),
    }
    for message, data in wrong.items():
        with pytest.raises(cj.DataError, match=f"For id = {long}, .*{message}"):
            analyse(data, weights="w" if "w" in data else None)
    for message, options in {
        "must be a dict": {"strategies": [0, 1]},
        "for the strategy 'a', called 'rul'": {"strategies": {"a": "rul"}},
        "cannot use CrossFit": {"model": cj.CrossFit("marker")},
        "gives no probabilities": {"model": cj.EntropyBalance("marker")},
        "one model of staying": {"censoring": cj.Cox("marker")},
        "cannot be the treatment 't' itself": {"strategies": {"natural": "t"}},
        "For id = .*'a' prescribes nothing": {"strategies": {"a": "blank"}},
        "Nobody follows": {"strategies": {"a": "other"}},
    }.items():
        with pytest.raises(cj.DataError, match=message):
            analyse(
                visits.assign(other=1 - visits.t, blank=visits.t.mask(visits.period == 1)),
                **options,
            )


def test_an_incomplete_row_ends_the_persons_follow_up(visits):
    gone = (visits.id % 40 == 0) & (visits.period >= 2)
    blank = visits.assign(marker=visits.marker.mask(gone & (visits.period == 2)))
    found, expected = analyse(blank.convert_dtypes(), missing="drop"), analyse(visits[~gone])
    assert_same(found.risk(5)["never"], expected.risk(5)["never"])
    with pytest.warns(cj.CausalWarning, match="makes every risk too low"):
        analyse(
            visits.assign(marker=visits.marker.mask((visits.y == 1) & (visits.id % 2 == 0))),
            missing="drop",
        )


def test_values_are_needed_only_where_they_are_used(visits, result):
    deviated = (visits.t != visits.rule).groupby(visits.id).cummax()
    sparse = visits.assign(
        lab=visits.marker.mask((visits.y == 1) | (visits.period == 5)),
        rule=visits.rule.mask(deviated.groupby(visits.id).shift(fill_value=False)),
    )
    found = analyse(sparse, censoring=cj.GLM("lab + t"))
    assert_same(found.risk(5)["once high"], result.risk(5)["once high"])


@pytest.mark.extended
@pytest.mark.slow
def test_weights_count_people_and_the_bootstrap_resamples_them(visits, tmp_path):
    data = visits.assign(w=1 + visits.id % 2, site=visits.id % 90)
    twice = pd.concat([data, data[data.w == 2].assign(id=lambda rows: -rows.id)])
    weighted = analyse(data, weights="w", cluster="site")
    assert_same(weighted.risk(5)["always"], analyse(twice, cluster="site").risk(5)["always"])
    resampled = analyse(data, weights="w", cluster="site", variance="bootstrap")
    assert_allclose(resampled.risk(5).se, weighted.risk(5).se, rtol=0.12)
    cj.pool([weighted, weighted]).report(tmp_path / "page.html")
    assert "once high" in (tmp_path / "page.html").read_text()


@pytest.mark.slow
def test_dropout_between_steps_equals_weights_made_by_hand():
    data, names = LEAVING.sample(900), ["a1", "a2", "a3"]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = cj.marginal_model(data, names, "y", STEPS, "a1 * a2 * a3", censoring=STAYING_AFTER)
    weight = pd.Series(1.0, data.index)
    for name, later, *models in zip(names, ["a2", "a3", "y"], STEPS, STAYING_AFTER, strict=True):
        rows = data[data[name].notna()].assign(stays=data[later].notna())
        for column, model in zip((name, "stays"), models, strict=True):
            weight *= cj.fit_propensity(rows, column, model).weights
    always = data[names].eq(1).all(axis=1) & data.y.notna()
    expected = np.average(data.y[always], weights=weight[always])
    assert result.predict([(1, 1, 1)]).estimate.iloc[0] == pytest.approx(expected)
    assert (result.n, result.propensity.a3[1].isna().sum()) == (900, data.a3.isna().sum())
    with pytest.raises(cj.DataError, match="3 treatments needs a model of dropout"):
        cj.marginal_model(data, names, "y", STEPS, censoring=STAYING_AFTER[:2])
    with pytest.raises(cj.DataError, match="'l2' is missing for those who left after step 1"):
        cj.marginal_model(data, names, "y", STEPS, censoring=[cj.GLM("l2"), *STAYING_AFTER[1:]])
    with pytest.raises(cj.DataError, match="Give censoring= a list"):
        cj.marginal_model(data, names, "y", STEPS, censoring=STAYING_AFTER[2], missing="drop")


@pytest.mark.slow
@pytest.mark.extended
def test_a_ratio_of_quantiles_is_resampled_in_the_users_periods(visits):
    late = visits.assign(period=visits.period + 1000)
    found = analyse(late, variance="bootstrap", draws=20).quantile(0.2)
    difference, ratio = (
        found.contrast("always", "never", s) for s in ("difference", "log_risk_ratio")
    )
    assert ratio.se == pytest.approx(difference.se / 1000, rel=0.01)
