"""`ridge` and `bandwidth` are arrays."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import causaljax as cj
from causaljax import effects, equations, propensity
from tests.helpers import arrays, linear_logit, quick_among

pytestmark = pytest.mark.usefixtures("x64")

X, T, Y = arrays()
ARM, BASIS = T * (1 + (X[:, 2] > 0)), np.array([[0.7], [-0.5], [0.5]])
FITS = {
    "glm": lambda v: propensity.glm(X, T, ridge=v).coef,
    "cbps": lambda v: propensity.cbps(X, T, ridge=v).coef,
    "twostep": lambda v: propensity.cbps(X, T, method="twostep", ridge=v).coef,
    "multinomial": lambda v: propensity.multinomial(X, ARM, 3, ridge=v).coef,
    "multinomial_cbps": lambda v: propensity.multinomial_cbps(X, ARM, 3, ridge=v).coef,
    "gaussian": lambda v: propensity.gaussian(X, Y, ridge=v).coef,
    "custom": lambda v: propensity.custom(linear_logit, np.zeros(4), X, T, ridge=v).coef,
    "regression": lambda v: effects.regression(X, np.abs(Y), "poisson", ridge=v).coef,
    "semiparametric": lambda v: propensity.semiparametric(X[:, 1:], T, bandwidth=v).logit[:9],
    "efficient_score": lambda v: equations.efficient_score(BASIS, X[:, 1:], T, None, v),
}


@pytest.mark.extended
@pytest.mark.parametrize("name", quick_among(FITS, "glm"))
def test_it_works_under_grad_and_vmap_and_compiles_once(name, compilations):
    fit, values, step = FITS[name], [0.6, np.float64(0.7), jnp.asarray(0.8)], 0.01
    fit(0.5)
    compilations.clear()
    each = [fit(value) for value in values]
    assert not compilations
    batch = jax.vmap(fit)(jnp.array([*values, -1.0]))
    assert_allclose(batch[:3], each, atol=1e-6)
    assert np.isnan(batch[3]).all()
    slope = (fit(0.7 + step) - fit(0.7 - step)) / (2 * step)
    assert_allclose(jax.jacrev(fit)(0.7), slope, atol=0.01 * np.abs(slope).max())


def test_a_traced_zero_is_no_penalty():
    batch = jax.vmap(FITS["glm"])(jnp.array([0.0, 0.1, 0.2, 0.3]))
    assert_allclose(batch[0], propensity.glm(X, T).coef, atol=1e-9)


@pytest.mark.parametrize("ridge", [-1, np.array(-1.0), "1", [0.1, 0.2], np.ones(2), None])
def test_a_known_penalty_is_checked(ridge):
    with pytest.raises(cj.DataError, match="ridge"):
        FITS["glm"](ridge)
