import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import causaljax as cj
from tests.helpers import every_model, frame, run, simulate

NOT_MATHEMATICS = r"$\nonsense{$"


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_forty_long_names_fit_and_stay_text():
    names = [
        f"{NOT_MATHEMATICS} a very long description of baseline covariate number {k}, as recorded"
        for k in range(40)
    ]
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(400, 40)), columns=names).assign(
        t=np.arange(400) % 2
    )
    fit = cj.fit_propensity(data, "t", cj.GLM(names))
    ax = fit.plot_balance()
    ax.figure.canvas.draw()
    boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
    assert len(boxes) == 40
    assert all(box.x0 >= 0 and box.count_overlaps(boxes) == 1 for box in boxes)
    assert_allclose(sorted(ax.lines[1].get_xdata()), sorted(fit.balance().smd_after.abs()))


def test_the_overlap_plot_mirrors_the_arms_on_the_given_axes():
    _, given = plt.subplots()
    data = frame().assign(t=lambda d: d.t.map({0: NOT_MATHEMATICS, 1: "x"}))
    assert run(data, every_model()["glm"], treated="x").plot_overlap(ax=given) is given
    given.figure.canvas.draw()
    assert_allclose([patch.get_data().values.sum() for patch in given.patches], [1, 1, -1, -1])


def test_the_path_and_the_link():
    boosted, single = (run(frame(), every_model()[name]) for name in ("bcart", "liu"))
    assert_allclose(boosted.plot_path().lines[0].get_ydata(), boosted.balance_path)
    curve = single.plot_link().lines[0].get_ydata()
    assert (
        single.propensity.min() - 0.02
        < curve.min()
        < 0.3
        < 0.7
        < curve.max()
        < single.propensity.max() + 0.02
    )
    with pytest.raises(AttributeError, match="no balance path"):
        single.plot_path()


def test_study_figures():
    study = simulate(
        methods={NOT_MATHEMATICS: "e", "_second": "e"}, estimands=["ATE", "ATO"], variance="auto"
    )
    for figure, panels in (
        (study.plot(), 2),
        (study.plot_performance(), 4),
        (study.plot_coverage(), 2),
        (study.plot_scores(300, 3), 2),
    ):
        figure.canvas.draw()
        assert len(figure.axes) == panels
    true, estimated = figure.axes[0].collections[0].get_offsets().T
    assert_allclose(estimated, true)


@pytest.mark.slow
def test_the_link_of_two_indices():
    assert (
        run(frame(), cj.Semiparametric("a + b + c", dim=2)).plot_link().get_ylabel()
        == "Second index"
    )
