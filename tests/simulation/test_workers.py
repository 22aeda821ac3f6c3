"""A study has one answer wherever it runs, and a replicate's trouble is its own."""

import ctypes
import importlib
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import sklearn
import sklearn.ensemble
import threadpoolctl
from distributed import Client

import causaljax as cj
from causaljax.replicates import _workers
from tests.helpers import ROOT, simulate

SPAWN = multiprocessing.get_context("spawn")
MODULE = """
import os
from random import gauss
from numpy.random import normal
import numpy as np, pandas as pd, scipy.special, scipy.stats, sklearn
import statsmodels.formula.api as smf

EFFECT, SETTINGS, BETA = 0.0, {"shift": 0.0}, np.random.default_rng().normal()
NOISE = scipy.stats.t(df=4)

class Trim:
    share = 0.0

def bend(x):
    return x

def draw(rng, n):
    x = rng.normal(size=n)
    return {"t": rng.integers(2, size=n), "y": x + NOISE.rvs(n) + normal() + gauss(), "x": x}

def method(data, start=np.random.default_rng().normal()):
    slope = smf.ols("y ~ bend(x)", data).fit().params.iloc[1]
    if data.x[0] < 0.5:  # as it is in the first replicate
        return {"estimate": data.y.mean(), "process": os.getpid()}
    np.log(data.x[1])
    scipy.special.gamma(1.0 - 2 * data.t[2])
    settings = sklearn.get_config()["working_memory"] + getattr(np, "OWN_SETTING", 0)
    total = EFFECT + SETTINGS["shift"] + BETA + Trim.share + start + slope + settings
    return {"estimate": total, "process": os.getpid()}
"""


@pytest.fixture
def in_workers(monkeypatch):
    monkeypatch.setattr(_workers, "_STARTING", 0)


@pytest.fixture
def own(tmp_path, monkeypatch):
    (tmp_path / "own_study.py").write_text(MODULE)
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("own_study")
    del sys.modules["own_study"]


def draw(rng, n):
    return {"t": rng.integers(2, size=n), "y": rng.normal(size=n)}


def study(method, draw=draw, replicates=40, **options):
    methods = {"own": cj.uncompiled(method), "mean": cj.uncompiled(lambda data: data.y.mean())}
    scenario = cj.Scenario(cj.uncompiled(draw), 0.0)
    return simulate(scenario, methods, n=20, replicates=replicates, **options)


def split(found):
    table = found.replicates
    return table.drop(columns="process"), set(table.process.dropna())


@pytest.mark.slow
@pytest.mark.filterwarnings("error::causaljax.CausalWarning", "ignore:.*estimates failed")
@pytest.mark.parametrize("where", ["workers", "a pool", "threads"])
@pytest.mark.extended
def test_workers_have_the_callers_state(where, own, monkeypatch):
    own.EFFECT, own.SETTINGS["shift"], own.Trim.share, own.bend = 1, 2, 4, lambda x: 8 * x
    monkeypatch.setattr(np, "OWN_SETTING", 16, raising=False)
    executors = {"a pool": ProcessPoolExecutor(1, SPAWN), "threads": ThreadPoolExecutor(2)}
    with sklearn.config_context(working_memory=32), own.scipy.special.errstate(all="raise"):
        monkeypatch.setattr(_workers, "_STARTING", np.inf)
        here, _ = split(study(own.method, own.draw, 80))
        monkeypatch.setattr(_workers, "_STARTING", 0)
        with executors.get(where, ThreadPoolExecutor()):
            there, processes = split(study(own.method, own.draw, 80, executor=executors.get(where)))
    assert here.estimate.max() > 50
    kinds = {message.partition(":")[0] for message in here.error}
    assert kinds == {"", "RuntimeWarning", "SpecialFunctionError"}
    pd.testing.assert_frame_equal(there, here, check_exact=True)
    assert (os.getpid() in processes) == (where == "threads")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_file_that_was_edited_after_its_import_keeps_the_study_here(own, in_workers):
    Path(own.__file__).write_text(MODULE.replace("total = EFFECT", "total = 100 + EFFECT"))
    with pytest.warns(cj.CausalWarning, match="one core.*other code for 'method'"):
        assert split(study(own.method, own.draw))[1] == {os.getpid()}


