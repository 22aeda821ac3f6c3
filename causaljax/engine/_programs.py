"""Compiling a pipeline for the arrays of a data frame.

Built-in models get padded arrays, so that one program serves all data of a similar size. A user's
code may ignore the row weights, so it gets the data as it is.
"""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from causaljax._data import Data
from causaljax._shapes import Sizes, padded
from causaljax._store import known_program
from causaljax.core._programs import Work, compile_once
from causaljax.core._tilts import TracedEstimand, estimand_position
from causaljax.frames._problem import Problem
from causaljax.pipeline._outline import map_estimands, named_estimands, outline
from causaljax.pipeline._pipeline import Pipeline

_LARGE = 2**24  # design cells. Beyond this, a program for every estimand takes too much memory


def prepare(
    function: Callable[..., Any],
    pipeline: Pipeline,
    option: Hashable,
    problem: Problem,
    work: Work,
    *examples: Any,
    beside: Callable[[Any], object] | None = None,
) -> Callable[..., Any]:
    """Compile `function(pipeline, option, data, *rest)`, and return it as a function of `rest`.

    `examples` have the shapes of `rest`. `beside` is as in `known_program`. If `function` is a
    `partial`, what that binds must make no difference to the program.
    """
    general = generalised(function, pipeline, option, problem, runs=1)
    arguments = (*general.fixed, *examples)
    if general.key is None:
        program = compile_once(general.function, *arguments, work=work)
    else:
        program = known_program(general.key, general.function, *arguments, work=work, beside=beside)
    return partial(program, *general.fixed)


class General(NamedTuple):
    """A function that serves other data and estimands too, once `fixed` are its first arguments.

    `key` determines the function, and is None if that has a user's code.
    """

    function: Callable[..., Any]
    fixed: tuple[Any, ...]
    key: Hashable | None


def generalised(
    function: Callable[..., Any], pipeline: Pipeline, option: Hashable, problem: Problem, runs: int
) -> General:
    """`runs` is how often the pipeline will run, which decides how closely the data are padded."""
    pipeline = pipeline.without_learners()
    data = jax.device_put(padded_data(pipeline, problem.data, runs))
    if pipeline.facts.user_code:
        return General(partial(function, pipeline, option), (data,), None)

    designs, large = pipeline.designs, problem.cells > _LARGE
    positions = [estimand_position(name) for name in named_estimands(pipeline)]

    def general(estimands: Array, matrices: list[Array], data: Data, *rest: Any) -> Any:
        each = iter(estimands)
        traced = map_estimands(pipeline, lambda _: TracedEstimand(next(each)))
        by_key = {design.key: matrix for design, matrix in zip(designs, matrices, strict=True)}
        whole = data._replace(matrices=by_key)
        return function(pipeline if large else traced, option, whole, *rest)

    matrices = [data.matrices[design.key] for design in designs]
    fixed = np.array(positions, np.int32), matrices, data._replace(matrices={})
    named = function.func if isinstance(function, partial) else function
    key = named, option, outline(pipeline, designs), tuple(positions) if large else None
    return General(general, fixed, key)


def padded_data(pipeline: Pipeline, data: Data, runs: int) -> Data:
    if pipeline.facts.user_code:
        return data
    rows, *widths = padded_shapes(pipeline, data, runs)
    matrices = {
        design.key: padded(data.matrices[design.key], rows, width)
        for design, width in zip(pipeline.designs, widths, strict=True)
    }
    strata = data.sampling.strata
    units = 0 if strata is None else _sizes(pipeline, data, runs).rows(len(strata))
    return data.padded(rows, matrices, units)


def padded_shapes(pipeline: Pipeline, data: Data, runs: int = 1) -> tuple[int, ...]:
    """Return the number of rows after padding, and then each design's number of columns."""
    sizes, widths = _sizes(pipeline, data, runs), []
    for design in pipeline.designs:
        width = data.matrices[design.key].shape[1]
        widths.append(sizes.columns(width) if design.takes_zero_columns else width)
    return sizes.rows(len(data.t)), *widths


def _sizes(pipeline: Pipeline, data: Data, runs: int) -> Sizes:
    widths = [data.matrices[design.key].shape[1] for design in pipeline.designs]
    return Sizes.for_work(len(data.t), widths, runs)
