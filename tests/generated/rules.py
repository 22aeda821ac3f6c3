"""What must hold of any analysis, whatever its true value.

A rule takes a `Call` and its numbers, which are None if the data were refused. It returns at once
if the manual exempts the case.
"""

import contextlib
import os
import random
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from unittest import mock

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import causaljax as cj
from causaljax.core import _programs
from causaljax.replicates import _workers
from tests.generated.calls import REFUSALS, Call, study_numbers
from tests.generated.cases import MATCHING, refusal
from tests.helpers import switch_off_padding

ESTIMATES, WITH_SE, WHOLE = slice(1), slice(2), slice(None)  # of the columns of the numbers
ODD_NAMES = {
    **{"t": "weight", "y": "estimate", "x0": "my age", "x1": "coef", "f": "größe", "w": "n"},
    **{"k": "se", "g": "level", "t0": "status", "died": "risk", "years": "a-b", "id": "arm"},
}


def attempt(call):
    try:
        return call.numbers()
    except REFUSALS:
        return None


def assert_agree(found, expected, columns=WHOLE):
    """Both were refused, or they are equal to a hundred-thousandth of the standard error."""
    assert (found is None) == (expected is None), f"one was refused: {found}, {expected}"
    if found is not None:
        unit = np.maximum(expected[:, 1:2], 1e-4)
        assert_allclose((found / unit)[:, columns], (expected / unit)[:, columns], 1e-8, 1e-5)


def when_rows_move(call):
    """Return the columns that stay when rows are moved or removed, or None if none need."""
    case = call.case
    if case.of_model.has_folds or (case.estimator == "pairs" and case.shape.ties):
        return None
    return ESTIMATES if call.uses_bootstrap else WHOLE


def assert_same_with_rows(call, numbers, **changes):
    if (columns := when_rows_move(call)) is not None:
        assert_agree(attempt(replace(call, **changes)), numbers, columns)


def without(options, name):
    return {key: value for key, value in options.items() if key != name}


def rows_in_another_order(call, numbers):
    assert_same_with_rows(call, numbers, data=call.data.sample(frac=1, random_state=0))


def a_frequency_of_two_is_two_rows(call, numbers):
    if call.case.has("frequency"):
        rows = call.data.loc[call.data.index.repeat(call.data.k.astype(int))]
        assert_same_with_rows(call, numbers, data=rows, options=without(call.options, "frequency"))


def dropped_rows_are_absent(call, numbers):
    """With strata they still count as sampled, and a person's later periods go with them."""
    case, data = call.case, call.data
    if case.has("missing", "weights") and not case.has("strata") and case.design != "per protocol":
        rows = data[data.x1.notna() & ((data.w > 0) | (not case.has("weights")))]
        assert_agree(attempt(replace(call, data=rows)), numbers)


def other_names_and_labels(call, numbers):
    """A model that is not linear depends on a factor's reference level, so that stays first."""
    levels = ["west", "east", "north"] if call.case.of_model.linear else ["A", "b", "c"]
    data = call.data.assign(f=np.array(levels)[call.data.f.astype(int)])
    for name in {"few", "many", "stratum", "id"} & set(data):
        data[name] = [f"unit {-value:g}" for value in data[name]]
    names = {name: odd for name, odd in ODD_NAMES.items() if name in data}
    assert_agree(attempt(replace(call, data=data.rename(columns=names), names=names)), numbers)


def other_units(call, numbers):
    """Powers of two keep ties exact. The outcome's unit multiplies a difference's numbers."""
    unit = 2**7 if call.case.shape.outcome == "continuous" else 1
    data = call.data
    data = data.assign(x0=data.x0 * 2**10, x1=data.x1 / 2**8, w=data.w / 2**14, y=data.y * unit)
    assert_agree(attempt(replace(call, data=data)), None if numbers is None else unit * numbers)


def the_arms_labels_swapped(call, numbers):
    case = call.case
    if case.shape.treatment != "binary" or case.is_of_marginal_model:
        return
    data = call.data.assign(t=np.where(call.data.t == 1, "active", "usual"))
    options = call.options | {"treated": "active"}
    swapped = replace(call, data=data, options=options, arms=("usual", "active"))
    assert_agree(attempt(swapped), numbers)


def pooled_copies(call, numbers):
    if numbers is not None:
        assert_agree(call.read(cj.pool([call.result(), call.result()])), numbers, WITH_SE)


def the_summary_is_printed(call, numbers):
    if numbers is not None:
        assert " nan" not in str(call.result()).lower()


def without_padding(call, numbers):
    with pytest.MonkeyPatch.context() as patch:
        switch_off_padding(patch)
        assert_agree(attempt(call), numbers)


def from_the_disk(call, numbers):
    _programs._PROGRAMS.clear()
    assert_agree(attempt(call), numbers)


