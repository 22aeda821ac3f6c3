"""Scenarios and methods in ordinary Python."""

import os
import random
import threading

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from distributed import Client
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import causaljax as cj
from causaljax.replicates import _workers
from tests.helpers import SIMPLE, quick_among, simulate


def draw(rng, n, shape="flat", p=2):
    """Every effect is 1. The site "west" is in about a third of the replicates of 300."""
    x = rng.normal(size=(n, p))
    site = rng.choice(["north", "south", "east", "west"], n, p=[0.4, 0.3, 0.2985, 0.0015])
    signal = x[:, 0] + (shape == "curved") * x[:, 0] ** 2 / 2 + (site == "north")
    t = rng.random(n) < expit(signal / 2 - 0.3)
    return pd.DataFrame(
        {"t": t, "y": t + signal + rng.normal(size=n), "x": x[:, 0], "z": x[:, -1], "site": site}
    )


def messy(rng, n):
    data = draw(rng, n)
    return data.assign(
        t=np.where(data.t, "drug", "placebo"),
        site=data.site.replace("west", "east").where(rng.random(n) < 0.95),
        sex=pd.Categorical(rng.choice(["m", "f"], n), ["m", "f", "unused"]),
        clinic=[f"clinic {k % 60}" for k in range(n)],
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(700, size=n), "D"),
        notes=[[k] for k in range(n)],
    ).set_axis(rng.permutation(n))


def ols(data):
    fit = smf.ols("y ~ t + x + site", data.astype({"t": int})).fit()
    low, high = fit.conf_int().loc["t"]
    return {"estimate": fit.params.t, "ci_low": low, "ci_high": high, "r2": fit.rsquared}


SCENARIO = cj.Scenario(cj.uncompiled(draw), 1.0)
MESSY = {"treated": "drug", "missing": "drop"}
CASES = {
    "rare level": (draw, cj.GLM("x + site"), {}),
    "terms": (draw, cj.GLM("bs(x, df=4) + I(z**2) + I(site == 'north'):z + C(z > z.std())"), {}),
    "ridge": (draw, cj.CBPS("x * site", ridge=0.01), {"estimand": "ATT"}),
    "messy": (messy, cj.GLM("x + site + sex + C(day.dt.year)"), MESSY | {"cluster": "clinic"}),
    "augmented": (messy, cj.GLM("x + site"), MESSY | {"estimator": "aipw", "trim": 0.25}),
}


@pytest.mark.extended
@pytest.mark.parametrize("case", quick_among(CASES, "rare level"))
def test_a_replicate_is_what_estimate_gives_on_its_data(case):
    own, model, options = CASES[case]
    analysis = cj.Analysis(model, variance="auto", **options)
    scenario = cj.Scenario(cj.uncompiled(own), 1.0)
    study = simulate(scenario, {"m": analysis}, replicates=8, keep=["ess", "balance", "coef"])
    for _, row in study.replicates.iterrows():
        result = cj.estimate(study.replay(300, row.replicate), "t", "y", analysis)
        smd = result.balance().smd_after.abs()
        ours = ["estimate", "se", "ess_control", "ess_treated", "max_smd"]
        expected = [result.estimate, result.se, *result.ess, smd.max()]
        assert_allclose(row[ours].astype(float), expected, rtol=1e-6)
        if case == "rare level":
            assert row.filter(like="coef_").count() == len(result.coef)
        if case != "terms":
            assert row.coef_x == pytest.approx(result.coef["x"], rel=1e-6)


@pytest.mark.slow
def test_a_level_that_the_first_replicates_lack_is_fitted():
    def late(rng, n):
        data = draw(rng, n)
        new = (rng.random() < 0.1) & (data.index < 40)
        return data.assign(site=data.site.replace("west", "east").mask(new, "abroad"))

    scenario, model = cj.Scenario(cj.uncompiled(late), 1.0), cj.GLM("x + site")
    table = (study := simulate(scenario, {"m": model}, n=200, keep="coef")).replicates
    has_it = ["abroad" in set(study.replay(200, k).site) for k in range(50)]
    assert any(has_it)
    assert not any(has_it[:5])
    assert table["coef_site[T.east]"].notna().tolist() == has_it
    for k in (0, has_it.index(True)):
        result = cj.estimate(study.replay(200, k), "t", "y", model)
        assert table.estimate[k] == pytest.approx(result.estimate)


