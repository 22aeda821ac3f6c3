"""Values from R and other independent software."""

import numpy as np
import pandas as pd
import pytest

import causaljax as cj
from tests.helpers import LALONDE_TERMS, ROOT, reference

BOOK = reference("cases.json")


def case_id(case):
    return "-".join(
        map(str, [case["data"], case["model"], *case["options"].values(), *case["call"].values()])
    )


def with_marks(cases):
    """Each case compiles its own program, so `make test` runs the first to show each choice."""
    seen = set()
    for case in sorted(cases, key=lambda case: case["data"] != "lalonde"):
        choices = {case["model"], *(case["options"] | case["call"]).items()}
        choices = {choice for choice in choices if choice[0] != "n_trees"}
        long = case["model"] == "BoostedCART" and "n_trees" not in case["options"]
        yield pytest.param(
            case, id=case_id(case), marks=pytest.mark.slow if choices <= seen or long else ()
        )
        seen |= set() if long else choices


@pytest.mark.extended
@pytest.mark.parametrize("case", list(with_marks(BOOK["cases"])))
def test_reference_case(case):
    spec, name, call = BOOK["data"][case["data"]], case["model"], dict(case["call"])
    terms = spec["tree_terms" if name == "BoostedCART" else "terms"]
    if name in ("Integrated", "ModelAverage"):
        terms = [cj.GLM(candidate) for candidate in spec["candidates"]]
    if name == "ModelAverage":
        call["variance"] = "fixed"
    if call["estimator"] != "ipw":
        call["outcome_model"] = spec["terms"]
    model = getattr(cj, name)(terms, **case["options"])
    result = cj.estimate(
        getattr(cj.datasets, case["data"])(), spec["treatment"], propensity=model, **call
    )
    for key, expected in case["expect"].items():
        got, unit = getattr(result, key), case["expect"].get("se", result.se)
        if key == "propensity":
            got, unit = got[:5], 1
        np.testing.assert_allclose(got, expected, rtol=0, atol=case["tolerance"] * unit)


def test_overlap_weights_balance_exactly_and_have_psweights_effective_sizes(lalonde):
    fit = cj.fit_propensity(lalonde, "treat", cj.GLM(LALONDE_TERMS), estimand="ATO")
    assert fit.balance().smd_after.abs().max() < 1e-10
    assert fit.ess.round(4).to_dict() == {"control": 166.1014, "treated": 145.6359}


# Matching 4.10.8: Match(re78, treat, score, estimand, M, distance.tolerance = 1e-20, Var.calc = 4)
@pytest.mark.parametrize(
    ("estimand", "matches", "estimate", "se"),
    [
        ("ATT", 1, 1968.7997158559, 1058.740146585),
        pytest.param("ATT", 3, 1573.7442153694, 962.47270446117, marks=pytest.mark.slow),
        pytest.param("ATE", 1, -304.60740111292, 1302.5249187889, marks=pytest.mark.slow),
        ("ATC", 3, -174.40030532246, 1557.5325094074),
    ],
)
def test_matching_agrees_with_r(lalonde, estimand, matches, estimate, se):
    options = {"estimand": estimand, "estimator": cj.Matching(matches), "variance": "fixed"}
    result = cj.estimate(lalonde, "treat", "re78", cj.GLM(LALONDE_TERMS), **options)
    assert result.estimate == pytest.approx(estimate, rel=1e-10)
    # Both estimate Abadie and Imbens' variance: R from neighbours, and ours from a regression.
    assert result.se == pytest.approx(se, rel=0.2)


def design_cases():
    for case in reference("designs.json") + reference("follow_up.json"):
        quick = case["topic"] in ("censoring", "survival", "marginal", "arms", "per-protocol")
        yield pytest.param(case, id=case["topic"], marks=() if quick else pytest.mark.slow)


@pytest.mark.parametrize("case", list(design_cases()))
def test_reference_design(case):
    if (name := case["data"]).startswith("nhefs"):
        data = cj.datasets.nhefs(complete=name == "nhefs")
    else:
        data = pd.read_csv(ROOT / "tests" / "reference" / f"{name}.csv")
    result = eval(case["run"], {"cj": cj, "d": data})
    for read, (estimate, se) in case["expect"].items():
        got = eval(read, {"r": result})
        if se is None:
            assert got.estimate == pytest.approx(estimate, abs=1e-6)
        else:
            np.testing.assert_allclose(
                [got.estimate, got.se], [estimate, se], rtol=0, atol=1e-4 * se
            )
