"""Turning a data frame's columns into arrays: roles, factors, design matrices and limits."""

from causaljax.frames._columns import (
    Floats,
    Mask,
    as_frame,
    as_numbers,
    as_text,
    check_names,
    clean,
    is_numeric,
    refuse_numbers_as_text,
    share_paired,
    tidy_levels,
)
from causaljax.frames._covariates import covariates
from causaljax.frames._design import Encoder, variables
from causaljax.frames._factors import BUILTIN
from causaljax.frames._follow_up import (
    as_observed,
    code_follow_up,
    on_censored_at_zero,
    on_event_name,
    on_several_rows_each,
    refuse_blank_status,
    rounding_of,
)
from causaljax.frames._levels import (
    Coded,
    code_arms,
    code_levels,
    code_step,
    code_two_arms,
    find_level,
    with_one_spelling,
)
from causaljax.frames._limits import check_design
from causaljax.frames._problem import Problem, pose
from causaljax.frames._roles import (
    MOST_ARMS,
    Outcome,
    classify_outcome,
    code_censored,
    code_frequency,
    code_outcome,
    warn_of_codes,
)
from causaljax.frames._rows import Roles, Rows, complete_frame, select_rows
from causaljax.frames._sequence import (
    check_order,
    marginal_summary,
    on_numbered_arms,
    refuse_dropout,
    used_as_factor,
)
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
    "as_observed",
    "as_text",
    "build_matrix",
    "check_design",
    "check_names",
    "check_order",
    "classify_outcome",
    "clean",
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
    "is_numeric",
    "marginal_summary",
    "on_censored_at_zero",
    "on_event_name",
    "on_numbered_arms",
    "on_several_rows_each",
    "pose",
    "refuse_blank_status",
    "refuse_dropout",
    "refuse_numbers_as_text",
    "rounding_of",
    "select_rows",
    "share_paired",
    "survey_of",
    "tidy_levels",
    "used_as_factor",
    "variables",
    "warn_of_codes",
    "with_one_spelling",
]