@pytest.mark.parametrize("scenario", [SCENARIO, SIMPLE], ids=["uncompiled", "compiled"])
def test_a_method_gets_the_replicate_as_a_frame_of_its_own(scenario):
    def spoil(data, estimand):
        first, data["y"] = data.y.iloc[0], 0
        return pd.Series({"estimate": first, "letters": len(estimand)})

    methods = {"a": cj.uncompiled(spoil), "b": cj.uncompiled(spoil)}
    study = simulate(scenario, methods, replicates=3, estimands="ATEN")
    expected = np.repeat([study.replay(300, k).y[0] for k in range(3)], 2)
    assert_allclose(study.replicates.estimate, expected)
    assert set(study.replicates.letters) == {4}


def test_a_scenario_may_fill_one_frame_again_and_again():
    shared = draw(np.random.default_rng(0), 300)

    def refill(rng, n):
        shared.loc[:, "y"] = rng.normal(size=n)
        return shared

    study = simulate(cj.Scenario(cj.uncompiled(refill), 0), {"m": lambda data: data["y"][0]})
    assert_allclose(study.replicates.estimate, [study.replay(300, k).y[0] for k in range(50)])


def test_a_method_may_return_its_own_interval_and_numbers(tmp_path):
    study = simulate(SCENARIO, {"ols": cj.uncompiled(ols)}, replicates=4, out=tmp_path)
    expected = pd.DataFrame([ols(study.replay(300, k)) for k in range(4)])
    pd.testing.assert_frame_equal(study.replicates[expected.columns], expected)
    pd.testing.assert_frame_equal(cj.load_study(tmp_path).replicates, study.replicates)


def random_method(data, rng):
    numbers = {"numpy": np.random.normal(), "python": random.random(), "process": os.getpid()}
    return {"estimate": rng.normal(), "first": data.x[0]} | numbers


def random_study(**options):
    table = simulate(SCENARIO, {"r": cj.uncompiled(random_method)}, **options).replicates
    return table.drop(columns="process"), set(table.process)


def test_random_numbers_are_the_replicates_own_and_resume_exactly(tmp_path):
    np.random.seed(1)
    random_study(replicates=7, out=tmp_path)
    resumed, whole = (random_study(replicates=20, out=out)[0] for out in (tmp_path, None))
    pd.testing.assert_frame_equal(resumed, whole, check_exact=True)
    assert len(np.unique(whole[["estimate", "first", "numpy", "python"]])) == 80
    assert np.random.random() == np.random.RandomState(1).random_sample()


def test_a_compiled_method_may_ask_for_a_key():
    def noise(data, key):
        return {"estimate": jax.random.normal(key), "first": data["x1"][0]}

    table = simulate(methods={"noise": noise, "named": lambda d, key="x1": d[key][0]}).replicates
    drawn, named = (table[table.method == name] for name in ("noise", "named"))
    assert len(np.unique(drawn[["estimate", "first"]])) == 100
    assert_allclose(named.estimate, drawn["first"])


@pytest.mark.slow
def test_other_processes_and_dask_give_the_same_replicates(monkeypatch):
    here, _ = random_study()
    with Client(processes=False, dashboard_address=None) as client:
        on_dask = random_study(executor=client)[0].assign(python=here.python)  # Dask uses that too
    pd.testing.assert_frame_equal(on_dask, here, check_exact=True)
    monkeypatch.setattr(_workers, "_STARTING", 0)
    there, processes = random_study()
    pd.testing.assert_frame_equal(there, here, check_exact=True)
    assert os.getpid() not in processes


def test_code_that_cannot_be_sent_runs_here(monkeypatch):
    monkeypatch.setattr(_workers, "_STARTING", 0)
    lock = threading.Lock()
    with pytest.warns(cj.CausalWarning, match="runs on one core"):
        study = simulate(SCENARIO, {"m": cj.uncompiled(lambda data: lock.locked())}, replicates=3)
    assert not study.replicates.status.any()


def test_an_exception_fails_its_replicate_alone(tmp_path):
    def fragile_draw(rng, n):
        if rng.random() < 0.2:
            raise RuntimeError("no data")
        return draw(rng, n)

    def fragile(data):
        return 1 / int(data.x[0] > 0)

    scenario = cj.Scenario(cj.uncompiled(fragile_draw), 1.0)
    methods = {"fragile": cj.uncompiled(fragile), "glm": cj.GLM("x")}
    with pytest.warns(cj.CausalWarning, match="estimates failed"):
        study = simulate(scenario, methods, out=tmp_path)
    failures = cj.load_study(tmp_path).failures().set_index(["method", "cause"])
    no_data, by_zero = "In draw, RuntimeError: no data", "ZeroDivisionError: division by zero"
    assert set(failures.index) == {("fragile", no_data), ("fragile", by_zero), ("glm", no_data)}
    assert study.replay(300, failures["first"]["fragile", by_zero]).x[0] <= 0
    assert study.summary().failed[1] == failures["count"]["fragile", no_data] < 20


