"""A researcher's own functions, under the variances and under JAX's transforms."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import causaljax as cj
from causaljax.inference import bootstrap, m_estimate, sandwich
from tests.helpers import arrays

pytestmark = [
    pytest.mark.usefixtures("x64"),
    pytest.mark.filterwarnings("error::causaljax.CausalWarning"),
]

X, T, Y = arrays()
ONES = np.ones(300)


def test_an_m_estimate_has_the_parts_of_its_sandwich():
    fit = m_estimate(lambda b, row: row[0] * (row[1] - row[0] @ b), jnp.zeros(4), (X, Y))
    ols = sm.OLS(Y, X).fit(cov_type="HC0")
    terms = X * ols.resid[:, None]
    assert_allclose(fit.bread, X.T @ X / 300)
    assert_allclose(fit.meat, terms.T @ terms / 300)
    assert_allclose(fit.influence, terms @ np.linalg.inv(X.T @ X), atol=1e-12)
    _, cov, _, _ = fit
    assert_allclose(cov, ols.cov_params())
    batched = jax.vmap(lambda y: m_estimate(lambda m, y: y - m, 0.0, y))(np.stack([Y, 2 * Y]))
    assert_allclose(batched.meat.ravel(), [Y.var(), 4 * Y.var()])


def test_an_indicator_of_a_parameter_has_no_sandwich():
    def psi(theta, z):
        return jnp.stack([z - theta[0], (z <= theta[0]) - theta[1]])

    with pytest.warns(cj.CausalWarning, match="indicator of a parameter"):
        assert np.isnan(m_estimate(psi, jnp.zeros(2), Y).se).tolist() == [False, True]


def test_a_median_is_found_whatever_its_operations():
    y = np.sort(Y)
    with pytest.warns(cj.CausalWarning, match="bootstrap"):
        found = sandwich(lambda w: jnp.interp(0.5, (y[None] <= y[:, None]) @ w / w.sum(), y), ONES)
    assert np.isnan(found.se)


@pytest.mark.parametrize("variance", [sandwich, lambda f, w: bootstrap(f, w, jax.random.key(0))])
def test_a_repeat_compiles_nothing_and_sees_its_own_data(variance, compilations):
    def of(y, power=1):
        return variance(lambda w: w @ y**power / w.sum(), ONES)

    first, other = of(Y), 2 * Y
    compilations.clear()
    second = of(other)
    assert not compilations
    assert second.se == pytest.approx(2 * first.se)
    assert of(Y, 2).estimate == pytest.approx(np.mean(Y**2))


def test_a_draw_that_lacks_a_rare_indicator_fails():
    x = np.column_stack([X, np.arange(300) < 2])
    found = bootstrap(
        lambda w: cj.effects.regression(x, Y, weights=w).coef, ONES, jax.random.key(0)
    )
    lacking = np.isnan(found.draws)
    assert lacking[:, -1].mean() == pytest.approx(np.exp(-2), abs=0.06)
    assert not lacking[:, :-1].any()


def test_a_failure_that_is_masked_out_leaves_the_gradient_of_the_rest():
    def loss(b, treatments):
        def one(t):
            return cj.effects.ipw(cj.propensity.glm(X, t).logit, t, Y + b * X[:, 1] ** 2).estimate

        errors = jax.vmap(one)(treatments)
        return jnp.sum(jnp.where(jnp.isfinite(errors), errors, 0) ** 2)

    separated = np.stack([T, 1.0 * (X[:, 1] > 0)])
    assert_allclose(jax.grad(loss)(0.5, separated), jax.grad(loss)(0.5, separated[:1]))


def test_a_cap_does_not_depend_on_the_scale_of_the_weights():
    logit, weights = X @ [0, 1, -1, 0], np.exp(X[:, 2] / 3)
    found = [
        cj.effects.ipw(logit, T, Y, weights=scale * weights, cap=0.9).estimate
        for scale in (1 / weights.sum(), 1, 1000)
    ]
    assert_allclose(found, found[0])
    assert found[0] != pytest.approx(cj.effects.ipw(logit, T, Y, weights=weights).estimate)


ON_TWO_DEVICES = """
import jax, jax.numpy as jnp, numpy as np, causaljax as cj
from tests.helpers import arrays
jax.config.update("jax_enable_x64", True)
x, t, y = arrays()
rows, mesh = jax.sharding.PartitionSpec("r"), jax.sharding.Mesh(np.array(jax.devices()), ("r",))
each = jax.vmap(lambda t: cj.propensity.cbps(x, t).coef)
both = np.stack([t, 1 - t])
sharded = jax.jit(jax.shard_map(each, mesh=mesh, in_specs=rows, out_specs=rows))(both)
np.testing.assert_allclose(sharded, each(both))
for device in jax.devices():
    own, ones = jax.device_put((y, np.ones(300)), device)
    for fit in (
        cj.inference.m_estimate(lambda mean, y: y - mean, 0.0, own),
        cj.inference.sandwich(lambda w: w @ own / w.sum(), ones),
    ):
        np.testing.assert_allclose(fit.se, y.std() / 300**0.5)
    fit = cj.propensity.custom(lambda b, x: x @ b, jnp.zeros(4), jax.device_put(x, device), t)
    assert fit.status == 0
"""


@pytest.mark.slow
@pytest.mark.extended
def test_shards_and_a_second_device():
    settings = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    run = subprocess.run([sys.executable, "-c", ON_TWO_DEVICES], env=settings, capture_output=True)
    assert run.returncode == 0, run.stderr.decode()
