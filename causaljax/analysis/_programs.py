"""The compiled programs of the data-frame doors."""

import functools
from functools import partial
from typing import Any

import jax

from causaljax.core import KEPT_EXECUTABLES, Work, compile_once
from causaljax.frames import Problem
from causaljax.models import Pipeline

SMALL = 200_000  # design cells; below this, optimising the program takes longer than it saves


@functools.lru_cache(maxsize=KEPT_EXECUTABLES)
def _compile(
    function: Any, pipeline: Pipeline, option: Any, work: Work, structure: Any, *shapes: Any
) -> Any:
    arguments = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*shape) for shape in shapes])
    return compile_once(partial(function, pipeline, option), *arguments, work=work)


def program_for(function: Any, pipeline: Pipeline, option: Any, work: Work, *arguments: Any) -> Any:
    """Only a pipeline of built-in parts is known by its specification, without a new trace."""
    leaves, structure = jax.tree.flatten(arguments)
    make: Any = _compile.__wrapped__ if pipeline.has_user_code else _compile
    return make(function, pipeline, option, work, structure, *((a.shape, a.dtype) for a in leaves))


def call(function: Any, pipeline: Pipeline, option: Any, problem: Problem) -> Any:
    brief = problem.cells < SMALL and not pipeline.model._costly
    program = program_for(function, pipeline, option, "brief" if brief else "light", problem.data)
    return jax.device_get(program(problem.data))
