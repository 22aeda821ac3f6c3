"""What an analysis compiles and runs, at first and when it is asked for more or is repeated."""

import collections
import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import causaljax as cj
from benchmarks import follow_up_coverage as cases
from benchmarks.design_coverage import SURVIVAL
from causaljax.core._programs import _PROGRAMS
from causaljax.engine import _effort, _fold_threads, _linearising, _programs
from causaljax.results._estimated import Quantity
from tests.helpers import assert_same, frame, quick_among, run

CURVES = {
    "weighted": {},
    "robust": {"estimator": "aipw", "censoring": cj.Cox("t + x")},
    "dropout": {"censoring": cj.Cox("t + x"), "cap": 0.95},
    "held": {"variance": "fixed", "estimand": "ATO"},
    "matched": {"estimand": "ATT", "estimator": cj.Matching(caliper=0.05), "cluster": "ward"},
}


def curves(**options):
    data = SURVIVAL.sample(400).assign(ward=np.arange(400) // 2)
    return cj.survival(data, "t", "y", "died", cj.GLM("x"), progress=False, **options)


def per_protocol():
    data = cases.VISITS.sample(400 * cases.PERIODS).dropna()
    models = cases.TREATING, cases.STRATEGIES, cases.STAYING
    return cj.per_protocol(data, "id", "period", "t", "y", *models)


@pytest.fixture
def prepared(monkeypatch):
    """A list of the functions whose programs have been asked for, with the compiler's effort."""
    seen = []

    def prepare(function, pipeline, option, problem, work, *examples, **options):
        seen.append((getattr(function, "func", function), work))
        return _programs.prepare(function, pipeline, option, problem, work, *examples, **options)

    monkeypatch.setattr(_linearising, "prepare", prepare)
    monkeypatch.setattr(_effort, "_RUNS", collections.Counter())
    return seen


@pytest.mark.parametrize("name", quick_among([*CURVES, "per protocol"], "weighted"))
@pytest.mark.extended
def test_two_stages_give_what_one_program_gives(name, monkeypatch):
    def read():
        result = per_protocol() if name == "per protocol" else curves(**CURVES[name])
        table = result.to_frame([1, 2] if name == "per protocol" else [0.2, 0.6])
        area = result.rmst(1)
        return np.concatenate([table.select_dtypes(float).to_numpy().ravel(), area.se])

    in_stages = read()
    monkeypatch.setattr(_linearising, "_has_stages", lambda _: False)
    assert_allclose(in_stages, read(), rtol=1e-9)


def test_reading_the_curves_fits_nothing_again_and_a_new_time_compiles_nothing(
    prepared, compilations
):
    result = curves()
    compilations.clear()
    for time in (0.2, 0.4, 0.6, 0.8):
        result.risk(time).contrast(1, 0), result.rmst(time), result.balance()
    assert not compilations
    str(result), result.quantile(0.2), result.plot()
    assert [function for function, _ in prepared].count(_linearising._first_stage) == 1


def test_a_second_stage_does_not_factorise_the_information_again(monkeypatch):
    texts, known_program = {}, _programs.known_program

    def record(key, function, *arguments, **options):
        texts[key[0]] = jax.jit(function).lower(*arguments).as_text()
        return known_program(key, function, *arguments, **options)

    monkeypatch.setattr(_programs, "known_program", record)
    curves()
    assert "getrf" in texts[_linearising._first_stage]
    assert "getrf" not in texts[_linearising._second_stage]


def test_a_pickled_result_keeps_no_derivative_of_another_version():
    result = curves()
    copy = pickle.loads(pickle.dumps(result))
    assert not copy._samples[0].solved._lineariser._kept
    assert_allclose(copy.quantile(0.3).to_frame(), result.quantile(0.3).to_frame())
    assert_same(copy.risk(0.4).contrast(1, 0), result.risk(0.4).contrast(1, 0))


def test_an_analysis_is_optimised_when_it_is_large_or_often_run(prepared, monkeypatch):
    def efforts(times):
        prepared.clear()
        _effort._RUNS.clear()
        first, *others = (run(frame(), cj.GLM("a + b")) for _ in range(times))
        for result in others:
            assert_same(result, first, 1e-12)
        return [work for _, work in prepared]

    assert efforts(4) == ["brief"] * 4
    monkeypatch.setattr(_effort, "SMALL", 100)
    assert efforts(4) == ["brief", "brief", "light", "light"]
    monkeypatch.setattr(_effort, "_REPAYS_OPTIMISING", 100)
    assert efforts(1) == ["light"]


def test_a_result_keeps_its_programs_however_often_it_is_read(prepared, monkeypatch):
    monkeypatch.setattr(_effort, "SMALL", 100)
    result = curves()
    for time in np.linspace(0.1, 0.9, 5):
        result.risk(time)
    assert {work for _, work in prepared} == {"brief"}


def test_responses_learned_side_by_side_are_those_learned_in_turn(prepared, monkeypatch):
    model = cj.CrossFit("a + b", ["trees"], folds=2)
    monkeypatch.setattr(_fold_threads._runtime, "core_count", lambda: 2)
    together = run(frame(), model)
    monkeypatch.setattr(_fold_threads._runtime, "core_count", lambda: 1)
    assert run(frame(), model).estimate == together.estimate


@pytest.mark.slow
def test_limits_before_the_first_event_do_not_depend_on_the_order_of_the_splits(x64):
    data, model = SURVIVAL.sample(400), cj.CrossFit("x", [cj.GLM("x")], folds=2, repeats=2)
    result = cj.survival(data, "t", "y", "died", model, progress=False)
    before = result.at(0).to_frame()
    (sample,) = cj.survival(data, "t", "y", "died", model, progress=False)._samples
    object.__setattr__(sample.solved, "splits", sample.solved.splits[::-1])
    after = sample.estimates(Quantity.SURVIVAL, 0.0).to_frame()
    assert_allclose(after.ci_low, before.ci_low, rtol=1e-12)


def test_a_second_stage_is_the_same_after_a_first_that_was_not_traced():
    """As in a new process, which finds the first on disk."""
    options = CURVES["dropout"]
    expected = curves(**options).log_hazard_ratio(1, 0)
    for key in list(_PROGRAMS):
        if "_second_stage" in str(key):
            del _PROGRAMS[key]
    assert_same(curves(**options).log_hazard_ratio(1, 0), expected, 1e-14)


def test_where_memory_is_short_earlier_results_let_go_and_still_answer(monkeypatch):
    expected = curves().risk(0.4).contrast(1, 0)
    monkeypatch.setattr(_linearising, "physical_memory", lambda: 1)
    results = [curves(), curves()]
    assert [len(r._samples[0].solved._lineariser._kept) for r in results] == [0, 1]
    assert_same(results[0].risk(0.4).contrast(1, 0), expected, 1e-14)
