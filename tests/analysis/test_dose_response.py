import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import causaljax as cj

RIGHT, WRONG = cj.GLM("a + b"), cj.GLM("a + I(a**2)")


def doses(n):
    a, b, spread, noise = np.random.default_rng(0).normal(size=(4, n))
    t = 1 + 0.3 * a - 0.3 * b + spread
    return pd.DataFrame({"t": t, "y": 0.5 * t - 0.2 * t**2 + a - b + noise, "a": a, "b": b})


def test_the_sandwich_matches_a_stack_of_equations():
    data = doses(500)
    result = cj.dose_response(data, "t", "y", RIGHT)
    t, y = data.t.to_numpy(), data.y.to_numpy()
    x, curve = np.column_stack([np.ones(500), data.a, data.b]), np.column_stack([np.ones(500), t])

    def equations(p):
        residual, centred = t - x @ p[:3], t - p[4]
        weight = stats.norm.pdf(centred, scale=p[5] ** 0.5) / stats.norm.pdf(
            residual, scale=p[3] ** 0.5
        )
        scores = curve * (weight * (y - curve @ p[6:]))[:, None]
        return np.column_stack(
            [x * residual[:, None], residual**2 - p[3], centred, centred**2 - p[5], scores]
        )

    beta, [squares], *_ = np.linalg.lstsq(x, t)
    root = np.array([*beta, squares / 500, t.mean(), t.var(), *result.coef])
    assert_allclose(equations(root).sum(0), 0, atol=1e-9)
    jacobian = np.array(
        [(equations(root + h) - equations(root - h)).sum(0) / 2e-6 for h in 1e-6 * np.eye(8)]
    ).T
    influence = np.linalg.solve(jacobian, equations(root).T)[6:]
    assert_allclose(result.se, np.linalg.norm(influence, axis=1), rtol=1e-6)
    assert result.predict(0).ci_high.iloc[0] == pytest.approx(result.to_frame().ci_high.Intercept)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        cj.Integrated([RIGHT, WRONG]),
        cj.Integrated([RIGHT, WRONG], constraint="simplex"),
        cj.ModelAverage([RIGHT, WRONG]),
    ],
    ids=["integrated", "simplex", "average"],
)
def test_ensembles_find_the_true_candidate_and_the_curve(model):
    result = cj.dose_response(
        doses(20_000), "t", "y", model, curve="t + I(t**2)", variance="sandwich"
    )
    assert_allclose(result.details.coef, [1, 0], atol=0.05)
    assert np.all(np.abs(result.coef - [0, 0.5, -0.2]) < 3 * result.se)
    table = result.balance().loc[["a", "b"]].abs()
    assert table.correlation_after.max() < 0.03 < 0.25 < table.correlation_before.min()


def test_refusals():
    data = doses(500)
    for model, options, message in (
        (cj.CBPS("a"), {}, "binary treatment"),
        (RIGHT, {"curve": "t + a"}, "only the treatment"),
    ):
        with pytest.raises(cj.DataError, match=message):
            cj.dose_response(data, "t", "y", model, **options)
    with pytest.raises(cj.ConvergenceError, match="determine it exactly"):
        cj.dose_response(data.assign(t=data.a), "t", "y", RIGHT)
