import dataclasses

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

import causaljax as cj
from causaljax.solvers import ActiveSet, FisherScoring, Newton, NewtonRoot
from causaljax.solvers._objective import Objective, Point
from tests.helpers import arrays

pytestmark = pytest.mark.usefixtures("x64")


def test_newton_finds_the_minimum_of_a_function_that_is_not_convex():
    def rosenbrock(p):
        return (1 - p[0]) ** 2 + 100 * (p[1] - p[0] ** 2) ** 2

    def solve(init):
        return Newton(rosenbrock).run(init)

    found = jax.jit(jax.vmap(solve))(jnp.array([[-1.2, 1.0], [0.0, 3.0]]))
    assert found.state.status.tolist() == [0, 0]
    assert_allclose(found.params, 1, atol=1e-9)


def test_a_fading_gradient_is_not_convergence():
    tuned = Objective(lambda p: Point(jnp.exp(p), p), lambda p, _: jnp.diag(jnp.exp(p)))
    for fun in (tuned, lambda p: jnp.exp(p).sum()):
        assert jax.jit(Newton(fun).run)(jnp.zeros(1)).state.status == cj.Status.SINGULAR


def test_root_finding_damps_its_steps_and_admits_when_there_is_no_root():
    solve = jax.jit(
        lambda level: NewtonRoot(lambda p: jnp.arctan(p) - level).run(jnp.array([10.0]))
    )
    assert solve(0.5).state.status == cj.Status.OK
    assert_allclose(solve(0.5).params, np.tan(0.5), rtol=1e-12)
    assert solve(2.0).state.status != cj.Status.OK


@jax.jit(static_argnums=2)
def nearest(a, b, simplex):
    return ActiveSet(lambda p: jnp.sum((a @ p - b) ** 2), simplex=simplex).run(
        jnp.zeros(a.shape[1])
    )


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
    assert found.state.status == cj.Status.OK
    assert 0 <= found.params.min() <= found.params.max() <= 1 + 1e-12
    assert_allclose(a @ found.params, a @ expected.x, atol=1e-5)


def loss(params, centre, *, power):
    """Its minimum is at a = centre / 2 and b = (centre², 0.3)."""
    return jnp.cosh(params["a"] - centre / 2) + jnp.sum(
        jnp.cosh(params["b"] - jnp.array([centre**power, 0.3]))
    )


def scoring(params, centre, *, power):
    return jax.tree.map(jnp.negative, jax.grad(loss)(params, centre, power=power)), 2 * jnp.eye(3)


SOLVERS = {
    "Newton": Newton(loss),
    "NewtonRoot": NewtonRoot(jax.grad(loss)),
    "ActiveSet": ActiveSet(loss),
    "FisherScoring": FisherScoring(scoring),
}
START = {"a": 1, "b": np.array([0.9, 0.0])}


@pytest.mark.parametrize("name", SOLVERS)
def test_every_solver_follows_jaxopts_protocol(name):
    solver = SOLVERS[name]
    assert isinstance(solver, jaxopt.base.IterativeSolver)
    assert "maxiter" in solver.attribute_names()
    params, state = jax.jit(solver.run)(START, 0.8, power=2)
    assert state.status == cj.Status.OK
    assert_allclose([params["a"], *params["b"]], [0.4, 0.64, 0.3], atol=1e-8)
    assert jax.jit(solver.l2_optimality_error)(params, 0.8, power=2) < 1e-8

    by_hand = START, jax.jit(solver.init_state)(START, 0.8, power=2)
    update = jax.jit(solver.update)
    for _ in range(int(state.iter_num) + 2):  # a further update does no harm
        by_hand = update(*by_hand, 0.8, power=2)
    assert by_hand.state.iter_num == state.iter_num + 2
    assert by_hand.state.error < 1e-8
    assert_allclose(by_hand.params["b"], params["b"], atol=1e-8)

    short = jax.jit(dataclasses.replace(solver, maxiter=0).run)(START, 0.8, power=2)
    assert short.state.status == cj.Status.NOT_CONVERGED


@pytest.mark.parametrize("name", SOLVERS)
def test_every_solver_has_derivatives_in_both_modes_and_to_second_order(name):
    def solution(centre):
        return SOLVERS[name].run(START, centre, power=3).params["b"][0]

    derivatives = jax.jacfwd(solution), jax.grad(solution), jax.hessian(solution)
    found = jax.jit(lambda centre: [d(centre) for d in derivatives])(0.8)
    assert_allclose(found, [3 * 0.64, 3 * 0.64, 6 * 0.8], rtol=1e-7)


@jax.jit
def by_newton(x, t, factor):
    return Newton(lambda b: -factor * cj.equations.log_likelihood(b, x, t)).run(jnp.zeros(4))


@settings(max_examples=40)
@given(st.tuples(*[st.integers(-5, 8)] * 3), st.integers(0, 2000), st.sampled_from([1, 300]))
def test_newton_minds_neither_the_units_nor_a_sum_for_a_mean(powers, shift, factor):
    x, t, _ = arrays()
    raw = (x + np.array([0, shift, 0, 0])) * 10.0 ** np.array([0, *powers])
    params, state = by_newton(raw, t, factor)
    assert state.status == cj.Status.OK
    assert_allclose(raw @ params, cj.propensity.glm(x, t).logit, atol=1e-6)


def test_newton_leaves_a_flat_start():
    solve = jax.jit(Newton(lambda p: jnp.logaddexp(p - 1, 1 - p)).run)
    assert_allclose([solve(start).params for start in (20.0, -300.0)], 1)
