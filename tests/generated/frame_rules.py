"""What must hold of any analysis of a data frame, whatever its true value.

A rule takes a `Call` and its numbers, which are None if the data were refused. It returns at once
if the manual exempts the case.
"""

import contextlib
import re
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import causaljax as cj
from causaljax.core import _programs
from tests.generated.agreement import (
    WITH_SE,
    assert_agree,
    assert_same_with_rows,
    attempt,
    when_rows_move,
)
from tests.generated.cases import MATCHING
from tests.helpers import switch_off_padding

ODD_NAMES = {
    **{"t": "weight", "y": "estimate", "x0": "my age", "x1": "coef", "f": "größe", "w": "n"},
    **{"k": "se", "g": "level", "t0": "status", "died": "risk", "years": "a-b", "id": "arm"},
}


def without(options, name):
    return {key: value for key, value in options.items() if key != name}


def rows_in_another_order(call, numbers):
    assert_same_with_rows(call, numbers, data=call.data.sample(frac=1, random_state=0))


def a_frequency_of_two_is_two_rows(call, numbers):
    if call.case.has("frequency"):
        rows = call.data.loc[call.data.index.repeat(call.data.k.astype(int))]
        assert_same_with_rows(call, numbers, data=rows, options=without(call.options, "frequency"))


def dropped_rows_are_absent(call, numbers):
    """With strata they still count as sampled, and a person's later periods go with them."""
    case, data = call.case, call.data
    if case.has("missing", "weights") and not case.has("strata") and not case.is_by_period:
        rows = data[data.x1.notna() & ((data.w > 0) | (not case.has("weights")))]
        assert_agree(attempt(replace(call, data=rows)), numbers)


def other_names_and_labels(call, numbers):
    """A model that is not linear depends on a factor's reference level, so that stays first."""
    levels = ["west", "east", "north"] if call.case.of_model.linear else ["A", "b", "c"]
    data = call.data.assign(f=np.array(levels)[call.data.f.astype(int)])
    for name in {"few", "many", "stratum", "id"} & set(data):
        data[name] = [f"unit {-value:g}" for value in data[name]]
    names = {name: odd for name, odd in ODD_NAMES.items() if name in data}
    assert_agree(attempt(replace(call, data=data.rename(columns=names), names=names)), numbers)


def other_units(call, numbers):
    """Powers of two keep ties exact. The outcome's unit multiplies a difference's numbers."""
    unit = 2**7 if call.case.shape.outcome == "continuous" else 1
    data = call.data
    data = data.assign(x0=data.x0 * 2**10, x1=data.x1 / 2**8, w=data.w / 2**14, y=data.y * unit)
    assert_agree(attempt(replace(call, data=data)), None if numbers is None else unit * numbers)


def the_arms_labels_swapped(call, numbers):
    case = call.case
    if case.shape.treatment != "binary" or case.is_of_marginal_model:
        return
    data = call.data.assign(t=np.where(call.data.t == 1, "active", "usual"))
    options = call.options | {"treated": "active"}
    swapped = replace(call, data=data, options=options, arms=("usual", "active"))
    assert_agree(attempt(swapped), numbers)


def pooled_copies(call, numbers):
    if numbers is not None:
        assert_agree(call.read(cj.pool([call.result(), call.result()])), numbers, WITH_SE)


def other_types_of_column(call, numbers):
    data = call.data.convert_dtypes().astype({"f": "category", "died": bool, "few": "int8"})
    data = data.astype({"x1": float}).set_axis([f"row {k % 7}" for k in range(len(data))])
    assert_agree(attempt(replace(call, data=data)), numbers)
    assert_agree(attempt(replace(call, data=pl.from_pandas(call.data))), numbers)


def another_origin(call, numbers):
    """A penalised product depends on the origin, as does an unnormalised mean."""
    case, data = call.case, call.data
    if case.of_model.linear or case.terms != "interaction":
        data = data.assign(x0=data.x0 + 2048)
    is_contrast = case.design in ("effect", "subgroups", "arms")
    if is_contrast and case.shape.outcome == "continuous" and case.estimator != "horvitz_thompson":
        data = data.assign(y=data.y - 512)
    if case.design != "sequence" and case.model not in ("integrated", "average"):
        assert_agree(attempt(replace(call, data=data)), numbers)


