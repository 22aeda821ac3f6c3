"""Scenarios made from real data."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit, logit

import causaljax as cj
from causaljax.cli import main
from tests.helpers import TILTS, simulate

TERMS = "age + educ + race + re74"


def by_regressions(data, treatment, outcome, terms, **options):
    return cj.scenarios.plasmode(
        data, treatment, outcome, terms, propensity=cj.GLM(terms), outcome_model=terms, **options
    )


def test_the_truth_is_a_sum_over_the_real_rows(lalonde):
    scenario = by_regressions(lalonde, "treat", "re78", TERMS)
    e = smf.logit(f"treat ~ {TERMS}", lalonde).fit(disp=0).predict()
    fits = [smf.ols(f"re78 ~ {TERMS}", arm).fit() for _, arm in lalonde.groupby("treat")]
    effects = fits[1].predict(lalonde) - fits[0].predict(lalonde)
    assert scenario.truth == pytest.approx(
        {k: np.average(effects, weights=h(e)) for k, h in TILTS.items()}
    )

    drawn = scenario.sample(200_000)
    assert set(drawn) == {"t", "y", "e", *lalonde} - {"treat", "re78"}
    assert set(drawn.race) == set(lalonde.race)
    # The real treatment does not come with its row.
    assert (
        drawn.groupby(list(lalonde.columns.drop(["treat", "re78"])), observed=True)
        .t.nunique()
        .mean()
        > 1.9
    )
    for fit, (_, arm) in zip(fits, drawn.groupby("t"), strict=True):
        assert np.std(arm.y - fit.predict(arm)) == pytest.approx(np.std(fit.resid), rel=0.03)


def test_an_effect_is_constant_on_the_links_scale(lalonde):
    data = lalonde.assign(works=np.where(lalonde.re78 > 0, "yes", "no"))
    scenario = by_regressions(data, "treat", "works", TERMS, effect=0.5)
    control = (
        smf.logit(f"I(1 * (re78 > 0)) ~ {TERMS}", data[data.treat == 0]).fit(disp=0).predict(data)
    )
    zero = cj.uncompiled(lambda data: data.y.isin([0, 1]).mean())
    summary = simulate(scenario, {"m": zero}, scale="log_risk_ratio", replicates=2).summary()
    assert summary["mean"][0] == 1
    assert summary.truth[0] == pytest.approx(
        np.log(expit(logit(control) + 0.5).mean() / control.mean())
    )


def test_a_grid_may_vary_the_effect(lalonde):
    scenario, method = (
        by_regressions(lalonde.assign(y=0), "treat", "re78", TERMS),
        cj.uncompiled(lambda d: d.y.sum() / d.t.sum()),
    )
    summary = simulate(scenario, {"m": method}, grid={"effect": [0, 500]}, replicates=2).summary()
    assert summary.truth.tolist() == pytest.approx([0, 500])
    assert summary["mean"].diff()[1] == pytest.approx(500)
    with pytest.raises(cj.DataError, match="treated= to the plasmode"):
        simulate(scenario, {"m": cj.GLM("age")}, treated=0)


def test_names_that_would_be_lost_are_refused(lalonde):
    with pytest.raises(cj.DataError, match="Rename the column 'y'"):
        cj.scenarios.plasmode(lalonde.assign(y=1), "treat", "re78", "age + y")


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.extended
def test_a_method_of_the_generating_form_is_unbiased_and_covers(nhefs):
    terms = "sex + race + age + C(education) + smokeintensity + wt71"
    scenario = by_regressions(nhefs, "qsmk", "wt82_71", terms)
    options = {"estimands": ["ATE", "ATT", "ATO"], "estimators": "aipw", "variance": "auto"}
    summary = simulate(
        scenario, {"m": cj.GLM(terms)}, n=len(nhefs), replicates=4000, **options
    ).summary()
    assert (summary.bias.abs() < 3 * summary.bias_mcse).all()
    assert summary.coverage.between(0.93, 0.97).all()


@pytest.mark.slow
@pytest.mark.extended
def test_the_command_ranks_the_methods_on_a_file(lalonde, tmp_path, capsys):
    lalonde.assign(treat=lalonde.treat.map({1: "trained", 0: "not"})).to_csv(tmp_path / "d.csv")
    words = ["plasmode", str(tmp_path / "d.csv"), "--treatment", "treat", "--treated", "trained"]
    words += [
        "--outcome",
        "re78",
        "--covariates",
        "age + race + np.log1p(re74)",
        "--effect",
        "1000",
    ]
    words += ["--methods", "logistic", "--estimand", "ATT", "--replicates", "40"]
    assert main([*words, "--out", str(tmp_path / "out")]) == 0
    printed = capsys.readouterr().out
    best = pd.read_csv(tmp_path / "out" / "summary.csv").sort_values("rmse").iloc[0]
    assert "ATT at n = 614, where the truth is 1,000" in printed
    assert f"Least error: {best.method} ({best.estimator})" in printed
    assert "favour" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
