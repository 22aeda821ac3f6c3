"""Many arms, censoring, subgroups, marginal models and survival in a study."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import causaljax as cj
from benchmarks.design_coverage import ARMS, DESIGNS, DOSE, SEQUENCE, STEPS, SURVIVAL, performance
from tests.helpers import short_and_full, simulate


@pytest.mark.slow
@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.long
@pytest.mark.parametrize("replicates", short_and_full(400, 2000))
def test_each_design_recovers_its_truth_and_covers(name, replicates):
    table = performance(name, replicates)
    reach = (2000 / replicates) ** 0.5  # Monte Carlo errors, against those of the full run
    assert not table.failed.any()
    assert (table.bias.abs() < 0.1 * reach * table.sd).all()
    assert table.coverage.between(0.95 - 0.02 * reach, 0.95 + 0.02 * reach).all()


def assert_replays(study, numbers):
    found = study.replicates.query("replicate == 1")
    assert_allclose(found[["estimate", "se"]], [(e.estimate, e.se) for e in numbers], rtol=1e-7)


@pytest.mark.slow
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
            {"event": "died", "times": 1, "estimators": "aipw"},
            "weights alone",
        ),
        (SEQUENCE, STEPS[::-1], {"treatment": ["a1", "a2", "a3"]}, "later treatment"),
        (SEQUENCE, STEPS[0], {"treatment": ["a1", "a2"]}, "one for each treatment"),
    ],
)
def test_refusals(scenario, method, options, message):
    with pytest.raises(cj.DataError, match=message):
        simulate(scenario, {"m": method}, **options)
