"""Rows without counterparts, outcome models at their limit, and the ridge."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import causaljax as cj
from tests.helpers import assert_same, every_model, frame, quick_among, run, simulate

MODELS = every_model() | {
    "gmm": cj.CBPS(list("abc"), method="twostep"),
    "simplex": cj.Integrated([cj.GLM("a + c"), cj.GLM("b")], constraint="simplex"),
}
GLM = MODELS["glm"]
ESTIMATORS = [
    "ipw",
    "horvitz_thompson",
    "aipw",
    "bang_robins",
    "subclassification",
    "matching",
    cj.Matching(prognostic=[GLM]),
]


def with_level(arm, rows):
    """`c` marks a level that so many rows of one arm have."""
    data = frame()
    return data.assign(c=1.0 * data.index.isin(data.index[data.t == arm][:rows]))


def assert_is_that_of_the_other_rows(model, **options):
    data = with_level(0, 60)
    whole, part = (run(d, model, **options) for d in (data, data[data.c == 0]))
    assert_same(whole, part)
    assert whole.without_counterparts.index.equals(data.index[data.c == 1])
    assert not [note for note in whole._weighting.notes if "counterparts" in note]


@pytest.mark.extended
@pytest.mark.parametrize("estimand", quick_among(["ATT", "ATO"], "ATT"))
@pytest.mark.parametrize(
    "name", quick_among(["glm", "cbps", "gmm", "integrated", "simplex"], "glm")
)
def test_rows_with_no_weight_leave_the_estimate_of_the_others(name, estimand):
    model = MODELS[name]
    if isinstance(model, cj.Integrated):  # a candidate without the level is fitted to its rows too
        model = replace(model, candidates=[cj.GLM("a + c"), cj.GLM("b + c")])
    assert_is_that_of_the_other_rows(model, estimand=estimand)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ESTIMATORS[1:], ids=str)
@pytest.mark.extended
def test_no_estimator_sees_rows_with_no_weight(estimator):
    variance = "fixed" if estimator == "subclassification" else "auto"
    assert_is_that_of_the_other_rows(GLM, estimand="ATT", estimator=estimator, variance=variance)


@pytest.mark.parametrize("estimator", quick_among(ESTIMATORS, "ipw", "aipw"), ids=str)
def test_rows_of_the_target_count_in_their_own_arm_alone(estimator):
    data, options = with_level(1, 9), {"estimator": estimator}
    options |= {"variance": "fixed"} if estimator == "subclassification" else {}
    with pytest.warns(
        cj.CausalWarning, match="9 rows, 3.0% of the target.*c = 1 occurs only in the treated"
    ):
        result = run(data, GLM, **options)
    alone = data.c == 1
    assert result.without_counterparts.index.equals(data.index[alone])
    assert_allclose(result.weights[alone], 1)
    assert_same(run(data.assign(c=1 - data.c), GLM, **options), result)
    moved = run(data.assign(y=data.y + 100 * alone), GLM, **options)
    assert moved.means[0] == pytest.approx(result.means[0])
    assert moved.means[1] - result.means[1] == pytest.approx(3, rel=0.05)


def test_the_sandwich_of_the_limit_is_the_derivative_of_a_direct_formula():
    data = with_level(1, 9)
    x, t, y, rest = (
        sm.add_constant(data[["a", "b"]]).to_numpy(),
        data.t.to_numpy(),
        data.y.to_numpy(),
        (data.c == 0).to_numpy(),
    )

    def direct(w):
        e = np.ones(300)
        e[rest] = (
            sm.GLM(t[rest], x[rest], sm.families.Binomial(), var_weights=w[rest]).fit(tol=1e-14).mu
        )
        each = w / np.where(t, e, 1 - e)
        return np.average(y, weights=each * t) - np.average(y, weights=each * (1 - t))

    result, move = run(data, GLM), np.random.default_rng(0).normal(size=300)
    assert result.estimate == pytest.approx(direct(np.ones(300)))
    assert result.influence @ move == pytest.approx(
        (direct(1 + 1e-4 * move) - direct(1 - 1e-4 * move)) / 2e-4, rel=1e-5
    )


def test_more_than_a_twentieth_of_the_target_is_refused_and_the_cures_work():
    assert len(run(with_level(0, 15), GLM).without_counterparts) == 15
    data = with_level(0, 16)
    for analyse in (lambda: run(data, GLM), lambda: cj.fit_propensity(data, "t", GLM)):
        with pytest.raises(cj.ConvergenceError, match=r"5\.3%.*c = 1 .*'ATO'.*trim.*ridge"):
            analyse()
    assert run(data, GLM, trim=0.01).removed.index.equals(data.index[data.c == 1])
    assert run(data, cj.GLM(list("abc"), ridge=0.01)).without_counterparts.empty


def test_bootstrap_draws_that_lose_a_rare_level_stand():
    data = frame()
    data["c"] = data.index.isin(data.groupby("t").head(2).index)
    assert run(data, GLM, variance="bootstrap", draws=100).draws.notna().all()


@pytest.mark.slow
def test_replicates_that_lose_a_rare_level_stand():
    study = simulate(
        methods={"glm": cj.GLM("x1 + x2 + I(x3 > 2.5)")}, estimators="aipw", variance="auto"
    )
    assert not study.replicates.status.any()
    rare = [k for k in range(20) if (d := study.replay(300, k))[d.x3 > 2.5].t.nunique() == 1]
    result = run(study.replay(300, rare[0]), cj.GLM("x1 + x2 + I(x3 > 2.5)"), estimator="aipw")
    assert_allclose(
        study.replicates.iloc[rare[0]][["estimate", "se"]].astype(float),
        [result.estimate, result.se],
    )


def test_an_outcome_model_skips_the_few_rows_that_its_arm_never_saw():
    data = frame().assign(d=np.where(with_level(0, 8).c, "rare", "common"))
    with pytest.warns(
        cj.CausalWarning, match=r"treated arm's .* 8 target rows: d\[rare\] occurs only"
    ):
        result = run(data, GLM, estimator="aipw", outcome_model="a + d")
    seen, treated = data[data.d == "common"], data[data.t == 1]
    fit = sm.OLS(treated.y, sm.add_constant(treated.a)).fit()
    residual = np.average(fit.resid, weights=result.weights[treated.index])
    assert result.means[1] == pytest.approx(fit.predict(sm.add_constant(seen.a)).mean() + residual)
    assert len(result.without_counterparts) == 8
    data["d"] = np.where(with_level(0, 20).c, "rare", "common")
    with pytest.raises(cj.ConvergenceError, match=r"treated arm's .* d\[rare\] occurs only"):
        run(data, GLM, estimator="aipw", outcome_model="a + d")


def test_logistic_outcome_models_at_their_limit():
    data = frame()
    never = data.assign(y=(data.y > 1) * (1 - data.t))
    assert run(never, GLM, estimator="aipw").means[1] == 0
    assert run(never.assign(y=1 - never.y), GLM, estimator="aipw").means[1] == pytest.approx(1)
    with pytest.raises(cj.ConvergenceError, match="control arm's outcome model, by 'a'"):
        run(data.assign(y=data.a > 0), GLM, estimator="aipw")
    edge = data.a >= data.a[data.t == 1].nlargest(2).min()
    with pytest.warns(
        cj.CausalWarning, match="treated arm's outcome model predicts its few events"
    ):
        run(data.assign(y=np.where(data.t, edge, data.y > 1)), GLM, estimator="aipw")

    # No treated row with c = 1 has the event, so none is predicted to.
    level = data.assign(y=(data.y > 1) * (1 - data.t * data.c))
    result, fitted = run(level, GLM, estimator="aipw"), level.query("t == 1 and c == 0")
    fit = sm.Logit(fitted.y, sm.add_constant(fitted[["a", "b"]])).fit(disp=0)
    predicted = fit.predict(sm.add_constant(level[["a", "b"]])) * (1 - level.c)
    residual = np.average(level.y - predicted, weights=result.weights * level.t)
    assert result.means[1] == pytest.approx(predicted.mean() + residual)


@pytest.mark.slow
def test_the_att_needs_no_model_of_three_treated_rows():
    data = frame()
    data["t"] = data.index < 3
    result = run(
        data, cj.GLM("a"), estimand="ATT", estimator="aipw", outcome_model="a + b + c + a:b"
    )
    assert result.means[1] == pytest.approx(data.y[:3].mean())


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("name", ["glm", "cbps"])
def test_the_ridge_solves_its_equations_with_more_columns_than_rows(name):
    random = np.random.default_rng(0)
    x = np.column_stack([np.ones(40), random.normal(5, 1, (40, 60)) * np.geomspace(1e-3, 1e3, 60)])
    x[:, 2], t, w = 3 * x[:, 1], 1.0 * (x[:, 3] > np.median(x[:, 3])), random.integers(0, 3, 40)
    fit = jax.device_get(getattr(cj.propensity, name)(x, t, weights=w, ridge=0.05))
    assert fit.status == cj.Status.OK
    sign = 2 * t - 1
    residual = t - fit.score if name == "glm" else sign * (1 + np.exp(-sign * fit.logit * (w > 0)))
    variances = np.diag(np.cov(x.T, fweights=w, ddof=0)) * (np.arange(61) > 0)
    gradient = np.average(x.T * residual, 1, w) - 0.05 * variances * fit.coef
    assert_allclose(gradient / np.abs(x).mean(axis=0), 0, atol=1e-9)


@pytest.mark.extended
@pytest.mark.slow
def test_the_ridge_serves_every_kind_of_fit():
    data = frame()
    named, own = (
        run(data, cj.CBPS("a + b", ridge=0.1, balance_for=tilt)) for tilt in ("ATT", lambda e: e)
    )
    assert_same(named, own)
    assert_same(
        run(data, cj.CBPS("a + b", method="cue", ridge=1e-10)),
        run(data, cj.CBPS("a + b", method="cue")),
        1e-6,
    )
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 70))).assign(t=data.t, y=data.y)
    result = run(wide, cj.GLM(list(range(70)), ridge=1), estimator="aipw", outcome_model=[0])
    assert len(result.coef) == 71
    shrunk = cj.dose_response(data, "a", "y", cj.GLM("b", ridge=1)).details.coef[1]
    assert shrunk == pytest.approx(np.polyfit(data.b, data.a, 1)[0] / 2)
    with pytest.raises(cj.DataError, match="plain likelihood"):
        cj.ModelAverage([cj.GLM("a", ridge=1)])
