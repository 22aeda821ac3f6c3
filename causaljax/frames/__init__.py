"""Columns to arrays: roles, factors, formulas and limits."""

from causaljax.frames._columns import (
    Floats,
    as_frame,
    as_numbers,
    as_text,
    check_names,
    refuse_numbers_as_text,
    tidy_levels,
)
from causaljax.frames._covariates import covariates
from causaljax.frames._design import Encoder, variables
from causaljax.frames._factors import BUILTIN
from causaljax.frames._problem import Problem, pose
from causaljax.frames._roles import (
    MOST_ARMS,
    Outcome,
    classify_outcome,
    code_frequency,
    code_outcome,
    code_treatment,
)
from causaljax.frames._rows import Roles, Rows, complete_frame, select_rows
from causaljax.frames._traced import Levels, build_matrix, design_width, drawn_column, find_levels

__all__ = [
    "BUILTIN",
    "MOST_ARMS",
    "Encoder",
    "Floats",
    "Levels",
    "Outcome",
    "Problem",
    "Roles",
    "Rows",
    "as_frame",
    "as_numbers",
    "as_text",
    "build_matrix",
    "check_names",
    "classify_outcome",
    "code_frequency",
    "code_outcome",
    "code_treatment",
    "complete_frame",
    "covariates",
    "design_width",
    "drawn_column",
    "find_levels",
    "pose",
    "refuse_numbers_as_text",
    "select_rows",
    "tidy_levels",
    "variables",
]
