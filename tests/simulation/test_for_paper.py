"""Studies of a researcher's own method: its parameters and names, and a paper's questions."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import causaljax as cj
from tests.analysis.test_statistic import by_running_sum, ipw, means
from tests.helpers import SIMPLE, assert_same, simulate


def draw(key, n, effect=0.3, spread=1.0):
    t = jnp.arange(n) % 2
    return {"t": t, "y": effect * t + spread * jax.random.normal(key, (n,))}


def z_test(data):
    t, y = data["t"], data["y"]
    return 2 * jnp.mean((2 * t - 1) * y), 2 / jnp.sqrt(len(y))


TRIAL = cj.Scenario(draw, lambda effect, **_: effect, parameters={"effect": 0.3})


def test_a_statistic_in_a_study_is_ours_and_its_names_are_estimands():
    methods = {"own": cj.Statistic(ipw, "x1 + x2"), "ours": cj.GLM("x1 + x2")}
    table = simulate(methods=methods, replicates=4, variance="auto", estimands=["ATE", "ATT"])
    own, ours = (table.replicates.query(f"method == {name!r}") for name in methods)
    assert_allclose(own[["estimate", "se"]], ours[["estimate", "se"]])
    assert list(own.estimand) == list(ours.estimand)

    scenario = cj.Scenario(draw, {"treated": 0.3, "control": 0.0})
    study = simulate(scenario, {"means": cj.Statistic(means)}, variance="auto", level=0.8)
    assert study.summary().set_index("estimand").truth.to_dict() == scenario.truth
    alone = cj.estimate(study.replay(300, 0), "t", "y", cj.Statistic(means))
    assert_same(study.replicates.iloc[1], alone["control"])


@pytest.mark.slow
def test_a_rough_statistic_gets_the_bootstrap_in_a_study():
    methods = {"median": cj.Statistic(by_running_sum)}
    study = simulate(cj.Scenario(draw, 0.15), methods, replicates=200, variance="auto", draws=100)
    summary = study.summary().iloc[0]
    assert summary.mean_se == pytest.approx(1.2533 / np.sqrt(300), rel=0.15)
    assert summary.failed_draws == 0


@pytest.mark.parametrize("wrap", [lambda f: f, cj.uncompiled])
def test_a_function_may_return_several_estimates_and_gets_its_parameters(wrap):
    def shrunk(data, shrink):
        mean = data["y"].mean()
        return {"plain": (mean, 0.1), "shrunk": {"estimate": shrink * mean, "se": 0.1 * shrink}}

    scenario = cj.Scenario(draw, {"plain": 0.15, "shrunk": 0.15})
    study = simulate(scenario, {"own": wrap(shrunk)}, grid={"shrink": [0.5, 2]}, replicates=3)
    table = study.replicates.pivot(index=["shrink", "replicate"], columns="estimand").estimate
    assert_allclose(table.shrunk / table.plain, np.repeat([0.5, 2], 3))
    assert study.summary().truth.eq(0.15).all()
    assert len(study.replay(300, 0, shrink=2)) == 300


def test_a_statistic_and_a_model_get_their_parameters():
    def scaled(x, t, y, weights, shrink=1):
        return shrink * jnp.average(y, weights=weights)

    class Shrunk(cj.Model):
        def fit(self, x, t, weights, shrink):
            return cj.Scores(shrink * cj.propensity.glm(x, t, weights=weights).logit)

    methods = {"scaled": cj.Statistic(scaled), "shrunk": Shrunk("x1"), "glm": cj.GLM("x1")}
    study = simulate(SIMPLE, methods, grid={"shrink": [0.5, 1]}, replicates=2)
    table = study.replicates.pivot(index="replicate", columns=["method", "shrink"]).estimate
    assert_allclose(table.scaled[0.5] * 2, table.scaled[1])
    assert_allclose(table.shrunk[1], table.glm[1])
    assert not np.allclose(table.shrunk[0.5], table.glm[1])
    with pytest.raises(cj.DataError, match="No method has a parameter"):
        simulate(SIMPLE, methods, grid={"shrunk": [0.5, 1]})


@pytest.mark.parametrize("is_compiled", [True, False])
def test_a_draw_may_return_a_matrix(is_compiled):
    def with_matrix(random, n):
        z = jax.random.normal(random, (n, 5)) if is_compiled else random.normal(size=(n, 5))
        return {"x": z[:, :3], "t": 1.0 * (z[:, 0] + 2 * z[:, 3] > 0), "y": z.sum(axis=1)}

    methods = {
        "whole": cj.GLM("x"),
        "listed": cj.GLM(["x"]),
        "columns": cj.GLM("x1 + x2 + x3"),
        "function": lambda data: data["x"][:, 1].mean(),
    }
    scenario = cj.Scenario(with_matrix if is_compiled else cj.uncompiled(with_matrix), 0.0)
    study = simulate(scenario, methods, replicates=1)
    *models, function = study.replicates.estimate
    assert_allclose(models, models[0])
    assert function == pytest.approx(study.replay(300, 0).x2.mean())


def precise(**options):
    options = {"replicates": 5000, "precision": {"bias": 0.005}} | options
    return simulate(TRIAL, {"z": z_test}, grid={"spread": [0.5, 1]}, **options)


def test_each_setting_stops_at_its_precision_however_it_is_run(tmp_path):
    study = precise()
    summary = study.summary()
    assert (summary.bias_mcse <= 0.005).all()
    needed = 4 * np.array([0.25, 1]) / 300 / 0.005**2
    assert (summary.replicates < 1.5 * needed).all()
    assert study.complete
    with pytest.warns(cj.CausalWarning, match="300 replicates do not reach"):
        precise(replicates=300, out=tmp_path)
    for other in (precise(batch_size=7), precise(out=tmp_path), cj.load_study(tmp_path)):
        pd.testing.assert_frame_equal(other.replicates, study.replicates)
        assert other.complete
    precise(precision=None, replicates=2000, out=tmp_path)
    pd.testing.assert_frame_equal(precise(out=tmp_path).replicates, study.replicates)


@pytest.mark.parametrize(
    ("precision", "message"),
    [(0.01, "is a dict"), ({"covrage": 0.01}, "coverage"), ({"bias": 0}, "bias")],
)
def test_a_wrong_precision_is_refused(precision, message):
    with pytest.raises(cj.DataError, match=message):
        precise(precision=precision)


def test_a_precision_needs_its_measure():
    with pytest.raises(cj.DataError, match="need a truth, and coverage"):
        simulate(precision={"coverage": 0.01}, replicates=200)


def test_the_sample_size_is_that_of_the_formula():
    grid = {"effect": [0.3, 0.0]}
    study = simulate(TRIAL, {"z": z_test}, n=[200, 500], grid=grid, replicates=3000)
    found = study.sample_size(power=0.8).set_index("effect")
    with pytest.warns(cj.CausalWarning, match="effect = 0.3.* outside the sizes"):
        study.sample_size(power=0.99)
    exact = 4 * (norm.ppf(0.975) + norm.ppf(0.8)) ** 2 / 0.3**2
    assert abs(found.n[0.3] - exact) < 4 * found.n_mcse[0.3] < 30
    assert np.isnan(found.n[0])
    row, text = study.summary().iloc[0], study.table(["power"]).iloc[0, 0]
    assert text == f"{row.power:.4f} ({row.power_mcse:.4f})"


def test_every_plot_of_sixteen_settings_fits_a_page():
    grid = {"effect": [0, 0.1, 0.2, 0.3], "spread": [0.5, 1, 1.5, 2]}
    study = simulate(TRIAL, {"z": z_test}, grid=grid, replicates=20)
    plots = [study.plot, study.plot_performance, study.plot_coverage, study.plot_zip]
    assert max(plot().get_figwidth() for plot in plots) < 17
    figure = study.plot_measure("power", x="effect")
    drawn = figure.axes[0].containers[0].lines[0].get_xydata()
    assert_allclose(drawn, study.summary().query("spread == 0.5")[["effect", "power"]])
    plt.close("all")
