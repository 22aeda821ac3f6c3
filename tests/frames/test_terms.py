"""Columns of awkward types, and terms that are judged by their values."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import causaljax as cj
from causaljax.formulas._factors import Factor
from causaljax.formulas._terms import Design
from causaljax.frames import _design
from causaljax.frames._columns import as_frame
from causaljax.frames._factors import Evaluator
from causaljax.frames._problem import pose
from causaljax.frames._rows import Roles, select_rows
from tests.helpers import frame


def design(data, terms, **roles):
    """The matrix and the clusters that an analysis would get."""
    designs = cj.GLM(terms)._designs
    rows = select_rows(as_frame(data), Roles(treatment="t", **roles), designs, "drop")
    with jax.enable_x64(True):
        problem = pose(rows, designs, np.zeros(len(rows)), np.zeros(len(rows)))
    return np.asarray(problem.data.matrices[designs[0].key]), problem.survey.cluster_count


@pytest.fixture
def data():
    data = frame()
    data["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(data.index * 3, "D")
    return data.assign(
        gappy=data.a.mask(data.index % 7 == 0),
        p=data.a > 0,
        q=data.b > 0,
        n=data.c.astype(int),
        code=(data.index % 40).astype(str),
    )


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("C(day.dt.year)", lambda d: [d.day.dt.year == 2021, d.day.dt.year == 2022]),
        ("day.dt.to_period('Y')", lambda d: [d.day.dt.year == 2021, d.day.dt.year == 2022]),
        ("I((day - day.min()).dt.days)", lambda d: [d.index * 3]),
        ("I(gappy.fillna(0)) + I(gappy.isna())", lambda d: [d.gappy.fillna(0), d.gappy.isna()]),
        ("np.where(np.isnan(gappy), b, gappy)", lambda d: [d.gappy.fillna(d.b)]),
        ("I(p & q) + I(~p | n)", lambda d: [d.p & d.q, ~d.p | (d.n == 1)]),
        ("I(p + q) + I((a > 1) & ~n)", lambda d: [1 * d.p + d.q, (d.a > 1) & (d.n == 0)]),
        ("exp10(a)", lambda d: [10**d.a]),
        ("code.str.len()", lambda d: [d.code.str.len()]),
    ],
)
def test_terms_are_judged_by_their_values(terms, expected, data):
    assert_allclose(design(data, terms)[0][:, 1:], np.array(expected(data), float).T)


def test_a_comparison_does_not_hide_a_missing_value(data):
    assert len(design(data, "I(gappy > 0)")[0]) == data.gappy.count()
    assert len(design(data, "I(gappy.fillna(gappy.mask(p)))")[0]) == data.gappy.count()
    assert (
        len(design(data.assign(b=data.b.mask(data.p)), "I(gappy.fillna(0) > b)")[0])
        == (~data.p).sum()
    )


def test_hashed_gives_levels_and_a_bare_date_says_how_to_use_it(data):
    assert design(data, "hashed(code, levels=5)")[0].shape == (300, 5)
    with pytest.raises(cj.DataError, match=r"C\(day\.dt\.year\)"):
        design(data, "day")


def test_missing_values_in_a_dict_stay_missing(data):
    columns = {
        "t": data.t.tolist(),
        "g": ["a", "b", np.nan] * 100,
        "x": np.ma.masked_less(data.a.to_numpy(), 0),
    }
    assert design(columns, "g")[0].shape == (200, 2)
    assert_allclose(design(columns, "x")[0][:, 1], data.a[data.a >= 0])


@pytest.mark.parametrize(
    "kind",
    [dict, pl.DataFrame, pa.table, lambda d: pd.DataFrame({k: pd.array(v) for k, v in d.items()})],
)
def test_long_identifiers_beside_a_null_stay_apart(kind):
    columns = kind({"t": [0, 1] * 150, "id": [None, *(10**18 + k % 12 for k in range(299))]})
    matrix, clusters = design(columns, "C(id)", cluster="id")
    assert (matrix.shape, clusters) == ((299, 12), 12)


def test_labels_stored_partly_as_text_are_one_and_rounded_ones_are_flagged(data):
    with pytest.warns(cj.CausalWarning, match="spell one number, and are taken as one"):
        assert design(data.assign(id=[1, "1", 1.0, 2, "2", "02"] * 50), "a", cluster="id")[1] == 2
    with pytest.warns(cj.CausalWarning, match="too long for floating point"):
        design(data.assign(id=1e18 + 50.0 * data.index), "a", cluster="id")


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(smokes * x)", [0, 2, 3, 0]),
        ("I(smokes + flag)", [1, 2, 1, 0]),
        ("I(smokes & ~flag)", [0, 0, 1, 0]),
        ("I(smokes == 1)", [0, 1, 1, 0]),
        ("np.log2(code)", [0, 1, 2, 0]),
        ("I(site.fillna('unknown') == 'unknown')", [0, 0, 1, 0]),
        ("I(site == 1)", "takes 'site' as numbers, but it holds 'a', 'b'"),
        ("I(site.isin([1, 2]))", "takes 'site' as numbers"),
    ],
)
def test_text_in_arithmetic_is_the_number_that_it_spells_or_an_error(term, expected):
    columns = {
        "x": [1.0, 2, 3, 4],
        "smokes": pd.Series(["No", "yes", "Yes", "no"], dtype=object),
        "flag": pd.Categorical(["true", "true", "false", "false"]),
        "code": pd.Categorical(["01", "02", "04", "01"]),
        "site": pd.Categorical(["a", "b", None, "a"]),
    }
    evaluate = Evaluator(Factor(term, is_code=True))
    if isinstance(expected, str):
        with pytest.raises(cj.DataError, match=expected):
            evaluate(pd.DataFrame(columns))
    else:
        assert evaluate(pd.DataFrame(columns)).tolist() == expected


@pytest.mark.parametrize(
    "term",
    [
        "bs(x, df=10**12)",
        "bs(x, degree=10**12)",
        "cr(x, 10**12)",
        "poly(x, 10**12)",
        "cc(x, df=1e12)",
    ],
)
def test_a_basis_with_too_many_columns_is_refused_before_it_is_built(term):
    data = pd.DataFrame({"x": np.arange(40.0), "t": np.arange(40) % 2})
    with pytest.raises(cj.DataError, match="1,000,000,000,000 columns, and the limit is 2,000"):
        cj.fit_propensity(data, "t", cj.GLM(term))


@pytest.mark.parametrize(
    "terms", [("a:b + I(a**2) + c",), ("0 + b + a",), ("a * b", "c"), ("1",), ("a:b:c + b:a",)]
)
def test_a_design_of_plain_numbers_is_the_one_that_formulaic_builds(terms, monkeypatch):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 3)), columns=list("abc"))
    encoder = _design.Encoder(Design(terms))
    values = encoder.evaluate(data)
    ours = encoder._materialise(values, 20)
    monkeypatch.setattr(_design, "_levels_in", lambda _: {"some": "levels"})
    theirs = encoder._materialise(values, 20)
    assert_allclose(ours[0], theirs[0])
    assert ours[1:] == theirs[1:]
