"""Turning a data frame's columns into arrays: roles, factors, design matrices and limits."""

from causaljax.frames._columns import (
    Floats,
    Mask,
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
from causaljax.frames._levels import (
    Coded,
    code_arms,
    code_levels,
    code_step,
    code_two_arms,
    find_level,
    with_one_spelling,
)
from causaljax.frames._problem import Problem, pose
from causaljax.frames._roles import (
    MOST_ARMS,
    Outcome,
    classify_outcome,
    code_censored,
    code_follow_up,
    code_frequency,
    code_outcome,
    warn_of_codes,
)
from causaljax.frames._rows import Roles, Rows, complete_frame, select_rows
from causaljax.frames._sequence import check_order
from causaljax.frames._survey import Survey, survey_of
from causaljax.frames._traced import (
    Levels,
    build_matrix,
    column_names,
    design_width,
    drawn_column,
    find_levels,
)

__all__ = [
    "BUILTIN",
    "MOST_ARMS",
    "Coded",
    "Encoder",
    "Floats",
    "Levels",
    "Mask",
    "Outcome",
    "Problem",
    "Roles",
    "Rows",
    "Survey",
    "as_frame",
    "as_numbers",
    "as_text",
    "build_matrix",
    "check_names",
    "check_order",
    "classify_outcome",
    "code_arms",
    "code_censored",
    "code_follow_up",
    "code_frequency",
    "code_levels",
    "code_outcome",
    "code_step",
    "code_two_arms",
    "column_names",
    "complete_frame",
    "covariates",
    "design_width",
    "drawn_column",
    "find_level",
    "find_levels",
    "pose",
    "refuse_numbers_as_text",
    "select_rows",
    "survey_of",
    "tidy_levels",
    "variables",
    "warn_of_codes",
    "with_one_spelling",
]
