"""GLMs, CBPS and the ensembles: independent values, and the paper's theorems."""

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit

import causaljax as cj
from causaljax import propensity
from tests.helpers import TILTS, arrays, quick_among

pytestmark = pytest.mark.usefixtures("x64")


def log_likelihood(fit, t):
    return stats.bernoulli.logpmf(t, fit.score).sum()


@pytest.mark.parametrize(
    ("link", "theirs"), [("logit", "Logit"), ("probit", "Probit"), ("cloglog", "CLogLog")]
)
def test_glm_coefficients_match_statsmodels(link, theirs):
    x, t, _ = arrays()
    family = sm.families.Binomial(getattr(sm.families.links, theirs)())
    assert_allclose(
        propensity.glm(x, t, link=link).coef, sm.GLM(t, x, family).fit(tol=1e-14).params, atol=1e-7
    )


@pytest.mark.parametrize("estimand", quick_among(TILTS, "ATE", "ATT"))
def test_exact_cbps_balances_under_every_tilt(estimand):
    x, t, _ = arrays()
    e = np.asarray(propensity.cbps(x, t, balance_for=estimand).score)
    assert_allclose(x.T @ (TILTS[estimand](e) * (t - e) / (e * (1 - e))), 0, atol=1e-8)


def test_exact_cbps_balances_other_terms_than_its_own():
    x, t, _ = arrays()
    g = np.column_stack([x[:, :3], x[:, 3] * np.exp(x[:, 1] / 3)])
    e = np.asarray(propensity.cbps(x, t, balance=g).score)
    assert_allclose(g.T @ (t / e - (1 - t) / (1 - e)), 0, atol=1e-8)
    with pytest.raises(cj.DataError, match="twostep"):
        propensity.cbps(x, t, balance=g[:, :3])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["twostep", "cue"])
def test_gmm_matches_a_direct_minimisation(method):
    x, t, _ = arrays(n=600)
    start = sm.Logit(t, x).fit(disp=0).params

    def j_statistic(beta):
        e, held = expit(x @ beta), expit(x @ (beta if method == "cue" else start))
        moments = np.concatenate([x.T @ (t - e), x.T @ ((t - e) / (e * (1 - e)))])
        v = held * (1 - held)
        return moments @ np.linalg.solve(
            np.block([[x.T * v @ x, x.T @ x], [x.T @ x, x.T / v @ x]]), moments
        )

    expected, fit = (
        optimize.minimize(j_statistic, start, tol=1e-9),
        propensity.cbps(x, t, method=method),
    )
    assert_allclose(fit.coef, expected.x, atol=1e-5)
    assert_allclose([fit.j_statistic, fit.j_df], [expected.fun, 4], rtol=1e-7)
    assert_allclose(fit.j_p_value, stats.chi2.sf(expected.fun, 4), rtol=1e-6)


@pytest.mark.slow
def test_gmm_converges_for_the_matching_tilt():
    fits = [
        propensity.cbps(*arrays(seed)[:2], method="twostep", balance_for="ATM")
        for seed in range(100)
    ]
    assert not any(fit.status for fit in fits)


@pytest.mark.slow
def test_redundant_conditions_are_dropped():
    x, t, _ = arrays(n=600)
    fit = propensity.cbps(x, t, method="twostep", balance_for="ATO")
    assert (fit.status, fit.j_df) == (0, 0)
    assert_allclose(fit.score, propensity.glm(x, t).score, atol=1e-9)


@pytest.fixture(scope="module")
def large():
    random = np.random.default_rng(0)
    a, b, c = random.normal(size=(3, 1_000_000))
    one, t = np.ones_like(a), (random.logistic(size=len(a)) < a - b / 2) * 1.0
    return [np.column_stack(columns) for columns in ((one, a, b), (one, a, c), (one, b, a**3))], t


@pytest.mark.slow
@pytest.mark.parametrize("constraint", [None, "box", "simplex"])
def test_gamma_tends_to_the_true_candidate(large, constraint):
    xs, t = large
    fit = propensity.integrated([x[:200_000] for x in xs], t[:200_000], constraint=constraint)
    assert_allclose(fit.coef, [1, 0, 0], atol=0.04)


@pytest.mark.slow
def test_model_averaging_works_on_a_million_rows(large):
    fit = propensity.model_average(*large)
    assert fit.status == cj.Status.OK
    assert_allclose(fit.coef, [1, 0, 0], atol=1e-12)
    assert_allclose(fit.score, fit.candidates[0].score, atol=1e-12)


@pytest.mark.slow
def test_blocked_sums_over_many_rows_give_the_right_sandwich():
    random = np.random.default_rng(0)
    x = np.column_stack([np.ones(1_000_001), random.normal(size=(1_000_001, 17))])
    t = 1.0 * (random.logistic(size=len(x)) < x[:, 1])
    found = jax.jit(
        lambda x, t: cj.inference.sandwich(
            lambda w: propensity.glm(x, t, weights=w).coef[1], 1 + 0 * t
        )
    )(x, t)
    e = np.asarray(propensity.glm(x, t).score)
    assert_allclose(
        found.influence, x @ np.linalg.inv(x.T * (e * (1 - e)) @ x)[1] * (t - e), atol=1e-14
    )


@pytest.mark.slow
def test_the_simplex_fit_is_at_least_as_likely_as_every_candidate():
    for seed in range(20):
        x, t, _ = arrays(seed)
        fit = propensity.integrated(
            [x[:, :2], x[:, ::2], x[:, ::3]],
            t,
            constraint="simplex",
            link=("logit", "probit", "logit"),
        )
        assert_allclose(fit.coef.sum(), 1, atol=1e-12)
        assert log_likelihood(fit, t) >= max(log_likelihood(c, t) for c in fit.candidates) - 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("constraint", [None, "simplex"])
@pytest.mark.extended
def test_a_repeated_candidate_changes_neither_the_estimate_nor_its_se(constraint):
    x, t, y = arrays()

    def analyse(xs):
        def ate(w):
            return cj.effects.ipw(
                propensity.integrated(xs, t, weights=w, constraint=constraint).logit,
                t,
                y,
                weights=w,
            ).estimate

        return jax.jit(lambda w: cj.inference.sandwich(ate, w)[:2])(np.ones(len(t)))

    assert_allclose(
        analyse([x[:, :2], x[:, ::2], x[:, :2]]), analyse([x[:, :2], x[:, ::2]]), rtol=1e-7
    )


@pytest.mark.slow
def test_averaging_weights_follow_statsmodels_criteria():
    x, t, _ = arrays()
    xs = [x[:, :3], x]
    fits = [sm.Logit(t, design).fit(disp=0) for design in xs]
    for criterion in ("aic", "bic"):
        relative = np.exp(-np.array([getattr(fit, criterion) for fit in fits]) / 2)
        assert_allclose(
            propensity.model_average(xs, t, criterion=criterion).coef,
            relative / relative.sum(),
            rtol=1e-7,
        )
