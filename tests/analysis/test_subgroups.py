import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import causaljax as cj
from tests.helpers import assert_same, frame, run

MODEL = cj.GLM("a + b + c")


@pytest.fixture
def data():
    return frame(n=900).assign(g=np.resize(["north", "south", "east"], 900))


def test_each_group_is_its_own_analysis(data):
    data.loc[5, "a"] = np.nan
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = cj.subgroups(data, "t", "y", cj.GLM("a + b + c + g"), by="g", missing="drop")
    assert not [warning for warning in caught if "Dropped" in str(warning.message)]
    apart = {name: run(rows.dropna(), MODEL) for name, rows in data.groupby("g")}
    for name, expected in apart.items():
        assert_same(result[name], expected)
        assert_allclose(result.balance().loc[name].smd_after[:3], expected.balance().smd_after)
    assert result.contrast("north", "east").se == pytest.approx(
        np.hypot(apart["north"].se, apart["east"].se)
    )
    precision = result.se**-2
    q = precision @ (result.estimate - np.average(result.estimate, weights=precision)) ** 2
    assert_allclose(result.test(), [q, 2, np.exp(-q / 2)])
    assert (result.n, dict(result.removed)) == (899, {5: "missing values"})
    assert_allclose(
        result.weights.drop(5), pd.concat(r.weights for r in apart.values()).sort_index()
    )


@pytest.mark.slow
def test_groups_that_share_clusters_are_correlated(data, x64):
    site = np.arange(900) // 15
    data = data.assign(site=site, y=data.y + 3 * data.t * np.sin(site))
    result = cj.subgroups(data, "t", "y", MODEL, by="g", cluster="site")
    x, t = np.column_stack([np.ones(900), data[["a", "b", "c"]]]), data.t.to_numpy()

    def effect(weights, name):
        weights = weights * (data.g == name).to_numpy()
        logit = cj.propensity.glm(x, t, weights=weights).logit
        return cj.effects.ipw(logit, t, data.y.to_numpy(), weights=weights).estimate

    joint = cj.inference.sandwich(
        lambda w: effect(w, "north") - effect(w, "south"), np.ones(900), cluster=site
    )
    assert_same(result.contrast("north", "south"), joint)
    assert result.cov.north.south > 0.3 * result.se.north * result.se.south


def test_refusals(data):
    for changed, message in (
        (data.assign(g=pd.Categorical(data.g, [*data.g.unique(), "west"])), "'west'.* empty"),
        (data.assign(t=data.t * (data.g != "east")), "Subgroup g = east: .* only one level"),
        (data.assign(g="all"), "Two groups are needed"),
        (data.assign(g=data.a), "limit is 50 groups"),
    ):
        with pytest.raises(cj.DataError, match=message):
            cj.subgroups(changed, "t", "y", MODEL, by="g")
    with pytest.raises(cj.DataError, match="both the treatment and the subgroup"):
        cj.subgroups(data, "t", "y", MODEL, by="t")
    with pytest.raises(cj.DataError, match="not means"):
        cj.subgroups(data, "t", "y", MODEL, by="g").contrast("east", "north", "log_risk_ratio")
