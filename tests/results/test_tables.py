"""The two tables of a paper, against statistics that are computed here by hand."""

import functools
import pickle
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import causaljax as cj
from tests.helpers import ROOT, frame

TERMS = "age + I(age**2) + C(educ > 10) + race + married + re74"
MODEL = cj.GLM("a + b + c")


def numbers(cell):
    return [float(each) for each in re.findall(r"-?\d+\.?\d*", cell.replace(",", ""))]


def assert_shows(cell, *expected):
    """Each number is right to the digits that it has."""
    printed = re.findall(r"-?\d+\.?\d*", cell.replace(",", ""))
    assert len(printed) == len(expected), cell
    for text, value in zip(printed, expected, strict=True):
        assert abs(float(text) - value) <= 0.5001 * 10 ** -len(text.partition(".")[2]), cell


@functools.cache
def lalonde():
    data = cj.datasets.lalonde().assign(employed=lambda d: 1 * (d.re78 > 0))
    data["partial"] = data.re75.mask(data.index % 5 == 0)
    options = {"estimand": "ATT", "scale": "log_risk_ratio"}
    return data, cj.estimate(data, "treat", "employed", cj.GLM(TERMS), **options)


def test_table1_is_the_statistics_of_each_arm():
    data, result = lalonde()
    table = result.table1(medians=["partial"])
    assert list(table.index[3:]) == [
        *("age", "educ", "race: black", "race: hispan", "race: white", "married", "re74"),
        *("partial", "partial (missing)"),
    ]
    assert all(isinstance(cell, str) for cell in table.to_numpy().ravel())
    for arm, rows in data.groupby("treat"):
        before, after = (table[f"treat = {arm}, {s} weighting"] for s in ("before", "after"))
        w, black = result.weights[rows.index], rows.race == "black"
        assert_shows(before["Size"], len(rows))
        assert_shows(after["Effective size"], w.sum() ** 2 / (w @ w))
        assert_shows(before["age"], rows.age.mean(), rows.age.std())
        assert_shows(
            after["age"], np.average(rows.age, weights=w), np.cov(rows.age, aweights=w) ** 0.5
        )
        assert_shows(before["race: black"], black.sum(), 100 * black.mean())
        assert_shows(after["race: black"], w @ black, 100 * (w @ black) / w.sum())
        assert_shows(before["married"], rows.married.sum(), 100 * rows.married.mean())
        known = rows.partial.dropna()
        shares = [0.5, 0.25, 0.75]
        assert_shows(before["partial"], *np.quantile(known, shares, method="averaged_inverted_cdf"))
        weighted = np.quantile(known, shares, weights=w[known.index], method="inverted_cdf")
        if arm == 0:  # the treated have equal weights
            assert_shows(after["partial"], *weighted)
        gaps = rows.partial.isna()
        assert_shows(before["partial (missing)"], gaps.sum(), 100 * gaps.mean())
    balance = result.balance("partial")
    for label, name in {"age": "age", "race: white": "race[white]", "partial": "partial"}.items():
        for stage in ("before", "after"):
            cell = table.at[label, f"SMD of 1 vs 0, {stage} weighting"]
            assert_shows(cell, balance.at[name, f"smd_{stage}"])


def test_a_filled_column_is_described_by_its_observed_values():
    data = frame().assign(a=lambda d: (d.a + 10).mask(d.index % 4 == 0))
    fit = cj.fit_propensity(data, "t", cj.GLM("I(a.fillna(0)) + I(a.isna()) + b"))
    treated = data.a[data.t == 1]
    assert_shows(fit.table1().at["a", "t = 1, before weighting"], treated.mean(), treated.std())
    balance = fit.balance("a + a:c")
    assert_allclose(balance.mean_treated_before["a"], treated.mean())
    assert_allclose(balance.share_missing[["b", "a", "a:c"]], [0, 0.25, 0.25])
    alone = cj.fit_propensity(data.assign(e=fit.propensity).dropna(), "t", "e").balance("a + a:c")
    pd.testing.assert_frame_equal(balance.loc[["a", "a:c"], alone.columns], alone.drop("c"))


