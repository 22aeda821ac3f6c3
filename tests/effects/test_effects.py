import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit

import causaljax as cj
from causaljax import effects
from tests.helpers import TILTS, arrays

pytestmark = pytest.mark.usefixtures("x64")
X, T, Y = arrays()
LOGIT = X @ [-0.4, 0.7, -0.5, 0.5]
E = expit(LOGIT)


@pytest.mark.parametrize("estimand", TILTS)
def test_weighting_follows_its_definition(estimand):
    h = TILTS[estimand](E)
    arms = np.array([(1 - T) * h / (1 - E), T * h / E])
    total = {"ATT": T, "ATC": 1 - T}.get(estimand, h).sum()
    assert_allclose(effects.ipw(LOGIT, T, Y, estimand=estimand).means, arms @ Y / arms.sum(1))
    assert_allclose(
        effects.horvitz_thompson(LOGIT, T, Y, estimand=estimand).means, arms @ Y / total
    )


def test_a_users_tilt_can_reproduce_a_named_one():
    own = effects.aipw(LOGIT, T, Y, X, estimand=lambda e: 3 * e * (1 - e))
    assert_allclose(own[0], effects.aipw(LOGIT, T, Y, X, estimand="ATO")[0], rtol=1e-12)
    assert effects.ipw(LOGIT, T, Y, estimand=lambda e: e - 0.5).status == cj.Status.NOT_FINITE


def test_the_augmentation_term_is_the_contrast_of_weighted_residuals():
    means = []
    for arm, weight in ((0, E), (1, 1 - E)):
        rows = arm == T
        means.append(np.average(sm.OLS(Y[rows], X[rows]).fit().resid, weights=weight[rows]))
    assert_allclose(effects.aipw(LOGIT, T, Y, X, estimand="ATO").augmentation, means[1] - means[0])


@given(st.integers(0, 10**6))
def test_bang_robins_means_of_a_binary_outcome_stay_in_the_unit_interval(seed):
    random = np.random.default_rng(seed)
    y = 1.0 * (random.logistic(size=len(T)) < X[:, 1] - 1.5)
    wild = 2 * random.normal(size=len(T))
    effect = effects.bang_robins(wild, T, y, X[:, :3], family="binomial")
    assert effect.status == cj.Status.OK
    assert 0 <= effect.means.min() <= effect.means.max() <= 1


def test_an_outcome_model_does_not_guess_an_effect_that_its_arm_never_saw():
    x = np.column_stack([X, (1 - T) * X[:, 1] ** 2])
    assert effects.aipw(LOGIT, T, Y, x).status == cj.Status.OUTCOME_UNIDENTIFIED
    assert effects.aipw(LOGIT, T, Y, x, estimand="ATT").status == cj.Status.OK


def test_a_ratio_of_negative_means_is_a_failure():
    assert (
        effects.ipw(LOGIT, T, Y - 100, scale="log_risk_ratio").status == cj.Status.UNDEFINED_SCALE
    )


@pytest.mark.parametrize("estimand", ["ATE", "ATT", "ATO"])
def test_subclassification_follows_its_definition(estimand):
    cuts = np.quantile(
        LOGIT[T == 1] if estimand == "ATT" else LOGIT,
        [0.25, 0.5, 0.75],
        method="averaged_inverted_cdf",
    )
    # A score that is itself a cut joins the side nearer the centre.
    centre = (LOGIT[T == 1] if estimand == "ATT" else LOGIT).mean()
    subclass = np.searchsorted(cuts + 1e-9 * np.sign(cuts - centre), LOGIT)
    groups = pd.DataFrame({"t": T, "y": Y, "k": subclass})
    contrast = groups.groupby(["k", "t"]).y.mean().unstack().diff(axis=1)[1]
    size = groups.groupby("k").size() * TILTS[estimand](groups.groupby("k").t.mean())
    found = effects.subclassification(LOGIT, T, Y, estimand=estimand, subclasses=4)
    assert_allclose(found.estimate, np.average(contrast, weights=size))


def test_a_subclass_without_an_arm_is_a_failure_unless_its_tilt_is_zero():
    t = np.where(np.quantile(LOGIT, 0.3) > LOGIT, 0, T)
    assert effects.subclassification(LOGIT, t, Y).status == cj.Status.EMPTY_SUBCLASS
    assert effects.subclassification(LOGIT, t, Y, estimand="ATO").status == cj.Status.OK


def test_matching_averages_ties():
    logit, t, y = (
        np.array([0, 0, 0, 2, 2.1, -3]),
        np.array([1, 0, 0, 1, 0, 0]),
        np.array([10, 1, 3, 20, 4, 99]),
    )
    assert effects.matching(logit, t, y, estimand="ATT").estimate == pytest.approx((8 + 16) / 2)


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.integers(1, 5), st.sampled_from(["ATE", "ATT"]))
def test_tied_scores_give_the_stratified_estimate_and_the_true_count(seed, distinct, estimand):
    random = np.random.default_rng(seed)
    cell = random.choice(distinct, len(T), p=random.dirichlet(np.ones(distinct)))
    t = np.concatenate([np.arange(10) % 2, T[10:]])
    cell[:10] = np.arange(10) // 2 % distinct  # every cell has both arms
    logit = random.normal(size=distinct)[cell] * (1 + 1e-16 * random.normal(size=len(T)))
    groups = pd.DataFrame({"t": t, "y": Y, "k": cell})
    contrast = groups.groupby(["k", "t"]).y.mean().unstack().diff(axis=1)[1]
    size = groups.groupby("k").t.agg("size" if estimand == "ATE" else "sum")
    found = effects.subclassification(logit, t, Y, estimand=estimand)
    assert_allclose(found.estimate, np.average(contrast, weights=size))
    assert found.subclasses == distinct
