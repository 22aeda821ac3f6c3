"""Few clusters, few events and few rows: an interval that holds, or a warning."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.proportion import confint_proportions_2indep

import causaljax as cj
from tests.helpers import every_model, frame, run

GLM = every_model()["glm"]


def warned(data, model=GLM, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", cj.CausalWarning)
        return run(data, model, **options), [str(w.message) for w in caught]


def test_few_clusters_get_the_jackknife_with_t_quantiles():
    data = frame().assign(g=np.arange(300) % 6)
    result = run(data, GLM, cluster="g")
    refits = [run(data[data.g != g], GLM).estimate for g in range(6)]
    assert result.se == pytest.approx(np.sqrt(5 * np.var(refits)))
    assert_allclose(result.ci, stats.t.interval(0.95, 5, result.estimate, result.se))
    assert result.p_value == pytest.approx(2 * stats.t.sf(result.estimate / result.se, 5))
    with pytest.warns(cj.CausalWarning, match="With 6 clusters this interval is too short"):
        plain = run(data, GLM, cluster="g", variance="sandwich")
    assert plain.se == pytest.approx(
        np.sqrt(6 / 5 * (plain.influence.groupby(data.g).sum() ** 2).sum())
    )
    assert (
        run(data.assign(g=data.index % 60), GLM, cluster="g").to_frame().variance[0] == "sandwich"
    )


def test_a_jackknife_that_cannot_refit_says_so():
    data = frame().assign(g=np.arange(300) % 6)
    data["a"] += 20 * data.t * (data.g > 0)
    with pytest.warns(
        cj.CausalWarning, match="1 of the jackknife's 6 refits failed.*sandwich stands in"
    ):
        assert run(data, GLM, cluster="g").to_frame().variance[0] == "sandwich"
    with pytest.raises(cj.ConvergenceError, match="refits failed"):
        run(data, GLM, cluster="g", variance="jackknife")


@pytest.mark.parametrize("events", [(0, 17), (3, 0), (43, 550), (2, 60)])
def test_few_events_get_newcombes_interval(events):
    t = np.arange(600) < 43
    data = pd.DataFrame(
        {
            "t": t,
            "y": np.where(t, np.arange(600) < events[0], np.arange(600) >= 600 - events[1]),
            "e": 0.5,
        }
    )
    result = run(data, "e")
    assert_allclose(result.ci, confint_proportions_2indep(events[0], 43, events[1], 557, "newcomb"))
    assert min(map(abs, run(data, "e", level=1 - result.p_value).ci)) < 1e-9


def test_no_events_in_an_exposed_arm_leave_an_interval_for_the_difference():
    data = pd.DataFrame({"t": np.arange(600) < 43, "e": 0.5, "time": 2.0})
    data["y"] = (data.index >= 590) * 1
    result = run(data, "e", exposure="time")
    assert (
        result.ci[0] < result.estimate < 0 < stats.chi2.ppf(0.95, 1) / 86 - 10 / 1114 < result.ci[1]
    )
    with pytest.raises(cj.DataError, match="0 throughout the treated arm"):
        run(data, "e", scale="log_risk_ratio")


def test_the_few_rows_or_clusters_that_make_the_variance_are_named():
    data = frame()
    with pytest.warns(
        cj.CausalWarning, match=r"in effect 1\.\d rows make the variance, chiefly 17,"
    ):
        run(data.assign(y=data.y.mask(data.index == 17, 500)), GLM)
    with pytest.warns(cj.CausalWarning, match="treated arm amounts to only .* rows"):
        run(data.assign(t=data.index < 6), GLM)
    with pytest.warns(cj.CausalWarning, match="0 throughout the treated arm"):
        run(data.assign(y=data.y * (1 - data.t)), GLM)
    with pytest.warns(cj.CausalWarning, match="treated arm amounts to only .* clusters"):
        run(data.assign(g=data.index // 10, t=data.index < 20), GLM, cluster="g")


def three_arms(seed):
    random = np.random.default_rng(seed)
    a, y = random.normal(size=(2, 150))
    arm = np.argmax(random.gumbel(size=(150, 3)) + np.outer(a, [0.5, 0, 0.2]), axis=1)
    return pd.DataFrame({"a": a, "y": y + a, "t": np.array(["low", "high", "mid"])[arm]})


@pytest.mark.slow
def test_three_ordinary_arms_of_fifty_rows_seldom_get_a_warning_of_few_rows():
    with warnings.catch_warnings(record=True, action="always") as caught:
        for seed in range(200):
            cj.arm_means(three_arms(seed), "t", "y", cj.GLM("a"))
    assert sum("may be too short" in str(each.message) for each in caught) <= 0.05 * 200


@pytest.mark.slow
@pytest.mark.parametrize("arm", ["low", "high", "mid"])
def test_the_arm_whose_mean_rests_on_one_row_is_named(arm):
    data = three_arms(0)
    row = data.index[data.t == arm][0]
    data.loc[row, "y"] = 500
    with pytest.warns(cj.CausalWarning, match=rf"of the t = '?{arm}'? arm's mean, chiefly {row},"):
        cj.arm_means(data, "t", "y", cj.GLM("a"))


@pytest.mark.slow
def test_the_means_of_two_arms_are_warned_of_as_their_contrast_is():
    data = frame()
    data.loc[data.index[data.t == 1][:5], "y"] = 30
    size = warned(data)[1][-1].partition(" rows make the variance,")[0]
    assert size.startswith("The interval may be too short")
    with pytest.warns(cj.CausalWarning, match=f"{size} rows make the variance of the contrast"):
        cj.arm_means(data, "t", "y", GLM)


def test_codes_that_are_not_quantities_are_flagged():
    data = frame()
    with pytest.warns(cj.CausalWarning, match="only the values 1 and 2"):
        run(data.assign(y=1 + (data.y > 1)), GLM, scale="log_risk_ratio")
    with pytest.warns(cj.CausalWarning, match="only 3 values, so they are arms"):
        cj.dose_response(data.assign(t=data.t + data.c), "t", "y", cj.GLM("a + b"))


def sample(seed, change):
    random = np.random.default_rng(seed)
    a, b, c, y = random.normal(size=(4, 300))
    data = pd.DataFrame(
        {"a": a, "b": b, "c": c, "y": y + a, "t": random.logistic(size=300) < 0.4 * (a - b) - 0.3}
    )
    return data.assign(**change(random, data))


def by_cluster(count):
    def change(random, data):
        g = data.index % count
        return {"g": g, "t": g % 2, "y": data.y + random.normal(size=count)[g] / 2}

    return change


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "options"),
    [
        (lambda random, d: {}, {}),
        (lambda random, d: {}, {"estimand": "ATO", "estimator": "aipw"}),
        (lambda random, d: {"y": random.random(300) < 0.02}, {}),
        (by_cluster(6), {"cluster": "g"}),
        (by_cluster(30), {"cluster": "g"}),
    ],
    ids=["plain", "aipw", "few events", "6 clusters", "30 clusters"],
)
@pytest.mark.extended
@pytest.mark.long
def test_ordinary_data_is_covered_and_quiet(change, options):
    samples = (sample(seed, change) for seed in range(400))
    found = [warned(data, **options) for data in samples if data.y.any()]  # else it is refused
    assert np.mean([r.ci[0] < 0 < r.ci[1] for r, _ in found]) >= 0.93
    assert np.mean([bool(said) for _, said in found]) <= 0.05


@pytest.mark.extended
@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        lambda random, d: {"t": d.index < 8, "y": random.normal(size=300)},
        lambda random, d: {
            "t": d.index < 40,
            "y": (random.random(300) < 0.1) * random.lognormal(3, 1.2, 300),
        },
    ],
    ids=["8 treated", "skewed"],
)
def test_few_misses_come_without_a_warning(change):
    found = [warned(sample(seed, change), estimand="ATT") for seed in range(300)]
    assert np.mean([not (r.ci[0] < 0 < r.ci[1] or said) for r, said in found]) <= 0.07


@pytest.mark.extended
@pytest.mark.slow
def test_matching_keeps_its_own_variance_with_few_clusters():
    data = frame().assign(g=np.arange(300) % 6)
    result, said = warned(data, cluster="g", estimator="matching")
    assert result.to_frame().variance[0] == "sandwich"
    assert "With 6 clusters this interval is too short." in said
    with pytest.raises(cj.DataError, match="jackknife is not valid for matching"):
        run(data, GLM, cluster="g", estimator="matching", variance="jackknife")


@pytest.mark.slow
def test_clusters_with_no_part_in_the_estimate_add_no_degrees_of_freedom():
    data = frame().assign(g=np.arange(300) % 10)
    data["t"] *= data.g < 4
    whole, part = (
        run(rows, cj.GLM("a + C(g)"), cluster="g", estimand="ATT")
        for rows in (data, data[data.g < 4])
    )
    assert_allclose([whole.se, *whole.ci], [part.se, *part.ci], rtol=1e-7)


def test_amounts_that_are_not_counts_get_the_same_interval_in_any_unit():
    data = frame().eval("y = exp(y / 3)")
    large, small = (run(data.assign(y=data.y * k), GLM, family="poisson") for k in (1, 1e-4))
    assert_allclose(small.ci, np.multiply(large.ci, 1e-4))
