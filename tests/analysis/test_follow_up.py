"""Times and events as real files store them, and layouts that a survival analysis would misread."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit

import causaljax as cj
from causaljax.frames._follow_up import on_event_name, on_several_rows_each
from causaljax.frames._rows import Roles, Rows
from tests.helpers import quick_among

pytestmark = pytest.mark.filterwarnings("error::causaljax.CausalWarning")


def cohort(seed=1, n=400):
    random = np.random.default_rng(seed)
    x = random.normal(size=n)
    a = 1 * (random.random(n) < expit(0.5 * x))
    death, end = random.exponential(6 / np.exp(0.5 * x - 0.5 * a)), random.uniform(2, 14, n)
    time = np.ceil(np.minimum(death, end))
    return pd.DataFrame({"x": x, "a": a, "time": time, "ev": 1 * (death <= end)})


def curves(data, event="ev", **options):
    return cj.survival(data, "a", "time", event, cj.GLM("x"), **options)


def readings(result, unit):
    risk, rmst, ratio = result.risk(3 * unit), result.rmst(5 * unit), result.log_hazard_ratio(1, 0)
    at_risk = result.to_frame([3 * unit]).at_risk
    return [*risk.estimate, *risk.se, *rmst.estimate / unit, ratio.estimate, ratio.se, *at_risk]


@settings(max_examples=25)
@given(
    unit=st.sampled_from([0.1, 1 / 12, 1 / 365.25, 30.4375, 86400.0]),
    origin=st.sampled_from([0, 30, 600]),
    stored=st.sampled_from([np.float32, np.float64]),
)
def test_the_unit_origin_and_storage_of_time_change_nothing(unit, origin, stored):
    data = cohort()
    entry = np.random.default_rng(0).uniform(origin / 2, origin, len(data)) * unit
    time = (entry + data.time * unit).astype(stored) - entry.astype(stored)
    expected = readings(curves(data), 1)
    assert_allclose(readings(curves(data.assign(time=time)), unit), expected, rtol=1e-4)


def test_whole_days_and_close_continuous_times_are_not_tied():
    data = cohort()
    ranks = np.random.default_rng(0).permutation(len(data))
    found = [
        curves(data.assign(time=time)).log_hazard_ratio(1, 0).estimate
        for time in (1.0 + ranks, (20_000 + ranks).astype(np.float32), 1 + ranks * 1e-6)
    ]
    assert_allclose(found, found[0], rtol=1e-9)


def test_the_array_functions_tie_times_too(x64):
    data = cohort()
    entry = np.random.default_rng(0).uniform(40, 70, len(data))
    t, event, exact = (data[name].to_numpy() for name in ("a", "ev", "time"))
    rounded = (entry + exact / 10) - entry
    found, expected = (
        cj.effects.kaplan_meier(t, time, event, np.array([3.0, 8]) * unit).survival
        for time, unit in ((rounded, 0.1), (exact, 1))
    )
    assert_allclose(found, expected)
    assert_allclose(*(cj.effects.cox(t, time, event).log_hazard for time in (rounded, exact)))


def test_durations_are_read_in_days():
    data = cohort()
    found = curves(data.assign(time=pd.to_timedelta(24 * data.time, unit="h")))
    assert_allclose(found.at(pd.Timedelta(days=3)).estimate, curves(data).at(3).estimate)
    assert "days, for 'time'" in found.summary()
    with pytest.raises(cj.DataError, match="Subtract the date"):
        curves(data.assign(time=pd.Timestamp("2020") + pd.to_timedelta(data.time, unit="D")))


def test_a_curve_that_has_reached_zero_stays_there():
    data = cohort()
    data.loc[data.a == 0, "ev"], data.loc[data.a == 0, "time"] = 1, data.time.clip(upper=4)
    found = curves(data)
    assert found.at(6).estimate[0] == 0
    assert found.rmst(6).estimate[0] == pytest.approx(found.rmst(4).estimate[0])
    with pytest.raises(cj.DataError, match="beyond the follow-up of the a = 1"):
        found.at(20)


@pytest.mark.parametrize(
    "name", ["CNSR", "censored", "os_censor", "isCensored", "AVALCNSR", "event_free"]
)
def test_an_event_that_is_named_for_censoring_gets_a_warning(name):
    with pytest.warns(cj.CausalWarning, match="1 must mark an event"):
        curves(cohort().rename(columns={"ev": name}), name)
    for right in ("not_censored", "death_censored_graft_failure", "discharged_alive"):
        assert not on_event_name(right)


@pytest.mark.parametrize("missing", ["raise", "drop"])
@pytest.mark.parametrize("column", ["time", "ev"])
def test_blanks_for_all_the_censored_are_refused(column, missing):
    data = cohort()
    with pytest.raises(cj.DataError, match="every censored row"):
        curves(data.assign(**{column: data[column].where(data.ev == 1)}), missing=missing)
    with pytest.warns(cj.CausalWarning, match="0 for nearly every censored row"):
        curves(data.assign(time=data.time * data.ev))


def on_layout(data, cluster):
    rows = Rows(data, Roles(treatment="a", cluster=cluster), np.ones(len(data), bool))
    return on_several_rows_each(rows, data.time.to_numpy(), data.ev.to_numpy())


def test_start_stop_rows_are_noticed_and_ordinary_clusters_are_not():
    data = cohort().assign(id=lambda d: d.index)
    rows = data.loc[data.index.repeat(np.ceil(data.time / 2).astype(int))].reset_index(drop=True)
    start = 2 * rows.groupby("id").cumcount()
    stop = np.minimum(start + 2, rows.time)
    rows = rows.assign(ev=rows.ev * (stop == rows.time), time=stop)
    with pytest.warns(cj.CausalWarning, match="start-stop"):
        curves(rows.assign(tstart=start).sample(frac=1, random_state=0))
    assert on_layout(rows, "id")
    assert on_layout(rows.assign(time=stop - start), "id")
    for seed in range(100):
        ordinary = cohort(seed).assign(id=lambda d, k=2 + seed % 9: d.index // k, entry=1.0)
        assert not on_layout(ordinary.assign(ev=ordinary.ev * (ordinary.x > seed % 3)), "id")


@pytest.mark.parametrize("estimator", quick_among(["ipw", "aipw"], "ipw"))
def test_an_arm_with_no_event_of_the_cause_has_a_risk_of_zero_with_an_upper_limit(estimator):
    data = cohort().assign(ev=lambda d: d.ev * np.where(d.a == 1, 2, 1 + d.index % 2))
    result = curves(data, cause=1, estimator=estimator)
    risk = result.risk(2)[1]
    assert risk.estimate == pytest.approx(0, abs=1e-12)
    assert risk.ci[1] == pytest.approx(3.84 / result.ess.iloc[1], rel=0.3)
    assert "only an upper limit" in str(result)
    with pytest.raises((cj.ConvergenceError, cj.DataError), match="hazard ratio"):
        result.log_hazard_ratio(1, 0)


@pytest.mark.slow
def test_a_single_dropout_changes_little_or_is_said_to_be_too_few():
    def with_one_leaver(rank):
        data = cohort().assign(time=lambda d: d.time.clip(upper=2), z=lambda d: d.x**2)
        data.loc[data.time < 2, "ev"] = 1
        data.loc[data.z.nlargest(rank).index[-1], ["time", "ev"]] = 0.5, 0
        return data

    model, data = cj.Cox("z + x + a"), with_one_leaver(400)
    weighted, plain = (curves(data, censoring=each).risk(1) for each in (model, None))
    assert np.all(np.abs(weighted.estimate - plain.estimate) < 1 / len(data))
    with pytest.raises(cj.ConvergenceError, match=r"Only 1 left .* too few"):
        curves(with_one_leaver(3), censoring=model)


@pytest.mark.slow
def test_a_term_of_dropout_that_changes_between_a_persons_rows_is_named():
    data = cohort().assign(id=range(400), start=0.0, marker=lambda d: d.x**2)
    rows = pd.concat([data.assign(time=0.5, ev=0), data.assign(start=0.5)], ignore_index=True)
    options = {"entry": "start", "id": "id", "censoring": cj.Cox("marker + a")}
    curves(rows, **options)
    with pytest.warns(cj.CausalWarning, match=r"'marker' changes .* cj\.per_protocol"):
        curves(rows.assign(marker=rows.marker + rows.start), **options)