def test_replicates_that_raised_are_computed_again_once_the_code_is_mended(tmp_path):
    def run(method, out=tmp_path, **options):
        return simulate(SCENARIO, {"m": cj.uncompiled(method)}, out=out, **options).replicates

    for _ in range(2):
        assert run(lambda data: 1 / int(data.x[0] > 0) * data.x[0]).status.any()
    with pytest.raises(cj.DataError, match="has been edited"):  # and not mended
        run(lambda data: 2 / int(data.x[0] > 0) * data.x[0] / 2)
    with pytest.warns(cj.CausalWarning, match="every replicate of 'm' is computed again"):
        mended = run(lambda data: data.x[0])
    pd.testing.assert_frame_equal(mended, run(lambda data: data.x[0], None))
    pd.testing.assert_frame_equal(mended, cj.load_study(tmp_path).replicates)
    with pytest.warns(cj.CausalWarning, match="other values of 'new'"):
        run(lambda data: {"estimate": data.x[0], "new": 1}, assume_unchanged=True)


def test_code_that_always_raises_stops_the_study_with_its_traceback(tmp_path):
    with pytest.raises(cj.DataError, match=r"'m' raised.*KeyError: 'age'") as caught:
        simulate(SCENARIO, {"m": cj.uncompiled(lambda data: data["age"])}, out=tmp_path)
    assert isinstance(caught.value.__cause__, KeyError)
    assert not list(tmp_path.iterdir())


def changed(**columns):
    return cj.uncompiled(lambda rng, n: draw(rng, n).assign(**columns))


@pytest.mark.parametrize(
    ("own", "method", "message"),
    [
        (draw, "e", "cj.uncompiled"),
        (lambda key, n: {"y": np.random.default_rng(key).normal(size=n)}, "e", "cj.uncompiled"),
        (SIMPLE.draw, ols, "cj.uncompiled"),
        (SIMPLE.draw, lambda data: np.median(np.asarray(data["y"])), "cj.uncompiled"),
        (SIMPLE.draw, lambda data: {"estimate": 0.0, "n": 1}, "Rename it"),
        (SCENARIO.draw, cj.uncompiled(lambda data: data), "must return one number"),
        (SCENARIO.draw, cj.GLM("x + sight"), "Did you mean 'site'"),
        (cj.uncompiled(lambda rng, n: draw(rng, n - 1)), "e", "it returned 299"),
        (cj.uncompiled(lambda rng, n: draw(np.random.default_rng(), n)), "e", "different data"),
        (cj.uncompiled(messy), cj.GLM("x"), "which is the treated"),
        (changed(t=lambda d: d.t + 1), cj.GLM("x"), "as 0 and 1"),
        (changed(y=lambda d: d.site), cj.GLM("x"), "'y' must be numeric"),
        (changed(t=lambda d: d.site), cj.GLM("x"), "two arms only"),
    ],
)
def test_a_mistake_is_explained(own, method, message):
    with pytest.raises(cj.DataError, match=message):
        simulate(cj.Scenario(own, None), {"m": method})


def test_a_seed_of_its_own_and_a_misnamed_limit_get_warnings():
    same = cj.Scenario(cj.uncompiled(lambda rng, n: draw(np.random.default_rng(1), n)), 1.0)
    method = cj.uncompiled(lambda data: {"estimate": 1, "lower": 0, "upper": 2})
    with pytest.warns(cj.CausalWarning) as caught:
        simulate(same, {"m": method}, replicates=2)
    assert "same data" in str(caught[0].message)
    assert "'lower'" in str(caught[1].message)


@pytest.mark.slow
@pytest.mark.extended
def test_scikit_learn_learners_give_what_they_give_in_estimate():
    coding = make_column_transformer(
        (OneHotEncoder(handle_unknown="ignore"), ["site"]), remainder="passthrough"
    )
    learners = [make_pipeline(coding, last) for last in (LogisticRegression(), LinearRegression())]
    analysis = cj.Analysis(cj.CrossFit("x + site", learners), seed=3, variance="auto")
    study = simulate(SCENARIO, {"m": cj.uncompiled(analysis)}, replicates=3)
    assert study.plot_scores(300, truth="x").axes[0].get_title() == "m"
    for k, row in study.replicates.iterrows():
        result = cj.estimate(study.replay(300, k), "t", "y", analysis)
        assert_allclose([row.estimate, row.se], [result.estimate, result.se], rtol=1e-6)
