"""Programs on disk."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from causaljax import _store


@pytest.fixture
def keep(tmp_path, monkeypatch):
    """Gives a program's result, and whether it had to be compiled."""
    monkeypatch.setattr(_store, "folder", lambda: tmp_path)

    def run(factor):
        lowered, built = jax.jit(lambda x: factor * x).lower(np.ones(3, np.float32)), []
        program = _store.on_disk(
            lowered.as_text(), lowered, lambda: built.append(1) or lowered.compile()
        )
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
    monkeypatch.setattr(_store, "_machine", lambda: "another")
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


SCRIPT = """
import jax, causaljax.core, causaljax as cj
cj.core.compiler_options('light')  # it compiles a probe
before, compiled = dict(jax.config.values), []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compiled.append(event))
data = cj.datasets.nhefs()
model = cj.BoostedCART("age + wt71", n_trees=50, stop=None)
result = cj.estimate(data, "qsmk", "wt82_71", model, estimator="aipw", variance="fixed")
assert before.items() <= jax.config.values.items()
print(result.estimate, result.se, any("backend_compile" in event for event in compiled))
"""


@pytest.mark.slow
def test_a_second_process_compiles_nothing_unless_the_cache_is_off_or_unsafe(tmp_path):
    def run(enabled="true"):
        settings = {"XDG_CACHE_HOME": str(tmp_path), "JAX_ENABLE_COMPILATION_CACHE": enabled}
        done = subprocess.run(
            [sys.executable, "-W", "ignore", "-c", SCRIPT],
            env=os.environ | settings,
            capture_output=True,
            text=True,
            check=True,
        )
        assert not done.stderr
        return done.stdout.split()

    *numbers, _ = run("false")
    assert not list(tmp_path.iterdir())
    assert [run(), run()] == [[*numbers, "True"], [*numbers, "False"]]
    (tmp_path / "causaljax").chmod(0o777)
    assert run() == [*numbers, "True"]
