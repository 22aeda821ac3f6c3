"""How hard the compiler works on the programs of a data frame's analysis.

An optimised program takes three or four times as long to compile, and then runs up to a few times
as fast. That pays at once for large data, and otherwise when the analysis is repeated. No clock and
no cache has a say in this, so a script gives the same digits whenever it is run.
"""

import collections

from causaljax._shapes import SMALL
from causaljax.core._programs import Work
from causaljax.engine._programs import padded_shapes
from causaljax.frames._problem import Problem
from causaljax.pipeline._outline import outline
from causaljax.pipeline._pipeline import Pipeline

# Work is counted in cells of a design matrix. Each row costs as much as so many of its cells.
_CELLS_A_ROW = 64
_REPAYS_OPTIMISING = 2**26
_OFTEN = 3  # runs
_FEW_CELLS = 2**15  # up to here, optimising the splines in full takes far longer than it saves

_RUNS: collections.Counter[int] = collections.Counter()


def effort_for(pipeline: Pipeline, problem: Problem) -> Work:
    """Choose it for the run that follows any cross-fitting, and count that run."""
    pipeline = pipeline.without_learners()
    if pipeline.facts.costly:
        return "light"
    runs = _count_run(pipeline, problem)
    work = len(problem.t) * (_CELLS_A_ROW + pipeline.facts.wide_as) + problem.cells
    if runs < _OFTEN:
        return "light" if work >= _REPAYS_OPTIMISING else "brief"
    # A small analysis spends most of its time outside its program.
    is_small = _is_small(pipeline, problem, runs=1) and runs * work < _REPAYS_OPTIMISING
    return "brief" if is_small else "light"


def effort_for_folds(pipeline: Pipeline, problem: Problem, fits: int, splines: bool) -> Work:
    """Choose it for cross-fitting, whose learners take as long as so many logistic `fits`."""
    models = [model for each in pipeline.responses(exposed=False) for model in each.by._specified]
    is_large = fits * (len(problem.t) * _CELLS_A_ROW + problem.cells) >= _REPAYS_OPTIMISING
    is_costly = is_large or any(model._facts.costly for model in models)
    if not is_costly and _count_run(pipeline, problem) < _OFTEN:
        return "brief"
    rows, *widths = padded_shapes(pipeline, problem.data, fits)
    return "short" if splines and rows * max(widths) <= _FEW_CELLS else "light"


def effort_for_refits(pipeline: Pipeline, problem: Problem, runs: int) -> Work:
    if pipeline.facts.costly:
        return "heavy"
    return "brief" if _is_small(pipeline, problem, runs) else "light"


def _is_small(pipeline: Pipeline, problem: Problem, runs: int) -> bool:
    rows, *widths = padded_shapes(pipeline, problem.data, runs)
    return runs * rows * max(pipeline.facts.wide_as, sum(widths)) < SMALL


def _count_run(pipeline: Pipeline, problem: Problem) -> int:
    """Say how often this process has now run such a pipeline on data of this size."""
    if pipeline.facts.user_code:  # which may be a new function each time
        form = type(pipeline.model), tuple(map(type, pipeline.summaries))
    else:
        form = outline(pipeline, pipeline.designs)
    kind = hash((form, padded_shapes(pipeline, problem.data)))
    _RUNS[kind] += 1
    return _RUNS[kind]
