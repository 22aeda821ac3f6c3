"""What `keep=` records, paired comparisons, the zip plot and the report."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import sem

import causaljax as cj
from tests.generated.tables import Shape, draw_table
from tests.helpers import quick_among, simulate
from tests.simulation.test_replay import SCENARIO, TERMS

THREE_ARMS = cj.Scenario(
    cj.uncompiled(lambda rng, n: draw_table(Shape(n, 3, "arms", "time"), rng)), None
)
ODD = "<b>$wide$</b>"
KEPT = {
    "integrated": (cj.Integrated([cj.GLM("x1"), cj.GLM("x2")]), {"estimand": "ATC"}),
    "entropy": (cj.EntropyBalance("x1 + C(g)"), {"weights": "w", "treated": 0}),
    "frequency": (
        cj.GLM("x1 * C(g)"),
        {"frequency": "k", "outcome_model": "x2", "estimator": "aipw"},
    ),
}


@pytest.mark.parametrize("case", quick_among(KEPT, "integrated"))
def test_keep_records_what_a_result_shows(case):
    analysis = cj.Analysis(KEPT[case][0], **KEPT[case][1])
    study = simulate(SCENARIO, {"m": analysis}, replicates=1, keep=["coef", "balance", "ess"])
    result, row = cj.estimate(study.replay(300, 0), "t", "y", analysis), study.replicates.iloc[0]
    smd = result.balance().smd_after.abs()
    expected = [*result.ess, smd.max(), smd.mean(), *np.ravel(result.coef)]
    assert_allclose(row["ess_control":].astype(float), expected, rtol=1e-6, atol=1e-9)
    assert (case == "integrated") == ("coef_gamma_2" in row)


@pytest.mark.extended
@pytest.mark.slow
def test_keep_serves_many_arms_and_survival():
    options = {"estimands": "ATT", "treated": 2, "event": "died", "times": 0.5, "replicates": 1}
    study = simulate(THREE_ARMS, {"m": cj.GLM(TERMS)}, keep=["ess", "balance"], **options)
    result = cj.survival(
        study.replay(300, 0), "t", "y", "died", cj.GLM(TERMS), estimand="ATT", treated=2
    )
    expected = [*result.ess, result.balance().smd_after.abs().max()]
    assert_allclose(
        study.replicates[["ess_0", "ess_1", "ess_2", "max_smd"]].iloc[-1], expected, rtol=1e-6
    )
    with pytest.raises(cj.DataError, match="two arms"):
        simulate(THREE_ARMS, {"m": cj.GLM(TERMS)}, keep="coef")


@pytest.fixture(scope="module")
def study():
    def draw(rng, n, shape):
        return {"t": np.arange(n) % 2, "y": rng.normal(size=n)}

    def wide(data):
        return {
            "estimate": data.y[0] + data.y[1] / 2 if data.y[2] < 2 else np.nan,
            "se": 1.5,
            "k": 3,
        }

    methods = {"first": cj.uncompiled(lambda data: (data.y[0], 1.0)), ODD: cj.uncompiled(wide)}
    shapes = {"shape": ["=A", "$B$"]}
    return simulate(
        cj.Scenario(cj.uncompiled(draw), 0.0), methods, n=4, replicates=400, grid=shapes
    )


def test_a_comparison_is_paired(study):
    found = study.compare(ODD, "first").iloc[0]
    table = study.replicates.query("shape == '=A'").pivot(
        index="replicate", columns="method", values="estimate"
    )
    pairs = table.dropna()[[ODD, "first"]].to_numpy()

    def differences(pairs):
        covers = np.abs(pairs) <= 1.959964 * np.array([1.5, 1])
        each = pairs.mean(0), pairs.std(0, ddof=1), np.sqrt(np.mean(pairs**2, 0)), covers.mean(0)
        return np.array(each) @ [1, -1]

    names, random = ["bias", "sd", "rmse", "coverage"], np.random.default_rng(0)
    resampled = [differences(random.choice(pairs, len(pairs))) for _ in range(1000)]
    assert found.replicates == len(pairs) < 400
    assert_allclose(found[names].astype(float), differences(pairs))
    assert found.bias_mcse == pytest.approx(sem(pairs @ [1, -1]))
    assert_allclose(
        found[[f"{n}_mcse" for n in names]].astype(float), np.std(resampled, 0), rtol=0.1
    )
    with pytest.raises(cj.DataError, match="Did you mean 'first'"):
        study.compare("frist", ODD)


def test_the_zip_plot_puts_the_misses_on_top(study):
    figure = study.plot_zip(shape="=A", method="first")
    (ax,) = figure.axes
    misses = [low > 0 or high < 0 for (low, _), (high, _) in ax.collections[0].get_segments()]
    assert misses == sorted(misses)
    assert 1 - np.mean(misses) == pytest.approx(study.summary().coverage[0])
    plt.close(figure)


def test_the_report_is_one_page_in_which_names_stay_text(study, tmp_path):
    study.report(tmp_path / "study.html")
    page = (tmp_path / "study.html").read_text(encoding="utf-8")
    assert page.count("data:image/png") == 4
    assert "&lt;b&gt;$wide$" in page
    assert "<b>" not in page
    for part in ("Failed replicates", "Monte Carlo standard errors", "estimates failed", ">k<"):
        assert part in page
