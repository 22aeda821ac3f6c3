import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import causaljax as cj
from tests.helpers import arrays

pytestmark = pytest.mark.usefixtures("x64")


def can_be_separated(x, t):
    """By linear programming: some direction leaves no row on the wrong side."""
    margins = (2 * t - 1)[:, None] * x
    return optimize.linprog(-margins.sum(0), -margins, np.zeros(len(t)), bounds=(-1, 1)).fun < -1e-7


def can_balance_the_treated(x, t):
    """By linear programming: positive control weights can reach the treated means."""
    controls, target = x[t == 0].T, x[t == 1].mean(0)
    equalities = np.column_stack([controls, controls.sum(1)])
    found = optimize.linprog([0] * controls.shape[1] + [-1], A_eq=equalities, b_eq=target)
    return found.status == 0 and found.fun < -1e-10


@settings(max_examples=150)
@given(st.integers(0, 10**6))
def test_the_status_says_whether_a_solution_exists(seed):
    random = np.random.default_rng(seed)
    x = np.column_stack([np.ones(60), random.standard_t(3, (60, 3)), random.uniform(size=60) < 0.1])
    x[0, 4] = 1
    logit = x[:, 1:] @ random.normal(size=4) * random.uniform(0, 3) - 1
    t = 1.0 * (logit > random.logistic(size=60))
    t[-2:] = 0, 1
    statuses = [cj.propensity.glm(x, t).status, cj.propensity.cbps(x, t).status]
    # In between, a solution exists only through scores that round to 0 or 1.
    core = np.abs(logit) < 4
    if can_be_separated(x, t):
        assert statuses == [cj.Status.SEPARATION, cj.Status.UNREACHABLE_BALANCE]
    elif np.linalg.matrix_rank(x[core]) == 5 and not can_be_separated(x[core], t[core]):
        assert statuses == [cj.Status.OK] * 2
    att = cj.propensity.cbps(x, t, balance_for="ATT").status
    assert att == (0 if can_balance_the_treated(x, t) else cj.Status.UNREACHABLE_BALANCE)


def test_a_failure_is_a_status_with_nan_scores():
    x, t, _ = arrays()
    ones = np.ones(len(t))
    for arguments, status in (
        ((x, 1.0 * (x[:, 1] > 0), ones), cj.Status.SEPARATION),
        ((x, 2 * t, ones), cj.Status.INVALID_INPUT),
        ((x, t, -ones), cj.Status.INVALID_INPUT),
        ((x, t, t), cj.Status.EMPTY_ARM),
        ((np.where(x > 2, np.nan, x), t, ones), cj.Status.NOT_FINITE),
    ):
        fit = cj.propensity.glm(*arguments[:2], weights=arguments[2])
        assert fit.status == status
        assert np.isnan(fit.score).all()
    assert all(status.message for status in cj.Status)
