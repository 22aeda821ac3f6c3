import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

import causaljax as cj
from causaljax.solvers._constrained import minimize_constrained
from causaljax.solvers._linalg import whiten
from causaljax.solvers._newton import Point, minimize
from causaljax.solvers._roots import find_root
from tests.helpers import arrays

pytestmark = pytest.mark.usefixtures("x64")


def test_whitening_tells_a_shifted_column_from_a_redundant_one():
    a, b, c = np.random.default_rng(0).normal(size=(3, 500))
    one = np.ones(500)
    x = np.column_stack([a + 1e6, 1e9 * b, one, a - b, 0 * one, c + 1e8, 3 * one, (a + 1e3) ** 2])
    basis = jax.jit(whiten)(x, one / 500)
    assert basis.kept.tolist() == [True, True, True, False, False, True, False, True]
    assert_allclose(basis.columns @ basis.columns.T / 500, np.diag(basis.kept), atol=1e-6)


def test_newton_finds_the_minimum_of_a_function_that_is_not_convex():
    def rosenbrock(p):
        return (1 - p[0]) ** 2 + 100 * (p[1] - p[0] ** 2) ** 2

    def solve(init):
        return minimize(
            lambda p: Point(jax.grad(rosenbrock)(p), p, rosenbrock(p)),
            lambda p, _: jax.hessian(rosenbrock)(p),
            init,
        )

    found = jax.jit(jax.vmap(solve))(jnp.array([[-1.2, 1.0], [0.0, 3.0]]))
    assert found.status.tolist() == [0, 0]
    assert_allclose(found.params, 1, atol=1e-9)


def test_a_fading_gradient_is_not_convergence():
    found = minimize(
        lambda p: Point(jnp.exp(p), p), lambda p, _: jnp.diag(jnp.exp(p)), jnp.zeros(1)
    )
    assert found.status == cj.Status.SINGULAR


def test_root_finding_damps_its_steps_and_admits_when_there_is_no_root():
    solve = jax.jit(
        lambda level: find_root(lambda p: jnp.arctan(p) - level, jnp.array([10.0]), jnp.ones_like)
    )
    assert solve(0.5).status == cj.Status.OK
    assert_allclose(solve(0.5).params, np.tan(0.5), rtol=1e-12)
    assert solve(2.0).status != cj.Status.OK


@jax.jit(static_argnums=2)
def nearest(a, b, simplex):
    return minimize_constrained(lambda p: a.T @ (a @ p - b), jnp.zeros(a.shape[1]), simplex=simplex)


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.booleans(), st.booleans())
def test_constrained_fits_match_scipy(seed, simplex, repeated):
    random = np.random.default_rng(seed)
    a = random.normal(size=(12, 5)) + random.normal(size=(12, 1))
    a[:, 4] = a[:, 0] if repeated else a[:, 4]
    b = a @ random.uniform(-0.5, 1.2, 5)
    found = nearest(a, b, simplex)
    expected = optimize.minimize(
        lambda p: np.sum((a @ p - b) ** 2) / 100,
        np.full(5, 0.2),
        method="SLSQP",
        bounds=[(0, 1)] * 5,
        constraints=[{"type": "eq", "fun": lambda p: p.sum() - 1}] * simplex,
        tol=1e-15,
    )
    assert found.status == cj.Status.OK
    assert 0 <= found.params.min() <= found.params.max() <= 1 + 1e-12
    assert_allclose(a @ found.params, a @ expected.x, atol=1e-5)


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
