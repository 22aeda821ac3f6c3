"""Checkpoints: nothing stored is lost, mixed up or overwritten."""

import csv
import errno
import json
import shutil
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from filelock import FileLock

import causaljax as cj
from tests.helpers import ROOT, SIMPLE, draw_simple, quick_among, simulate


def contents(folder):
    return {
        path.relative_to(folder): path.read_bytes()
        for path in folder.rglob("*")
        if path.is_file() and path.suffix != ".lock"
    }


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    simulate(out=folder)
    return folder


@pytest.fixture
def folder(unbroken, tmp_path):
    return shutil.copytree(unbroken, tmp_path / "study")


def assert_same_table(first, second):
    assert (first / "replicates.csv").read_bytes() == (second / "replicates.csv").read_bytes()


def draw_wide(key, n):
    z = jax.random.normal(key, (62, n))
    return {"t": z[0] < z[2] / 4, "y": z[1] + z[2]} | {f"x{k}": z[2 + k] for k in range(60)}


def kernel_ridge(data):
    x = jnp.stack([data[f"x{k}"] for k in range(60)], axis=1)
    kernel = jnp.exp(x @ x.T / 60) + 25 * jnp.outer(data["t"], data["t"])
    return 25 * data["t"] @ jnp.linalg.solve(kernel + jnp.eye(len(x)), data["y"])


def simulate_long(kind, out):
    if kind == "narrow":
        return simulate(replicates=40_000, out=out)
    methods = {"wide": cj.GLM([f"x{k}" for k in range(60)]), "kernel": kernel_ridge}
    options = {"n": 250, "replicates": 600, "estimators": "aipw", "variance": "auto", "out": out}
    return simulate(cj.Scenario(draw_wide, 0.0), methods, **options)


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.extended
@pytest.mark.parametrize("kind", ["narrow", "wide"])
def test_a_killed_run_resumes_to_the_same_bytes(kind, tmp_path):
    killed, whole = tmp_path / "killed", tmp_path / "whole"
    script = f"import {__name__} as tests; tests.simulate_long({kind!r}, {str(killed)!r})"
    with subprocess.Popen([sys.executable, "-c", script], cwd=ROOT) as process:
        deadline = time.monotonic() + 300
        while (
            process.poll() is None
            and not list(killed.glob("parts/*.npz"))
            and time.monotonic() < deadline
        ):
            time.sleep(0.005)
        process.kill()
    partial = cj.load_study(killed)
    assert len(partial.replicates)
    assert not partial.complete
    for out in (killed, whole):
        simulate_long(kind, out)
    assert_same_table(killed, whole)


@pytest.mark.parametrize("batch_size", quick_among([None, 7], None))
def test_more_replicates_extend_a_study_and_fewer_lose_nothing(tmp_path, batch_size):
    grown, whole = tmp_path / "grown", tmp_path / "whole"
    simulate(replicates=17, out=grown, batch_size=batch_size)
    stored = {path: path.stat().st_mtime_ns for path in grown.glob("parts/*")}
    for out in (grown, whole):
        simulate(out=out, batch_size=batch_size)
    assert stored == {path: path.stat().st_mtime_ns for path in stored}
    assert len(simulate(replicates=5, out=grown, batch_size=batch_size).replicates) == 5
    assert_same_table(grown, whole)


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 1},
        {"n": 301},
        {"keep": "ess"},
        {"variance": "auto"},
        {"methods": {"cbps": cj.CBPS("x1 + x3")}},
        {"scenario": cj.Scenario(draw_simple, 2.0)},
        {"scenario": cj.Scenario(lambda key, n: draw_simple(key, n, 0.7), SIMPLE.truth)},
    ],
)
def test_a_different_design_is_refused_with_nothing_changed(change, folder):
    before = contents(folder)
    with pytest.raises(cj.DataError, match="different design"):
        simulate(out=folder, replicates=60, **change)
    assert contents(folder) == before


def test_a_second_writer_and_foreign_files_are_refused(folder, tmp_path):
    with FileLock(folder / "study.lock"), pytest.raises(cj.DataError, match="Another run"):
        simulate(out=folder)
    (tmp_path / "summary.csv").write_text("mine")
    with pytest.raises(cj.DataError, match="no study"):
        simulate(out=tmp_path)
    assert (tmp_path / "summary.csv").read_text() == "mine"


@pytest.mark.parametrize(
    "damage",
    [
        lambda raw: raw[: len(raw) // 2],
        lambda raw: b"",
        lambda raw: raw[:190] + b"\1\2\3" + raw[193:],
    ],
)
def test_a_damaged_part_loses_only_itself(damage, folder, unbroken):
    part = sorted(folder.glob("parts/*"))[2]
    part.write_bytes(damage(part.read_bytes()))
    with pytest.warns(cj.CausalWarning, match=part.name):
        assert len(cj.load_study(folder).replicates) == 47
    simulate(out=folder)
    assert_same_table(folder, unbroken)


def test_a_full_disk_loses_only_that_part(tmp_path, unbroken, monkeypatch):
    save, calls = np.savez, []

    def fill_up_once(file, **arrays):
        calls.append(file)
        if len(calls) == 3:
            file.write(b"half")
            raise OSError(errno.ENOSPC, "No space left on device")
        save(file, **arrays)

    monkeypatch.setattr(np, "savez", fill_up_once)
    with pytest.warns(cj.CausalWarning, match="No space left"):
        assert simulate(out=tmp_path).complete
    assert len(cj.load_study(tmp_path).replicates) == 47
    assert not list(tmp_path.rglob("*.partial"))
    simulate(out=tmp_path)
    assert cj.load_study(tmp_path).complete
    assert_same_table(tmp_path, unbroken)


@pytest.mark.parametrize("failing", ["study.json", ".npz", ".csv"])
def test_a_write_that_fails_while_a_study_is_extended_loses_nothing(failing, folder, monkeypatch):
    before, replace = contents(folder), type(folder).replace

    def fail(draft, path):
        if path.name.endswith(failing):
            raise OSError(errno.ENOSPC, "No space left on device")
        return replace(draft, path)

    monkeypatch.setattr(type(folder), "replace", fail)
    if failing == "study.json":
        with pytest.raises(cj.DataError, match=r"No space left.*as it was"):
            simulate(out=folder, replicates=60)
        assert contents(folder) == before
    else:
        with pytest.warns(cj.CausalWarning, match="No space left"):
            assert simulate(out=folder, replicates=60).complete
    assert len(pd.read_csv(folder / "replicates.csv")) >= 50
    assert len(cj.load_study(folder).replicates) >= 50


def test_a_newer_format_is_refused(folder):
    manifest = folder / "study.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format": 99}))
    with pytest.raises(cj.DataError, match="format 99"):
        cj.load_study(folder)