@pytest.mark.slow
@pytest.mark.extended
def test_a_script_with_a_cache_a_formula_and_a_filter_uses_workers(tmp_path):
    script = """
import functools, os, warnings, numpy as np, causaljax as cj, statsmodels.formula.api as smf
from causaljax.replicates import _workers
_workers._STARTING, CUT = 0, 1.5
warnings.simplefilter("error", cj.CausalWarning)
warnings.simplefilter("ignore", RuntimeWarning)

@functools.cache
def factorial(k):
    return 1 if k < 2 else k * factorial(k - 1)

def fit(data, formula):
    with warnings.catch_warnings(record=True) as caught:
        np.log(-1.0)
    slope = smf.ols(formula, data).fit().params.iloc[1] if data.y[0] > 0.5 else 0
    return {"estimate": slope + factorial(3), "warned": len(caught), "process": os.getpid()}

draw = lambda rng, n: {"t": rng.integers(2, size=n), "y": rng.normal(size=n)}
method = functools.partial(fit, formula="y ~ I(t * np.minimum(np.abs(y), CUT))")
scenario = cj.Scenario(cj.uncompiled(draw), 0)
table = cj.simulate(scenario, {"m": cj.uncompiled(method)}, n=30, replicates=30).replicates
assert os.getpid() not in set(table.process) and not table.warned.any() and table.estimate.std() > 0
"""
    (tmp_path / "script.py").write_text(script)
    ended = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True)
    assert not ended.returncode, ended.stderr


@pytest.mark.slow
def test_a_state_that_cannot_be_seen_is_found_by_its_result(in_workers, monkeypatch):
    monkeypatch.setattr(sys, "own_setting", 2.0, raising=False)
    with pytest.warns(cj.CausalWarning, match="one core.*'own' gives another result in a worker"):
        table = study(lambda data: getattr(sys, "own_setting", 0.0)).replicates
    assert set(table.estimate[table.method == "own"]) == {2}


def test_a_generator_of_its_own_is_not_copied_to_each_worker(in_workers):
    rng = np.random.default_rng(0)
    with pytest.warns(cj.CausalWarning) as caught:
        table = study(lambda data: rng.normal()).replicates
    assert "two results for the same replicate" in str(caught[0].message)
    assert "keeps a state" in str(caught[1].message)
    assert table.estimate.is_unique


def test_a_pointer_or_a_pool_means_one_core_with_a_warning(in_workers, monkeypatch):
    pointer = ctypes.pointer(ctypes.c_double(1.5))
    with pytest.warns(cj.CausalWarning, match="one core.*cannot be pickled"):
        assert study(lambda data: pointer[0]).summary()["mean"][0] == 1.5
    monkeypatch.setitem(multiprocessing.current_process()._config, "daemon", True)
    with pytest.warns(cj.CausalWarning, match="one core.*multiprocessing.Pool"):
        assert study(lambda data: 2.5).summary()["mean"][0] == 2.5


def test_code_in_the_calling_process_has_its_thread_and_one_of_openmp():
    def threads(data):
        pools = threadpoolctl.threadpool_info()
        assert "openmp" in {pool["user_api"] for pool in pools}
        return {"estimate": max(p["num_threads"] for p in pools), "id": threading.get_native_id()}

    table = study(threads, replicates=3).replicates.query("method == 'own'")
    assert set(table.estimate) == {1}
    assert set(table.id) == {threading.get_native_id()}


def is_odd_one(data):
    """True of replicates 12, 22 and 31 alone."""
    return round(data["y"][0], 6) in ODD_ONES


ODD_ONES = [round(cj.Scenario(cj.uncompiled(draw), 0).sample(20, k).y[0], 6) for k in (12, 22, 31)]


def assert_only_the_odd_ones_fail(found, status, cause):
    table = found.replicates
    failed = table[table.status != 0]
    assert found.complete
    assert failed.replicate.tolist() == [12, 22, 31]
    assert set(zip(failed.method, failed.status, failed.error, strict=True)) == {
        ("own", status, cause)
    }
    assert found.failures()[["count", "first"]].to_numpy().tolist() == [[3, 12]]


def test_an_exit_fails_its_replicate_alone():
    found = study(lambda data: sys.exit(0) if is_odd_one(data) else 1.0)
    assert_only_the_odd_ones_fail(found, cj.Status.RAISED, "SystemExit: 0")
    with pytest.raises(cj.DataError, match="SystemExit"):
        study(lambda data: sys.exit())
    with pytest.raises(cj.DataError, match=r"sys\.exit"):
        simulate(methods={"compiled": lambda data: sys.exit()})


@pytest.mark.slow
@pytest.mark.extended
def test_a_crash_fails_its_replicate_alone_and_a_resumed_study_survives_it(tmp_path, monkeypatch):
    broken = tmp_path / "broken"
    broken.touch()

    def run():
        crashing = lambda data: os._exit(3) if is_odd_one(data) and broken.exists() else 1.0  # noqa: E731
        return study(crashing, out=tmp_path / "study")

    for starting in (0, np.inf):  # the second run is too short to want workers
        monkeypatch.setattr(_workers, "_STARTING", starting)
        with pytest.warns(cj.CausalWarning, match="Replicates 12, 22, 31 ended their processes"):
            found = run()
        assert_only_the_odd_ones_fail(found, cj.Status.CRASHED, "its process exited with status 3")
    broken.unlink()
    assert not run().replicates.status.any()


