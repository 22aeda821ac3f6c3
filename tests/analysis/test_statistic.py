"""A user's `Statistic` is served by the code that serves the built-in methods."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import causaljax as cj
from tests.helpers import assert_same, frame, quick_among

TERMS = "a + b + c"
GLM = cj.GLM(TERMS)


def ipw(x, t, y, weights, estimand):
    logit = cj.propensity.glm(x, t, weights=weights).logit
    return cj.effects.ipw(logit, t, y, weights=weights, estimand=estimand).estimate


def means(x, t, y, weights):
    return {
        "treated": jnp.average(y, weights=weights * t),
        "control": jnp.average(y, weights=weights * (1 - t)),
    }


def by_running_sum(x, t, y, weights):
    order = jnp.argsort(y)
    return y[order][jnp.searchsorted(jnp.cumsum(weights[order]) / weights.sum(), 0.5)]


def by_matrix_product(x, t, y, weights):
    shares = (y[None] <= y[:, None]) @ weights / weights.sum()
    return jnp.interp(0.5, jnp.sort(shares), jnp.sort(y))


IPW, MEANS = cj.Statistic(ipw, TERMS), cj.Statistic(means)


def survey(seed=0):
    data, random = frame(seed), np.random.default_rng(seed)
    return data.assign(
        w=random.uniform(0.5, 3, len(data)),
        f=random.integers(1, 4, len(data)),
        site=data.index % 60,
        few=data.index % 12,
        region=data.index % 3,
    )


def estimate(model, data=None, **options):
    data = survey() if data is None else data
    return cj.estimate(data, "t", "y", model, progress=False, **options)


def quietly(call, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error", cj.CausalWarning)
        return call(*arguments, **options)


OPTIONS = {
    "plain": {},
    "survey": {"weights": "w", "cluster": "site", "strata": "region", "level": 0.8},
    "few clusters": {"cluster": "few"},
    "frequency": {"frequency": "f", "estimand": "ATT"},
    "bootstrap": {"variance": "bootstrap", "draws": 50, "cluster": "site", "seed": 3},
    "other arm": {"treated": 0, "estimand": "ATT"},
}


@pytest.mark.parametrize("name", quick_among(OPTIONS, "survey", "few clusters"))
def test_ipw_written_as_a_statistic_is_ours(name):
    own, ours = (estimate(model, **OPTIONS[name]) for model in (IPW, GLM))
    assert_same(own, ours)
    assert_allclose(own.ci, ours.ci)
    assert own.p_value == pytest.approx(ours.p_value)
    assert not any("weight 2" in note for note in own._weighting.notes)


@pytest.mark.slow
@pytest.mark.extended
def test_it_has_subgroups_pooling_and_a_place_in_a_comparison():
    data, options = survey(), {"by": "region", "progress": False}
    own, ours = (cj.subgroups(data, "t", "y", model, **options) for model in (IPW, GLM))
    pd.testing.assert_frame_equal(own.to_frame(), ours.to_frame())
    assert_allclose(own.test(), ours.test())
    own, ours = (cj.pool([estimate(m, survey(k)) for k in range(3)]) for m in (IPW, GLM))
    assert_allclose(own.ci, ours.ci)
    both = cj.compare(data, "t", "y", {"own": IPW, "ours": GLM, "means": MEANS}, progress=False)
    table = both.to_frame()
    assert list(table.index) == ["own", "ours", "means: treated", "means: control"]
    assert table.se["own"] == pytest.approx(table.se["ours"])
    assert all(len(str(each)) for each in (own, both))
    both.plot()


def test_named_estimates_have_their_own_names_and_a_covariance(tmp_path):
    data = survey()
    result = pickle.loads(pickle.dumps(quietly(estimate, MEANS)))
    groups = data.groupby("t").y
    assert_allclose(result.to_frame().estimate[["control", "treated"]], groups.mean())
    se = np.sqrt(groups.var(ddof=0) / groups.size())
    assert result["treated"].se == pytest.approx(se[1])
    assert result.contrast("treated", "control").se == pytest.approx(np.hypot(*se))
    assert "ATE" not in str(result) + str(result["treated"])
    assert result["treated"].influence.index.equals(data.index)
    result.report(tmp_path / "page.html")
    by_region = cj.subgroups(data, "t", "y", MEANS, by="region", progress=False)
    expected = data[data.t == 1].groupby("region").y.mean()
    assert_allclose(by_region["treated"].to_frame().estimate, expected)


def test_it_gets_further_columns_and_their_missing_rows_are_counted():
    def slope(x, t, y, weights, m):
        return cj.effects.regression(jnp.column_stack([x, m]), y, weights=weights).coef[-1]

    data = survey().assign(mediator=lambda d: d.b.mask(d.index < 7))
    statistic = cj.Statistic(slope, "a", columns={"m": "mediator"})
    with pytest.raises(cj.DataError, match="mediator"):
        estimate(statistic, data)
    result, rest = estimate(statistic, data, missing="drop"), data[7:]
    x = np.column_stack([np.ones(len(rest)), rest.a, rest.b])
    assert result.estimate == pytest.approx(np.linalg.lstsq(x, rest.y)[0][-1])
    assert len(result.removed) == 7


@pytest.mark.parametrize("median", [by_running_sum, by_matrix_product])
def test_one_that_is_not_smooth_gets_the_bootstrap_and_says_why(median):
    result = quietly(estimate, cj.Statistic(median), draws=200)
    assert len(result.draws) == 200
    assert "No sandwich" in str(result)
    assert result.se == pytest.approx(1.2533 * survey().y.std() / np.sqrt(300), rel=0.4)
    with pytest.raises(cj.DataError, match="variance='bootstrap'"):
        estimate(cj.Statistic(median), variance="sandwich")


def unweighted_count(x, t, y, weights):
    return (weights * t) @ y / t.sum() - (weights * (1 - t)) @ y / (1 - t).sum()


def unweighted_loss(x, t, y, weights):
    loss = lambda coef: -cj.equations.log_likelihood(coef, x, t)  # noqa: E731
    coef, _ = cj.solvers.Newton(loss).run(jnp.zeros(x.shape[1]))
    return cj.effects.ipw(x @ coef, t, y, weights=weights).estimate


@pytest.mark.parametrize("function", [unweighted_count, unweighted_loss])
def test_one_that_does_not_heed_the_weights_is_noticed(function):
    with pytest.warns(cj.CausalWarning, match="weight 2 as two rows"):
        estimate(cj.Statistic(function, TERMS))


@pytest.mark.parametrize(
    ("function", "options", "error", "message"),
    [
        (lambda x, t, y, w: y.mean(), {}, cj.DataError, "does not change with the row weights"),
        (lambda x, t, y, w: w * y, {}, cj.DataError, "one number"),
        (lambda x, t, y, w: np.sum(np.asarray(w)), {}, cj.DataError, r"jax\.numpy"),
        (lambda x, t, y, w: jnp.log(-w @ y**2), {}, cj.ConvergenceError, "NaN"),
        (lambda x, t, y, w, m: w @ m, {}, cj.DataError, "argument 'm'"),
        (means, {"estimand": "ATT"}, cj.DataError, "estimand"),
        (means, {"estimator": "aipw"}, cj.DataError, "its own estimator"),
        (means, {"trim": 0.1}, cj.DataError, "trim"),
        (means, {"variance": "fixed"}, cj.DataError, "no scores"),
    ],
)
def test_mistakes_are_explained(function, options, error, message):
    with pytest.raises(error, match=message):
        estimate(cj.Statistic(function), **options)


def test_it_is_refused_where_a_score_is_needed():
    data = survey().assign(time=lambda d: np.exp(d.a), event=1)
    for call in (
        lambda: cj.fit_propensity(data, "t", MEANS),
        lambda: cj.survival(data, "t", "time", "event", MEANS),
        lambda: cj.arm_means(data, "t", "y", MEANS),
        lambda: cj.CrossFit("a", learners=[MEANS]),
    ):
        with pytest.raises(cj.DataError, match="Statistic"):
            call()
    with pytest.raises(cj.DataError, match="keys are the function's parameters"):
        cj.Statistic(means, columns={"mediator": "m"})


def test_a_logarithm_is_shown_as_a_ratio():
    def log_ratio(x, t, y, weights):
        return jnp.log(jnp.divide(*means(x, t, y, weights).values()))

    data = survey().assign(y=lambda d: 1 * (d.y > 2))
    own = estimate(cj.Statistic(log_ratio), data, scale="log_risk_ratio")
    assert_allclose(own.ci, estimate(cj.GLM("1"), data, scale="log_risk_ratio").ci)
    assert "risk ratio" in str(own).lower()
    assert not jax.config.jax_enable_x64


@pytest.mark.slow
def test_one_with_a_built_in_step_that_has_no_derivative_gets_the_bootstrap():
    def by_subclass(x, t, y, weights):
        logit = cj.propensity.glm(x, t, weights=weights).logit
        return cj.effects.subclassification(logit, t, y, weights=weights).estimate

    assert len(estimate(cj.Statistic(by_subclass, TERMS), draws=20).draws) == 20


@pytest.mark.slow
@pytest.mark.extended
def test_a_total_under_sampling_weights_is_noticed():
    def both(x, t, y, weights):
        return {"total": weights @ y, "mean": weights @ y / weights.sum()}

    data = frame().assign(w=lambda d: np.exp(d.b / 3))
    with pytest.warns(cj.CausalWarning, match="in 'total', grows with the sum of the weights"):
        cj.estimate(data, "t", "y", cj.Statistic(both), weights="w")
    compared = cj.compare(data, "t", "y", {"own": cj.Statistic(both), "ours": cj.GLM("a")})
    with pytest.raises(cj.DataError, match="no crude form"):
        compared.table2()


def test_what_is_wrong_with_a_function_is_named():
    with pytest.raises(cj.DataError, match="in that order"):
        cj.Statistic(lambda x, y, t, weights: 0)
    for function, error, message in (
        (lambda x, t, y, w: x[0], cj.DataError, r"shape \(1,\)"),
        (lambda x, t, y, w: {"a": w @ y, "b": jnp.nan}, cj.ConvergenceError, "value for 'b'"),
    ):
        with pytest.raises(error, match=message):
            cj.estimate(frame(), "t", "y", cj.Statistic(function), variance="bootstrap", draws=10)
