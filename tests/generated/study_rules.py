"""What must hold of any study. These rules are written as those of a data frame are."""

import contextlib
import os
import random
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from unittest import mock

import jax
import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from causaljax.replicates import _workers
from tests.generated.agreement import WHOLE, assert_agree, attempt, when_rows_move
from tests.generated.calls import REFUSALS, study_numbers
from tests.generated.cases import MATCHING


def _in_a_study(call):
    """Return the columns in which a replicate equals its data frame, by docs/simulation.md."""
    case = call.case
    removes_late = case.has("trim") or case.design == "subgroups"
    if case.has("trim") and case.terms == "spline":
        return None
    moves_rows = case.has("missing", "frequency", "weights", "cluster", "strata")
    if removes_late or moves_rows or case.is_by_period:
        return when_rows_move(call)
    return WHOLE


def a_replicate_is_its_data_frame(call, numbers):
    case = call.case
    compiled = case.number % 2 and case.terms != "spline"
    keep = ["ess", "balance"] if case.design == "effect" and case.number % 3 == 0 else []
    try:
        study = call.study(compiled, keep=keep)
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
            if keep:
                result, row = own.result(), study.replicates.iloc[replicate]
                kept = row[["ess_control", "ess_treated", "max_smd"]].tolist()
                assert_allclose(
                    kept, [*result.ess, result.balance().smd_after.abs().max()], 1e-6, 1e-8
                )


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
