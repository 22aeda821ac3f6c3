from functools import partial

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

import causaljax as cj
from tests.helpers import arrays, quick_among

pytestmark = pytest.mark.usefixtures("x64")


def separable_rows(x, t):
    """By linear programming: the most rows that one direction puts strictly on the right side."""
    margins, (n, p) = (2 * t - 1)[:, None] * x, x.shape
    bounds = [(None, None)] * p + [(0, 1)] * n
    found = optimize.linprog(
        [0] * p + [-1] * n, np.hstack([-margins, np.eye(n)]), np.zeros(n), bounds=bounds
    )
    return found.x[p:] > 0.5


def can_balance_the_treated(x, t):
    """By linear programming: positive control weights can reach the treated means."""
    controls, target = x[t == 0].T, x[t == 1].mean(0)
    equalities = np.column_stack([controls, controls.sum(1)])
    found = optimize.linprog([0] * controls.shape[1] + [-1], A_eq=equalities, b_eq=target)
    return found.status == 0 and found.fun < -1e-10


def is_regular(x, t, balancing):
    """Whether SciPy's solution rests on scores that do not round to 0 or 1."""
    signed = (2 * t - 1)[:, None] * x

    def loss(coef):
        own = signed @ coef
        odds = np.exp(-np.maximum(own, -200))
        if balancing:
            return np.sum(odds - own), -(1 + odds) @ signed
        return np.sum(np.log1p(odds)), -(odds / (1 + odds)) @ signed

    logit = x @ optimize.minimize(loss, np.zeros(x.shape[1]), jac=True, tol=1e-12).x
    return np.linalg.matrix_rank(x * (np.abs(logit) < 12)[:, None]) == np.linalg.matrix_rank(x)


@settings(max_examples=150)
@given(st.integers(0, 10**6))
def test_the_status_says_whether_a_solution_exists(seed):
    random = np.random.default_rng(seed)
    x = np.column_stack([np.ones(60), random.standard_t(3, (60, 3)), random.uniform(size=60) < 0.1])
    x[0, 4] = 1
    logit = x[:, 1:] @ random.normal(size=4) * random.uniform(0, 3) - 1
    t = 1.0 * (logit > random.logistic(size=60))
    t[-2:] = 0, 1
    fits, certain = [cj.propensity.glm(x, t), cj.propensity.cbps(x, t)], separable_rows(x, t)
    statuses = [fit.status for fit in fits]
    rest = ~certain
    if certain.all():
        assert statuses == [cj.Status.SEPARATION, cj.Status.UNREACHABLE_BALANCE]
        return
    assert statuses[0] == cj.Status.OK
    assert np.isinf(fits[0].logit)[certain].all()
    for fit, method in zip(fits, (cj.propensity.glm, cj.propensity.cbps), strict=True):
        if is_regular(x[rest], t[rest], balancing=method is cj.propensity.cbps):
            assert fit.status == cj.Status.OK
            assert np.array_equal(np.isinf(fit.logit), certain)
            assert np.array_equal(fit.score[certain], t[certain])
            assert_allclose(
                np.asarray(fit.score)[rest],
                np.asarray(method(x, t, weights=1.0 * rest).score)[rest],
                atol=1e-8,
            )
    att = cj.propensity.cbps(x, t, balance_for="ATT").status
    assert att == (
        0 if can_balance_the_treated(x[rest], t[rest]) else cj.Status.UNREACHABLE_BALANCE
    )


def with_rare_levels(seed):
    """Forty levels in 300 rows, so that several occur in one arm only."""
    x, t, y = arrays(seed)
    level = np.random.default_rng(seed).geometric(0.2, len(t)).clip(max=40)
    return np.column_stack([x, level[:, None] == np.arange(2, 41)]), t, y


@pytest.mark.parametrize("link", quick_among(["logit", "probit", "cloglog"], "logit"))
@settings(max_examples=25)
@given(seed=st.integers(0, 10**6))
@pytest.mark.extended
def test_the_limit_is_the_fit_without_the_certain_rows(link, seed):
    x, t, _ = with_rare_levels(seed)
    fit, certain = jax.device_get(cj.propensity.glm(x, t, link=link)), separable_rows(x, t)
    assert fit.status == cj.Status.OK
    assert np.array_equal(np.isinf(fit.logit), certain)
    assert fit.n_params == np.linalg.matrix_rank(x)
    rest = np.asarray(cj.propensity.glm(x, t, weights=1.0 * ~certain, link=link).score)
    assert_allclose(fit.score, np.where(certain, t, rest), atol=1e-9)


def test_a_far_outlier_is_no_separation():
    x, t, _ = arrays()
    x[0, 1], t[0] = 1e7, 1
    fit = cj.propensity.glm(x, t)
    assert fit.status == cj.Status.OK
    assert_allclose(fit.coef, sm.Logit(t[1:], x[1:]).fit(disp=0).params, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.extended
def test_the_limit_has_its_sandwich_in_a_batch(dtype):
    def ate(x, t, y, w):
        logit = cj.propensity.glm(x, t, weights=w).logit
        return cj.effects.aipw(logit, t, y, x, weights=w, tolerated=0.2).estimate

    batch = [
        np.stack(parts).astype(dtype)
        for parts in zip(*map(with_rare_levels, range(3)), strict=True)
    ]
    ones, move = np.ones(300, dtype), np.random.default_rng(0).normal(size=300)
    found = jax.jit(jax.vmap(lambda *d: cj.inference.sandwich(partial(ate, *d), ones)))(*batch)
    for k, influence in enumerate(found.influence):
        up, down = (ate(*with_rare_levels(k), 1 + h * move) for h in (1e-5, -1e-5))
        assert_allclose(
            influence @ move, (up - down) / 2e-5, atol=1e-7 if dtype is np.float64 else 1e-3
        )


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
