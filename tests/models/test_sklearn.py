"""scikit-learn estimators that are made of others, as learners."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import causaljax as cj
from causaljax.models._sklearn import SklearnLearner
from tests.helpers import arrays, assert_same, frame, run

sklearn = pytest.importorskip("sklearn")

from sklearn import compose, ensemble, linear_model, metrics, model_selection  # noqa: E402
from sklearn.neighbors import KNeighborsRegressor  # noqa: E402
from sklearn.pipeline import make_pipeline  # noqa: E402
from sklearn.preprocessing import OneHotEncoder, StandardScaler  # noqa: E402

X, _, Y = arrays()
WEIGHTS = np.exp(X[:, 1])
LINE, LOGISTIC = linear_model.LinearRegression(), linear_model.LogisticRegression(C=1e9, tol=1e-10)
SCALED = make_pipeline(StandardScaler(), LINE)
SQUARES = metrics.make_scorer(metrics.mean_squared_error, greater_is_better=False)
WRAPPERS = {
    "pipeline": lambda inner: make_pipeline(StandardScaler(), inner),
    "vote": lambda inner: ensemble.VotingRegressor([("one", inner)]),
    "stack": lambda inner: ensemble.StackingRegressor([("one", inner)], LINE, passthrough=True),
    "target": lambda inner: compose.TransformedTargetRegressor(inner, transformer=StandardScaler()),
    "search": lambda inner: model_selection.GridSearchCV(inner, {}, cv=2),
    "scored search": lambda inner: model_selection.GridSearchCV(inner, {}, scoring="r2", cv=2),
    "scores by name": lambda inner: searched(inner, {"a": "r2", "b": SQUARES}, refit="a"),
    "listed scores": lambda inner: searched(inner, ["r2", "explained_variance"], refit="r2"),
    "own score": lambda inner: searched(inner, SQUARES),
}


def searched(inner, scoring, **options):
    return model_selection.GridSearchCV(inner, {}, scoring=scoring, cv=2, **options)


def fitted(estimator, weights=WEIGHTS):
    return SklearnLearner(estimator, "gaussian")._fit(X, Y, weights, 0).predict(X)


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("inner", [LINE, SCALED], ids=["plain", "pipeline"])
@pytest.mark.parametrize("name", WRAPPERS)
def test_the_weights_reach_the_innermost_estimator(name, inner, routing):
    with sklearn.config_context(enable_metadata_routing=routing):
        found = fitted(WRAPPERS[name](inner))
    error, unweighted = (np.std(v - fitted(LINE)) for v in (found, fitted(LINE, np.ones(300))))
    assert error < (0.5 * unweighted if name == "stack" else 1e-8)


def test_an_inner_estimator_that_would_ignore_the_weights_is_refused():
    with pytest.raises(cj.DataError, match="KNeighborsRegressor takes no sample_weight"):
        fitted(WRAPPERS["vote"](KNeighborsRegressor()))


def test_a_shuffled_splitter_is_seeded():
    lasso = linear_model.LassoCV(cv=model_selection.KFold(5, shuffle=True))
    assert_allclose(fitted(make_pipeline(lasso)), fitted(make_pipeline(lasso)), rtol=0)
    assert lasso.cv.random_state is None


def test_a_stack_with_the_default_final_estimator_is_a_learner():
    stacks = (
        ensemble.StackingClassifier([("a", LOGISTIC)]),
        ensemble.StackingRegressor([("a", LINE)]),
    )
    assert cj.CrossFit("a", stacks).learners == stacks


@pytest.mark.slow
def test_a_column_transformer_gets_the_columns_by_name():
    data = frame().assign(c=lambda d: np.where(d.c, "north", "south"))
    by_name = compose.make_column_transformer(
        (StandardScaler(), ["a", "b"]), (OneHotEncoder(drop="first"), ["c"])
    )
    named, plain = (
        run(data, cj.CrossFit("a + b + c", [make_pipeline(step, m) for m in (LOGISTIC, LINE)]))
        for step in (by_name, StandardScaler())
    )
    assert_same(named, plain, 1e-5)
    assert_allclose(named.predict(data[:5]), plain.predict(data[:5]), rtol=1e-5)
