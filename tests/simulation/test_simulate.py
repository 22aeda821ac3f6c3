"""The runner: batching, grids, users' functions, measures and executors."""

import multiprocessing
import os
import threading
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from scipy import stats

import causaljax as cj
from tests.helpers import METHODS, draw_simple, linear_logit, simulate


@pytest.mark.extended
@pytest.mark.slow
def test_a_replayed_replicate_gives_the_same_analysis():
    terms = "x1 * x2 + C(x3 > 0) + I(np.exp(x3))"
    methods = {
        "cbps": cj.CBPS(terms),
        "own": cj.Custom(linear_logit, np.zeros(3), "x1 + x2"),
        "true": "e",
    }
    options = {"outcome_model": "x1 + x3", "variance": "auto"}
    study = simulate(methods=methods, estimands="ATT", estimators="aipw", replicates=4, **options)
    assert study.replicates.columns.tolist() == [
        "n",
        "replicate",
        "method",
        "estimand",
        "estimator",
        "estimate",
        "se",
        "status",
    ]
    for row in study.replicates.query("replicate == 3").itertuples():
        result = cj.estimate(
            study.replay(300, 3),
            "t",
            "y",
            methods[row.method],
            estimand="ATT",
            estimator="aipw",
            **options,
        )
        assert_allclose([row.estimate, row.se], [result.estimate, result.se], rtol=1e-8)


@pytest.mark.slow
def test_a_replicate_depends_on_seed_n_and_its_number_alone():
    expected = simulate().replicates.estimate
    assert_allclose(simulate(batch_size=7).replicates.estimate, expected, atol=1e-8)
    wider = simulate(
        methods={"glm": cj.GLM("x1")} | METHODS, n=[60, 300], replicates=20, memory=1e6
    ).replicates
    assert_allclose(wider.query("n == 300 and method == 'cbps'").estimate, expected[:20], atol=1e-8)
    assert not np.isin(simulate(seed=1).replicates.estimate, expected).any()


def test_a_grid_compiles_once_and_functions_run_beside_models(compilations):
    def crude(data):
        def difference(w):
            return cj.effects.ipw(0 * w, data["t"], data["y"], weights=w).estimate

        return cj.inference.sandwich(difference, 1 + 0 * data["t"])

    scenario, methods = (
        cj.Scenario(draw_simple, lambda strength: {"ATE": 1.0}),
        {"crude": crude, **METHODS},
    )
    simulate(scenario, methods, grid={"strength": [0.1]}, replicates=2)
    compilations.clear()
    study = simulate(scenario, methods, grid={"strength": [0, 0.2, 0.4, 0.6]})
    assert not compilations
    summary = study.summary().set_index(["method", "strength"])
    assert summary.bias.crude.is_monotonic_increasing
    assert summary.coverage.crude[0] > 0.85 > 0.3 > summary.coverage.crude[0.6]
    assert_allclose(
        study.replicates.query("method == 'cbps' and strength == 0.6").estimate,
        simulate().replicates.estimate,
    )
    assert (
        study.replay(300, 0, strength=0).e.nunique(),
        study.plot_coverage().axes[0].get_title(),
    ) == (1, "ATE, function, n = 300, strength = 0")


def test_performance_measures_follow_their_definitions():
    study = simulate(
        methods={"first": lambda data: (1.2 + data["x1"][0], 1 + data["e"][0])},
        replicates=4000,
        level=0.8,
    )
    row, (estimate, se) = study.summary().iloc[0], study.replicates[["estimate", "se"]].to_numpy().T
    z, count = stats.norm.ppf(0.9), 4000
    expected = {
        "bias": estimate.mean() - 1,
        "sd": estimate.std(ddof=1),
        "rmse": np.sqrt(np.mean((estimate - 1) ** 2)),
        "mean_se": se.mean(),
        "coverage": np.mean(np.abs(estimate - 1) <= z * se),
        "power": np.mean(np.abs(estimate) > z * se),
        "bias_mcse": stats.sem(estimate),
        "mean_se_mcse": stats.sem(se),
        "power_mcse": np.sqrt(row.power * (1 - row.power) / count),
    }
    assert_allclose(row[list(expected)].astype(float), list(expected.values()))
    assert_allclose([row.sd_mcse, row.rmse_mcse], 1 / np.sqrt(2 * count), rtol=0.1)  # normal theory


