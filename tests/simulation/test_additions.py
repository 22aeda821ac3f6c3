"""Adding methods, sample sizes and settings to a stored study."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import causaljax as cj
from causaljax.simulation._folder import Folder
from tests.helpers import ROOT, simulate
from tests.simulation.test_folders import contents, draw_events, draw_released

CALLS = []


def draw(rng, n, shape):
    return {"t": rng.integers(2, size=n), "y": rng.normal(size=n) + len(shape)}


def mean(data):
    CALLS.append("mean")
    return {"estimate": data.y.mean(), "a/b": data.y[0]}


def median(data):
    CALLS.append("median")
    return data.y.median(), 0.1


def run(out, names=("mean",), n=20, shapes="a", replicates=40):
    CALLS.clear()
    methods = {name: cj.uncompiled(globals()[name]) for name in names}
    scenario = cj.Scenario(cj.uncompiled(draw), lambda shape: len(shape))
    return simulate(scenario, methods, n=n, grid={"shape": shapes}, replicates=replicates, out=out)


WHOLE = {"names": ("median", "mean"), "n": [10, 20], "shapes": ["bb", "a"]}


def test_only_what_is_missing_is_computed_in_whatever_order(tmp_path):
    grown, whole = tmp_path / "grown", tmp_path / "whole"
    run(grown)
    stored = {name: raw for name, raw in contents(grown).items() if name.suffix == ".npz"}
    run(grown, WHOLE["names"])
    assert CALLS.count("mean") <= 4  # to try it, and to see that it has not changed
    run(grown, **WHOLE)
    assert 120 <= CALLS.count("mean") <= 124
    assert stored.items() <= contents(grown).items()
    pd.testing.assert_frame_equal(cj.load_study(grown).replicates, run(whole, **WHOLE).replicates)
    for name in ("replicates.csv", "summary.csv"):
        assert (grown / name).read_bytes() == (whole / name).read_bytes()


@pytest.mark.parametrize("written", [0, 1, 20])
def test_a_kill_while_adding_loses_no_finished_part(written, tmp_path, monkeypatch):
    before, write, parts = run(tmp_path).replicates, Folder.write_part, []

    def write_some(self, manifest, span, part):
        if len(parts) == written:
            raise KeyboardInterrupt
        parts.append(part.values["estimate"].size)
        write(self, manifest, span, part)

    monkeypatch.setattr(Folder, "write_part", write_some)
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, **WHOLE)
    monkeypatch.undo()
    left = cj.load_study(tmp_path)
    assert not left.complete
    assert len(left.replicates) == len(before) + sum(parts)
    assert left.summary().replicates.sum() == len(left.replicates)
    pd.testing.assert_frame_equal(run(tmp_path, **WHOLE).replicates, run(None, **WHOLE).replicates)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"names": ["median"]}, "lacks its analysis mean"), ({"shapes": "bb"}, "lacks its setting")],
)
def test_nothing_can_be_taken_away(change, message, tmp_path):
    run(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(cj.DataError, match=message):
        run(tmp_path, **change)
    assert contents(tmp_path) == before


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "scenario", "estimators"),
    [
        ("format_2", cj.Scenario(draw_events, 0.22), ["ipw", "aipw"]),
        (
            "format_1_auto/clusters",
            cj.Scenario(draw_released, 1.0),
            ["ipw", "aipw", cj.Matching(2)],
        ),
    ],
)
@pytest.mark.extended
def test_a_released_folder_takes_a_new_method(name, scenario, estimators, tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "reference" / name, tmp_path / "study")
    before = cj.load_study(folder)
    methods = {"new": cj.uncompiled(mean), "g": cj.GLM("x")}
    options = {
        "n": 120,
        "variance": "auto",
        "cluster": "c",
        "estimators": estimators,
        "out": folder,
    }
    simulate(scenario, methods, replicates=max(before._requested), **options)
    assert json.loads((folder / "study.json").read_text())["format"] == 4
    after = cj.load_study(folder)
    for old, new in ((before.replicates, after.replicates), (before.summary(), after.summary())):
        kept = new[new.method == "g"].reset_index(drop=True)
        pd.testing.assert_frame_equal(kept[old.columns], old)
    assert simulate(scenario, methods, replicates=8, **options).complete
    assert np.isfinite(cj.load_study(folder).replicates.estimate).all()