@pytest.mark.parametrize("name", ["format_1", "format_2", "format_3", "format_4"])
def test_a_stored_folder_opens_whole(name):
    """Never regenerate these folders: users have ones like them."""
    stored = ROOT / "tests" / "reference" / name
    study = cj.load_study(stored)
    assert study.complete
    for name, table in (("replicates", study.replicates), ("summary", study.summary())):
        expected = pd.read_csv(stored / f"{name}.csv")
        pd.testing.assert_frame_equal(table[expected.columns], expected, check_dtype=False)


def test_names_stay_text_in_csv(tmp_path):
    simulate(methods={"=1+1": "e"}, out=tmp_path, replicates=2)
    assert set(pd.read_csv(tmp_path / "replicates.csv").method) == {"'=1+1"}
    assert set(cj.load_study(tmp_path).replicates.method) == {"=1+1"}


@pytest.mark.parametrize("name", ["a\r=2+2", "a\r\nb", "\t=1", 'a,"b"\n'])
def test_any_name_is_one_cell_of_a_csv(name, tmp_path):
    simulate(methods={name: "e"}, out=tmp_path, replicates=2)
    with (tmp_path / "summary.csv").open(newline="") as file:
        (row,) = csv.DictReader(file)
    assert row["method"] == (f"'{name}" if name[0] == "\t" else name)


def draw_released(key, n):
    x, z, noise = jax.random.normal(key, (3, n))
    t = jax.random.bernoulli(jax.random.fold_in(key, 1), jax.nn.sigmoid(x / 2))
    return {"t": t, "y": t + x + noise, "x": x, "z": z, "c": jnp.arange(n) % 8, "r": z > 2}


# What version 0.1 ran, with variance="auto", to write each folder. Never regenerate them.
RELEASED = {
    "semiparametric": {"methods": {"l": cj.Semiparametric("x+z")}},
    "clusters": {
        "methods": {"g": cj.GLM("x")},
        "cluster": "c",
        "estimators": ["ipw", "aipw", cj.Matching(2)],
    },
    "rare_level": {
        "methods": {"g": cj.GLM("x + r")},
        "estimands": ["ATE", "ATT"],
        "estimators": ["aipw", "augmentation", "subclassification"],
        "draws": 10,
    },
}


@pytest.mark.extended
@pytest.mark.parametrize("name", quick_among(RELEASED, "clusters"))
def test_a_released_folder_resumes_with_the_variance_that_it_began_with(name, tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "reference" / "format_1_auto" / name, tmp_path / name)
    before = cj.load_study(folder).replicates
    options = {"n": 120, "replicates": 8, "variance": "auto", "out": folder} | RELEASED[name]
    after = simulate(cj.Scenario(draw_released, 1.0), **options).replicates
    assert after.replicate.max() == 7
    pd.testing.assert_frame_equal(after[: len(before)], before)
    pd.testing.assert_frame_equal(cj.load_study(folder).replicates, after)
    assert json.loads((folder / "study.json").read_text())["format"] == 1


def draw_events(key, n):
    columns = draw_released(key, n)
    return columns | {"y": columns["y"] > 1.5}


def simulate_events(out, replicates):
    """What wrote the folder `format_2`, whose few events and clusters need `intervals`."""
    options = {"n": 120, "variance": "auto", "cluster": "c", "estimators": ["ipw", "aipw"]}
    scenario = cj.Scenario(draw_events, 0.22)
    return simulate(scenario, {"g": cj.GLM("x")}, replicates=replicates, out=out, **options)


def test_a_stored_folder_of_format_2_resumes(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "reference" / "format_2", tmp_path / "study")
    before = cj.load_study(folder).replicates
    after = simulate_events(folder, 8).replicates
    assert after.replicate.max() == 7
    pd.testing.assert_frame_equal(after[: len(before)], before)


def simulate_extended(out, replicates, methods=("g", "e")):
    """What wrote the folder `format_3`: first with the method "g" alone, and then with both."""
    models = {"g": cj.GLM("x1 + x2"), "e": "e"}
    return simulate(
        methods={m: models[m] for m in methods}, replicates=replicates, out=out, keep=["ess"]
    )


def test_a_stored_folder_of_format_3_resumes(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "reference" / "format_3", tmp_path / "study")
    before = cj.load_study(folder).replicates
    after = simulate_extended(folder, 8).replicates
    assert after.replicate.max() == 7
    assert after.ess_treated.notna().all()
    pd.testing.assert_frame_equal(after[: len(before)], before)


def test_a_file_system_without_locks_runs_and_says_so(folder, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", refuse)
    with pytest.warns(cj.CausalWarning, match="has no locks"):
        assert simulate(out=folder, replicates=60).complete
