"""Compiling a pipeline for the arrays of a data frame.

Built-in models get padded arrays, so that one program serves all data of a similar size. A user's
code may ignore the row weights, so it gets the data as it is.
"""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from causaljax._data import Data
from causaljax._shapes import SMALL, Sizes, known_program, padded
from causaljax.core import TracedEstimand, Work, compile_once, estimand_position
from causaljax.frames import Problem
from causaljax.pipeline import Pipeline, map_estimands, outline

_LARGE = 2**24  # design cells. Beyond this, a program for every estimand takes too much memory


def prepare(
    function: Callable[..., Any],
    pipeline: Pipeline,
    option: Hashable,
    problem: Problem,
    *examples: Any,
    runs: int = 1,
) -> Callable[..., Any]:
    """Compile `function(pipeline, option, data, *rest)`, and return it as a function of `rest`.

    `examples` have the shapes of `rest`. `runs` is how often the pipeline will run in all, which
    decides how hard the compiler should work.
    """
    pipeline = pipeline.without_learners()
    data = jax.device_put(padded_data(pipeline, problem.data, runs))
    brief = runs * max(len(data.t), sum(x.size for x in data.matrices.values())) < SMALL
    costly = pipeline.facts.costly
    work: Work = "heavy" if costly and runs > 1 else "brief" if brief and not costly else "light"
    if pipeline.facts.user_code:
        own = compile_once(partial(function, pipeline, option), data, *examples, work=work)
        return partial(own, data)

    designs, positions, large = pipeline.designs, list[int](), problem.cells > _LARGE

    def note(estimand: str) -> str:
        positions.append(estimand_position(estimand))
        return estimand

    def general(estimands: Array, matrices: list[Array], data: Data, *rest: Any) -> Any:
        each = iter(estimands)
        traced = map_estimands(pipeline, lambda _: TracedEstimand(next(each)))
        named = {design.key: matrix for design, matrix in zip(designs, matrices, strict=True)}
        return function(pipeline if large else traced, option, data._replace(matrices=named), *rest)

    map_estimands(pipeline, note)
    matrices = [data.matrices[design.key] for design in designs]
    fixed = np.array(positions, np.int32), matrices, data._replace(matrices={})
    key = function, option, outline(pipeline, designs), tuple(positions) if large else None
    return partial(known_program(key, general, *fixed, *examples, work=work), *fixed)


def padded_data(pipeline: Pipeline, data: Data, runs: int) -> Data:
    if pipeline.facts.user_code:
        return data
    given = {design: data.matrices[design.key] for design in pipeline.designs}
    sizes = Sizes.for_work(len(data.t), [x.shape[1] for x in given.values()], runs)
    rows, strata = sizes.rows(len(data.t)), data.sampling.strata
    matrices = {
        design.key: padded(
            x, rows, sizes.columns(x.shape[1]) if design.takes_zero_columns else None
        )
        for design, x in given.items()
    }
    return data.padded(rows, matrices, 0 if strata is None else sizes.rows(len(strata)))