def another_unit_of_time(call, numbers):
    if call.case.shape.outcome == "time" and numbers is not None:
        data = call.data.assign(**{name: 256 * call.data[name] for name in ("y", "in")})
        found = replace(call, data=data, time=256 * call.time).numbers()
        found[1 :: len(found) // (len(call.arms) * (len(call.arms) - 1) // 2)] /= 256  # the means
        assert_agree(found, numbers)


def other_layouts_of_follow_up(call, numbers):
    """Periods may count from 1, go on blank after a person's end, or stop at their deviation."""
    case, data = call.case, call.data
    if not case.is_by_period or numbers is None:
        return
    assert_agree(attempt(replace(call, data=data.assign(period=data.period + 1))), numbers)
    last = data[~data.id.duplicated(keep="last") & (data.period < data.period.max())]
    blank = last.assign(period=last.period + 1, t=np.nan, y=np.nan)
    padded = replace(
        call, data=pd.concat([data, blank]), options=call.options | {"missing": "drop"}
    )
    assert_agree(attempt(padded), numbers)

    result = call.result()
    is_counted = result.weights.any(axis=1) | data.y.isna()
    is_reached = is_counted.groupby(data.id).shift(fill_value=True).groupby(data.id).cummin()
    cut = attempt(replace(call, data=data[is_reached]))
    if not (
        case.is_hard or call.uses_bootstrap
    ):  # the models have fewer rows, so they move a little
        assert (np.abs(cut[:, 0] - numbers[:, 0]) < 1.5 * numbers[:, 1]).all(), (cut, numbers)


def a_redundant_covariate(call, numbers):
    if call.case.of_model.linear and call.case.model not in ("integrated", "average"):
        data = call.data.assign(both=call.data.x0 - 2 * call.data.x1)
        assert_agree(attempt(replace(call, data=data, more_terms=" + both")), numbers)


def the_other_arm_as_treated(call, numbers):
    """The effect changes its sign. Ties of scores and the order of folds are not symmetric."""
    case = call.case
    is_symmetric = case.of_model.smooth and not case.of_model.has_folds
    if case.design in ("effect", "subgroups") and is_symmetric and case.is_smooth:
        if case.estimator == "pairs" and case.shape.ties:
            return
        estimand = {"ATT": "ATC", "ATC": "ATT"}.get(case.estimand, case.estimand)
        found = attempt(replace(call, options=call.options | {"treated": 0, "estimand": estimand}))
        assert_agree(None if found is None else found[:, [0, 1, 3, 2]] * [-1, 1, -1, -1], numbers)


def a_subgroup_is_its_own_analysis(call, numbers):
    case = call.case
    if case.design == "subgroups" and not case.has("strata") and numbers is not None:
        own = replace(call, case=replace(case, design="effect"), data=call.data[call.data.g == 1])
        assert_agree(own.numbers(), numbers[1:])


def intervals_agree_with_tests(call, numbers):
    level = call.options.get("level", 0.95)
    for each in [] if numbers is None else call.case.of_design.read(call, call.result()):
        low, high = each.ci
        assert low <= each.estimate <= high
        assert (each.p_value < 1 - level) == (not low <= 0 <= high), each


def the_diagnostics_are_of_people(call, numbers):
    """Balance and effective sizes do not depend on order, units, or how copies are written."""
    if numbers is None or when_rows_move(call) is None:
        return
    data = call.data.assign(w=call.data.w * 8, x0=call.data.x0 * 4).sample(frac=1, random_state=1)
    if call.case.has("frequency"):
        data = data.loc[data.index.repeat(data.k.astype(int))]
    other = replace(call, data=data, options=without(call.options, "frequency")).result()
    result = call.result()
    assert_allclose(np.asarray(other.ess, float), np.asarray(result.ess, float), rtol=1e-6)
    tables = (each.balance().filter(regex="^(smd|corr|ks|variance)") for each in (other, result))
    pd.testing.assert_frame_equal(*tables, atol=1e-6)


def the_weights_give_the_estimate(call, numbers):
    case = call.case
    is_plain = case.estimator in ("ipw", *MATCHING) and not case.has("scale", "exposure")
    if case.design == "effect" and is_plain and numbers is not None:
        weights, data = call.result().weights, call.data
        control, treated = (
            np.average(data.y[rows], weights=weights[rows])
            for rows in ((data.t == arm) & (weights > 0) for arm in (0, 1))
        )
        assert_allclose(treated - control, numbers[0, 0], rtol=1e-7, atol=1e-9)


def an_ordinary_analysis_has_no_warning(call, numbers):
    case = call.case
    if not (case.is_hard or case.has("missing", "cluster") or call.uses_bootstrap):
        with warnings.catch_warnings(record=True, action="always") as caught:
            call.numbers()
        # Matching, or a model with too few terms, may really leave the arms unbalanced.
        told = [str(each.message) for each in caught if "Poor balance" not in str(each.message)]
        if case.of_model.resamples and case.variance == "sandwich":
            told = [text for text in told if "The sandwich variance does not hold" not in text]
        assert not told or (case.of_model.has_folds and case.estimator != "aipw"), told


def bounds_widen_from_the_estimate(call, numbers):
    """Under no hidden confounding the bounds are the estimate, and they widen with more of it."""
    case = call.case
    is_weighted = case.estimator in ("ipw", "aipw") and case.estimand in ("ATE", "ATT", "ATC")
    if case.design == "effect" and is_weighted and numbers is not None and not call.uses_bootstrap:
        with contextlib.suppress(cj.DataError):  # its own tests say which analyses it refuses
            table = call.result().sensitivity([1, 2, 3])
            assert_allclose(table.loc[0, ["lower", "upper"]], numbers[0, 0], rtol=1e-6, atol=1e-8)
            assert table.lower.is_monotonic_decreasing
            assert table.upper.is_monotonic_increasing


def the_report_is_written(call, numbers):
    if numbers is not None:
        result = call.result()
        assert " nan" not in str(result).lower()
        with tempfile.TemporaryDirectory() as folder:
            result.report(page := Path(folder) / "report.html")
            assert "<img" in page.read_text(encoding="utf-8")


def every_number_says_what_it_is(call, numbers):
    """It names its quantity and its arms, and a ratio is on its own scale, in text and plots."""
    if numbers is None:
        return
    case, result = call.case, call.result()
    for one in case.of_design.read(call, result):
        title, _, heading, row, *_ = str(one).split("\n")
        is_ratio = "SE of log" in heading
        value = np.exp(one.estimate) if is_ratio else one.estimate
        assert_allclose(float(row.split()[0].replace(",", "")), value, rtol=1e-3)
        if not (case.is_of_marginal_model or case.design == "incremental"):
            assert " vs " in title, title
            assert title.endswith(")"), title
            assert ("ratio" if is_ratio else "difference") in title.rpartition("(")[2], title
            assert is_ratio == (
                "hazard" in title or ("restricted" not in title and call.scale != "difference")
            )
    ax = cj.collect({"the last": one}).plot()
    plt.close(ax.figure)
    assert (ax.get_xscale() == "log") == is_ratio
    assert_allclose(ax.lines[0].get_xdata(), value)
    assert ("ratio" in ax.get_xlabel().lower()) == ("ratio" in heading)
    assert not re.search(r"p = 0(?![.\d])", str(result))


def the_tables_are_of_the_analysis(call, numbers):
    """Table 1 has the differences of balance(), and Table 2 the estimate beside a crude one."""
    case = call.case
    if numbers is None or case.is_of_marginal_model or case.design == "incremental":
        return
    result = call.result()
    first, second = result.table1(), result.table2()
    assert not re.search("nan|inf", first.to_csv() + second.to_csv(), re.IGNORECASE)
    if case.shape.treatment == "binary" and case.design != "subgroups" and "x0" in first.index:
        shown = float(first.loc["x0"].iloc[-1])
        assert abs(shown - result.balance("x0").smd_after["x0"]) < 5.1e-4
    one = case.of_design.read(call, result)[0]
    own = one.table2().iloc[-1]
    value = np.exp(one.estimate) if "ratio" in own.name else one.estimate
    printed = own.iloc[-1].split()[0].replace(",", "")
    assert abs(float(printed) - value) < 0.51 * 10 ** -len(printed.partition(".")[2])
    assert "(" in own.iloc[-2] or case.is_hard, own


def without_padding(call, numbers):
    with pytest.MonkeyPatch.context() as patch:
        switch_off_padding(patch)
        assert_agree(attempt(call), numbers)


def from_the_disk(call, numbers):
    _programs._PROGRAMS.clear()
    assert_agree(attempt(call), numbers)


def the_command(call, numbers):
    if not (call.case.of_model.flags and call.case.of_design.command) or numbers is None:
        return
    printed = call.command()
    assert printed is not None, "the command refused it"
    rows = [printed, *printed.get("result", []), *printed.get("contrasts", [])]
    shown = np.array([(row["estimate"], row["se"]) for row in rows if "se" in row], float)
    for pair in numbers[:, WITH_SE]:
        assert np.isclose(shown, pair, 1e-6, 1e-9).all(axis=1).any(), f"{pair} is not in {shown}"