@pytest.mark.slow
@pytest.mark.extended
def test_a_worker_that_is_killed_from_outside_loses_nothing(in_workers, tmp_path):
    def killed_once(data):
        if is_odd_one(data) and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return 1.0

    assert not study(killed_once).replicates.status.any()
    assert (tmp_path / "killed").exists()


@pytest.mark.slow
@pytest.mark.extended
def test_a_crash_that_breaks_an_executor_is_named_too():
    with ProcessPoolExecutor(1, SPAWN) as pool, pytest.warns(cj.CausalWarning) as caught:
        found = study(lambda data: os._exit(3) if is_odd_one(data) else 1.0, executor=pool)
    assert "The executor's workers died" in str(caught[0].message)
    assert_only_the_odd_ones_fail(found, cj.Status.CRASHED, "its process exited with status 3")


@pytest.mark.slow
@pytest.mark.parametrize("starting", [0, 1e9], ids=["in workers", "here"])
def test_one_interrupt_ends_a_method_that_hangs_and_names_it(starting, tmp_path):
    script = f"""
from tests.simulation.test_workers import *
from causaljax.replicates import _workers
_workers._STARTING = {starting}
signal.signal(signal.SIGINT, signal.default_int_handler)
def hangs(data):
    if round(data.y[0], 6) == ODD_ONES[2]:
        print("hanging", flush=True)
        time.sleep(600)
    return 1.0
study(hangs, out={str(tmp_path)!r})
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", script], cwd=ROOT, **pipes) as process:
        assert process.stdout.readline() == "hanging\n"
        stored = []
        while not stored or stored != list(tmp_path.glob("parts/*")):  # until nothing else runs
            stored = list(tmp_path.glob("parts/*"))
            time.sleep(2)
        process.send_signal(signal.SIGINT)
        try:
            printed = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert "Replicate 31 of the setting {'n': 20} was interrupted in the method 'own'" in printed
    assert len(cj.load_study(tmp_path).replicates)


class Weighing(Executor):
    def __init__(self, pool):
        self.pool, self.sizes = pool, []

    def submit(self, function, *arguments):
        self.sizes.append(sum(len(each) for each in arguments if isinstance(each, bytes)))
        return self.pool.submit(function, *arguments)


@pytest.mark.slow
@pytest.mark.extended
def test_large_data_goes_to_each_worker_about_once():
    table = np.random.default_rng(0).normal(size=500_000)

    def heavy(rng, n, shift):
        return {"t": rng.integers(2, size=n), "y": shift + rng.choice(table, n)}

    def run(**options):
        return study(lambda data: data.y[0], heavy, grid={"shift": range(10)}, **options).replicates

    with ProcessPoolExecutor(2, SPAWN) as pool:
        assert run(executor=(weighing := Weighing(pool))).equals(run())
    assert len(weighing.sizes) > 200
    assert np.count_nonzero(weighing.sizes) <= 20


@pytest.mark.slow
def test_dask_holds_one_copy_of_large_data(monkeypatch):
    table, sizes = np.random.default_rng(0).normal(size=500_000), []
    with Client(n_workers=1, threads_per_worker=2, dashboard_address=None) as client:
        submit = client.submit

        def weighed(function, *arguments, **options):
            sizes.append(sum(len(each) for each in arguments if isinstance(each, bytes)))
            return submit(function, *arguments, **options)

        monkeypatch.setattr(client, "submit", weighed)
        with warnings.catch_warnings(action="error", category=cj.CausalWarning):
            found = study(lambda data: table[0] + data.y[0], executor=client)
    assert found.replicates.equals(study(lambda data: table[0] + data.y[0]).replicates)
    assert np.count_nonzero(sizes) == 1


@pytest.mark.parametrize(("cores", "gigabytes", "count"), [(64, 2.5, 2), (3, 64, 3), (8, 0.5, 1)])
def test_workers_are_no_more_than_the_cores_and_the_memory_allow(
    cores, gigabytes, count, monkeypatch
):
    monkeypatch.setattr("causaljax._runtime.core_count", lambda: cores)
    monkeypatch.setattr("causaljax._runtime.physical_memory", lambda: gigabytes * 2**30)
    assert _workers._worker_count(10_000) == count


def test_scores_are_plotted_by_a_caller_that_has_no_gpu(monkeypatch):
    with monkeypatch.context() as workers_only:
        workers_only.setattr(jax, "default_backend", lambda: "gpu")
        found = simulate(device="gpu")
    assert found.plot_scores(300).axes[0].get_title() == "cbps"
