"""`CrossFit` on data frames. Its default learners take long to compile, so most are slow."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsClassifier
from sklearn.svm import LinearSVC

import causaljax as cj
from tests.helpers import SIMPLE, TILTS, assert_same, frame, simulate, switch_off_padding

TERMS = ["a", "b", "c"]
DEFAULT = cj.CrossFit(TERMS)
LOGISTIC = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12)
LINEAR = cj.CrossFit(TERMS, [LOGISTIC, LinearRegression()])


def run(data, model=LINEAR, **options):
    return cj.estimate(data, "t", "y", model, progress=False, **options)


def by_hand(data, folds):
    """Out-of-fold scores, and each arm's predictions."""
    e, m = np.zeros(len(data)), np.zeros((2, len(data)))
    for fold in set(folds):
        rest, own = data[folds != fold], data[folds == fold]
        e[own.index] = LOGISTIC.fit(rest[TERMS], rest.t).predict_proba(own[TERMS])[:, 1]
        for arm, rows in rest.groupby("t"):
            m[arm, own.index] = LinearRegression().fit(rows[TERMS], rows.y).predict(own[TERMS])
    return e, m


def test_it_is_aipw_on_out_of_fold_predictions_with_their_influence():
    data = frame()
    result, t, y = run(data), data.t.to_numpy(), data.y.to_numpy()
    e, m = by_hand(data, result.folds)
    shares = np.stack([(1 - t) / (1 - e), t / e])
    shares /= shares.sum(axis=1, keepdims=True)
    corrections = np.sum(shares * (y - m), axis=1, keepdims=True)
    influence = (m - m.mean(axis=1, keepdims=True)) / len(t) + shares * (y - m - corrections)
    assert_allclose(result.propensity, e)
    assert_allclose(result.means, m.mean(axis=1) + corrections[:, 0])
    assert_allclose(result.se, np.linalg.norm(influence[1] - influence[0]))
    assert "the cross-fitted predictions are held fixed" in str(result.summary())
    assert result.learners.share.to_dict() == {
        ("propensity", "LogisticRegression"): 1,
        ("outcome", "LinearRegression"): 1,
    }
    own = np.where(t == 1, *m[::-1])
    losses = -np.mean(np.log(np.where(t == 1, e, 1 - e))), np.mean((y - own) ** 2)
    assert_allclose(result.learners.loss, losses)


def test_the_seed_decides_the_folds_and_the_learners_own_chance():
    forests = [RandomForestClassifier(5, max_depth=2), RandomForestRegressor(5)]
    first, again, other = (run(frame(), cj.CrossFit(TERMS, forests), seed=s) for s in (1, 1, 2))
    assert first.estimate == again.estimate != other.estimate
    assert not first.folds.equals(other.folds)


def test_an_interval_that_is_not_valid_says_so():
    with pytest.warns(cj.CausalWarning, match="not valid: ipw"):
        run(frame(), estimator="ipw")


