import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit

import causaljax as cj
from causaljax.propensity import boosted_cart
from tests.helpers import arrays, frame, quick_among

pytestmark = pytest.mark.usefixtures("x64")
X, T, _ = arrays()
X = X[:, 1:]


def slow_tree(x, t, score, splits, min_leaf):
    """Best-first growth by trying every cut, returning the function that it fits."""
    residual, leaves = t - score, [(np.ones(len(t), bool), lambda new: np.ones(len(new), bool))]
    for _ in range(splits):
        options = []
        for k, (rows, _) in enumerate(leaves):
            for column in range(x.shape[1]):
                values = np.unique(x[rows, column])
                for cut in (values[1:] + values[:-1]) / 2:
                    left, right = (
                        residual[rows & side] for side in (x[:, column] <= cut, x[:, column] > cut)
                    )
                    if min(len(left), len(right)) >= min_leaf:
                        gain = (
                            len(left) * len(right) / rows.sum() * (left.mean() - right.mean()) ** 2
                        )
                        options.append((-round(gain, 10), k, column, cut))
        _, k, column, cut = min(options)
        parent = leaves[k][1]
        sides = [
            lambda new, p=parent, c=column, v=cut, up=up: p(new) & ((new[:, c] > v) == up)
            for up in (False, True)
        ]
        leaves[k] = (sides[0](x), sides[0])
        leaves.append((sides[1](x), sides[1]))
    return lambda new: sum(
        inside(new) * residual[rows].sum() / (score * (1 - score))[rows].sum()
        for rows, inside in leaves
    )


def test_exact_trees_match_a_direct_search_on_old_and_new_rows():
    both = np.vstack([X, arrays(1)[0][:, 1:]])
    expected = np.full(len(both), logit(T.mean()))
    for _ in range(4):
        expected = expected + 0.5 * slow_tree(X, T, expit(expected[: len(T)]), 5, 7)(both)
    fit = boosted_cart(
        X, T, n_trees=4, splits=5, shrinkage=0.5, min_leaf=7, stop=None, max_bins=None
    )
    assert_allclose(fit.logit, expected[: len(T)], atol=1e-12)
    assert_allclose(fit.predict_logit(both), expected, atol=1e-12)


def imbalance(e, stop):
    w = np.where(T == 1, 1, e / (1 - e))
    signed = np.where(T == 1, w / w[T == 1].sum(), -w / w[T == 0].sum())
    ks = [np.abs((column[:, None] >= column) @ signed).max() for column in X.T]
    gaps = ks if stop.startswith("ks") else np.abs(signed @ X) / X[T == 1].std(axis=0)
    return getattr(np, stop[3:])(gaps)


@pytest.mark.parametrize("stop", quick_among(["ks.mean", "ks.max", "es.mean", "es.max"], "ks.mean"))
def test_the_kept_trees_have_the_best_balance_near_the_best_look(stop):
    fit = boosted_cart(
        X, T, n_trees=310, shrinkage=0.05, stop=stop, patience=None, balance_for="ATT"
    )

    def after(trees):
        return imbalance(expit(fit._replace(n_trees=np.int32(trees)).predict_logit(X)), stop)

    assert_allclose(fit.balance_path, [after(k) for k in fit.path_trees], rtol=1e-9)
    look = int(fit.path_trees[np.argmin(fit.balance_path)])
    nearby = range(max(1, look - 24), min(310, look + 25) + 1)
    assert imbalance(np.asarray(fit.score), stop) == pytest.approx(
        min(map(after, nearby)), rel=1e-9
    )


@pytest.mark.slow
def test_patience_ends_the_growth_and_influence_finds_the_real_covariate():
    noise = np.random.default_rng(0).normal(size=(len(T), 2))
    fit = boosted_cart(np.column_stack([noise, 2 * T + X[:, 0]]), T, shrinkage=0.05, patience=100)
    assert 100 - 25 <= fit.n_grown - fit.n_trees <= 100 + 25
    assert np.isnan(fit.balance_path[fit.n_grown // 25 :]).all()
    assert fit.relative_influence.sum() == pytest.approx(100)
    assert fit.relative_influence.argmax() == 2


@pytest.mark.slow
def test_scores_that_reach_zero_or_one_leave_finite_weights_and_a_finite_criterion():
    model = cj.BoostedCART("a + b + c", n_trees=3000, splits=12, shrinkage=1, min_leaf=1, stop=None)
    result = cj.estimate(frame(), "t", "y", model, variance="fixed")
    assert result.propensity.max() == 1
    assert np.isfinite([*result.weights, *result.balance_path, result.estimate, result.se]).all()
    assert len(result.balance_path) == 120


def test_warns_when_the_best_tree_is_the_last():
    with pytest.warns(cj.CausalWarning, match="last of 30 trees"):
        cj.fit_propensity(frame(), "t", cj.BoostedCART("a + b + c", n_trees=30))
