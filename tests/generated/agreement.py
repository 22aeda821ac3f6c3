"""Comparing the numbers of two analyses that should agree."""

from dataclasses import replace

import numpy as np
from numpy.testing import assert_allclose

from tests.generated.calls import REFUSALS

ESTIMATES, WITH_SE, WHOLE = slice(1), slice(2), slice(None)  # of the columns of the numbers


def attempt(call):
    try:
        return call.numbers()
    except REFUSALS:
        return None


def assert_agree(found, expected, columns=WHOLE):
    """Both were refused, or they are equal to a hundred-thousandth of the standard error."""
    assert (found is None) == (expected is None), f"one was refused: {found}, {expected}"
    if found is not None:
        unit = np.maximum(expected[:, 1:2], 1e-4)
        assert_allclose((found / unit)[:, columns], (expected / unit)[:, columns], 1e-8, 1e-5)


def when_rows_move(call):
    """Return the columns that stay when rows are moved or removed, or None if none need."""
    case = call.case
    if case.of_model.has_folds or (case.estimator == "pairs" and case.shape.ties):
        return None
    return ESTIMATES if call.uses_bootstrap else WHOLE


def assert_same_with_rows(call, numbers, **changes):
    if (columns := when_rows_move(call)) is not None:
        assert_agree(attempt(replace(call, **changes)), numbers, columns)
