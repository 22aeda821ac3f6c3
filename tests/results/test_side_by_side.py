"""The names and scales of estimates, and tables and forest plots of several."""

import functools
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.text import Text
from numpy.testing import assert_allclose

import causaljax as cj
from tests.helpers import frame

MODEL = cj.GLM("a + b + c")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def cohort():
    data, random = frame(n=480), np.random.default_rng(1)
    time = random.exponential(np.exp(-0.5 * data.t - 0.3 * data.a))
    return data.assign(
        event=1 * (data.y > 1),
        time=np.minimum(time, 2),
        died=1 * (time < 2),
        arm=np.where(data.t == 1, "drug", "usual"),
        g=data.index % 3,
        sex=np.where(data.index % 2, "f", "m"),
        site=data.index // 8,
    )


def ratio(rows, **options):
    return cj.estimate(rows, "t", "event", MODEL, scale="log_risk_ratio", **options)


def hazard_ratio(rows, **options):
    return cj.survival(rows, "t", "time", "died", MODEL, **options).log_hazard_ratio(1, 0)


@functools.cache
def curves():
    return cj.survival(cohort(), "arm", "time", "died", MODEL, treated="drug")


def words(ax):
    ax.figure.canvas.draw()
    texts = dict.fromkeys(text.get_text() for text in ax.figure.findobj(Text))
    return " ".join(texts).replace("\n", " ")


def assert_drawn_as_ratios(ax, estimates):
    points, null = ax.lines[:2]
    assert ax.get_xscale() == "log"
    assert_allclose(points.get_xdata(), np.exp(estimates))
    assert list(null.get_xdata()) == [1, 1]


@pytest.mark.parametrize(
    ("read", "scale", "name"),
    [
        (lambda c: c.risk(1), "log_risk_ratio", "risk ratio"),
        (lambda c: c.risk(1), "log_rate_ratio", "risk ratio"),
        (lambda c: c.risk(1), "log_odds_ratio", "odds ratio"),
        (lambda c: c.at(1), "log_risk_ratio", "survival ratio"),
        (lambda c: c.at(1), "log_odds_ratio", "survival odds ratio"),
        (lambda c: c.rmst(1), "log_risk_ratio", "ratio of restricted means"),
        (lambda c: c.quantile(), "log_risk_ratio", "ratio of medians"),
    ],
)
def test_a_ratio_is_named_by_its_quantity_and_shown_on_its_own_scale(read, scale, name):
    one = read(curves()).contrast("drug", "usual", scale)
    title, _, heading, row, *_ = one.summary().split("\n")
    assert title.endswith(f"drug vs usual ({name})")
    assert heading.strip().startswith(name)
    assert_allclose(float(row.split()[0]), np.exp(one.estimate), rtol=1e-3)
    table = one.to_frame(exponentiate=True).iloc[0]
    assert_allclose(table[["estimate", "ci_low", "ci_high"]], np.exp([one.estimate, *one.ci]))
    assert table.se_of_log == one.se


def test_only_a_logarithm_is_exponentiated_and_a_time_has_no_odds():
    for result in (curves().risk(1), curves().risk(1).contrast("drug", "usual")):
        with pytest.raises(cj.DataError, match="not on a log scale"):
            result.to_frame(exponentiate=True)
    with pytest.raises(cj.DataError, match="no odds"):
        curves().rmst(1).contrast("drug", "usual", "log_odds_ratio")


def test_the_treated_arm_is_compared_with_the_others():
    for text in (curves().summary(), curves().risk(1).summary(), curves().table2().to_string()):
        assert "drug vs usual" in text
        assert "usual vs drug" not in text
    assert list(curves().risk(1).contrasts().index) == ["usual vs drug"]  # as it is documented


def test_a_p_value_is_never_zero():
    data = cohort().assign(y=lambda d: d.y + 1000 * d.t)
    assert "p < 1e-300" in cj.arm_means(data, "t", "y", MODEL).summary()


