import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import subspace_angles
from scipy.special import expit

import causaljax as cj
from causaljax.propensity import semiparametric
from tests.helpers import LALONDE_TERMS, arrays, reference

pytestmark = pytest.mark.usefixtures("x64")
DIRECTIONS = np.array([[1, -1, 0.5, 0, 0, 0.5], [0, 0.5, 1, -1, 0, 0]]).T
DIRECTIONS /= np.linalg.norm(DIRECTIONS, axis=0)


def recover(link, dim, replicates=40):
    random, found = np.random.default_rng(0), []
    for _ in range(replicates):
        x = random.normal(size=(2000, 6))
        e = expit(link(*(x @ DIRECTIONS[:, :dim]).T))
        fit = jax.device_get(semiparametric(x, random.uniform(size=2000) < e, dim=dim))
        assert fit.status == cj.Status.OK
        angle = np.degrees(subspace_angles(fit.basis, DIRECTIONS[:, :dim]).max())
        found.append((angle, np.sqrt(np.mean((fit.score - e) ** 2)), fit))
    angles, errors, fits = zip(*found, strict=True)
    return np.median(angles), np.median(errors), fits


@pytest.mark.slow
def test_a_single_index_is_recovered_with_calibrated_standard_errors():
    angle, rmse, fits = recover(lambda z: 0.8 * z**2 + 0.3 * z - 1, 1, replicates=100)
    assert angle < 5
    assert rmse < 0.035
    z = np.array(
        [(fit.coef - DIRECTIONS[:, :1] / DIRECTIONS[0, 0])[1:] / fit.coef_se[1:] for fit in fits]
    )
    assert 0.92 <= np.mean(np.abs(z) < 1.96) <= 0.98


@pytest.mark.slow
@pytest.mark.parametrize(
    "link",
    [lambda z: z**2 - 1, lambda z: 2 * np.sin(2 * z), lambda z: 0.6 * (z**3 - 3 * z)],
    ids=["symmetric", "wave", "cubic"],
)
def test_other_links_are_recovered(link):
    assert recover(link, 1)[0] < 5


@pytest.mark.slow
def test_two_indices_are_recovered():
    angle, rmse, [fit, *_] = recover(lambda z, u: z + 0.8 * u**2 - 0.8, 2, replicates=20)
    assert angle < 10
    assert rmse < 0.07
    assert_allclose(fit.basis.T @ fit.basis, np.eye(2), atol=1e-12)
    assert_allclose(fit.coef[:2], np.eye(2))
    assert subspace_angles(fit.coef, fit.basis).max() < 1e-8


@pytest.mark.slow
def test_three_indices_and_binary_covariates_only():
    random = np.random.default_rng(0)
    x = random.integers(0, 2, (1500, 4)).astype(float)
    e = expit(2 * (x[:, 0] != x[:, 1]) - 1 + x[:, 2] / 2)
    fit = semiparametric(x, random.uniform(size=1500) < e, dim=3)
    assert fit.status == cj.Status.OK
    assert np.sqrt(np.mean((fit.score - e) ** 2)) < 0.06
    assert_allclose(fit.predict_logit(x), fit.logit, atol=1e-10)


def test_no_intermediate_grows_with_the_square_of_the_rows():
    def memory(n):
        shapes = (jax.ShapeDtypeStruct(shape, float) for shape in ((n, 4), (n,)))
        return semiparametric.lower(*shapes, dim=2).as_text().count(f"{n}x{n}x")

    assert memory(5003) == 0


def test_refusals():
    x, t, _ = arrays()
    with pytest.raises(cj.DataError, match="1, 2 or 3"):
        cj.Semiparametric("a + b", dim=4)
    with pytest.raises(cj.DataError, match="at least 2 covariates"):
        semiparametric(x[:, 1:2], t, dim=2)
    with pytest.raises(cj.DataError, match="bandwidth"):
        cj.Semiparametric("a + b", dim=2, bandwidth=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [cj.BoostedCART, cj.Semiparametric])
def test_flexible_scores_balance_real_data(kind, nhefs, lalonde):
    nhefs_terms = reference("cases.json")["data"]["nhefs"]["tree_terms"]
    for data, treatment, terms, limit in (
        (nhefs, "qsmk", nhefs_terms, 0.1),
        (lalonde, "treat", LALONDE_TERMS, 0.25),
    ):
        table = cj.fit_propensity(data, treatment, kind(terms), estimand="ATT").balance()
        assert table.smd_after.abs().max() < limit < table.smd_before.abs().max()


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "tolerance"), [(1, 2e-3), (2, 0.05)])
@pytest.mark.extended
def test_derivatives_pass_through_the_basis_and_the_local_fits(dim, tolerance):
    """The search ends near its root, and for two indices the grid's orientation is held."""
    x, t, _ = arrays(n=600)
    x, random = x[:, 1:] * [1, 30, 1] + [0, 100, 0], np.random.default_rng(1)
    w, dw, dx = random.uniform(0.5, 1.5, 600), random.normal(size=600), random.normal(size=x.shape)

    @jax.jit
    def parts(x, w):
        fit = semiparametric(x, t, weights=w, dim=dim)
        return fit.logit, fit.predict_logit(x + 0.1), fit.coef, fit.coef_se, fit.bandwidth

    up, down = (parts(x + h * dx, w + h * dw) for h in (1e-3, -1e-3))
    slopes = jax.jit(lambda: jax.jvp(parts, (x, w), (dx, dw))[1])()
    for slope, high, low in zip(slopes, up, down, strict=True):
        numeric = (high - low) / 2e-3
        assert np.linalg.norm(slope - numeric) < tolerance * np.linalg.norm(numeric)
