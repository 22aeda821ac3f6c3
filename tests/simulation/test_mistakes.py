"""Scenarios and methods that would give a study confident but wrong results."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import causaljax as cj
from benchmarks.design_coverage import SURVIVAL
from tests.helpers import SIMPLE, draw_simple, simulate

pytestmark = pytest.mark.filterwarnings("error::causaljax.CausalWarning")

FIXED = np.random.default_rng(0).normal(size=300)


def mean(data):
    return data["y"].mean(), data["y"].std() / len(data["y"]) ** 0.5


def with_noise(noise):
    def draw(key, n):
        columns = draw_simple(key, n)
        return columns | {"y": columns["y"] + noise(key, n)}

    return cj.Scenario(draw, None)


def beyond_the_last_key(key, n):
    keys = jax.random.split(jax.random.fold_in(key, 7))
    return jax.random.normal(keys[1], (n,)) + jax.random.normal(keys[2], (n,))


def from_two_splits(key, n):
    key = jax.random.fold_in(key, 7)
    (_, first), (_, second, _) = jax.random.split(key), jax.random.split(key, 3)
    return jax.random.normal(first, (n,)) + jax.random.normal(second, (n,))


def study(scenario, method=mean, **options):
    return simulate(scenario, {"m": method}, **{"replicates": 2} | options)


@pytest.mark.parametrize(
    "noise",
    [
        lambda key, n: np.random.default_rng().normal(size=n),
        lambda key, n: float(np.random.default_rng().normal()),
        lambda key, n: pd.Series(FIXED).sample(n, replace=True).to_numpy(),
    ],
)
def test_random_numbers_that_would_be_drawn_once_are_refused(noise):
    with pytest.raises(cj.DataError, match="drawn once for all"):
        study(with_noise(noise))
    with pytest.raises(cj.DataError, match="drawn once for all"):
        study(cj.Scenario(jax.jit(with_noise(noise).draw, static_argnums=1), None))


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        (lambda key, n: np.random.default_rng(1).normal(size=n), "of its own"),
        (lambda key, n: jax.random.normal(jax.random.key(1), (n,)), "of its own"),
        (lambda key, n: jax.random.uniform(key, (n,)), "one key for two draws"),
        (lambda key, n: jax.jit(lambda k: jax.random.uniform(k, (n,)))(key), "one key"),
        (beyond_the_last_key, "one key"),
        (from_two_splits, "one key"),
    ],
)
def test_random_numbers_that_repeat_get_a_warning(noise, message):
    with pytest.raises(cj.CausalWarning, match=message):
        study(with_noise(noise))


def test_a_draw_must_use_its_key_but_may_have_a_fixed_design():
    with pytest.raises(cj.CausalWarning, match="ignores its key"):
        study(cj.Scenario(lambda key, n: draw_simple(jax.random.key(1), n), None))
    coefficient = jax.random.key(5)
    fixed = with_noise(lambda key, n: FIXED * jax.random.normal(coefficient) + jnp.arange(n) % 5)
    assert study(fixed).summary().sd[0] > 0


@pytest.mark.parametrize(
    "method",
    [
        lambda d: (0.0 * mean(d)[0], 0.1, 0.4),
        lambda d: (mean(d)[0], -mean(d)[1]),
        lambda d: (*mean(d), 0, 1),
        lambda d: {"estimate": 0.0, "ci_low": 1.0},
    ],
)
def test_a_return_value_that_would_be_misread_is_refused(method):
    with pytest.raises(cj.DataError, match="ci_low"):
        study(SIMPLE, method)


def test_a_function_may_return_its_own_interval(tmp_path):
    def method(data):
        estimate, se = mean(data)
        return {"estimate": estimate, "ci_low": estimate - se, "ci_high": estimate + se}

    null = cj.Scenario(
        lambda key, n: {"t": jnp.arange(n) % 2, "y": jax.random.normal(key, (n,))}, 0
    )
    found = study(null, method, replicates=1000, out=tmp_path)
    assert found.summary().coverage[0] == pytest.approx(0.683, abs=0.04)
    assert cj.load_study(tmp_path).summary().equals(found.summary())


@pytest.mark.parametrize(
    ("scenario", "method", "options", "message"),
    [
        (cj.Scenario(SURVIVAL.draw, -0.5), cj.GLM("x"), {"event": "died", "times": 1}, "one truth"),
        (SIMPLE, cj.GLM("x1"), {"odds": [0.5, 2]}, "one truth"),
        (SIMPLE, "e", {"treated": 0}, "disagree"),
    ],
)
def test_a_truth_or_scores_that_cannot_be_right_get_a_warning(scenario, method, options, message):
    with pytest.raises(cj.CausalWarning, match=message):
        study(scenario, method, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 10**11}, "GB"),
        ({"grid": [0.2, 1.0]}, "grid must be a dict"),
        ({"n": 60_000, "variance": "jackknife"}, "limit is 50,000"),
    ],
)
def test_arguments_of_the_wrong_type_or_size_are_refused_at_once(options, message):
    with pytest.raises(cj.DataError, match=message):
        study(SIMPLE, cj.GLM("x1"), **options)


@pytest.mark.parametrize("truth", ["1", [1, 2], {"ATE": "one"}, lambda effect: effect, lambda: [1]])
def test_a_truth_of_the_wrong_type_is_refused(truth):
    with pytest.raises(cj.DataError, match="truth"):
        study(cj.Scenario(draw_simple, truth))
