"""The subcommands beyond `estimate`."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import causaljax as cj
from benchmarks import follow_up_coverage as cases
from benchmarks.design_coverage import ARMS, LOST, SEQUENCE, STEPS, SURVIVAL
from causaljax.cli import main

MODEL = cj.GLM("x1 + x2")
ROLES = "--treatment t --outcome y --covariates x1 x2"


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.chdir(tmp_path)

    def run(name, data, flags, status=0):
        data.to_csv("data.csv", index=False)
        assert main([name, "data.csv", *flags.split()]) == status
        out, err = capsys.readouterr()
        return err if status else json.loads(out) if "--json" in flags else out

    return run


def column(records, name="estimate"):
    return [record[name] for record in records]


def test_many_arms_with_text_that_stays_text(command, tmp_path):
    data = ARMS.sample(450).assign(t=lambda d: d.t.map({0: "$a$", 1: "=b", 2: "<c>"}))
    found = command("arm-means", data, f"{ROLES} --json --out out")
    expected = cj.arm_means(data, "t", "y", MODEL)
    assert_allclose(column(found["contrasts"], "se"), expected.contrasts().se)
    assert found["test"]["df"] == 2
    assert "'=b" in set(pd.read_csv("out/result.csv").t)
    assert_allclose(pd.read_csv("out/weights.csv").weight, expected.weights)
    assert {path.stem for path in tmp_path.glob("out/*.png")} == {"estimates", "balance", "overlap"}
    assert "causaljax arm-means" in command("estimate", data, ROLES, status=2)


@pytest.mark.slow
def test_subgroups_with_censoring(command):
    data = LOST.sample(500)
    found = command("subgroups", data, f"{ROLES} --by g --censoring t x2 --json --out out")
    expected = cj.subgroups(data, "t", "y", MODEL, by="g", censoring=cj.GLM("t + x2"))
    assert_allclose(column(found["result"]), expected.estimate)
    assert len(pd.read_csv("out/weights.csv")) == 500


@pytest.mark.slow
def test_treatments_over_time(command):
    data, steps = SEQUENCE.sample(500), "--outcome y --step a1 l1 --step a2 a1 l2 --model a1*a2"
    found = command("marginal-model", data, f"{steps} --regime a1=1 a2=1 --json --out out")
    expected = cj.marginal_model(data, ["a1", "a2"], "y", STEPS[:2], "a1 * a2")
    assert_allclose(column(found["predictions"], "se"), expected.predict([(1, 1)]).se)
    assert "Predictions" in command("marginal-model", data, f"{steps} --regime a1=1 a2=0")
    assert "either" in command("marginal-model", data, f"{steps} --treatment a1", status=2)
    uneven = f"{steps} --regime a1=1 a2=1 --regime a1=0"
    assert "needs a value of 'a2'" in command("marginal-model", data, uneven, status=2)
    words = data.assign(a1=data.a1.map({0: "none", 1: "true"}))
    found = command("marginal-model", words, f"{steps} --regime a1=none a2=1 --json")
    assert_allclose(column(found["predictions"]), expected.predict([(0, 1)]).estimate)


@pytest.mark.extended
@pytest.mark.slow
def test_survival_and_imputations(command):
    sets = [SURVIVAL.sample(400, k).assign(imp=k) for k in range(2)]
    flags = "--treatment t --covariates x --imputation imp --out out"
    timed = f"{flags} --time y --event died --at 0.5 1"
    found = command("survival", pd.concat(sets), f"{timed} --json")
    pooled = cj.pool([cj.survival(one, "t", "y", "died", cj.GLM("x")) for one in sets])
    assert found["result"][-1]["se"] == pytest.approx(pooled.log_hazard_ratio(1, 0).se)
    text = command("survival", pd.concat(sets), f"{timed} --scale log_risk_ratio")
    ratio = np.exp(pooled.risk(0.5).contrast(1, 0, "log_risk_ratio").estimate)
    assert "RMST to 0.5" in text
    assert f"by 0.5 risk ratio 95% interval p its log SE of log 1 vs 0 {ratio:.4g} " in " ".join(
        text.split()
    )
    assert len(pd.read_csv("out/weights.csv")) == 800
    found = command("estimate", pd.concat(sets), f"{flags} --outcome y --json")
    assert_allclose(found["ci"], cj.pool([cj.estimate(d, "t", "y", cj.GLM("x")) for d in sets]).ci)
    assert found["n"] == 400


@pytest.mark.extended
@pytest.mark.slow
def test_incremental_effects_bounds_and_the_report(command, tmp_path):
    data = LOST.sample(500)
    flags = f"{ROLES} --missing drop --json --out out"
    found = command("incremental", data, f"{flags} --odds 0.5 2")
    expected = cj.incremental(data, "t", "y", MODEL, [0.5, 2], missing="drop").to_frame()
    assert_allclose(column(found["result"], "band_low"), expected.band_low)
    found = command("estimate", data, f"{flags} --gamma 1.5")
    expected = cj.estimate(data, "t", "y", MODEL, missing="drop")
    assert_allclose(column(found["sensitivity"], "lower"), expected.sensitivity(1.5).lower)
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    for text in ("causaljax estimate data.csv --treatment t", "They were dropped", "Bounds under"):
        assert text in page


def test_a_page_alone_with_the_bounds_of_an_unadjusted_analysis(command, tmp_path):
    flags = "--treatment t --outcome y --covariates 1 --gamma 2 --out new/page.html"
    assert "tipping_point" in command("estimate", ARMS.sample(450).query("t < 2"), flags)
    assert [path.name for path in (tmp_path / "new").iterdir()] == ["page.html"]
    assert "Bounds under hidden confounding" in (tmp_path / "new" / "page.html").read_text("utf-8")


@pytest.mark.slow
def test_competing_events_in_words_with_dropout(command):
    data = cases.COMPETING.sample(400)
    words = data.assign(status=data.status.map({0: "alive", 1: "relapse", 2: "death"}))
    flags = "--treatment t --time y --event status --covariates x --censoring t x --at 1 --json"
    assert "--censored" in command("survival", words, f"{flags} --cause relapse", status=2)
    found = command("survival", words, f"{flags} --cause relapse --censored alive --e-value")
    risks = cj.survival(data, "t", "y", "status", cases.RIGHT, cause=1, censoring=cases.DROPS).risk(
        1
    )
    assert_allclose(column(found["result"], "se")[:2], risks.se)
    assert found["e_values"][1]["of_estimate"] == pytest.approx(risks.contrast(1, 0).e_value())


@pytest.mark.slow
def test_strategies(command):
    data = cases.VISITS.sample(4200).dropna()
    flags = "--id id --period period --treatment t --event y --covariates marker before"
    flags += " --censoring marker t --strategy never=0 always=1 high=rule --at 3 --quantile 0.1"
    found = command("per-protocol", data, f"{flags} --json --out out")
    models = cases.TREATING, cases.STRATEGIES, cases.STAYING
    expected = cj.per_protocol(data, "id", "period", "t", "y", *models)
    assert_allclose(column(found["result"], "se")[:3], expected.risk(3).se)
    assert_allclose(pd.read_csv("out/weights.csv")["weight always"], expected.weights.always)
    assert_allclose(column(found["effective_sizes"], "never"), expected.ess.never)


@pytest.mark.slow
@pytest.mark.extended
def test_dropout_between_steps(command):
    data = cases.LEAVING.sample(900)
    flags = "--outcome y --step a1 l1 --step a2 a1 l2 --step a3 a2 l3 --json --out out"
    found = command(
        "marginal-model", data, f"{flags} --dropout l1 a1 --dropout l2 a2 --dropout l3 a3"
    )
    expected = cj.marginal_model(
        data, ["a1", "a2", "a3"], "y", STEPS, censoring=cases.STAYING_AFTER
    )
    assert_allclose(column(found["result"], "se"), expected.se)


@pytest.mark.slow
def test_matching_writes_the_matched_rows(command, lalonde):
    flags = "--treatment treat --outcome re78 --covariates age educ re74 --estimand ATT --json"
    found = command(
        "estimate", lalonde, f"{flags} --no-replace --caliper 0.1 --exact race --out out"
    )
    pairs = cj.Matching(replace=False, caliper=0.1, exact="race")
    model = cj.GLM("age + educ + re74")
    expected = cj.estimate(lalonde, "treat", "re78", model, estimand="ATT", estimator=pairs)
    written = pd.read_csv("out/matched.csv")
    assert list(written.row - 1) == list(lalonde.index.get_indexer(expected.matched.index))
    assert list(written.set) == list(expected.matched.set)
    assert found["unmatched"] == lalonde.treat.sum() - written.set.max() > 0
