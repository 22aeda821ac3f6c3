"""Trying a user's code before a study begins, to find its mistakes, its speed and its results."""

import contextlib
import time
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from causaljax import _runtime
from causaljax._errors import DataError, warn
from causaljax.core._programs import compile_once
from causaljax.frames._columns import as_frame
from causaljax.replicates._footprint import footprint_of
from causaljax.replicates._functions import FunctionJob
from causaljax.replicates._jobs import ModelJob
from causaljax.replicates._parts import Part
from causaljax.replicates._preferences import Preferences, preferring
from causaljax.replicates._python import PythonRunner
from causaljax.replicates._replicate import Replicate
from causaljax.replicates._returned import check_returned, misread
from causaljax.replicates._scenario import DrawnMatrices, Scenario, replicate_key
from causaljax.replicates._uncompiled import FAILURES, METHODS, calling_python, message_of, seeded

_TRIALS = 20  # if so many replicates in a row raise an exception, the fault is in the code
_TOO_LONG_TO_REPEAT = 10  # seconds
_LIKE_LIMITS = "what looks like (estimate, low, high), whose third number would be read as a status"


class Trial(NamedTuple):
    """The first replicate that raised no exception. `again` is the value of a second call."""

    number: int
    value: Any
    again: Any
    seconds: float


class Tried(NamedTuple):
    """What the uncompiled code gave in the first setting, which a worker has to give too.

    `results` has a replicate's number and its results by the first cell of each job, and `seconds`
    the time for each row. `stateful` names the methods whose results depend on their earlier calls.
    """

    n: int
    parameters: dict[str, Any]
    sample: tuple[int, pd.DataFrame] | None
    results: dict[int, tuple[int, Part]]
    seconds: dict[int | None, float]
    stateful: list[str]

    @_runtime.in_float64
    def difference_in(self, runner: PythonRunner, preferences: Preferences) -> str | None:
        """Repeat the trials in this process, and say what comes out otherwise."""
        replicate, what = runner.replicate, "draw"
        sample = _sampler(replicate.scenario, runner.seed, self.n, self.parameters)
        try:
            with calling_python(), preferring(preferences):
                if self.sample and not _same_table(sample(self.sample[0]), self.sample[1]):
                    return "draw gives other data in a worker"
                for job in replicate.uncompiled_jobs:
                    what = repr(job.method)
                    if job.cells[0] in self.results:
                        number, expected = self.results[job.cells[0]]
                        found = runner.results(job, sample(number), self.n, number)
                        if not _same_results(found, expected):
                            return f"{what} gives another result in a worker"
        except FAILURES as error:
            return f"{what} fails in a worker ({message_of(error)})"
        return None


def _same_table(first: pd.DataFrame, second: pd.DataFrame) -> bool:
    try:  # another processor may round otherwise
        pd.testing.assert_frame_equal(
            first, second, check_dtype=False, check_column_type=False, rtol=1e-9, atol=1e-12
        )
    except AssertionError:
        return False
    return True


def _same_results(first: Part, second: Part) -> bool:
    """A function's other numbers may differ, since they may be such things as its time."""
    return all(
        np.allclose(first.values.get(name, np.nan), values, 1e-6, 1e-9, equal_nan=True)
        for name, values in second.values.items()
        if name in ("estimate", "se", "status")
    )


def _sampler(
    scenario: Scenario, seed: int, n: int, parameters: dict[str, Any]
) -> Callable[[int], pd.DataFrame]:
    return cache(lambda number: scenario._sample(n, number, seed, parameters))


def _first_success(
    what: str, attempt: Callable[[int], Callable[[], Any]], begun: Trial | None = None
) -> Trial:
    """`attempt(number)` prepares a call for one replicate. Only the call is timed.

    The call is repeated, since the first may include imports. That first may have been `begun`.
    """
    errors = []
    for number in range(0 if begun is None else begun.number, _TRIALS):
        try:
            call = attempt(number)
            with calling_python():
                if begun is not None and begun.number == number:
                    value, seconds = begun.value, begun.seconds
                else:
                    value, seconds = _timed(call)
                if seconds >= _TOO_LONG_TO_REPEAT:
                    return Trial(number, value, value, seconds)
                again, repeated = _timed(call)
            return Trial(number, value, again, min(seconds, repeated))
        except FAILURES as error:
            errors.append(error)
    if isinstance(errors[0], DataError):
        raise errors[0]
    raise DataError(
        f"{what} raised an exception in each of the first {_TRIALS} replicates. The first was "
        f"{message_of(errors[0])}"
    ) from errors[0]