def test_a_comparison_names_its_ratios():
    methods = {"all": MODEL, "overlap": cj.Analysis(MODEL, estimand="ATO")}
    comparison = cj.compare(cohort(), "t", "event", methods, scale="log_risk_ratio")
    assert_drawn_as_ratios(ax := comparison.plot(), comparison.to_frame().estimate)
    assert "Risk ratio, for event: t = 1 vs 0" in words(ax)
    assert "overlap (ATO)" in words(ax)
    assert f"{np.exp(comparison.results['all'].estimate):.4g}" in comparison.summary()
    methods["plain"] = cj.Analysis(MODEL, scale="difference")
    mixed = cj.compare(cohort(), "t", "event", methods, scale="log_risk_ratio")
    assert "all (log risk ratio; ATE)" in words(mixed.plot())
    assert list(mixed.to_frame(exponentiate=True).scale) == ["risk_ratio"] * 2 + ["difference"]


def test_a_logistic_marginal_model_shows_odds_ratios():
    result = cj.marginal_model(cohort(), "t", "event", MODEL)
    assert_drawn_as_ratios(result.plot(), result.estimate[1:])
    assert "Intercept (odds)" in result.summary()
    assert_allclose(result.to_frame(exponentiate=True).estimate, np.exp(result.coef))


def test_estimates_of_one_quantity_are_collected():
    risks = curves().risk(1).contrast("drug", "usual", "log_risk_ratio")
    both = cj.collect({"$event$": ratio(cohort()), "death": risks})
    table = both.to_frame()
    assert_allclose(table.estimate, [both["$event$"].estimate, risks.estimate])
    assert list(table.quantity) == ["log risk ratio", "log risk ratio by time = 1"]
    assert_drawn_as_ratios(ax := both.plot(), table.estimate)
    assert "death (by time = 1; died; arm = drug vs usual)" in words(ax)
    assert "t = 1 vs 0" in both.summary()
    assert list(both.table2().index.unique(0)) == [
        "$event$ (Outcome: event)",
        "death (Outcome: died)",
    ]
    for other, message in (
        (curves().log_hazard_ratio("drug", "usual"), "unlike quantities"),
        (curves().risk(1).contrast("drug", "usual"), "unlike quantities"),
        (curves().risk(1), "needs one estimate"),
    ):
        with pytest.raises(cj.DataError, match=message):
            cj.collect({"a": risks, "b": other})


def test_twenty_long_labels_fit():
    one = ratio(cohort())
    labels = [f"{k} " + "a sensitivity analysis with a long description " * 2 for k in range(20)]
    ax = cj.collect(dict.fromkeys(labels, one)).plot()
    ax.figure.canvas.draw()
    boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
    assert all(box.x0 >= 0 and box.count_overlaps(boxes) == 1 for box in boxes)
    assert ax.get_window_extent().width > 3 * ax.figure.dpi


@pytest.mark.parametrize("options", [{}, {"cluster": "site"}, {"cluster": "site", "strata": "s"}])
def test_by_group_agrees_with_subgroups(options):
    data = cohort().assign(s=lambda d: d.site % 4)
    apart = cj.by_group(data, "sex", functools.partial(ratio, **options))
    joint = cj.subgroups(data, "t", "event", MODEL, "sex", scale="log_risk_ratio", **options)
    pd.testing.assert_frame_equal(apart.to_frame(), joint.to_frame())
    pd.testing.assert_frame_equal(apart.cov, joint.cov)
    pd.testing.assert_series_equal(apart.test(), joint.test())
    assert (apart.cov.iloc[0, 1] != 0) == bool(options)
    assert_drawn_as_ratios(joint.plot(), joint.estimate)
    assert "ratio of risk ratios" in str(apart.contrast("m", "f"))


def test_groups_that_are_copies_within_clusters_are_fully_correlated():
    twice = pd.concat([cohort().assign(copy=0), cohort().assign(copy=1)])
    groups = cj.by_group(twice, "copy", functools.partial(hazard_ratio, cluster="site"))
    assert_allclose(groups.cov, groups.se[0] ** 2)


def test_several_columns_make_one_forest():
    data = cohort()
    groups = cj.by_group(pl.from_pandas(data), ["sex", "g"], hazard_ratio)
    assert_allclose(groups["g"][2].estimate, hazard_ratio(data[data.g == 2]).estimate)
    estimates, weights = groups["g"].estimate, groups["g"].se ** -2
    cochran = weights @ (estimates - np.average(estimates, weights=weights)) ** 2
    assert_allclose(groups.test().loc["g", ["statistic", "df"]], [cochran, 2])
    assert groups.to_frame().estimate["sex", "m"] == groups["sex", "m"].estimate
    assert words(groups.plot()).count("interaction p = ") == 2
    pooled = cj.pool([groups, groups])
    assert_allclose(pooled.test().statistic, groups.test().statistic)


