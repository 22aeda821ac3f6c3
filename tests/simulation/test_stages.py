"""A study compiles each method once for sample sizes that are near, with the same results."""

import pytest
from numpy.testing import assert_allclose

import causaljax as cj
from causaljax.core import _programs
from causaljax.replicates import _compiled
from tests.helpers import draw_simple, simulate

METHODS = {"small": cj.CBPS("center(x1) + x2"), "large": cj.CBPS("x1 + x2 + x3")}


def test_sizes_and_models_of_nearly_one_width_share_a_program(capsys):
    simulate(methods=METHODS, n=[250, 301], replicates=2, progress=True)
    said = [line.partition("Compiling ")[2] for line in capsys.readouterr().err.split("\n")]
    assert sum(label in METHODS for label in said) == said.count("the estimators") == 1


def draw_survey(key, n):
    data = draw_simple(key, n)
    return data | {"s": data["x3"] > 0, "w": 1 + data["x1"] ** 2}


@pytest.mark.extended
@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"variance": "auto", "strata": "s", "weights": "w"}], ids=str
)
def test_early_and_late_replicates_are_those_of_unpadded_programs(options, monkeypatch):
    monkeypatch.setattr(_compiled, "_EARLY", 5)
    options = options | {"methods": METHODS, "n": [200, 300], "replicates": 9, "estimators": "aipw"}
    staged, whole = (
        simulate(cj.Scenario(draw_survey, 1.0), batch_size=size, **options).replicates
        for size in (None, 1)
    )
    assert not staged.status.any()
    assert_allclose(staged.select_dtypes("number"), whole.select_dtypes("number"), rtol=1e-9)


@pytest.mark.slow
def test_many_sizes_and_many_studies_keep_few_programs(monkeypatch):
    monkeypatch.setattr(_programs, "KEPT_PROGRAMS", 4)
    methods = {"mean": lambda data: data["y"].mean()}
    first, second = (simulate(methods=methods, n=n, replicates=1) for n in ([9], range(10, 16)))
    assert len(second.replicates) == 6
    assert not first._runners[0]._schedules
    assert not second._runners[0]._schedules
    assert len(_programs._PROGRAMS) == 4