def test_copied_rows_share_a_fold():
    data = frame(n=100).loc[np.repeat(np.arange(100), 3)]
    with pytest.warns(cj.CausalWarning, match="taken for copies"):
        result = run(data)
    assert result.folds.groupby(level=0).nunique().max() == 1
    assert "taken for copies" in str(result.summary())
    assert "taken for copies" not in str(run(frame().round(0)).summary())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cj.CrossFit("1"), "at least one covariate"),
        (lambda: cj.CrossFit("a", folds=1), "folds must be"),
        (lambda: cj.CrossFit("a", []), "at least one learner"),
        (lambda: cj.CrossFit("a", ["tress"]), "Did you mean 'trees'"),
        (lambda: cj.CrossFit("a", [LinearRegression]), "A learner is one of"),
        (lambda: cj.CrossFit("a", [LinearSVC()]), "gives no probabilities"),
        (lambda: run(frame(), cj.CrossFit("a", [LOGISTIC])), "Add a regressor"),
        (lambda: run(frame(), cj.GLM("a"), target="sample"), "has none"),
        (lambda: run(frame(), estimator="bang_robins", outcome_model=LINEAR), "'tmle'"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(cj.DataError, match=message):
        make()


@pytest.mark.slow
def test_a_learner_that_would_ignore_the_weights_is_refused():
    model = cj.CrossFit(TERMS, [KNeighborsClassifier(), LinearRegression()])
    with pytest.raises(cj.DataError, match="takes no sample_weight"):
        run(frame().eval("w = 1 + c"), model, weights="w")


@pytest.mark.slow
def test_a_specification_is_a_learner():
    assert_same(run(frame(), cj.CrossFit(TERMS, [cj.GLM(TERMS)])), run(frame()))


@pytest.mark.extended
@pytest.mark.slow
def test_the_learner_that_knows_the_truth_gets_the_share():
    model = cj.CrossFit(TERMS, [cj.GLM("c"), cj.GLM("a * b + c")])
    shares = run(frame(n=2000), model).learners.share
    assert shares["propensity"].iloc[1] > 0.9
    assert shares["outcome"].iloc[1] > 0.9


@pytest.mark.extended
@pytest.mark.slow
def test_every_estimand_and_estimator_recovers_the_truth():
    data = frame(n=1500)
    e = expit(data.eval("-0.4 + 0.7 * a - 0.5 * b + 0.5 * c + 0.2 * a * b"))
    for estimand, tilt in TILTS.items():
        truth = np.average(1 + data.a, weights=tilt(e))
        aipw, tmle = (run(data, DEFAULT, estimand=estimand, estimator=k) for k in ("aipw", "tmle"))
        assert abs(aipw.estimate - truth) < 3 * aipw.se < 0.3
        assert abs(tmle.estimate - aipw.estimate) < aipw.se / 2
    with pytest.warns(cj.CausalWarning, match="not valid: g_computation"):
        assert abs(run(data, DEFAULT, estimator="g_computation").estimate - 1) < 0.2
    population, sample = (run(data, DEFAULT, target=k) for k in ("population", "sample"))
    assert_allclose(sample.estimate, population.estimate)
    assert_allclose(population.se**2 - sample.se**2, data.a.var() / len(data), rtol=0.3)


@pytest.mark.extended
@pytest.mark.slow
def test_risks_and_rates_recover_the_truth():
    data, random = frame(n=1500), np.random.default_rng(1)
    time = random.uniform(0.5, 2, len(data))
    rate = np.exp(0.5 * data.t + 0.5 * np.sin(data.a) - 0.3 * data.b)
    counts = data.assign(time=time, y=random.poisson(time * rate))
    risks = data.assign(y=random.random(len(data)) < 0.15 * rate.clip(upper=6))
    for estimator in ("aipw", "tmle"):
        for result in (
            run(counts, DEFAULT, estimator=estimator, exposure="time", scale="log_rate_ratio"),
            run(risks, DEFAULT, estimator=estimator, scale="log_risk_ratio"),
        ):
            assert abs(result.estimate - 0.5) < 3 * result.se < 0.45


@pytest.mark.extended
@pytest.mark.slow
def test_the_defaults_serve_surveys_and_new_rows():
    row = np.arange(300)
    data = frame().assign(g=row // 5, w=1 + row % 3)
    result = run(data, DEFAULT, cluster="g", weights="w")
    assert result.folds.groupby(data.g).nunique().max() == 1
    assert_same(run(data.assign(w=1e3 * data.w), DEFAULT, cluster="g", weights="w"), result, 1e-6)
    new = pickle.loads(pickle.dumps(result)).predict(data)
    assert np.corrcoef(new, result.propensity)[0, 1] > 0.9
    fit = cj.fit_propensity(data, "t", DEFAULT, cluster="g", weights="w", progress=False)
    assert_allclose(fit.propensity, result.propensity)


@pytest.mark.extended
@pytest.mark.slow
def test_a_site_is_adjusted_for_when_it_is_the_cluster_too():
    random = np.random.default_rng(0)
    site = random.integers(0, 40, 1500)
    u, age = random.normal(size=40)[site], random.normal(size=1500)
    t = random.random(1500) < expit(0.7 * u)
    data = {"site": site, "age": age, "t": t, "y": u + age + t + random.normal(size=1500)}
    result = run(data, cj.CrossFit("C(site) + age"), cluster="site")
    assert abs(result.estimate - 1) < 3 * result.se < 0.25


@pytest.mark.slow
def test_a_study_and_a_sample_target_say_what_their_intervals_are_for():
    methods = {"m": cj.CrossFit("x1", [cj.GLM("x1")])}
    with pytest.warns(cj.CausalWarning, match="not valid: g_computation"):
        simulate(methods=methods, estimators="g_computation", variance="auto", replicates=2)
    assert "fitted scores' tilt" in str(run(frame(), estimand="ATO", target="sample").summary())


@pytest.mark.extended
@pytest.mark.slow
def test_counted_rows_equal_repeated_ones_that_are_copies():
    data = frame(n=100).assign(k=2 + np.arange(100) % 3)
    repeated = data.loc[data.index.repeat(data.k)]
    assert_same(run(data, DEFAULT, frequency="k"), run(repeated, DEFAULT), 1e-6)


@pytest.mark.extended
@pytest.mark.slow
def test_padding_changes_no_result(monkeypatch):
    found = run(frame(), DEFAULT)
    switch_off_padding(monkeypatch)
    assert_same(found, run(frame(), DEFAULT), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["three treated", "no events", "rare levels", "wide"])
@pytest.mark.extended
def test_awkward_data_is_answered(kind):
    data, random, terms = frame(), np.random.default_rng(2), TERMS
    if kind == "three treated":
        data["t"] = data.index < 3
    elif kind == "no events":
        data["y"] = (data.y > 1) & (data.t == 0)
    elif kind == "rare levels":
        data["c"] = pd.Categorical(random.geometric(0.4, len(data)))
    else:
        noise = pd.DataFrame(random.normal(size=(len(data), 350))).add_prefix("z")
        data, terms = data.join(noise), [*TERMS, *noise]
    result = run(data, cj.CrossFit(terms))
    assert result.ci[0] < result.estimate < result.ci[1]
    if kind == "three treated":
        assert "The interval cannot be trusted" in str(result.summary())
    elif kind == "no events":
        assert result.means[1] == 0
    else:
        assert abs(result.estimate - 1) < 3 * result.se < 0.7


@pytest.mark.slow
def test_a_comparison_names_each_models_estimator():
    both = cj.compare(frame(), "t", "y", [cj.GLM(TERMS), LINEAR], progress=False)
    assert both.to_frame().estimator.tolist() == ["ipw", "aipw"]
    assert " aipw " in str(both.summary())


@pytest.mark.slow
def test_an_ordinary_analysis_raises_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", cj.CausalWarning)
        for replicate in range(5):
            run(SIMPLE.sample(1000, replicate), cj.CrossFit("x1 + x2 + x3"))


@pytest.mark.extended
@pytest.mark.slow
@pytest.mark.long
def test_a_right_linear_model_gains_little_on_it_and_its_interval_covers():
    methods = {"linear": cj.GLM("x1 + x2 + x3"), "crossfit": cj.CrossFit("x1 + x2 + x3")}
    options = {"estimands": ["ATE", "ATO"], "estimators": "aipw", "variance": "auto"}
    table = simulate(methods=methods, n=1000, replicates=300, **options).summary()
    linear, crossfit = (table[table.method == name].reset_index() for name in methods)
    assert not table.failed.any()
    assert (crossfit.rmse < 1.1 * linear.rmse).all()
    assert crossfit.coverage.between(0.92, 0.98).all()


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.extended
def test_it_repairs_kang_and_schafers_wrong_covariates():
    methods = {"crossfit": cj.CrossFit("x1 + x2 + x3 + x4")}
    table = simulate(cj.scenarios.kang_schafer("effect"), methods, n=1000).summary()
    assert table.failed[0] == 0
    assert table.rmse[0] < 1.1


@pytest.mark.slow
def test_a_half_parametric_analysis_says_what_its_interval_needs():
    assert "outcome model must be right" in str(run(frame(), outcome_model="a").summary())
    mixed = run(frame(), cj.GLM(TERMS), outcome_model=LINEAR)
    assert "propensity model must be right" in str(mixed.summary())
    assert "must be right" not in str(run(frame()).summary())