def the_command(call, numbers):
    if not (call.case.of_model.flags and call.case.of_design.command) or numbers is None:
        return
    printed = call.command()
    assert printed is not None, "the command refused it"
    rows = [printed, *printed.get("result", []), *printed.get("contrasts", [])]
    shown = np.array([(row["estimate"], row["se"]) for row in rows if "se" in row], float)
    for pair in numbers[:, WITH_SE]:
        assert np.isclose(shown, pair, 1e-6, 1e-9).all(axis=1).any(), f"{pair} is not in {shown}"


def _in_a_study(call):
    """Return the columns in which a replicate equals its data frame, by docs/simulation.md."""
    case = call.case
    removes_late = case.has("trim") or case.design == "subgroups"
    if removes_late and case.terms in ("centred", "spline"):
        return None
    if removes_late or case.has("missing", "frequency", "weights") or case.design == "per protocol":
        return when_rows_move(call)
    return WHOLE


def a_replicate_is_its_data_frame(call, numbers):
    case = call.case
    compiled = case.number % 2 and case.terms != "spline"
    try:
        study = call.study(compiled)
    except REFUSALS:
        assert numbers is None, "the study was refused"
        raise
    if (columns := _in_a_study(call)) is None:
        return
    for replicate in (1, 4):
        own = replace(call, data=study.replay(case.shape.rows, replicate))
        found, expected = study_numbers(study, replicate), attempt(own)
        if np.isnan(found).any():
            # Where "auto" falls back on another variance, a replicate fails.
            falls_back = case.is_hard and case.variance == "auto" and case.estimator not in MATCHING
            assert expected is None or falls_back, study.failures().to_string()
        else:
            assert_agree(found, expected, columns)


@contextlib.contextmanager
def _on_one_core():
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        yield {}
    finally:
        os.sched_setaffinity(0, cores)


@contextlib.contextmanager
def _patched(*patch, **arguments):
    with mock.patch.object(*patch):
        yield arguments


@contextlib.contextmanager
def _on_an_executor():
    with ThreadPoolExecutor(3) as pool:
        yield {"executor": pool}


# Each gives the arguments of `simulate` with which to run a study in another way.
WAYS_TO_RUN = {
    "one at a time": lambda: contextlib.nullcontext({"batch_size": 1}),
    "in one batch": lambda: contextlib.nullcontext({"batch_size": 5}),
    "on one core": _on_one_core if hasattr(os, "sched_setaffinity") else _on_an_executor,
    "on an executor": _on_an_executor,
    "in workers": lambda: _patched(_workers, "_STARTING", 0),
    "as for a GPU": lambda: _patched(jax, "default_backend", lambda: "gpu", device="gpu"),
}


def however_a_study_is_run(call, numbers):
    case = call.case
    way = random.Random(case.number).choice(list(WAYS_TO_RUN))
    compiled = case.number % 2 and case.terms != "spline" and way != "in workers"
    if numbers is None or (way == "as for a GPU" and not case.of_model.smooth):
        return
    usual = call.study(compiled)
    with WAYS_TO_RUN[way]() as arguments:
        other = call.study(compiled, **arguments)
    pd.testing.assert_frame_equal(other.replicates, usual.replicates, rtol=1e-6, obj=way)


# Every case is held to these. All but the last reuse its compiled programs.
RULES = [
    rows_in_another_order,
    a_frequency_of_two_is_two_rows,
    dropped_rows_are_absent,
    other_names_and_labels,
    other_units,
    the_arms_labels_swapped,
    pooled_copies,
    the_summary_is_printed,
    the_command,
    from_the_disk,
    a_replicate_is_its_data_frame,
]
# These compile anew, so the cases take them in turn.
COSTLY_RULES = [however_a_study_is_run, without_padding, however_a_study_is_run]


def faults_of(case, announce=lambda step: None):
    """Yield the name of each rule that a case breaks, with its error."""
    call = Call.of(case)
    if (reason := refusal(case)) is not None:
        for way in (call.numbers, lambda: call.study(compiled=False)):
            announce("refusing it")
            with contextlib.suppress(cj.DataError):
                way()
                yield "refusal", AssertionError(f"It ran, and the manual refuses {reason}.")
        return
    announce("the analysis")
    try:
        numbers = call.numbers()
        assert np.isfinite(numbers).all()
    except REFUSALS as error:
        numbers = None
        if not case.is_hard:
            yield "an ordinary analysis runs", error
            return
    for rule in (*RULES, COSTLY_RULES[case.number % len(COSTLY_RULES)]):
        announce(rule.__name__)
        try:
            rule(call, numbers)
        except Exception as error:
            if not (numbers is None and isinstance(error, REFUSALS)):
                yield rule.__name__, error
