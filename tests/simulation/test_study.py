"""Known truth and independent runs, through `simulate`."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import causaljax as cj
from tests.helpers import PAPER_TRUE_TERMS, SIMPLE, reference

pytestmark = pytest.mark.slow
EXPECTED = reference("study_expected.json")
CONFOUNDERS = "x1 + x2 + x3 + x4"
METHODS = cj.scenarios.orihara_methods()


@pytest.fixture(scope="module")
def paper():
    return cj.scenarios.orihara()


def summarise(*arguments, **options):
    summary = cj.simulate(*arguments, progress=False, **options).summary()
    assert not summary.failed.any()
    return summary


def test_the_truth_is_computed_from_the_scenario(paper):
    for estimand, value in EXPECTED["truth"].items():
        assert paper.truth[estimand] == pytest.approx(value, abs=1e-3)
    assert cj.scenarios.orihara(beta=[0] * 12).truth["ATT"] == pytest.approx(0.5)


@pytest.mark.parametrize("n", [800, 1600])
@pytest.mark.extended
@pytest.mark.long
def test_parametric_rows_agree_with_an_independent_run(paper, n):
    methods = {name: model for name, model in METHODS.items() if name not in ("bcart", "liu")}
    methods["integrated_simplex"] = cj.Integrated(
        methods["integrated"].candidates, constraint="simplex"
    )
    estimators = {"ATE": "ipw", "ATO": ["ipw", "aipw", "bang_robins", "augmentation"]}
    summary = summarise(paper, methods, estimators=estimators, outcome_model=CONFOUNDERS, n=n)
    rows = summary.merge(
        pd.DataFrame(EXPECTED["rows"]),
        on=["n", "method", "estimand", "estimator"],
        suffixes=("", "_expected"),
    )
    assert len(rows) == 30
    heavy_tailed = (rows.estimand == "ATE") & rows.method.str.match("integrated|model_average")
    gap = np.where(
        heavy_tailed, rows["median"] - rows.median_expected, rows["mean"] - rows.mean_expected
    )
    assert np.all(np.abs(gap) < 4 * rows.sd_expected / np.sqrt(500))


@pytest.mark.long
def test_boosting_agrees_with_twang_and_the_semiparametric_fit_never_fails(paper):
    methods = {name: METHODS[name] for name in ("bcart", "liu")}
    summary = summarise(paper, methods, estimands=["ATE", "ATO"], n=800, replicates=150)
    twang_mean, twang_sd = np.array([0.731, 0.493]), np.array([0.169, 0.129])  # 150 replicates
    assert np.all(np.abs(summary["mean"][:2] - twang_mean) < 3 * twang_sd * np.sqrt(2 / 150))


@pytest.mark.long
def test_sandwich_intervals_cover_under_the_true_model(paper):
    summary = summarise(
        paper,
        {"true": cj.GLM(PAPER_TRUE_TERMS)},
        estimands="ATO",
        n=1600,
        replicates=2000,
        variance="auto",
    )
    assert 0.93 <= summary.coverage[0] <= 0.965


@pytest.mark.extended
@pytest.mark.long
def test_overidentified_cbps_has_the_right_se_under_a_right_and_a_wrong_model():
    methods = {
        "right": cj.CBPS("x1 + x2", method="cue"),
        "wrong": cj.CBPS("I(np.tanh(2 * x1)) + I(x2 * (x2 > 0))", method="twostep"),
    }
    summary = summarise(SIMPLE, methods, n=1600, replicates=1000, variance="auto")
    np.testing.assert_allclose(summary.mean_se, summary.sd, rtol=0.1)


@pytest.mark.long
def test_cluster_intervals_cover_where_row_wise_ones_do_not():
    def draw(key, n):
        site = jnp.arange(n) // 10
        keys = jax.random.split(key, 3)
        x, shock = jax.random.normal(keys[0], (2, n // 10))
        t = jax.random.bernoulli(keys[1], jax.nn.sigmoid(x / 2))[site]
        return {
            "t": t,
            "y": t + (x + shock)[site] + jax.random.normal(keys[2], (n,)),
            "x": x[site],
            "site": site,
        }

    def coverage(**options):
        arguments = cj.Scenario(draw, 1.0), {"logistic": cj.GLM("x")}
        return summarise(*arguments, n=1500, replicates=2000, variance="auto", **options).coverage[
            0
        ]

    assert 0.93 <= coverage(cluster="site") <= 0.97
    assert coverage() < 0.75


@pytest.mark.long
@pytest.mark.extended
def test_kang_and_schafer():
    terms = {"right": "z1 + z2 + z3 + z4", "wrong": CONFOUNDERS}
    methods = {
        f"{kind.__name__} {name}": kind(t)
        for kind in (cj.GLM, cj.CBPS)
        for name, t in terms.items()
    }
    summary = summarise(cj.scenarios.kang_schafer(), methods, n=[200, 1000], replicates=10_000)
    # An independent run of 10,000 replicates, to two decimals, in the summary's order.
    bias = [-0.15, 1.71, 0.01, -1.32, -0.03, 4.96, 0.00, -1.43]
    rmse = [4.01, 9.34, 3.24, 3.43, 1.76, 11.77, 1.47, 2.05]
    assert np.all(np.abs(summary.bias - bias) < 4 * np.sqrt(2) * summary.bias_mcse + 0.005)
    assert np.all(np.abs(summary.rmse - rmse) < 4 * np.sqrt(2) * summary.rmse_mcse + 0.005)


@pytest.mark.extended
@pytest.mark.long
def test_matching_on_both_scores_needs_only_one_right_model():
    right, wrong = cj.GLM("x1 + x2 + x3"), cj.GLM("x2 + x3")
    options = {"estimands": "ATT", "n": 600, "replicates": 400, "variance": "auto"}
    by_score = summarise(
        SIMPLE,
        {"right": right},
        estimators=["matching", cj.Matching(prognostic=[wrong])],
        **options,
    )
    by_outcome = summarise(
        SIMPLE, {"wrong": wrong}, estimators=cj.Matching(prognostic=[right, wrong]), **options
    )
    summary = pd.concat([by_score, by_outcome])
    assert np.all(summary.bias.abs() < 4 * summary.bias_mcse)
    assert summary.coverage.between(0.915, 0.98).all()


@pytest.mark.long
@pytest.mark.extended
def test_subclassification_recovers_the_truth_with_bootstrap_intervals():
    options = {"n": 1000, "replicates": 200, "variance": "auto", "draws": 40}
    summary = summarise(
        SIMPLE,
        {"logistic": cj.GLM("x1 + x2")},
        estimands=["ATE", "ATT", "ATO"],
        estimators="subclassification",
        **options,
    )
    assert np.all(summary.bias.abs() < 0.06)  # the crude difference is off by 0.8
    np.testing.assert_allclose(summary.mean_se, summary.sd, rtol=0.15)
