"""Columns to arrays: roles, factors, formulas and limits."""

from causaljax.frames._columns import Floats, as_frame, as_numbers, check_names
from causaljax.frames._covariates import covariates
from causaljax.frames._design import Encoder, variables
from causaljax.frames._problem import Problem, pose
from causaljax.frames._roles import code_outcome, code_treatment
from causaljax.frames._rows import Roles, Rows, complete_frame, select_rows
from causaljax.frames._traced import Levels, build_matrix, design_width, drawn_column, find_levels

__all__ = [
    "Encoder",
    "Floats",
    "Levels",
    "Problem",
    "Roles",
    "Rows",
    "as_frame",
    "as_numbers",
    "build_matrix",
    "check_names",
    "code_outcome",
    "code_treatment",
    "complete_frame",
    "covariates",
    "design_width",
    "drawn_column",
    "find_levels",
    "pose",
    "select_rows",
    "variables",
]
