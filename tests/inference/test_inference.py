import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import causaljax as cj
from tests.helpers import arrays

pytestmark = pytest.mark.usefixtures("x64")
X, T, Y = arrays()


@pytest.mark.slow
def test_m_estimate_gives_the_robust_covariance_whatever_the_units():
    x = X * [1, 1e7, 1e-3, 1]
    groups = np.arange(len(T)) // 3 + 2**60

    def score(beta, row):
        return row["x"] * (row["t"] - jax.nn.sigmoid(row["x"] @ beta))

    fit = cj.inference.m_estimate(score, np.zeros(4), {"x": x, "t": T})
    expected = sm.Logit(T, X).fit(disp=0, cov_type="HC0")
    assert fit.status == cj.Status.OK
    assert_allclose(fit.params * np.array([1, 1e7, 1e-3, 1]), expected.params, rtol=1e-8)
    assert_allclose(fit.se * np.array([1, 1e7, 1e-3, 1]), expected.bse, rtol=1e-8)

    clustered = cj.inference.m_estimate(score, np.zeros(4), {"x": X, "t": T}, cluster=groups)
    options = {"groups": groups - 2**60, "use_correction": False}
    assert_allclose(
        clustered.cov,
        sm.Logit(T, X).fit(disp=0, cov_type="cluster", cov_kwds=options).cov_params() * 100 / 99,
        rtol=1e-7,
    )


def test_m_estimate_reports_equations_with_no_root():
    fit = cj.inference.m_estimate(lambda p, y: p["a"] ** 2 + y**2, {"a": 1.0}, Y)
    assert fit.status != cj.Status.OK
    assert np.isnan(fit.params["a"])


def test_the_bootstrap_resamples_whole_clusters_and_skips_rows_with_no_weight():
    weights, cluster = jnp.array([1.0, 1, 0, 0, 2, 2, 1, 1]), np.repeat(list("abcd"), 2)
    draws = cj.inference.bootstrap(
        lambda w: w, weights, jax.random.key(0), draws=50, cluster=cluster, batch_size=8
    ).draws
    assert_allclose(draws[:, ::2], draws[:, 1::2])
    assert_allclose(draws[:, 0] + draws[:, 4] / 2 + draws[:, 6], 3)
    assert not draws[:, 2].any()
    assert draws[:, 0].std() > 0.5
