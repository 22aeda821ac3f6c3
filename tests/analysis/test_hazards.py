"""Hazard ratios over time, and the figure of the curves."""

import functools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import causaljax as cj
from tests.helpers import ROOT

MODEL = cj.GLM("x")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def cohort(seed=0, n=500, shape=1.0):
    """The hazards are equal if the treated arm's Weibull `shape` is 1, and otherwise they cross."""
    random = np.random.default_rng(seed)
    x = random.normal(size=n)
    t = random.binomial(1, expit(0.6 * x))
    time = random.exponential(np.exp(-0.5 * x)) ** np.where(t == 1, 1 / shape, 1)
    end = random.uniform(0.5, 3, n)
    return pd.DataFrame({"x": x, "t": t, "time": np.minimum(time, end), "died": 1 * (time < end)})


def survival(data, **options):
    return cj.survival(data, "t", "time", "died", MODEL, **options)


@functools.cache
def mgus():
    """R's survival 3.5 gave the values below, by survSplit and coxph with its robust variance."""
    data = pd.read_csv(ROOT / "tests" / "reference" / "mgus2.csv")
    return cj.survival(data, "male", "months", "death", cj.GLM("age + hgb"), variance="fixed")


@pytest.mark.parametrize(
    ("between", "expected"),
    [
        ((0, 24), [0.492366151907, 0.138064338745]),
        ((24, 120), [0.396089180839, 0.0945624244578]),
        ((120, np.inf), [0.164632407606, 0.166806608606]),
    ],
)
def test_a_hazard_ratio_between_two_times_equals_that_of_r(between, expected):
    one = mgus().log_hazard_ratio(1, 0, between=between)
    assert_allclose([one.estimate, one.se], expected, rtol=1e-7)
    assert ("after months" if between[0] else "up to months = 24") in one.summary()


def test_the_test_of_proportional_hazards_equals_that_of_r():
    assert_allclose(mgus().test_proportional()[:2], [2.29890017371, 1], rtol=1e-7)


def test_the_first_span_is_the_analysis_censored_at_its_end():
    data = cohort().assign(time=lambda d: d.time.mask(d.index < 5, 0))
    cut = data.assign(died=data.died * (data.time <= 0.7), time=data.time.clip(upper=0.7))
    found = survival(data).log_hazard_ratio(1, 0, between=(0, 0.7))
    assert_allclose(found._row, survival(cut).log_hazard_ratio(1, 0)._row)


@pytest.mark.parametrize(
    ("between", "error", "message"),
    [
        (2, cj.DataError, "two times"),
        ((2, 1), cj.DataError, "a later one"),
        ((0, np.nan), cj.DataError, "a later one"),
        (("0", 1), cj.DataError, "one number"),
        ((900, 1000), cj.DataError, "beyond the follow-up"),
        ((24.2, 24.7), cj.ConvergenceError, "no weighted event"),
    ],
)
def test_mistaken_spans(between, error, message):
    with pytest.raises(error, match=message):
        mgus().log_hazard_ratio(1, 0, between=between)


def test_the_summary_notes_hazards_that_cross():
    crossing = survival(data := cohort(shape=2))
    assert "not proportional" in crossing.summary()
    assert "not proportional" not in survival(cohort()).summary()
    in_logs = survival(data.assign(time=np.log1p(data.time)))
    assert_allclose(in_logs.test_proportional(), crossing.test_proportional())
    assert cj.pool([crossing, crossing]).test_proportional().p_value < 1e-4


def test_events_at_one_time_have_no_trend():
    curves = survival(cohort().assign(time=lambda d: 2 - d.died))
    assert "hazard ratio" in curves.summary()
    with pytest.raises(cj.ConvergenceError, match="too few times"):
        curves.test_proportional()


@pytest.mark.slow
@pytest.mark.extended
def test_the_test_of_proportional_hazards_holds_its_size():
    p = np.array([survival(cohort(seed)).test_proportional().p_value for seed in range(400)])
    assert abs(np.mean(p < 0.05) - 0.05) < 3 * np.sqrt(0.05 * 0.95 / len(p))


def test_the_risks_are_drawn_until_a_time_with_the_weight_at_risk():
    curves = survival(data := cohort())
    ax = curves.plot(kind="risk", until=1.5, at_risk="weighted")
    assert ax.get_xlim() == (0, 1.5)
    assert_allclose([line.get_ydata()[-1] for line in ax.lines], curves.risk(1.5).estimate)
    ticks = ax.get_xticks()
    weights = [curves.weights[(data.t == 1) & (data.time >= tick)].sum() for tick in ticks]
    assert [text.get_text() for text in ax.texts[-len(ticks) :]] == [f"{w:.0f}" for w in weights]
    assert not curves.plot(at_risk=None).texts
    for options in ({"kind": "hazard"}, {"at_risk": "both"}, {"until": 0}, {"until": "5"}):
        with pytest.raises(cj.DataError):
            curves.plot(**options)


def test_survival_beside_competing_events_is_free_of_them_all():
    data = cohort().assign(died=lambda d: d.died * (1 + d.index % 2))
    curves = survival(data, cause=1)
    ax = curves.plot("survival", until=1)
    assert_allclose([line.get_ydata()[-1] for line in ax.lines], curves.at(1).estimate)
    assert "free of any event" in ax.get_ylabel()


@pytest.mark.parametrize("last_dies", [0, 1])
def test_a_curve_ends_with_its_arms_follow_up(last_dies):
    data = cohort()
    data.loc[(data.t == 1) & (data.time > 1), ["time", "died"]] = 1, last_dies
    ax = survival(data).plot()
    assert ax.lines[1].get_path().vertices[:, 0].max() == 1
    assert ax.collections[1].get_paths()[0].vertices[:, 0].max() == 1


def test_nothing_is_uncertain_at_the_start():
    curves = survival(data := cohort())
    assert (curves.to_frame([0])[["ci_low", "ci_high"]] == 1).all(axis=None)
    assert curves.risk(0).contrast(1, 0).ci == curves.risk(0)[1].ci == (0, 0)
    assert curves.at(data.time.min() / 2)[1].ci[0] < 1


def test_long_names_of_arms_fit_and_durations_keep_their_unit():
    names = np.array(["Atorvastatin 10 mg daily", "Atorvastatin 80 mg daily", "Placebo"])
    data = cohort().assign(treatment_group=lambda d: names[d.t * (1 + d.index % 2)])
    data["time"] = pd.to_timedelta(100 * data.time, "D")
    curves = cj.survival(data, "treatment_group", "time", "died", MODEL)
    (ax := curves.plot()).figure.canvas.draw()
    assert ax.get_legend().get_window_extent().x1 < ax.figure.bbox.x1
    assert set(names) <= {text.get_text() for text in ax.texts}
    assert ax.get_xlabel() == "time (days)"
    assert "by time = 50 days" in curves.risk(50).summary()
