"""Programs on disk."""

import collections
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import causaljax as cj
from causaljax import _source, _store
from causaljax.core import _programs
from causaljax.core._linalg import whiten


@pytest.fixture
def keep(tmp_path, monkeypatch):
    """Gives a program's result, and whether it had to be compiled."""
    monkeypatch.setattr(_store, "folder", lambda: tmp_path)

    def run(factor):
        lowered, built = jax.jit(lambda x: factor * x).lower(np.ones(3, np.float32)), []
        program = _store.on_disk(lowered.as_text(), lambda: built.append(1) or lowered.compile())
        return float(program(np.ones(3, np.float32))[0]), bool(built)

    return run


def test_a_program_is_found_again_and_a_damaged_one_is_replaced(keep, tmp_path):
    assert [keep(2), keep(3), keep(2)] == [(2, True), (3, True), (2, False)]
    for damage in (lambda raw: raw[:100], lambda raw: raw[:-9] + bytes(9), lambda raw: b""):
        for entry in tmp_path.iterdir():
            entry.write_bytes(damage(entry.read_bytes()))
        assert [keep(2), keep(2)] == [(2, True), (2, False)]


def test_another_machine_or_compiler_gets_its_own(keep, monkeypatch):
    keep(2)
    monkeypatch.setattr(_store, "_machine", lambda _: "another")
    assert keep(2) == (2, True)


def test_the_entries_used_longest_ago_make_room_and_other_files_stay(keep, tmp_path, monkeypatch):
    keep(2)
    (entry,) = tmp_path.iterdir()
    monkeypatch.setattr(_store, "_LIMIT", 2.5 * entry.stat().st_size)
    (tmp_path / "notes.txt").write_bytes(bytes(100_000))
    keep(3)
    for path in tmp_path.iterdir():
        os.utime(path, (0, 0))
    assert [keep(2), keep(4), keep(2), keep(3)] == [(2, False), (4, True), (2, False), (3, True)]
    assert (tmp_path / "notes.txt").exists()


@pytest.fixture
def find(tmp_path, monkeypatch):
    """Asks for a program as a new process would, and says whether it had to be traced."""
    monkeypatch.setattr(_store, "folder", lambda: tmp_path)

    def run(key, rows=3):
        traced, x = [], np.ones(rows, np.float32)
        monkeypatch.setattr(_programs, "_PROGRAMS", collections.OrderedDict())
        program = _store.known_program(key, lambda x: traced.append(1) or x + 1, x, work="brief")
        assert program(x).tolist() == [2] * rows
        return bool(traced)

    return run


def test_built_in_code_is_found_without_tracing_and_other_code_is_traced(find):
    class Mine(cj.GLM):
        pass

    keys = [whiten, (whiten, 1), (whiten, 1.5), cj.GLM("a"), cj.GLM("a", link="probit")]
    assert [find(key) for key in keys * 2] == [True] * 5 + [False] * 5
    assert find(whiten, rows=4)
    with jax.default_matmul_precision("highest"):
        assert find(whiten)
    assert all(find(key) for key in [Mine("a"), (whiten, lambda: 0), np.exp] * 2)


def test_nothing_is_found_by_its_key_once_the_source_has_changed(find, monkeypatch):
    assert [find(whiten), find(whiten)] == [True, False]
    stamps = _source._stamps()
    monkeypatch.setattr(_source, "_stamps", lambda: stamps | {next(iter(stamps)): (0, 0, 0)})
    assert [find(whiten), find(whiten)] == [True, True]


SCRIPT = """
import jax, causaljax as cj
from causaljax.core._programs import compiler_options
compiler_options('light')  # it compiles a probe
before, events = dict(jax.config.values), []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, fun_name="", **__: events.append(event + fun_name)
)
data = cj.datasets.nhefs()
model = cj.BoostedCART("age + wt71", n_trees=50, stop=None)
result = cj.estimate(data, "qsmk", "wt82_71", model, estimator="aipw", variance="fixed")
assert before.items() <= jax.config.values.items()
print(result.estimate, result.se, any("compile_dur" in e or "boost" in e for e in events))
"""


@pytest.mark.slow
def test_a_second_process_traces_nothing_unless_the_source_changed_or_the_cache_is_unsafe(tmp_path):
    source, cache = tmp_path / "causaljax", tmp_path / "cache"
    shutil.copytree(Path(cj.__file__).parent, source)

    def run(enabled="true"):
        settings = {"XDG_CACHE_HOME": str(cache), "JAX_ENABLE_COMPILATION_CACHE": enabled}
        done = subprocess.run(
            [sys.executable, "-W", "ignore", "-c", SCRIPT],
            cwd=tmp_path,
            env=os.environ | settings,
            capture_output=True,
            text=True,
            check=True,
        )
        assert not done.stderr
        return done.stdout.split()

    *numbers, _ = run("false")
    assert not cache.exists()
    assert [run(), run()] == [[*numbers, "True"], [*numbers, "False"]]
    (cache / "causaljax").chmod(0o777)
    assert run() == [*numbers, "True"]
    (cache / "causaljax").chmod(0o700)
    edited = source / "propensity" / "_boosting.py"
    edited.write_text(edited.read_text().replace("shrinkage=shrinkage", "shrinkage=9 * shrinkage"))
    assert run()[0] != numbers[0]


@pytest.mark.slow
def test_a_stored_analysis_does_not_import_jaxopt(tmp_path):
    script = (
        "import sys, causaljax as cj; cj.estimate(cj.datasets.nhefs(), 'qsmk', 'wt82_71', "
        "cj.GLM('age')); print('jaxopt' in sys.modules)"
    )
    settings = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    del settings["JAX_ENABLE_COMPILATION_CACHE"]
    printed = [subprocess.check_output([sys.executable, "-c", script], env=settings) for _ in "12"]
    assert [each.strip() for each in printed] == [b"True", b"False"]
