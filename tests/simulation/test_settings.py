"""Grids of labels, sizes and listed settings, and truths from potential outcomes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.special import expit
from scipy.stats import norm

import causaljax as cj
from tests.helpers import TILTS, quick_among, simulate


def shaped(key, n, shape, p, shift=0.0):
    x = jax.random.normal(key, (p, n))
    return {"t": x[0] > 0, "y": jnp.full(n, {"flat": 10, "curved": 20}[shape] + len(x) + shift)}


def first(data):
    return data["y"][0]


def shaped_study(grid, **options):
    truth = lambda shape, p, shift: p + shift  # noqa: E731
    scenario = cj.Scenario(shaped, truth, parameters={"p": 2, "shift": 0}, static=["p"])
    return cj.simulate(scenario, {"m": first}, replicates=2, grid=grid, progress=False, **options)


def test_a_grid_may_hold_labels_and_sizes(tmp_path):
    study = shaped_study({"shape": ["flat", "curved"], "p": np.array([1, 3])}, n=20, out=tmp_path)
    summary = cj.load_study(tmp_path).summary()
    assert summary[["shape", "p", "mean", "truth"]].to_numpy().tolist() == [
        ["flat", 1, 11, 1],
        ["flat", 3, 13, 3],
        ["curved", 1, 21, 1],
        ["curved", 3, 23, 3],
    ]
    assert study.replay(20, 1, shape="curved", p=3).y[0] == 23


def test_settings_may_be_listed_with_their_own_n():
    listed = [{"n": 20, "shape": "flat", "shift": 0.5}, {"n": 30, "shape": "curved", "p": 3}]
    summary = shaped_study(listed).summary()
    assert summary[["n", "p", "shift", "mean"]].to_numpy().tolist() == [
        [20, 2, 0.5, 12.5],
        [30, 3, 0, 23],
    ]


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ([{"shape": "flat"}, {"p": 3}], "lacks 'shape'"),
        ([{"shape": "flat"}, {"shape": "flat", "p": 2}], "none twice"),
        ([{"shape": "flat", "n": 30}], "either as n="),
        ({"shape": [[1, 2]]}, "numbers or text"),
        ({"shape": "flat", "q": [1]}, "no option 'q'"),
    ],
)
def test_a_wrong_grid_is_explained(grid, message):
    with pytest.raises(cj.DataError, match=message):
        shaped_study(grid, n=20)


def test_a_size_that_is_not_static_is_explained():
    with pytest.raises(cj.DataError, match="static="):
        simulate(cj.Scenario(shaped, None), {"m": first}, grid={"shape": "flat", "p": [1, 2]})


def with_outcomes(x, uniform, e, gain=1):
    y0, y1, t = 3 + 0 * x, 4 + gain * x, uniform < e
    return {"t": t, "y": y0 + t * (y1 - y0), "y0": y0, "y1": y1, "e": e, "x": x}


def in_jax(key, n):
    x, other = jax.random.normal(key, (2, n))
    return with_outcomes(x, jax.scipy.stats.norm.cdf(other), jax.nn.sigmoid(x - 1))


@cj.uncompiled
def in_numpy(rng, n):
    return with_outcomes(x := rng.normal(size=n), rng.random(n), expit(x - 1))


def crude(data):
    return data["y"].mean(), 1.0


@pytest.mark.parametrize("name", quick_among(["jax", "numpy"], "numpy"))
def test_the_populations_truth_is_within_its_monte_carlo_error(name):
    scenario = cj.Scenario(
        {"jax": in_jax, "numpy": in_numpy}[name], cj.PotentialOutcomes("y0", "y1")
    )
    options = {"estimands": ["ATE", "ATT", "ATO"], "scale": "log_risk_ratio", "replicates": 2}
    for row in simulate(scenario, {"m": crude}, **options).summary().itertuples():
        mass, total = (
            quad(
                lambda x, k=k, h=TILTS[row.estimand]: (4 + x) ** k * h(expit(x - 1)) * norm.pdf(x),
                -9,
                9,
            )[0]
            for k in (0, 1)
        )
        assert 1.5e-4 < row.truth_mcse < 3e-4  # 0.22 to 0.3, over the root of 1,500,000 rows
        assert row.truth == pytest.approx(np.log(total / mass / 3), abs=4 * row.truth_mcse)


def test_a_population_that_changes_with_n_has_a_truth_for_each():
    def local(rng, n):
        columns = in_numpy(rng, n)
        return (
            {name: columns[name] for name in ("t", "x", "y0")}
            | {"y": columns["x"]}
            | {"y1": columns["y0"] + n**-0.5 + columns["x"]}
        )

    scenario = cj.Scenario(cj.uncompiled(local), cj.PotentialOutcomes("y0", "y1"))
    summary = simulate(
        scenario, {"m": cj.uncompiled(crude)}, n=[2500, 10_000], replicates=2
    ).summary()
    assert_allclose(summary.truth, [0.02, 0.01], atol=4 * summary.truth_mcse.max())
    assert summary.truth_mcse.max() < 0.0005


@pytest.mark.parametrize("score", ["e", None])
def test_each_replicate_may_have_its_own_truth(score, tmp_path):
    scenario = cj.Scenario(in_numpy, cj.PotentialOutcomes("y0", "y1", score, target="sample"))

    def oracle(data):
        return np.average(data.y1 - data.y0, weights=data[score or "t"]) + 0.01, 0.006

    simulate(scenario, {"m": cj.uncompiled(oracle)}, estimands="ATT", out=tmp_path)
    study = cj.load_study(tmp_path)
    assert_allclose(
        study.summary()[["bias", "rmse", "coverage", "sd"]], [[0.01, 0.01, 1, 0]], atol=1e-12
    )
    assert study.replicates.truth.std() > 0.05


@pytest.mark.parametrize(
    ("truth", "options", "message"),
    [
        (("y1", "y0"), {}, "control arm's column first"),
        (("y0", "y2"), {}, "no column 'y2'"),
        (("y0", "y1", "ps"), {"estimands": "ATO"}, "no column 'ps'"),
        (("y0", "y1", None), {"estimands": "ATO"}, "give score="),
        (("y0", "y1"), {"odds": 2}, "incremental effects"),
        (("x", "y1", "y1"), {"estimands": "ATO", "n": 10**5}, "not a finite number"),
    ],
)
def test_potential_outcomes_that_give_no_truth_are_refused(truth, options, message):
    with pytest.raises(cj.DataError, match=message):
        simulate(
            cj.Scenario(in_numpy, cj.PotentialOutcomes(*truth)),
            {"m": cj.uncompiled(crude)},
            **options,
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": dict.fromkeys("abc", range(1000))}, "1,000,000,000 settings"),
        ({"grid": {"a": range(10**12)}}, "more than 100,000 values"),
        ({"grid": {"a": range(1000)}, "n": range(100, 1100)}, "1,000,000 settings"),
        ({"batch_size": 10**9}, "batch_size=1,000,000,000 needs"),
    ],
)
def test_a_study_too_large_to_hold_is_refused_at_once(options, message):
    with pytest.raises(cj.DataError, match=message):
        simulate(cj.Scenario(lambda key, n, a=0, b=0, c=0: 1 / 0, None), **options)


def test_a_truth_gets_the_defaults_of_draw():
    def draw(rng, n, effect=2.0, shift=5.0):
        return {"t": rng.integers(2, size=n), "y": rng.normal(size=n)}

    scenario = cj.Scenario(cj.uncompiled(draw), lambda shift, effect=0.0: effect + shift)
    study = simulate(scenario, {"m": cj.uncompiled(lambda data: 0.0)}, grid={"shift": [10, 20]})
    assert study.summary().truth.tolist() == [12, 22]