def _timed(call: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def try_draw(scenario: Scenario, seed: int, n: int) -> tuple[Trial, DrawnMatrices]:
    """Draw a first data frame, and check that the scenario's random numbers come from its `rng`."""
    draw = partial(scenario._table_and_matrices, seed, n)
    trial = _first_success("draw", lambda number: partial(draw, number))
    frame, matrices = as_frame(trial.value[0]).copy(), trial.value[1]
    if not frame.equals(scenario._sample(n, trial.number, seed, {})):
        raise DataError(
            "draw gave different data for the same replicate, so the study could not be replayed "
            "or resumed. Take every random number from the generator that draw is given."
        )
    if any(frame.equals(other) for other in more_samples(scenario, seed, n, trial.number, 1)):
        warn(
            "draw has a seed of its own or no random numbers, so every replicate has the same "
            "data. Take every random number from the generator that draw is given."
        )
    return trial._replace(value=frame), matrices


def more_samples(
    scenario: Scenario, seed: int, n: int, after: int, count: int
) -> list[pd.DataFrame]:
    """Draw some further replicates. Those that fail are left out, since the study records them."""
    samples = []
    for number in range(after + 1, after + 1 + count):
        with contextlib.suppress(*FAILURES):
            samples.append(scenario._sample(n, number, seed, {}))
    return samples


def first_call(
    job: FunctionJob, scenario: Scenario, seed: int, n: int, parameters: dict[str, Any]
) -> Trial | None:
    """Call an uncompiled function once. Return None if it only raises exceptions."""
    sample = _sampler(scenario, seed, n, parameters)
    for number in range(_TRIALS):
        with contextlib.suppress(*FAILURES):
            data = sample(number).copy()
            with calling_python():
                value, seconds = _timed(partial(job.call, data, seeded(seed, n, number, METHODS)))
            return Trial(number, value, value, seconds)
    return None


def try_methods(
    replicate: Replicate,
    seed: int,
    n: int,
    parameters: dict[str, Any],
    drawn: tuple[int, pd.DataFrame] | None,
    first_calls: Mapping[int, Trial | None],
) -> Tried:
    """Stop at a mistake in an uncompiled method.

    `drawn` is an uncompiled draw's first table. `first_calls` has those that were made already, by
    their jobs' first cells.
    """
    runner, tried = PythonRunner(replicate, seed), Tried(n, parameters, drawn, {}, {}, [])
    sample = _sampler(replicate.scenario, seed, n, parameters)

    def prepare(job: ModelJob | FunctionJob, number: int) -> Callable[[], Part]:
        return partial(_checked_results, runner, job, sample(number), n, number)

    for job in replicate.uncompiled_jobs:
        begun = None
        if isinstance(job, FunctionJob) and (first := first_calls.get(job.cells[0])):
            with contextlib.suppress(*FAILURES):  # it is then tried afresh, for the message
                begun = first._replace(value=_recorded(job, first.value))
        trial = _first_success(f"The method {job.method!r}", partial(prepare, job), begun)
        check_returned(job.method, trial.value.values)
        tried.seconds[job.cells[0]] = trial.seconds / n
        if _same_results(trial.again, trial.value):
            tried.results[job.cells[0]] = trial.number, trial.value
            continue
        warn(
            f"The method {job.method!r} gave two results for the same replicate, so the study "
            "cannot be repeated or resumed. Give the function a parameter named rng, and take "
            "every random number from that."
        )
        method = {job.method: replicate.methods()[job.method]}
        before = footprint_of(method).values
        with calling_python(), contextlib.suppress(*FAILURES):
            prepare(job, trial.number)()
        if footprint_of(method).values != before:
            tried.stateful.append(job.method)
    return tried


def _checked_results(
    runner: PythonRunner, job: ModelJob | FunctionJob, table: pd.DataFrame, n: int, number: int
) -> Part:
    if not isinstance(job, FunctionJob):
        return runner.results(job, table, n, number)
    return _recorded(job, runner.call(job, table, n, number))


def _recorded(job: FunctionJob, result: Any) -> Part:
    returned = job.read(result)
    if any(each.may_be_limits for each in returned):
        raise misread(job.method, _LIKE_LIMITS)
    return job.record(returned)


def try_triples(
    jobs: Sequence[FunctionJob],
    replicate: Replicate,
    seed: int,
    n: int,
    parameters: dict[str, Any],
    columns: Sequence[str],
) -> None:
    """Refuse a compiled function whose every tuple looks like an estimate and its interval."""
    reader, sample = replicate.reader, _sampler(replicate.scenario, seed, n, parameters)

    def prepare(job: FunctionJob, number: int) -> Callable[[], None]:
        table = dict(sample(number)) if reader is None else reader.read(sample(number))
        key = replicate_key(_runtime.root_key(seed), n, number)
        inputs = {name: np.asarray(table[name]) for name in columns}, key
        returned = compile_once(job.traced, *inputs, work="brief")(*inputs)
        if any(each.may_be_limits for each in returned):
            raise misread(job.method, _LIKE_LIMITS)
        return lambda: None

    for job in jobs:
        _first_success(f"The method {job.method!r}", partial(prepare, job))
