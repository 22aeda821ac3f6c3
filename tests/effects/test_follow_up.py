"""The array functions of follow-up, against plain versions that hold every row at every time."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit
from statsmodels.duration.hazard_regression import PHReg

from causaljax import Status, effects

pytestmark = pytest.mark.usefixtures("x64")

N, TIMES = 120, np.array([0.0, 0.35, 0.8])
seeds = st.integers(0, 10_000)


def cohort(seed, digits=1):
    """Three causes, with ties among events, censored rows and entries."""
    random = np.random.default_rng(seed)
    x, t = random.normal(size=(N, 2)), np.arange(N) % 2.0
    times = random.exponential(2 * np.exp(x @ [[0.6, 0.3, 0, 0], [0, 0.4, -0.4, 0]]) * [1, 1, 2, 3])
    time = times.min(axis=1).round(digits) + 0.1
    return x, t, time.round(digits), times.argmin(axis=1), random.uniform(0.5, 2, N)


def plain_curves(t, time, event, weight_at, cause):
    """Risk, survival and restricted mean. `weight_at(s)` is each row's weight at a time."""
    found = np.zeros((3, 2, len(TIMES)))
    for arm, (k, end) in ((a, pair) for a in (0, 1) for pair in enumerate(TIMES)):
        risk, survival, area, last = 0, 1, 0, 0
        for s in np.unique(time[(time <= end) & (event > 0) & (t == arm)]):
            w = weight_at(s) * (t == arm) * (time >= s)
            area, last = area + survival * (s - last), s
            risk += survival * w[(time == s) & (event == cause)].sum() / w.sum()
            survival *= 1 - w[(time == s) & (event > 0)].sum() / w.sum()
        found[:, arm, k] = risk, survival, area + survival * (end - last)
    return found


@given(seeds)
def test_risks_with_late_entry_are_the_plain_ones_and_sum_to_one(seed):
    _, t, time, event, w = cohort(seed)
    entry = np.maximum(time - 0.1 * (1 + np.arange(N) % 7), 0).round(1)
    each = [
        effects.aalen_johansen(t, time, event, TIMES, cause=k, weights=w, entry=entry)
        for k in (1, 2, 3)
    ]
    expected = plain_curves(t, time, event, lambda s: w * (entry < s), cause=2)
    assert_allclose(each[1][:3], expected, atol=1e-12)
    assert_allclose(sum(found.risk for found in each) + each[0].survival, 1)
    assert effects.aalen_johansen(t, time, event, TIMES, cause=1, weights=w, entry=time).status


@given(seeds)
def test_weights_for_dropout_change_at_every_time(seed):
    x, t, time, event, w = cohort(seed)
    fit = effects.dropout_model(x, time, event, weights=w)
    relative, jump = np.exp(fit.log_relative), np.asarray(fit.jump)
    found = effects.aalen_johansen(t, time, event, TIMES, weights=w, dropout=fit)
    expected = plain_curves(
        t, time, event, lambda s: w * np.exp(relative * jump[time < s].sum()), 1
    )
    assert_allclose(found[:3], expected, atol=1e-10)

    by_arm = effects.dropout_model(np.stack([t, 1 - t], axis=1), time, event, weights=w)
    found = effects.aalen_johansen(t, time, event, TIMES, weights=w, dropout=by_arm)
    assert_allclose(found[:3], plain_curves(t, time, event, lambda _: w, 1), atol=1e-10)


def test_the_dropout_model_is_coxs_and_ignores_the_end_of_the_study():
    x, _, time, event, _ = cohort(0)
    censored, ones = (event == 0) & (time < 1), np.ones(N)
    # Events precede censoring at a tie.
    expected = PHReg(time + 0.01 * (event == 0), x, censored, ties="breslow").fit().params
    ended = np.minimum(time, 1), event * (time < 1)
    assert_allclose(effects.dropout_model(x, *ended, weights=ones).coef, expected, atol=1e-7)

    never = (np.arange(N) % 5 == 0) & (event > 0)
    fit = effects.dropout_model(np.stack([x[:, 0], never], axis=1), time, event, weights=ones)
    assert fit.status == Status.OK
    assert_allclose(fit.factor[never], 1, atol=1e-6)


