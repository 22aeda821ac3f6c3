"""Entropy balancing and inverse probability tilting."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import causaljax as cj
from tests.helpers import assert_same, frame, quick_among, run

TERMS = "a + b + c"


@pytest.mark.parametrize("kind", quick_among(["EntropyBalance", "IPT"], "EntropyBalance"))
def test_each_arm_gets_the_samples_means_by_weights_of_its_form(kind):
    data = frame()
    result, x = run(data, getattr(cj, kind)(TERMS)), data[["a", "b", "c"]].assign(one=1)
    for arm in (0, 1):
        weights, own = result.weights[data.t == arm], x[data.t == arm]
        assert_allclose(weights @ own, x.sum(), atol=1e-8)
        index = np.log(weights - (kind == "IPT"))
        assert_allclose(own @ np.linalg.lstsq(own, index)[0], index, atol=1e-9)
    assert_allclose(result.predict(data), result.propensity)
    assert list(result.coef) == ["control", "treated"]


@pytest.mark.slow
@pytest.mark.parametrize("estimand", ["ATT", "ATC"])
@pytest.mark.extended
def test_for_an_arms_effect_they_are_exact_cbps(estimand):
    data = frame()
    data.loc[data.index[data.t == 0][:4], "rare"] = 1
    data, terms = data.fillna(0), TERMS + " + rare"
    expected = run(data, cj.CBPS(terms), estimand=estimand)
    for model in (cj.EntropyBalance(terms), cj.IPT(terms)):
        assert_same(run(data, model, estimand=estimand), expected)


@pytest.mark.slow
def test_a_linear_outcome_model_adds_nothing():
    model = cj.EntropyBalance(TERMS)
    assert_same(run(frame(), model, estimator="aipw"), run(frame(), model))


def test_refusals():
    data, model = frame(), cj.EntropyBalance(TERMS)
    with pytest.raises(cj.DataError, match="matching does not go with entropy balancing"):
        run(data, model, estimator="matching")
    with pytest.raises(cj.DataError, match="needs the intercept"):
        cj.IPT("0 + a")
    with pytest.raises(cj.ConvergenceError, match="no weights from this model can balance"):
        run(data.assign(a=data.a.where(data.t == 0, 1.5 + data.a.abs() / 9)), model)
