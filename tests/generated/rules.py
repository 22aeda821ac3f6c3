"""Holding a case to the rules."""

import contextlib

import numpy as np

import causaljax as cj
from tests.generated import frame_rules, study_rules
from tests.generated.calls import REFUSALS, Call
from tests.generated.cases import refusal

# Every case is held to these. Most reuse its compiled programs.
RULES = [
    frame_rules.rows_in_another_order,
    frame_rules.a_frequency_of_two_is_two_rows,
    frame_rules.dropped_rows_are_absent,
    frame_rules.other_names_and_labels,
    frame_rules.other_types_of_column,
    frame_rules.other_units,
    frame_rules.another_origin,
    frame_rules.another_unit_of_time,
    frame_rules.other_layouts_of_follow_up,
    frame_rules.a_redundant_covariate,
    frame_rules.the_arms_labels_swapped,
    frame_rules.the_other_arm_as_treated,
    frame_rules.a_subgroup_is_its_own_analysis,
    frame_rules.pooled_copies,
    frame_rules.intervals_agree_with_tests,
    frame_rules.every_number_says_what_it_is,
    frame_rules.the_diagnostics_are_of_people,
    frame_rules.the_weights_give_the_estimate,
    frame_rules.an_ordinary_analysis_has_no_warning,
    frame_rules.bounds_widen_from_the_estimate,
    frame_rules.the_command,
    frame_rules.from_the_disk,
    study_rules.a_replicate_is_its_data_frame,
]
# These take longer, so the cases take them in turn.
COSTLY_RULES = [
    study_rules.however_a_study_is_run,
    frame_rules.without_padding,
    study_rules.however_a_study_is_run,
    frame_rules.the_report_is_written,
    study_rules.however_a_study_is_run,
    frame_rules.the_tables_are_of_the_analysis,
]


def faults_of(case, announce=lambda step: None):
    """Yield the name of each rule that a case breaks, with its error."""
    call = Call.of(case)
    if (reason := refusal(case)) is not None:
        for way in (call.numbers, lambda: call.study(compiled=False)):
            announce("refusing it")
            with contextlib.suppress(cj.DataError):
                way()
                yield "refusal", AssertionError(f"It ran, and the manual refuses {reason}.")
        return
    announce("the analysis")
    try:
        numbers = call.numbers()
        assert np.isfinite(numbers).all()
    except REFUSALS as error:
        numbers = None
        announce(f"its data were refused: {error}")
        if not case.is_hard:
            yield "an ordinary analysis runs", error
            return
    for rule in (*RULES, COSTLY_RULES[case.number % len(COSTLY_RULES)]):
        announce(rule.__name__)
        try:
            rule(call, numbers)
        except Exception as error:
            if not (numbers is None and isinstance(error, REFUSALS)):
                yield rule.__name__, error