@pytest.mark.slow
def test_the_doubly_robust_risk_with_nothing_to_adjust_for_is_aalen_and_johansens():
    x, t, time, event, w = cohort(1)
    event, options = np.minimum(event, 2), {"weights": w, "cause": 1}
    dropout = effects.dropout_model(0 * x, time, event, weights=w)
    found = effects.aipw_survival(0 * t, t, time, event, 0 * x, TIMES, dropout=dropout, **options)
    assert_allclose(found[:3], plain_curves(t, time, event, lambda _: w, 1), atol=1e-10)

    x, t, time, event, w = cohort(2, digits=6)
    event = np.minimum(event, 2)
    options = {
        "dropout": effects.dropout_model(x, time, event, weights=w),
        "weights": w,
        "cause": 1,
    }
    first, second = (
        effects.aipw_survival(x[:, 0], t, time, kinds, x, TIMES, **options)
        for kinds in (event, (3 - event) % 3)
    )
    assert_allclose(first.risk + second.risk + first.survival, 1)


@given(seeds)
def test_per_protocol_is_the_plain_product_in_any_order(seed):
    random = np.random.default_rng(seed)
    lengths = random.permutation(np.resize([1, 2, 3, 3, 3], 50))
    rows = pd.DataFrame({"id": np.repeat(np.arange(50), lengths)})
    by = rows.id
    logit, staying = random.normal(size=(2, N))
    period, t = rows.groupby("id").cumcount(), 1.0 * (random.uniform(size=N) < 0.7)
    event = 1.0 * ((period + 1 == lengths[by]) & (random.uniform(size=N) < 0.3))
    rules, w = np.stack([np.ones(N), t * (random.uniform(size=N) < 0.8)]), 1.0 + by % 3
    each = pd.Series(1 / expit((2 * t - 1) * logit) / expit(staying)).groupby(by).cumprod()
    expected = []
    for rule in rules:
        weight = w * each * expit(staying) * pd.Series(1 * (t == rule)).groupby(by).cumprod()
        hazard = (weight * event).groupby(period).sum() / weight.groupby(period).sum()
        expected.append(1 - np.cumprod(1 - hazard))

    order = random.permutation(N)
    *given, rules, staying, w = (
        np.asarray(v)[..., order] for v in (logit, t, event, by, period, rules, staying, w)
    )
    found = effects.per_protocol(*given, rules, 3, staying=staying, weights=w)
    assert_allclose(found.risk, expected, atol=1e-12)
    for wrong in (np.where(given[4] == 1, 2, given[4]), given[4] + 1):
        found = effects.per_protocol(*given[:4], wrong, rules, 3, staying=staying, weights=w)
        assert found.status == Status.INVALID_INPUT


@pytest.mark.slow
def test_the_doubly_robust_risk_holds_no_matrix_of_rows_by_times():
    def largest(rows):
        def slopes(x, w):
            arrays = x[:, 0], x[:, 1], x[:, 2], x[:, 3], x, TIMES[1:2]
            return jax.grad(lambda w: effects.aipw_survival(*arrays, weights=w).risk[0, 0])(w)

        def sizes(jaxpr):
            yield from (v.aval.size for eqn in jaxpr.eqns for v in eqn.outvars)
            for inner in jax.extend.core.subjaxprs(jaxpr):
                yield from sizes(inner)

        return max(sizes(jax.make_jaxpr(slopes)(np.ones((rows, 4)), np.ones(rows)).jaxpr))

    assert largest(100_000) <= 30 * 100_000


def test_a_cause_that_no_event_can_have_is_refused():
    t, time, event = np.array([0, 0, 1, 1]), np.array([1.0, 2, 1, 2]), np.array([2, 1, 1, 1])
    found = effects.aalen_johansen(t, time, event, np.ones(1), cause=0)
    assert found.status == Status.INVALID_INPUT


def test_per_protocol_takes_logits_that_are_not_normalised():
    eta, t, period = np.linspace(-1, 1, 8), np.array([0, 0, 1, 1, 1, 0, 1, 1]), np.arange(8) % 2
    rest = t, period * (eta > 0), np.arange(8) // 2, period, np.ones((1, 8)), 2
    two, one = (effects.per_protocol(logit, *rest) for logit in (np.stack([0 * eta, eta]), eta))
    assert one.status == 0
    assert_allclose(two.row_weights, one.row_weights, rtol=1e-6)


@pytest.mark.slow
def test_a_factor_of_zero_keeps_a_rows_time_and_event_out_of_the_doubly_robust_risk():
    random = np.random.default_rng(0)
    x, time, t = random.normal(size=(200, 1)), random.exponential(size=200), np.arange(200) % 2
    event, factor = 1 * (random.random(200) < 0.7), 1.0 * (np.arange(200) >= 40)
    first, second = (
        effects.aipw_survival(0 * time, t, time, each, x, np.ones(1), factor=factor)
        for each in (event, event * (factor > 0))
    )
    assert first.status == 0
    assert_allclose(first.risk, second.risk, rtol=1e-6)