def test_a_column_that_one_arm_lacks_has_no_difference():
    data = frame().assign(z=lambda d: d.y.where(d.t == 1), none=np.nan)
    fit = cj.fit_propensity(data, "t", MODEL)
    assert fit.balance("z").loc["z", ["smd_after", "ks_after", "mean_control"]].isna().all()
    assert (fit.table1(["z"]).loc["z"].filter(regex="SMD|t = 0") == "").all()
    assert fit.table1(["z"]).iloc[-1, -1] == "infinite"
    with pytest.raises(cj.DataError, match="'none' is missing in every row"):
        fit.table1(["none"])


def test_columns_of_every_type_are_described():
    data = frame().assign(
        day=pd.date_range("2020-07-01", periods=300),
        sex=lambda d: 1 + d.index % 2,
        flag=lambda d: d.a > 0,
        grade=lambda d: pd.Categorical(
            np.array(["low", "high"])[d.index % 3 // 2], ["low", "high"]
        ),
    )
    data["my code"] = data.index % 5 % 3
    model = cj.GLM("C(day.dt.year) + sex + flag + grade + C(`my code`) + bs(b, df=4)")
    fit = cj.fit_propensity(data, "t", model)
    assert list(fit.table1().index[3:]) == [
        *("C(day.dt.year): 2020", "C(day.dt.year): 2021", "sex: 1", "sex: 2", "flag"),
        *("grade: low", "grade: high", "my code: 0", "my code: 1", "my code: 2", "b"),
    ]
    assert fit.table1(["my code"], medians=["my code"]).Statistic.iloc[-1] == "median (quartiles)"
    with pytest.raises(cj.DataError, match="no median"):
        fit.table1(medians=["grade"])
    with pytest.raises(cj.DataError, match="no column 'agee'"):
        fit.table1(["agee"])


def test_a_frequency_is_so_many_rows_and_sampling_weights_have_no_unit():
    data = frame().assign(k=lambda d: 1 + d.index % 3, w=lambda d: 1 + d.index % 4)
    data["y"] = 1 * (data.y > 1)
    counted = cj.estimate(data, "t", "y", MODEL, frequency="k", weights="w")
    rows = data.loc[data.index.repeat(data.k)].assign(w=lambda d: d.w / 1000)
    repeated = cj.estimate(rows, "t", "y", MODEL, weights="w")
    pd.testing.assert_frame_equal(counted.table1(medians=["a"]), repeated.table1(medians=["a"]))
    pd.testing.assert_frame_equal(counted.table2(), repeated.table2())


def test_table2_has_the_events_and_the_crude_ratio():
    data, result = lalonde()
    table = pickle.loads(pickle.dumps(result)).table2()
    events, people = (data.groupby("treat").employed.agg(how).to_numpy() for how in ("sum", "size"))
    assert list(table["Events/people"]) == [f"{events[0]}/429", f"{events[1]}/185", ""]
    log, se = np.diff(np.log(events / people))[0], np.sqrt(np.sum(1 / events - 1 / people))
    crude, adjusted = table.loc["treat = 1 vs 0: risk ratio"].iloc[1:]
    assert_shows(crude, *np.exp(log + 1.96 * se * np.array([0, -1, 1])))
    assert_shows(adjusted, *np.exp([result.estimate, *result.ci]))
    assert_shows(table.iloc[0, 1], events[0] / people[0])
    assert_shows(table.iloc[0, 2], result.means[0])
    assert f"{events[1]} among 185 people" in result.summary()


def test_the_crude_estimate_keeps_the_sampling_design_and_the_observed_outcomes():
    data = frame().assign(w=lambda d: 1 + d.index % 4, site=lambda d: d.index % 75)
    data["y"] = data.y.mask(data.index % 7 == 0)
    result = cj.estimate(data, "t", "y", MODEL, weights="w", cluster="site", censoring=cj.GLM("a"))
    seen = data.dropna()
    plain = sm.WLS(seen.y, sm.add_constant(seen.t), seen.w).fit(
        cov_type="cluster", cov_kwds={"groups": seen.site, "use_correction": False}
    )
    crude = result._crude()
    assert_allclose([crude.estimate, crude.se], [plain.params.t, plain.bse.t * (75 / 74) ** 0.5])
    assert list(result.table2().People[:2]) == list(map(str, seen.groupby("t").size()))


def test_rates_have_their_person_time():
    data = frame().assign(years=lambda d: 1 + d.index % 3, y=lambda d: d.y.abs().round())
    table = cj.estimate(data, "t", "y", MODEL, exposure="years", scale="log_rate_ratio").table2()
    events, time = data.groupby("t")[["y", "years"]].sum().to_numpy().T
    assert_shows(table["Person-time (years)"].iloc[1], time[1])
    assert_shows(table["Rate per 1,000"].iloc[1], 1000 * events[1] / time[1])
    ratio = numbers(table.at["t = 1 vs 0: rate ratio", "Crude (95% CI)"])[0]
    assert ratio == round(events[1] / time[1] * time[0] / events[0], 2)


def test_matched_tables_are_of_the_matched_rows():
    data = frame().assign(y=lambda d: 1 * (d.y > 1))
    pairs = cj.Matching(replace=False, caliper=0.1)
    result = cj.estimate(data, "t", "y", MODEL, estimand="ATT", estimator=pairs)
    controls, column = result.matched.query("t == 0"), result.table1()["t = 0, after matching"]
    assert_shows(column["Size"], len(controls))
    assert_shows(column["a"], controls.a.mean(), controls.a.std())
    assert (
        result.table2()["Events/people, matched"].iloc[0] == f"{controls.y.sum()}/{len(controls)}"
    )


def test_three_arms_and_an_arm_without_events():
    data = frame().assign(t=lambda d: np.array(["none", "low", "high"])[d.t * (1 + d.index % 2)])
    data["y"] = 1 * ((data.y > 0.5) & (data.t != "low"))
    result = cj.arm_means(data, "t", "y", MODEL, treated="high")
    table, worst = result.table2(), result.balance().smd_after.abs().xs("a", level=1).max()
    assert_shows(result.table1().at["a", "Largest |SMD|, after weighting"], worst)
    assert list(table.loc["t = high vs low: risk ratio"]) == ["", "not estimable", "not estimable"]
    observed = data.groupby("t").y.mean()
    crude = numbers(table.at["t = high vs none: risk ratio", "Crude (95% CI)"])[0]
    assert crude == round(observed["high"] / observed["none"], 2)


def test_imputations_are_averaged_and_keep_the_diagnostics():
    copies = [frame().assign(a=lambda d, k=k: d.a.mask(d.index % 9 == k, k)) for k in range(3)]
    results = [cj.estimate(one, "t", "y", MODEL) for one in copies]
    pooled = cj.pool(results)
    treated = np.mean([one.a[one.t == 1].agg(["mean", "std"]) for one in copies], axis=0)
    assert_shows(pooled.table1().at["a", "t = 1, before weighting"], *treated)
    assert_shows(pooled.table2().iloc[-1, -1], pooled.estimate, *pooled.ci)
    assert_allclose(pooled.means, np.mean([one.means for one in results], axis=0))
    pd.testing.assert_frame_equal(pooled.balance().loc[2], results[1].balance())
    assert "imputation = 1 alone" in pooled.plot_overlap().get_xlabel()


def test_the_tables_of_survival_equal_those_of_r():
    data = pd.read_csv(ROOT / "tests" / "reference" / "mgus2.csv")
    curves = cj.survival(data, "male", "months", "death", cj.GLM("age + hgb"))
    table = curves.table2(60)
    assert list(table.loc["male = 1: death, in all follow-up"])[:3] == ["465/598", "47,101", "9.87"]
    assert "376 among 519 people, in a person-time of 47,093" in curves.summary()
    crude = curves.log_hazard_ratio(1, 0)._crude()
    assert_allclose([crude.estimate, crude.se], [0.217763575179, 0.0691236743533], rtol=1e-8)
    assert_allclose(curves.at(60)._crude().estimate, [0.665356210735, 0.567106160567])
    ratio = curves.risk(60).contrast(1, 0, "log_risk_ratio")
    cell = table.loc["male = 1 vs 0: risk ratio by months = 60"].iloc[-1]
    assert_shows(cell, *np.exp([ratio.estimate, *ratio.ci]))


def test_the_tables_per_protocol_are_of_those_who_follow():
    data = pd.read_csv(ROOT / "tests" / "reference" / "visits.csv")
    model, strategies = cj.GLM("age + marker + before + period"), {"never": 0, "always": 1}
    curves = cj.per_protocol(data, "id", "period", "a", "event", model, strategies)
    follows = data[data.groupby("id").a.cummin() == 1]
    start, table1 = follows[follows.period == 0], curves.table1()
    assert "period" not in table1.index
    column = table1["strategy always, before weighting"]
    assert_shows(column["marker"], start.marker.mean(), start.marker.std())
    weighted = np.average(start.marker, weights=curves.weights.always[start.index])
    assert_shows(table1.at["marker", "strategy always, after weighting"].split()[0], weighted)
    table2 = curves.table2(2)
    assert_shows(" ".join(table2.iloc[1, :2]), follows.event.sum(), len(start), len(follows))
    risk = 1 - np.prod(1 - follows.groupby("period").event.mean()[:3])
    assert_allclose(curves.risk(2)._crude().estimate["always"], risk)
    assert curves.log_hazard_ratio("always", "never", between=(0, 99)).estimate == pytest.approx(
        curves.log_hazard_ratio("always", "never").estimate
    )
    rows = pd.concat([follows, data[data.groupby("id").a.cummax() == 0]])
    cox = sm.PHReg(rows.period + 1, rows[["a"]], rows.event, rows.period + 0.5).fit()
    assert_allclose(curves.log_hazard_ratio("always", "never")._crude().estimate, cox.params, 1e-6)


def test_a_dose_has_neither_table():
    result = cj.marginal_model(frame(), "a", "y", cj.GLM("b"))
    with pytest.raises(cj.DataError, match=r"balance\(\)"):
        result.table1()
    with pytest.raises(cj.DataError, match=r"to_frame\(\)"):
        result.table2()


def test_the_report_has_both_tables_and_the_rows_left_out(tmp_path):
    data = frame().assign(
        c=lambda d: d.c.map({0: "<b>", 1: "=1+1"}), w=lambda d: 1 * (d.index >= 4)
    )
    data.loc[10:12, "a"] = np.nan
    result = cj.estimate(data, "t", "y", MODEL, weights="w", missing="drop", trim=0.2)
    result.report(page := tmp_path / "report.html")
    text = page.read_text(encoding="utf-8")
    assert "c: &lt;b&gt;" in text
    assert result.table2().iloc[-1, -2] in text
    steps = re.findall(r"<tr><th[^>]*>(With [^<]*)</th><td>(\d+)</td><td>(\d+)</td>", text)
    assert steps == [
        ("With zero weight", "4", "296"),
        ("With missing values", "3", "293"),
        ("With a score outside [0.2, 0.8]", str(293 - result.n), str(result.n)),
    ]


def test_stretches_of_follow_up_are_described_by_person():
    data = frame().assign(id=range(300), start=0.0, stop=1.0, died=0)
    later = data.assign(start=1.5, stop=2 + data.y.abs(), died=1, a=data.a + 9)
    rows = pd.concat([later, data])
    curves = cj.survival(rows, "t", "stop", "died", MODEL, entry="start", id="id")
    column, treated = curves.table1()["t = 1, before weighting"], data[data.t == 1]
    assert_shows(column["a"], treated.a.mean(), treated.a.std())
    assert curves.table2()["Events/people"].iloc[1] == f"{len(treated)}/{column['Size']}"


def test_the_report_names_arms_of_which_neither_is_the_treated(tmp_path):
    data = frame().assign(t=lambda d: np.where(d.t == 1, "active", "placebo"))
    cj.arm_means(data, "t", "y", MODEL).report(page := tmp_path / "report.html")
    text = page.read_text(encoding="utf-8")
    assert "The SMD is of t = placebo against t = active" in text
    assert "Treated" not in text
