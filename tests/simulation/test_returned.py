"""What a function returns is read by its type and its names, or else refused."""

import collections
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import causaljax as cj
from tests.helpers import draw_simple, simulate

LIMITS = ["estimate", "se", "ci_low", "ci_high"]


def named(*fields):
    return collections.namedtuple("Found", fields)


@pytest.mark.parametrize("wrap", [cj.uncompiled, lambda f: f], ids=["uncompiled", "compiled"])
@pytest.mark.parametrize(
    ("method", "message"),
    [
        (lambda data: (1.0, 0.1, True), "True or False as its status"),
        (lambda data: (1.0, data["y"].mean() > 0), "True or False as its se"),
        (lambda data: {"estimate": 1.0, "status": data["y"].mean() > 0}, "True or False"),
        (lambda data: named("ate", "pvalue")(1.0, 0.03), "the field 'pvalue'"),
        (lambda data: scipy.stats.ttest_1samp([1, 2, 4], 0), "the field 'pvalue'"),
        (lambda data: jnp.sqrt(-1 + 0j), "a complex number"),
        (lambda data: (0.8, 0.5, 1), r"\(estimate, low, high\)"),
        (lambda data: (data["y"].mean(), data["y"].mean() / 2, 3.0), r"\(estimate, low, high\)"),
    ],
)
def test_what_could_mean_two_things_is_refused(method, message, wrap):
    with pytest.raises(cj.DataError, match=message):
        simulate(methods={"m": wrap(method)}, replicates=2)


@pytest.mark.parametrize(
    "method",
    [
        lambda data: named("ate", "stderr")(0.8, 0.5),
        lambda data: named("ate", "status", "ate_se")(0.8, 0, 0.5),
        lambda data: named("se", "pvalue", "estimate")(0.5, 0.03, 0.8),
        lambda data: (0.8, 0.5, 0.0),
    ],
)
def test_a_named_tuple_is_read_by_its_fields(method):
    table = simulate(methods={"m": cj.uncompiled(method)}, replicates=2).replicates
    assert table[["estimate", "se", "status"]].to_numpy().tolist() == [[0.8, 0.5, 0]] * 2


@pytest.mark.parametrize("wrap", [cj.uncompiled, lambda f: f], ids=["uncompiled", "compiled"])
def test_a_status_that_happens_to_lie_above_the_estimate_is_still_a_status(wrap):
    first = cj.Scenario(draw_simple, 1.0).sample(300).x1[0]
    study = simulate(
        methods={"m": wrap(lambda d: (0.8, 0.5, 1.0 * (abs(d["x1"][0] - first) < 1e-9)))}
    )
    assert study.replicates.status.tolist() == [1] + [0] * 49


def test_a_masked_estimate_fails_and_a_misnamed_field_gets_a_warning():
    methods = {
        "masked": lambda data: np.ma.masked_invalid([np.nan]).mean(),
        "interval": lambda data: named("estimate", "ci")(0.0, np.array([-1, 2])),
        "misnamed": lambda data: named("estimate", "std_error")(0.0, 1.0),
    }
    with pytest.warns(cj.CausalWarning, match="'misnamed' returns 'std_error'"):
        study = simulate(methods={k: cj.uncompiled(m) for k, m in methods.items()}, replicates=1)
    assert study.replicates.status.tolist() == [cj.Status.NOT_FINITE, 0, 0]
    assert study.replicates.ci_high[1] == 2


def test_a_missing_standard_error_fails_its_replicate_unless_all_lack_one(tmp_path):
    def method(blank):
        return cj.uncompiled(lambda d: {"estimate": d.y.mean(), "se": 1 if d.x1[0] > 0 else blank})

    methods = {
        "none": method(None),
        "nan": method(np.nan),
        "never": cj.uncompiled(lambda d: (1, None)),
    }
    simulate(methods=methods, out=tmp_path)
    summary = cj.load_study(tmp_path).summary().set_index("method")
    assert summary.loc["none"].equals(summary.loc["nan"].rename("none"))
    assert 0 < summary.failed["none"] < 50
    assert summary.coverage["none"] == 1
    assert summary.failed["never"] == 0


def test_a_returned_jackknife_has_the_interval_of_a_built_in_method():
    def draw(key, n):
        return draw_simple(key, n) | {"g": jnp.arange(n) % 6}

    def own(data):
        def effect(w):
            logit = jnp.log(data["e"] / (1 - data["e"]))
            return cj.effects.ipw(logit, data["t"], data["y"], weights=w).estimate

        return cj.inference.jackknife(effect, jnp.ones(300), cluster=data["g"])

    options = {"cluster": "g", "variance": "jackknife", "level": 0.8, "replicates": 3}
    table = simulate(cj.Scenario(draw, 1.0), {"ours": "e", "own": own}, **options).replicates
    assert_allclose(*(table.loc[table.method == name, LIMITS] for name in ("ours", "own")))


def test_a_returned_result_takes_the_studys_level_unless_it_has_its_own():
    def draw(key, n):
        columns = draw_simple(key, n)
        return columns | {"y": columns["y"] > 4}  # so few events that the limits are score limits

    def own(**options):
        return cj.uncompiled(lambda data: cj.estimate(data, "t", "y", "e", **options))

    methods = {"a": "e", "b": own(), "c": cj.Analysis("e", level=0.5), "d": own(level=0.5)}
    study = simulate(cj.Scenario(draw, None), methods, variance="auto", level=0.8, replicates=3)
    a, b, c, d = (rows[LIMITS] for _, rows in study.replicates.groupby("method"))
    assert_allclose(b, a)
    assert_allclose(d, c)
    assert not np.allclose(a, c)


def test_an_option_that_a_function_does_not_get_is_pointed_out():
    own = {"own": lambda data: data["y"].mean()}
    with pytest.warns(cj.CausalWarning, match="variance='bootstrap' .* does not apply to 'own'"):
        simulate(methods=own | {"e": "e"}, variance="bootstrap", draws=2, replicates=2)
    with pytest.warns(cj.CausalWarning, match="trim=0.1 applies to the built-in methods alone"):
        simulate(methods=own, trim=0.1, replicates=2)
    with warnings.catch_warnings(action="error", category=cj.CausalWarning):
        simulate(methods=own | {"e": "e"}, variance="auto", replicates=2)