def test_the_column_of_the_groups_may_be_in_the_model():
    with warnings.catch_warnings(record=True, action="always") as caught:
        cj.by_group(cohort(), "sex", lambda r: cj.estimate(r, "t", "y", cj.CBPS("a * sex + b")))
    assert not caught


def test_groups_that_overlap_are_not_tested():
    data = cohort().assign(person=lambda d: d.index // 2)
    for analysis, message in (
        (lambda rows: hazard_ratio(rows, id="person"), "Some people are in several groups"),
        (lambda rows: ratio(data), "also used the rows with 'm'"),
    ):
        with pytest.warns(cj.CausalWarning, match=message):
            groups = cj.by_group(data, "sex", analysis)
        assert message in groups.summary()
        assert len(groups.plot().lines[0].get_xdata()) == 2
        with pytest.raises(cj.DataError, match=message):
            groups.test()
        with pytest.raises(cj.DataError, match=message):
            groups.contrast("f", "m")


@pytest.mark.parametrize("estimator", ["ipw", "aipw"])
@pytest.mark.parametrize("arms", [[1], [0, 1]])
def test_a_group_without_events_is_not_estimable(arms, estimator):
    data = cohort()
    data.loc[(data.g == 0) & data.t.isin(arms), "event"] = 0
    options = {"scale": "log_risk_ratio", "estimator": estimator, "outcome_model": "c"}
    with pytest.warns(cj.CausalWarning, match="Subgroup g = 0: .* not estimable"):
        groups = cj.subgroups(data, "t", "event", MODEL, "g", **options)
    others = cj.subgroups(data[data.g > 0], "t", "event", MODEL, "g", **options)
    for result in (groups, cj.pool([groups, groups])):
        assert result.to_frame(exponentiate=True).loc[0].isna().all()
        assert_allclose(result.se[1:], others.se)
        assert_allclose(result.test(), others.test(), rtol=1e-6)
        for text in (result.summary(), words(result.plot()), result.table2().to_string()):
            assert "not estimable" in text
            assert "nan" not in text.lower()
        with pytest.raises(cj.DataError, match="not estimable"):
            result.contrast(0, 1)
    assert len(groups.removed) == 160
    treated = np.sum((data.g == 0) & (data.t == 1))
    assert groups.table2().at[("g = 0", "t = 1"), "Events/people"] == f"0/{treated}"


def test_a_group_without_deaths_has_no_hazard_ratio():
    data = cohort()
    data.loc[(data.g == 2) & (data.t == 0), "died"] = 0
    assert list(cj.by_group(data, "g", hazard_ratio).estimate.isna()) == [False, False, True]


def test_a_group_may_lack_the_cause_or_the_median():
    data = cohort().assign(died=lambda d: d.died * np.where(d.g == 0, 2, 1 + (d.index % 7 == 0)))

    def of_cause(rows):
        return cj.survival(rows, "t", "time", "died", MODEL, cause=1).risk(1).contrast(1, 0)

    def median(rows):
        return cj.survival(rows, "t", "time", "died", MODEL).quantile().contrast(1, 0)

    assert list(cj.by_group(data, "g", of_cause).estimate.isna()) == [True, False, False]
    data = cohort().assign(died=lambda d: d.died * ((d.g > 0) | (d.time < 0.2)))
    assert list(cj.by_group(data, "g", median).estimate.isna()) == [True, False, False]


@pytest.mark.parametrize(
    ("by", "analysis", "message"),
    [
        ("gg", ratio, "no column 'gg'"),
        ([], ratio, "by="),
        (cohort().g > 0, ratio, "a column's name"),
        ("gaps", ratio, "missing='drop'"),
        ("a", ratio, "the limit is 50 groups"),
        ("g", MODEL, "must be a function"),
        ("g", lambda rows: curves(), "Subgroup g = 0: The analysis returned a SurvivalResult"),
        ("g", lambda rows: ratio(rows, treated=rows.g.min() % 2), "must estimate one thing"),
    ],
)
def test_mistakes_with_groups(by, analysis, message):
    with pytest.raises(cj.DataError, match=message):
        cj.by_group(cohort().assign(gaps=lambda d: d.g.mask(d.index < 5)), by, analysis)
