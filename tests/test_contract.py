"""What every propensity method and every estimator promises, as a function of arrays."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import causaljax as cj
from causaljax import effects, propensity
from tests.helpers import arrays, linear_logit, quick_among

pytestmark = pytest.mark.usefixtures("x64")


def candidates(x):
    return [x[:, :2], x[:, (0, 2, 3)]]


def scored(fit_scores):
    def analysis(x, t, y, w):
        fit = fit_scores(x, t, w)
        return effects.ipw(fit.logit, t, y, estimand="ATO", weights=w).estimate, fit.status

    return analysis


def estimated(estimator, outcome_model=False, binary=False, **options):
    def analysis(x, t, y, w):
        y = (y > 1).astype(y.dtype) if binary else y
        logit = x @ jnp.array([-0.4, 0.7, -0.5, 0.5], x.dtype)
        effect = estimator(logit, t, y, *([x] if outcome_model else []), weights=w, **options)
        return effect.estimate, effect.status

    return analysis


def dosed(x, t, y, w):
    dose = t + x[:, 1] * x[:, 2] / 4
    fit = propensity.gaussian_model_average(candidates(x), dose, weights=w, criterion="aic")
    curve = effects.dose_response(
        fit.log_density, dose, y, jnp.stack([x[:, 0], dose], 1), weights=w
    )
    return curve.coef[1], curve.status


def three_arms(x, t):
    """Rounded, so that the arms do not move with a small change in x."""
    return t * (1 + jnp.round(x[:, 3]))


def of_many(fit_scores, estimator=effects.ipw, **options):
    def analysis(x, t, y, w):
        t, design = three_arms(x, t), x[:, :3]
        fit = fit_scores(design, t, 3, weights=w)
        given = {"x": design} if estimator is not effects.ipw else {}
        factor = getattr(fit, "factor", None)
        effect = estimator(fit.logit, t, y, weights=w, factor=factor, **given, **options)
        return effect.estimate[1], effect.status

    return analysis


def censored(x, t, y, w):
    observed = (jnp.sin(20 * y) > -0.5).astype(y.dtype)
    lost = effects.censoring_weights(propensity.glm(x, observed, weights=w).logit, observed)
    y = jnp.where(observed == 1, y, jnp.nan)
    effect = effects.aipw(x[:, 1] / 2, t, y, x, weights=w, factor=lost.factor)
    return effect.estimate, effect.status


def over_time(x, t, y, w):
    first = jnp.round(x[:, 3])
    fits = [propensity.multinomial(x[:, :k], a, 2, weights=w) for k, a in ((2, first), (4, t))]
    design = jnp.stack([x[:, 0], first, t], 1)
    fit = effects.marginal_model([f.logit for f in fits], [first, t], y, design, weights=w)
    return fit.coef[2], fit.status


def surviving(x, t, y, w):
    weights = effects.ipw(x[:, 1] / 2, t, y, weights=w).row_weights
    rows = t, jnp.round(4 * jnp.abs(y)), jnp.sin(20 * y) > -0.5
    curves = effects.kaplan_meier(*rows, np.array([6.0]), weights=weights)
    hazards = effects.cox(*rows, weights=weights)
    return curves.survival[1, 0] + curves.rmst[0, 0] + hazards.log_hazard[1], curves.status


def dropping_out(x, t, y, w):
    """Times with no ties, two causes, and both the weighted and the doubly robust risk."""
    time, event = jnp.abs(y), jnp.round(1 + jnp.sin(20 * y))
    dropout, logit = effects.dropout_model(x, time, event, weights=w), x[:, 1] / 2
    weights, at = effects.ipw(logit, t, y, weights=w).row_weights, np.array([1.5])
    weighted = effects.aalen_johansen(t, time, event, at, weights=weights, dropout=dropout)
    robust = effects.aipw_survival(
        logit, t, time, event, x, at, cause=1, dropout=dropout, weights=w
    )
    return weighted.risk[1, 0] + robust.risk[0, 0] + robust.rmst[1, 0], robust.status


def shifted(x, t, y, w):
    effect = effects.incremental(x[:, 1] / 2, t, y, x, odds=np.array([0.5, 3]), weights=w)
    return effect.estimate, effect.status


def bounded(x, t, y, w):
    fit = propensity.glm(x, t, weights=w)
    bounds = effects.sensitivity(fit.logit, t, y, x, np.array([2.0]), weights=w)
    return bounds.upper[0], bounds.status


def pooled_subgroups(x, t, y, w):
    """Two subgroups stand in for two imputations."""
    each = [effects.ipw(x[:, 1] / 2, t, y, weights=w * (jnp.round(x[:, 3]) == g)) for g in (0, 1)]
    estimates = jnp.stack([effect.estimate for effect in each])[:, None]
    return cj.inference.pool(estimates, jnp.ones((2, 1, 1))).se[0], each[0].status


def squared_too(x):
    return jnp.concatenate([x, x[:, 1:2] ** 2], axis=1)


SMOOTH = {
    "logit": scored(lambda x, t, w: propensity.glm(x, t, weights=w)),
    "probit": scored(lambda x, t, w: propensity.glm(x, t, weights=w, link="probit")),
    "cloglog": scored(lambda x, t, w: propensity.glm(x, t, weights=w, link="cloglog")),
    "exact": scored(lambda x, t, w: propensity.cbps(x, t, weights=w)),
    "own_tilt": scored(lambda x, t, w: propensity.cbps(x, t, weights=w, balance_for=jnp.sqrt)),
    "twostep": scored(lambda x, t, w: propensity.cbps(x, t, weights=w, method="twostep")),
    "cue": scored(
        lambda x, t, w: propensity.cbps(
            x, t, weights=w, method="cue", balance=squared_too(x), score=False
        )
    ),
    "integrated": scored(lambda x, t, w: propensity.integrated(candidates(x), t, weights=w)),
    "simplex": scored(
        lambda x, t, w: propensity.integrated(candidates(x), t, weights=w, constraint="simplex")
    ),
    "average": scored(lambda x, t, w: propensity.model_average(candidates(x), t, weights=w)),
    "custom": scored(lambda x, t, w: propensity.custom(linear_logit, np.zeros(4), x, t, weights=w)),
    "liu": scored(lambda x, t, w: propensity.semiparametric(x[:, 1:], t, weights=w)),
    "ridge": scored(lambda x, t, w: propensity.glm(x, t, weights=w, ridge=0.05)),
    "ridge_exact": scored(lambda x, t, w: propensity.cbps(x, t, weights=w, ridge=0.05)),
    "ridge_gmm": scored(
        lambda x, t, w: propensity.cbps(x, t, weights=w, ridge=0.05, method="twostep")
    ),
    "poisson": estimated(effects.aipw, True, True, family="poisson", exposure=np.full(300, 2.0)),
    "horvitz_thompson": estimated(effects.horvitz_thompson, estimand="ATC"),
    "aipw": estimated(effects.aipw, True, estimand="ATEN"),
    "bang_robins": estimated(
        effects.bang_robins, True, True, family="binomial", scale="log_odds_ratio"
    ),
    "tmle": estimated(effects.tmle, True, True, family="binomial", estimand="ATO"),
    "g_computation": estimated(effects.g_computation, True),
    "dose": dosed,
    "multinomial": of_many(propensity.multinomial, effects.aipw, estimand="ATO"),
    "multinomial_cbps": of_many(partial(propensity.multinomial_cbps, ridge=0.01)),
    "entropy": of_many(partial(propensity.entropy_balance, balance_for="ATT"), estimand="ATT"),
    "ipt": of_many(propensity.ipt),
    "censoring": censored,
    "marginal": over_time,
    "survival": surviving,
    "dropout": dropping_out,
    "pool": pooled_subgroups,
    "incremental": shifted,
    "sensitivity": bounded,
}
STEPWISE = {
    "bcart": scored(
        lambda x, t, w: propensity.boosted_cart(x[:, 1:], t, weights=w, n_trees=120, shrinkage=0.05)
    ),
    "subclassification": estimated(effects.subclassification, estimand="ATT"),
    "matching": estimated(effects.matching, matches=2),
}
EVERY = SMOOTH | STEPWISE
N = 300


def counts(seed):
    """Integer weights, some zero, that sum to N: repeating the rows keeps the shapes."""
    return np.random.default_rng(seed).multinomial(N, np.full(N, 1 / N)).astype(float)


@pytest.fixture(autouse=True)
def _compile_quickly():
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.mark.extended
@pytest.mark.parametrize("name", quick_among(EVERY, "logit", "aipw"))
def test_weights_count_rows_and_derivatives_are_right(name, compilations):
    """One program gives the value and both derivatives, since compiling is most of the time."""
    (x, t, y), w, random = arrays(0), counts(0), np.random.default_rng(1)
    dx, dw, step = random.normal(size=x.shape) * [0, 1, 1, 1], random.normal(size=N), 1e-5

    @jax.jit
    def analysis(x, t, y, w):
        def function(x, w):
            return EVERY[name](x, t, y, w)

        if name not in SMOOTH:
            return *function(x, w), None
        value, forward, status = jax.linearize(function, x, w, has_aux=True)
        by_x, by_w = jax.linear_transpose(forward, x, w)(1.0)
        return value, status, (jnp.vdot(by_x, dx) + by_w @ dw, forward(dx, dw))

    value, status, _ = analysis(x, t, y, w)
    assert status == cj.Status.OK

    compilations.clear()
    rows = np.repeat(np.arange(N), w.astype(int))
    assert_allclose(analysis(x[rows], t[rows], y[rows], np.ones(N))[0], value, rtol=1e-8)
    assert not compilations

    if name in SMOOTH:
        up, down = (float(analysis(x + s * dx, t, y, w + 0.5 + s * dw)[0]) for s in (step, -step))
        # The semiparametric search stops within a thousandth of a standard error of its root.
        tolerance = 5e-3 if name == "liu" else 2e-5
        assert_allclose(analysis(x, t, y, w + 0.5)[2], (up - down) / (2 * step), rtol=tolerance)


@pytest.mark.extended
@pytest.mark.parametrize("name", quick_among(EVERY, "logit"))
def test_it_batches_and_works_in_float32(name):
    analysis, batch = jax.jit(EVERY[name]), [(*arrays(seed), counts(seed)) for seed in range(3)]
    looped = [float(analysis(*data)[0]) for data in batch]

    # One replicate that cannot be fitted spoils no other.
    x, _, y, w = batch[0]
    spoilt = (x, np.full(N, np.nan), y, w)
    values, statuses = jax.jit(jax.vmap(analysis))(*map(np.stack, zip(*batch, spoilt, strict=True)))
    assert_allclose(values[:3], looped, rtol=1e-9)
    assert np.isnan(values[3])
    assert statuses[3] != cj.Status.OK

    single, status = analysis(*(part.astype(np.float32) for part in batch[0]))
    assert (single.dtype, status) == (np.float32, cj.Status.OK)
    assert_allclose(single, looped[0], rtol=2e-3 if name in SMOOTH else 2e-2)


@pytest.mark.extended
@pytest.mark.parametrize("name", quick_among(["exact", "twostep", "simplex", "aipw"], "exact"))
def test_second_derivatives(name):
    x, t, y = arrays()
    function = jax.jit(lambda power: SMOOTH[name](x, t, y, jnp.exp(power * x[:, 1]))[0])
    numeric = (function(0.101) - 2 * function(0.1) + function(0.099)) / 1e-6
    assert_allclose(jax.jit(jax.hessian(function))(0.1), numeric, rtol=1e-3)


@pytest.mark.parametrize("name", ["bcart", "subclassification"])
def test_a_step_function_refuses_to_be_differentiated(name):
    x, t, y = arrays()
    with pytest.raises(TypeError, match="bootstrap"):
        jax.jit(jax.grad(lambda x: STEPWISE[name](x, t, y, np.ones(N))[0])).trace(x)


@pytest.mark.extended
@pytest.mark.parametrize("name", quick_among(EVERY, "logit", "bcart", "liu", "matching"))
def test_the_batched_program_lowers_for_cuda_with_no_host_callback(name):
    batch = [np.stack([part] * 2) for part in (*arrays(), np.ones(N))]
    exported = jax.export.export(jax.jit(jax.vmap(EVERY[name])), platforms=["cuda"])(*batch)
    assert exported.platforms == ("cuda",)
    assert not re.search(r"custom_call @\w*callback", exported.mlir_module())
