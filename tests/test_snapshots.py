"""What each kind of result prints, tabulates and draws. `make docs-output` rewrites the files."""

import functools
import html
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

import causaljax as cj
from tests.generated.tables import Shape, draw_table
from tests.helpers import ROOT, reads_the_same, simulate

MODEL = cj.GLM("x0 + x1 + C(f)")
QUIET = {"progress": False}


def table(seed=0, rows=400, **shape):
    return draw_table(Shape(rows, 2, **shape), np.random.default_rng(seed))


def effect(model=MODEL, outcome="continuous", **options):
    data = table(outcome=outcome, lost="censoring" in options, gaps="missing" in options)
    return cj.estimate(data, "t", "y", model, **QUIET, **options)


def imputed(analyse, **shape):
    data = table(gaps=True, **shape)
    fills = (pd.Series(np.random.default_rng(k).normal(size=len(data))) for k in range(3))
    return cj.pool([analyse(data.assign(x1=data.x1.fillna(fill))) for fill in fills])


@functools.cache
def curves():
    return cj.survival(table(outcome="time"), "t", "y", "died", MODEL)


@functools.cache
def arms():
    data = table(treatment="arms", outcome="binary")
    return cj.arm_means(
        data.assign(t=data.t.map({0: "none", 1: "low", 2: "high"})), "t", "y", MODEL
    )


def per_protocol():
    data, strategies = table(rows=900, treatment="periods"), {"never": 0, "always": 1}
    return cj.per_protocol(data, "id", "period", "t", "y", MODEL, strategies, cj.GLM("x0"))


PAIRS = {"estimand": "ATT", "estimator": cj.Matching(replace=False, caliper=0.2)}
RESULTS = {
    "scores": lambda: cj.fit_propensity(table(), "t", MODEL),
    "matched_design": lambda: cj.fit_propensity(table(), "t", MODEL, **PAIRS),
    "effect": effect,
    "risk_ratio_of_few_events": lambda: effect(outcome="rare", scale="log_risk_ratio"),
    "rate_ratio": lambda: effect(outcome="count", exposure="years", scale="log_rate_ratio"),
    "survey": lambda: effect(weights="w", cluster="few", strata="stratum", missing="drop"),
    "bootstrap": lambda: effect(variance="bootstrap", draws=20, trim=0.25, cap=0.95, level=0.9),
    "lost_outcomes": lambda: effect(estimator="aipw", censoring=cj.GLM("x0"), target="sample"),
    "matched": lambda: effect(**PAIRS),
    "cross_fitted": lambda: effect(cj.CrossFit("x0 + x1", [cj.GLM("x0 + x1")], folds=2)),
    "comparison": lambda: cj.compare(table(), "t", "y", {"fitted": MODEL, "known": "e"}),
    "subgroups": lambda: cj.subgroups(table(), "t", "y", MODEL, "g"),
    "arm_means": arms,
    "contrast_of_arms": lambda: arms().contrast("high", "none", "log_odds_ratio"),
    "marginal_model": lambda: cj.marginal_model(table(), ["t0", "t"], "y", [cj.GLM("x0"), MODEL]),
    "dose_response": lambda: cj.dose_response(table(treatment="dose"), "t", "y", MODEL),
    "incremental": lambda: cj.incremental(table(), "t", "y", MODEL),
    "survival": curves,
    "risks": lambda: curves().risk(1),
    "restricted_means": lambda: curves().rmst(2).contrast(1, 0),
    "medians": lambda: curves().quantile(),
    "hazard_ratio": lambda: curves().log_hazard_ratio(1, 0),
    "competing_events": lambda: cj.survival(
        table(outcome="time"), "t", "y", "of", MODEL, cause=1, censoring=cj.Cox("x0")
    ),
    "per_protocol": per_protocol,
    "pooled_effect": lambda: imputed(lambda data: cj.estimate(data, "t", "y", MODEL)),
    "pooled_survival": lambda: imputed(
        lambda data: cj.survival(data, "t", "y", "died", MODEL), outcome="time"
    ),
    "study": lambda: simulate(variance="auto", estimands=["ATE", "ATO"]),
}


def words_of(drawing):
    """The words of a plot, without the numbers of its ticks, which Matplotlib chooses."""
    texts = (text.get_text() for text in drawing.figure.findobj(Text))
    words = dict.fromkeys(text for text in texts if re.search("[a-z]{2}", text))
    plt.close(drawing.figure)
    return "\n".join(word for word in words if "mathdefault" not in word)


def all_that_it_shows(result, page):
    shown = {"summary": str(result)}
    for name in ("to_frame", "balance"):
        if hasattr(result, name):
            shown[name] = getattr(result, name)().head(12).to_string(float_format="{:.3f}".format)
    for name in ("plot", "plot_balance", "plot_overlap"):
        if hasattr(result, name) and not (name == "plot_overlap" and type(result) is cj.DoseResult):
            shown[name] = words_of(getattr(result, name)())
    if hasattr(result, "report"):
        result.report(page)
        headings = re.findall(r"<h\d>(.*?)</h\d>", page.read_text(encoding="utf-8"))
        shown["report"] = html.unescape("\n".join(headings))
    text = "\n\n".join(f"--- {name}\n{text}" for name, text in shown.items())
    return re.sub(r" +$", "", text, flags=re.M) + "\n"


@pytest.mark.slow
@pytest.mark.parametrize("name", RESULTS)
def test_a_result_prints_what_it_did(name, tmp_path, request):
    stored = ROOT / "tests" / "reference" / "snapshots" / f"{name}.txt"
    shown = all_that_it_shows(RESULTS[name](), tmp_path / "report.html")
    if request.config.option.write_output:
        stored.write_text(shown, encoding="utf-8")
    expected = stored.read_text(encoding="utf-8")
    assert reads_the_same(expected, shown) or shown == expected  # the latter shows the difference
