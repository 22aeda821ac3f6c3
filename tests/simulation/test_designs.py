"""Many arms, censoring, subgroups, marginal models and survival in a study."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import causaljax as cj
from benchmarks import follow_up_coverage as cases
from benchmarks.design_coverage import ARMS, DESIGNS, DOSE, SEQUENCE, STEPS, SURVIVAL, performance
from tests.helpers import assert_standard_errors_match, simulate


def assert_unbiased_and_covers(table):
    assert not table.failed.any()
    assert (table.bias.abs() < 0.1 * table.sd).all()
    assert table.coverage.between(0.93, 0.97).all()
    assert_standard_errors_match(table)


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.extended
@pytest.mark.parametrize("name", DESIGNS)
def test_each_design_recovers_its_truth_and_covers(name):
    assert_unbiased_and_covers(performance(name, 2000))


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.extended
@pytest.mark.parametrize("name", [name for name in cases.DESIGNS if "naive" not in name])
def test_each_kind_of_follow_up_recovers_its_truth_and_covers(name):
    methods = set(cases.DESIGNS[name][1]) - {"naive"}
    assert_unbiased_and_covers(cases.performance(name, 2000, only=methods))


def assert_replays(study, numbers):
    found = study.replicates.query("replicate == 1")
    assert_allclose(found[["estimate", "se"]], [(e.estimate, e.se) for e in numbers], rtol=1e-7)


@pytest.mark.slow
@pytest.mark.extended
def test_many_arms_and_a_marginal_model_equal_their_functions(tmp_path):
    model, options = cj.GLM("x1 + x2"), {"replicates": 2, "variance": "auto"}
    study = simulate(ARMS, {"m": model}, estimands="ATT", treated=2, out=tmp_path, **options)
    data = study.replay(300, 1)
    result = cj.arm_means(data, "t", "y", model, estimand="ATT", treated=2)
    assert_replays(study, [result.contrast(*pair) for pair in ((1, 0), (2, 0), (2, 1))])
    assert cj.load_study(tmp_path).replicates.equals(study.replicates)

    study = simulate(ARMS, {"m": model}, model="C(t) * x3", **options)
    result = cj.marginal_model(data, "t", "y", model, "C(t) * x3")
    assert list(study.summary().estimand) == list(result.coef.index)
    assert_replays(study, [result[name] for name in result.coef.index])


@pytest.mark.extended
@pytest.mark.slow
def test_survival_equals_its_function_and_fails_beyond_the_follow_up():
    options = {"event": "died", "replicates": 2, "variance": "auto", "scale": "log_risk_ratio"}
    study = simulate(SURVIVAL, {"m": cj.GLM("x")}, times=[0.5, 1], **options)
    result = cj.survival(study.replay(300, 1), "t", "y", "died", cj.GLM("x"))
    risks = [result.risk(time).contrast(1, 0, "log_risk_ratio") for time in (0.5, 1)]
    means = [result.rmst(time).contrast(1, 0) for time in (0.5, 1)]
    assert_replays(study, [*risks, *means, result.log_hazard_ratio(1, 0)])
    late = simulate(SURVIVAL, {"m": cj.GLM("x")}, times=[0.5, 3], **options).replicates
    assert np.array_equal(late.status[:5], [cj.Status.BEYOND_FOLLOW_UP] * 4 + [0])


@pytest.mark.slow
@pytest.mark.extended
def test_competing_events_dropout_and_quantiles_equal_their_function():
    options = {"cause": 2, "censoring": cases.DROPS}
    design = {"event": "status", "times": 1, "quantiles": [0.1, 0.9], "variance": "auto"}
    study = simulate(cases.COMPETING, {"m": cases.RIGHT}, replicates=2, **options, **design)
    result = cj.survival(study.replay(300, 1), "t", "y", "status", cases.RIGHT, **options)
    pairs = [each.contrast(1, 0) for each in (result.risk(1), result.rmst(1), result.quantile(0.1))]
    found = study.replicates.query("replicate == 1")
    expected = [*pairs[:2], result.log_hazard_ratio(1, 0), pairs[2]]
    assert_allclose(found[["estimate", "se"]][:4], [(e.estimate, e.se) for e in expected], 1e-7)
    assert found.status.iloc[4] == cj.Status.BEYOND_FOLLOW_UP


@pytest.mark.slow
@pytest.mark.extended
def test_a_per_protocol_study_of_uncompiled_rows_equals_its_function(tmp_path):
    def draw(rng, n):
        rows = people[people.id.isin(rng.choice(400, n // 6, replace=False))]
        rows = rows.assign(id="P" + rows.id.astype(str), period=rows.period + 1)
        return rows.reset_index(drop=True).reindex(range(n))

    people, strategies = cases.VISITS.sample(2400).dropna(), {"never": 0, "rule": "rule"}
    options = {"id": "id", "period": "period", "strategies": strategies, "censoring": cases.STAYING}
    scenario, methods = cj.Scenario(cj.uncompiled(draw), None), {"m": cases.TREATING}
    study = simulate(
        scenario, methods, n=1200, replicates=2, times=4, variance="auto", out=tmp_path, **options
    )
    data = study.replay(1200, 1).dropna()
    result = cj.per_protocol(data, treatment="t", event="y", propensity=cases.TREATING, **options)
    pairs = [each.contrast("rule", "never") for each in (result.risk(4), result.rmst(4))]
    assert_replays(study, [*pairs, result.log_hazard_ratio("rule", "never")])
    assert cj.load_study(tmp_path).replicates.equals(study.replicates)


@pytest.mark.parametrize(
    ("scenario", "method", "options", "message"),
    [
        (ARMS, cj.GLM("x1"), {"estimands": "ATT"}, "treated="),
        (ARMS, cj.GLM("x1"), {"estimators": "matching"}, "more than two arms"),
        (DOSE, cj.GLM("x"), {}, "For a dose, give model="),
        (SURVIVAL, cj.GLM("x"), {"event": "died"}, "go together"),
        (
            SURVIVAL,
            cj.GLM("x"),
            {"event": "died", "times": 1, "estimators": "tmle"},
            "and not tmle",
        ),
        (cases.COMPETING, cases.RIGHT, {"event": "status", "times": 1}, "Name one with cause="),
        (cases.LATE, cases.RIGHT, {"entry": "entry"}, "go with event="),
        (cases.VISITS, cases.TREATING, {"strategies": cases.STRATEGIES, "times": 1}, "go together"),
        (SEQUENCE, STEPS[::-1], {"treatment": ["a1", "a2", "a3"]}, "later treatment"),
        (SEQUENCE, STEPS[0], {"treatment": ["a1", "a2"]}, "one for each treatment"),
    ],
)
def test_refusals(scenario, method, options, message):
    with pytest.raises(cj.DataError, match=message):
        simulate(scenario, {"m": method}, **options)
