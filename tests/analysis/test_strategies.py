"""Grace periods, excused deviations, the natural course, and the layouts of follow-up."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import causaljax as cj
from benchmarks.strategies import (
    STAYING,
    STRATEGIES,
    TREATING,
    cohort,
    label,
    performance,
    true_risks,
)
from causaljax.cli import main
from tests.helpers import assert_same

PLAIN = {"never": 0, "always": 1}


def people(count=800, seed=0, **options):
    drawn = cohort(np.random.default_rng(seed), count, **options)
    return drawn.sort_values(["id", "period"], ignore_index=True)


def analyse(data, strategies=STRATEGIES, censoring=STAYING, model=TREATING, **options):
    columns = "id", "period", "t", "y"
    return cj.per_protocol(data, *columns, model, strategies, censoring, progress=False, **options)


def quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return analyse(*arguments, **options)


def clones(data, strategy):
    """Copy each person, and end the copy before their first deviation. Mark the bound rows."""
    kept = []
    for _, rows in data.groupby("id"):
        has_started = False
        for row in rows.itertuples():
            is_free = strategy.treatment is None or (
                row.period < strategy.grace and not has_started
            )
            is_free = is_free or (strategy.excused is not None and row.toxic == 1)
            if not is_free and row.t != strategy.treatment:
                break
            has_started = has_started or row.t == strategy.treatment
            kept.append((row.Index, not is_free))
    index, is_bound = zip(*kept, strict=True)
    return data.loc[list(index)].assign(is_bound=is_bound)


def by_cloning(data, strategies, cause=1, cap=None, informs=None):
    """Clone, censor and weight, with statsmodels. `informs` marks the rows that show dropout."""
    data = data.assign(seen=1 * data.y.notna(), stays=1 * data.id.duplicated(keep="last"))
    for_dropout = data if informs is None else data[informs]
    may_leave = for_dropout[(for_dropout.y == 0) & (for_dropout.period < data.period.max())]
    chances = smf.mnlogit("t ~ marker + toxic + before", data).fit(disp=0).predict(data)
    data["received"] = chances.to_numpy()[np.arange(len(data)), data.t]
    for name, rows in (("seen", for_dropout), ("stays", may_leave)):
        fit = None if rows[name].all() else smf.logit(f"{name} ~ marker + t", rows).fit(disp=0)
        data[f"p_{name}"] = 1.0 if fit is None else fit.predict(data)
    risks = []
    for strategy in strategies.values():
        rows = clones(data, strategy).dropna(subset="y")
        earlier = rows.groupby("id").p_stays.shift(fill_value=1)
        weight = (
            1
            / (rows.received.where(rows.is_bound, 1) * rows.p_seen * earlier)
            .groupby(rows.id)
            .cumprod()
        )
        if cap is not None:
            weight = weight.clip(upper=weight.quantile(cap))
        own, every = (
            (weight * marks).groupby(rows.period).sum() / weight.groupby(rows.period).sum()
            for marks in (rows.y == cause, rows.y > 0)
        )
        risks.append((own * (1 - every).cumprod().shift(fill_value=1)).sum())
    return risks


@pytest.fixture(scope="module")
def data():
    return people(loss="both")


@pytest.fixture(scope="module")
def result(data):
    return quietly(data)


def test_each_kind_of_strategy_equals_cloning_censoring_and_weighting(data, result):
    assert_allclose(result.risk(5).estimate, by_cloning(data, STRATEGIES), rtol=1e-7)


@pytest.mark.slow
@pytest.mark.extended
def test_so_it_does_with_three_treatments_competing_events_and_a_cap(data):
    random = np.random.default_rng(1)
    data = data.assign(
        t=data.t * random.choice([1, 1, 1, 2], len(data)),
        y=data.y * random.choice([1, 1, 2], len(data)),
    )
    found = analyse(data, cause=1)
    assert_allclose(found.risk(5).estimate, by_cloning(data, STRATEGIES), rtol=1e-6)
    assert found.adherence().competing_events["natural"].sum() == (data.y == 2).sum()
    capped = analyse(data, cause=1, cap=0.9).risk(5).estimate
    assert_allclose(capped, by_cloning(data, STRATEGIES, cap=0.9), atol=2e-4)


def test_the_natural_course_with_no_dropout_is_the_observed_risk():
    data = people(loss=None)
    found, observed = quietly(data).risk(5)["natural"], data.y.sum() / 800
    assert found.estimate == pytest.approx(observed, abs=1e-13)
    assert found.se == pytest.approx(np.sqrt(observed * (1 - observed) / 800), rel=1e-3)


@pytest.mark.slow
def test_the_risks_are_those_simulated_under_each_strategy():
    found = quietly(people(40_000, loss="both")).risk(5)
    errors = found.estimate - pd.Series(true_risks(500_000))
    assert (errors.abs() < 3.5 * np.hypot(found.se, 0.0007)).all()


@pytest.mark.slow
@pytest.mark.extended
def test_the_variances_agree_and_count_each_person_once(data, result):
    same = {"a": STRATEGIES["grace"], "b": STRATEGIES["grace"], "c": STRATEGIES["both"]}
    risks = analyse(data, same).risk(5)
    assert risks.contrast("a", "b").se == pytest.approx(0, abs=1e-7)
    expected = result.risk(5).contrast("both", "grace")
    assert_same(risks.contrast("c", "a"), expected)
    for variance, within in (("jackknife", 0.08), ("bootstrap", 0.15)):
        other = analyse(data, same, variance=variance).risk(5).contrast("c", "a")
        assert other.se == pytest.approx(expected.se, rel=within)


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.extended
def test_the_intervals_cover_and_grouping_by_ever_treated_does_not():
    table = performance(300, -0.6, "after", 500_000).set_index("method")
    assert table.loc["weighted"].coverage.between(0.91, 0.985).all()
    assert table.coverage["ever treated"] < 0.5


def test_what_becomes_of_the_people_is_counted_and_shown(data, result, tmp_path):
    table = result.adherence()
    assert (table.entering == table.following + table.deviating).all()
    for name, strategy in STRATEGIES.items():
        own, rows = table.loc[name], clones(data, strategy).groupby("period")
        assert own.following.tolist() == rows.size().tolist()
        assert own.events.tolist() == rows.y.sum().tolist()
        assert own.entering.tolist()[1:] == (own.following - own.events - own.lost).tolist()[:-1]
    assert not table.deviating["natural"].any()
    largest = result.balance().query("strategy == 'grace' and period == 2").smd_after.abs().max()
    assert f"{largest:.3f} after" in result._report().facts["End of grace, grace"]
    result.report(tmp_path / "page.html")
    assert "<h2>Adherence" in (tmp_path / "page.html").read_text()


def test_the_same_people_in_other_layouts_have_the_same_risks(data, result):
    grid = pd.MultiIndex.from_product([range(800), range(6)], names=["id", "period"])
    padded = data.set_index(["id", "period"]).reindex(grid).reset_index()
    ended = (data.y != 0).groupby(data.id).any()[padded.id].to_numpy()
    carried = padded.assign(**padded.drop(columns="y").ffill())[ended | padded.t.notna()]
    from_one = data.assign(period=data.period + 1, toxic=data.toxic == 1).sample(frac=1)
    for found, last in (
        (analyse(padded, missing="drop"), 5),
        (quietly(carried), 5),
        (quietly(from_one), 6),
    ):
        assert_same(found.risk(last)["both"], result.risk(5)["both"])


def until_deviation(data):
    changed = data.t != data.groupby("id").t.transform("first")
    return data[changed.groupby(data.id).cumsum() - changed == 0], changed


def test_rows_that_end_at_a_deviation_are_not_taken_for_dropout(data):
    cut, changed = until_deviation(data)
    strategies = {name: cj.Strategy(value) for name, value in PLAIN.items()}
    expected = by_cloning(cut, strategies, informs=~changed[cut.index])
    for layout in (cut, cut.assign(y=cut.y.mask(changed))):
        assert_allclose(quietly(layout, PLAIN).risk(5).estimate, expected, rtol=1e-7)
    with pytest.warns(cj.CausalWarning, match="ended before they deviated"):
        analyse(cut[~changed[cut.index]], PLAIN)
    with pytest.warns(cj.CausalWarning, match="no deviation from 'grace'"):
        analyse(cut)
    partly = data[data.index.isin(cut.index) | (data.id % 2 == 0)]
    with pytest.warns(cj.CausalWarning, match="End everyone's rows at their deviation"):
        analyse(partly, PLAIN)


def test_rows_that_end_before_the_last_deviation_are_noticed_under_a_grace_period(data):
    strategies = {name: STRATEGIES[name] for name in ("never", "grace")}
    followed = np.union1d(*(clones(data, each).index for each in strategies.values()))
    with pytest.warns(cj.CausalWarning, match="Nobody deviates from all the strategies"):
        analyse(data.loc[followed], strategies)


def test_a_grace_period_at_whose_end_nobody_starts_is_noticed(data):
    had_waited = data.t.groupby(data.id).cumsum() - data.t == 0
    none_start = data.assign(t=data.t.mask(had_waited & (data.period == 2), 0))
    with pytest.warns(cj.CausalWarning, match=r"period 2, 'grace' requires \d+ people to change"):
        analyse(none_start)


def test_a_grace_period_does_not_wait_for_a_signal(data):
    signalled = STRATEGIES | {"both": cj.Strategy("rule", grace=2)}
    with pytest.warns(cj.CausalWarning, match="and not from when 'rule' changes"):
        analyse(data.assign(rule=data.marker > 0), signalled)
    quietly(data.assign(rule=data.id % 2), signalled)


@pytest.mark.slow
def test_a_cap_that_cuts_those_who_start_last_is_noticed(data):
    with pytest.warns(cj.CausalWarning, match="grace period of 'grace', cap= removes"):
        analyse(data, cap=0.9)


@pytest.mark.slow
@pytest.mark.extended
def test_pooling_keeps_the_grace_period(data, result):
    other = data.assign(marker=data.marker.mask(data.id < 50, 0))
    assert "Grace period, grace" in cj.pool([result, analyse(other)]).summary()
    with pytest.raises(cj.DataError, match="one analysis"):
        cj.pool([result, analyse(other, STRATEGIES | {"grace": cj.Strategy(1, grace=1)})])


@pytest.mark.parametrize("rows", ["period >= 0", "period < 2", "toxic == 1"])
def test_a_column_that_copies_the_treatment_is_noticed(rows):
    data = people(100 if rows != "toxic == 1" else 200)
    data["rule"] = data.t.where(data.eval(rows), 1)
    with pytest.warns(cj.CausalWarning, match=r"'rule' copies the treatment .* cj\.Strategy"):
        analyse(data, {"never": 0, "own": "rule"})


@pytest.mark.parametrize("copy", ["t == 0", "t == 0 and toxic == 1"])
def test_an_excuse_that_copies_the_deviations_is_noticed(data, copy):
    with pytest.warns(cj.CausalWarning, match="must not copy the deviations"):
        analyse(
            data.assign(why=data.eval(copy)), STRATEGIES | {"both": cj.Strategy(1, excused="why")}
        )


@pytest.mark.slow
def test_a_randomised_trial_whose_controls_never_start():
    data = people(loss=None)
    data["t"] = data.t.where(data.period > 0, data.id % 2).groupby(data.id).cummin()
    data = data.assign(before=data.groupby("id").t.shift(fill_value=0), end=data.id % 3 + 3)
    data = data.assign(arm=data.groupby("id").t.transform("first")).query("period <= end")
    with pytest.warns(cj.CausalWarning, match=r"first period too, such as I\(period == 0\)"):
        analyse(data, PLAIN, None, cj.GLM("marker + before"))
    advised = quietly(data, PLAIN, None, cj.GLM("I(period == 0) + marker:before + before"))
    with pytest.warns(cj.CausalWarning, match="arm of a randomised trial"):
        by_arm = analyse(data, PLAIN, None, cj.GLM("arm + I(period == 0) + marker + before"))
    assert_allclose(by_arm.risk(5).estimate, advised.risk(5).estimate, rtol=1e-6)
    for terms in ("marker + I(period == end)", "marker + period + end"):
        with pytest.warns(cj.CausalWarning, match="known end of follow-up"):
            found = analyse(data, PLAIN, cj.GLM(terms), advised._weighting.solved.pipeline.model)
        assert_allclose(found.risk(5).estimate, advised.risk(5).estimate, rtol=1e-6)


def test_mistakes_are_explained(data):
    for make, message in (
        (lambda: cj.Strategy(1, grace=1.5), "whole number"),
        (lambda: cj.Strategy(None, grace=1), "natural course"),
        (lambda: cj.Strategy([0, 1]), "a treatment or the name"),
        (lambda: analyse(data, {"a": None}), r"Strategy\(None\)"),
        (lambda: analyse(data, {"a": cj.Strategy(1, excused="toxc")}), "toxic"),
        (lambda: analyse(data, {"a": cj.Strategy(1, excused="marker")}), "1 or True"),
        (lambda: analyse(data, {"a": cj.Strategy(1, excused="t")}), "excused by it"),
        (
            lambda: analyse(data.assign(e=np.nan), {"a": cj.Strategy(1, excused="e")}),
            "For id = .*'e'",
        ),
        (lambda: analyse(data, censoring=None), "with censoring="),
        (lambda: analyse(data.assign(y=data.y.mask(data.period == 1))), "For id = .*later period"),
    ):
        with pytest.raises(cj.DataError, match=message):
            make()
    with pytest.warns(cj.CausalWarning, match="counts periods, and not days"):
        analyse(data, STRATEGIES | {"both": cj.Strategy(1, grace=90)})


@pytest.mark.slow
@pytest.mark.extended
@pytest.mark.parametrize("loss", ["both", "before"])
def test_a_study_and_the_command_give_what_the_function_does(loss, tmp_path):
    def draw(rng, n):
        return cohort(rng, 800, loss=loss).reindex(range(n))

    strategies = {name: STRATEGIES[name] for name in ("never", "both", "natural")}
    study = cj.simulate(
        cj.Scenario(cj.uncompiled(draw), {label("both"): 0.0}),
        {"own": cj.Analysis(TREATING, censoring=STAYING)},
        **{"n": 4800, "replicates": 1, "id": "id", "period": "period", "times": 5},
        **{"strategies": strategies, "variance": "auto", "progress": False},
    )
    data = study.replay(4800, 0).dropna(subset="id")
    risks = analyse(data, strategies).risk(5)
    assert_same(study.replicates.iloc[0], risks.contrast("both", "never"))
    data.to_csv(tmp_path / "data.csv", index=False)
    flags = (
        "--id id --period period --treatment t --event y --covariates marker toxic before "
        "--censoring marker t --strategy never=0 both=1 --grace both=2 --excused both=toxic "
        "--natural-course natural --at 5"
    )
    main(["per-protocol", str(tmp_path / "data.csv"), *flags.split(), "--out", str(tmp_path)])
    assert_allclose(pd.read_csv(tmp_path / "result.csv").estimate[:3], risks.estimate)
    assert len(pd.read_csv(tmp_path / "adherence.csv")) == 18
