"""Estimators for which a variance from the weights would be confidently wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import causaljax as cj
from causaljax.inference import bootstrap, jackknife, sandwich
from tests.helpers import arrays

pytestmark = [
    pytest.mark.usefixtures("x64"),
    pytest.mark.filterwarnings("error::causaljax.CausalWarning"),
]

X, T, Y = arrays()
SORTED, ONES = np.sort(Y), np.ones(300)


def mean(w):
    return w @ SORTED / w.sum()


def median(w, y=SORTED):
    return jnp.asarray(y)[jnp.searchsorted(jnp.cumsum(w) / w.sum(), 0.5)]


def interpolated(w, y=SORTED):
    return jnp.interp(0.5, (jnp.cumsum(w) - w / 2) / w.sum(), y)


@pytest.mark.parametrize("estimator", [median, interpolated, lambda w: mean(w) - median(w)])
def test_a_quantile_has_no_sandwich(estimator):
    with pytest.warns(cj.CausalWarning, match="bootstrap"):
        found = sandwich(lambda w: jnp.stack([mean(w), estimator(w)]), ONES)
    assert np.isnan(found.se).tolist() == [False, True]
    assert np.isnan(jax.jit(lambda w: sandwich(estimator, w).se)(ONES))


def test_a_quantile_has_a_bootstrap_but_no_jackknife():
    assert 0.1 < bootstrap(median, ONES, jax.random.key(0)).se < 0.3
    with pytest.warns(cj.CausalWarning, match="bootstrap"):
        assert np.isnan(jackknife(median, ONES).se)


def test_the_test_of_smoothness_passes_a_smooth_running_sum_and_seldom_a_quantile():
    def gini(w, y):
        share, value = w / w.sum(), jnp.exp(y / 2)
        return share @ ((2 * jnp.cumsum(share) - share - 1) * value) / (share @ value)

    samples = np.sort(np.random.default_rng(0).normal(size=(300, 300)))
    for estimator, least, most in ((gini, 0, 0), (interpolated, 0.9, 1)):
        se = jax.jit(jax.vmap(lambda y, f=estimator: sandwich(lambda w: f(w, y), ONES).se))(samples)
        assert least <= np.isnan(se).mean() <= most


@pytest.mark.parametrize(
    "variance", [sandwich, jackknife, lambda f, w: bootstrap(f, w, jax.random.key(0), draws=5)]
)
def test_weights_that_are_not_passed_on_are_noticed(variance):
    with pytest.warns(cj.CausalWarning, match="does not change with the weights"):
        assert np.isnan(variance(lambda w: Y.mean(), ONES).se)
    with pytest.warns(cj.CausalWarning, match="ipw was called without weights="):
        variance(lambda w: mean(w) + cj.effects.ipw(0 * T, T, Y).estimate, ONES)


@pytest.mark.parametrize(
    "design", [{}, {"cluster": np.arange(300) // 6}, {"strata": np.arange(300) % 3}]
)
def test_a_mean_that_is_not_divided_by_the_weights_has_the_variance_of_one_that_is(design):
    found = sandwich(lambda w: jnp.mean(w * (SORTED + 70)), ONES, **design)
    assert_allclose(found.se, sandwich(mean, ONES, **design).se)


def test_a_reference_level_keeps_its_standard_error_of_zero():
    found = sandwich(lambda w: jnp.stack([0.0, mean(w)]), ONES)
    assert found.se[0] == 0 < found.se[1]


def test_a_whole_result_or_an_endless_jackknife_is_refused():
    with pytest.raises(TypeError, match=r"\.estimate"):
        sandwich(lambda w: cj.effects.ipw(0 * T, T, Y, weights=w), ONES)
    with pytest.raises(cj.DataError, match="limit is 50,000"):
        jackknife(jnp.sum, jnp.ones(200_000))


@pytest.mark.parametrize("convert", [np.asarray, jnp.asarray])
def test_missing_cluster_labels_are_refused(convert):
    with pytest.raises(ValueError, match="cluster has missing labels"):
        sandwich(lambda w: w[0] / w.sum(), jnp.ones(4), cluster=convert([1, 2, np.nan, np.nan]))