def test_failures_are_counted_by_cause_and_never_redrawn():
    with pytest.warns(cj.CausalWarning, match="estimates failed"):
        study = simulate(methods={"glm": cj.GLM("x1 + x2 + x3")}, n=10, replicates=200)
    failures, summary = study.failures().set_index("status"), study.summary().iloc[0]
    assert (summary.replicates, summary.failed) == (200, study.replicates.estimate.isna().sum())
    assert failures["count"].sum() == summary.failed > 20
    for figure in (study.plot(), study.plot_performance()):
        assert f"up to {summary.failed / 2:g}% for glm" in figure.get_suptitle().replace("\n", " ")
    with pytest.raises(cj.ConvergenceError, match="separation"):
        cj.fit_propensity(
            study.replay(10, int(failures["first"][cj.Status.SEPARATION])),
            "t",
            cj.GLM("x1 + x2 + x3"),
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": {"m": cj.GLM("x11")}}, "Did you mean 'x1'"),
        ({"methods": {"m": cj.GLM("x1 + y")}}, "outcome 'y'"),
        ({"methods": {"m": cj.GLM("bs(x1, df=4)")}}, "cannot be computed in a simulation"),
        ({"methods": {"m": lambda data: np.median(data["y"])}}, "must use jax.numpy"),
        ({"methods": {"m": lambda data: data["y"]}}, "one number"),
        ({"scenario": cj.Scenario(lambda key, n: {"t": np.ones(n)}, 0)}, "outcome 'y'"),
        (
            {"scenario": cj.Scenario(lambda key, n: {"t": np.arange(n), "y": np.ones(n)}, 0)},
            "must be binary",
        ),
        ({"n": [300, 300]}, "none twice"),
        ({"replicates": 0}, "replicates must be"),
        ({"grid": {"mean": [1]}}, "Rename"),
        ({"grid": {"strenght": [1]}}, "Did you mean 'strength'"),
        (
            {"executor": ProcessPoolExecutor(mp_context=multiprocessing.get_context("fork"))},
            "spawn",
        ),
    ],
)
def test_a_bad_design_names_its_cause(options, message):
    with pytest.raises(cj.DataError, match=message):
        simulate(**options)


@pytest.mark.slow
def test_failed_bootstrap_draws_are_counted():
    with pytest.warns(cj.CausalWarning, match="bootstrap draws could not be fitted"):
        study = simulate(methods={"glm": cj.GLM("x1 + x2")}, n=16, variance="bootstrap", draws=30)
    assert (
        0
        < study.summary().failed_draws[0]
        == study.replicates.query("status == 0").failed_draws.sum()
    )


def test_a_truth_on_another_scale_is_not_used():
    with pytest.warns(cj.CausalWarning, match="no bias on the scale"):
        study = simulate(cj.scenarios.kang_schafer("effect"), {"true": "e"}, scale="log_risk_ratio")
    assert np.isnan(study.summary().bias[0])


def portable_scenario():
    """A lambda travels by value, so workers need not import this module."""
    return cj.Scenario(
        lambda key, n: (
            dict(zip(("x1", "x2", "y"), jax.random.normal(key, (3, n)), strict=True))
            | {"t": np.arange(n) % 2}
        ),
        0.0,
    )


@pytest.mark.extended
@pytest.mark.slow
def test_a_process_pool_gives_the_same_replicates():
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        pd.testing.assert_frame_equal(
            simulate(portable_scenario(), executor=pool).replicates,
            simulate(portable_scenario()).replicates,
            atol=1e-8,
        )


@pytest.mark.extended
@pytest.mark.slow
@pytest.mark.long
def test_dask_survives_a_worker_killed_midway(tmp_path):
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(processes=True, **options) as cluster, Client(cluster) as client:
        victim, finished, parts_at_kill = (
            next(iter(client.run(os.getpid).values())),
            threading.Event(),
            [],
        )

        def kill_after_the_first_part():
            while not finished.wait(0.005):
                if parts := list(tmp_path.glob("parts/*.npz")):
                    os.kill(victim, 9)
                    parts_at_kill.append(len(parts))
                    return

        killer = threading.Thread(target=kill_after_the_first_part)
        killer.start()
        try:
            study = simulate(portable_scenario(), replicates=40_000, executor=client, out=tmp_path)
        finally:
            finished.set()
            killer.join()
    assert parts_at_kill[0] < len(list(tmp_path.glob("parts/*.npz")))
    assert_allclose(
        study.replicates.estimate,
        simulate(portable_scenario(), replicates=40_000).replicates.estimate,
        atol=1e-8,
    )
