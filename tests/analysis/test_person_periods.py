"""From one row a person, with dates, to one row a period."""

import numpy as np
import pandas as pd
import pytest

import causaljax as cj

HEART = {"start": "accepted", "end": "last_seen", "event": "died", "treated_from": "transplanted"}


def expand(data, **options):
    return cj.person_periods(data, "patient", **(HEART | {"length": 30} | options))


def test_the_periods_are_those_counted_by_hand():
    data = pd.DataFrame(
        {
            "id": list("abcd"),
            "end": [0.0, 0.3, 0.45, 0.9],
            "died": [True, True, False, True],
            "on": [np.nan, 0.3, 0.11, 0.0],
            "off": [np.nan, np.nan, 0.3, np.nan],
        }
    )
    columns = {"end": "end", "event": "died", "treated_from": "on", "treated_until": "off"}
    rows = cj.person_periods(data, "id", start=None, **columns, length=0.1, periods=5)
    found = rows.groupby("id")[["treated", "treated_before", "died"]].agg(
        lambda values: "".join(str(int(value)) for value in values)
    )
    assert found.to_numpy().tolist() == [
        ["0", "0", "1"],
        ["001", "000", "001"],
        ["01100", "00110", "00000"],
        ["11111", "01111", "00000"],
    ]


def test_dates_text_and_durations_give_the_same_rows():
    data = cj.datasets.stanford_heart()
    dates, added = ["accepted", "transplanted", "last_seen"], ["period", "treated", "died"]
    rows = expand(data)
    assert (rows.died.sum(), rows.groupby("patient").treated.max().sum()) == (75, 69)
    for change in (
        lambda column: column.dt.strftime("%Y-%m-%d"),
        lambda column: column.dt.date,
        lambda column: column.dt.tz_localize("America/Los_Angeles"),
        lambda column: column - data.accepted,
        lambda column: (column - data.accepted).dt.days.astype("Int64"),
    ):
        other = data.assign(**{name: change(data[name]) for name in dates})
        pd.testing.assert_frame_equal(expand(other)[added], rows[added])
    pd.testing.assert_frame_equal(expand(data, length=pd.Timedelta(days=30)), rows)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("last_seen", "1960-01-01", "For patient = 4, 'last_seen' is before 'accepted'"),
        ("transplanted", "1960-01-01", "For patient = 4, 'transplanted' is before"),
        ("transplanted", "1990-01-01", "For patient = 4, 'transplanted' is after"),
        ("accepted", None, "For patient = 4, 'accepted' is missing"),
        ("died", np.nan, "For patient = 4, 'died' is missing"),
        ("patient", 3, "For patient = 3, there is more than one row"),
        ("accepted", "03/04/1968", "neither a number nor a date"),
        ("period", 1, "Rename it"),
    ],
)
def test_mistakes_name_the_person(column, value, message):
    data = cj.datasets.stanford_heart().astype({"accepted": str, "died": float})
    data.loc[3, column] = value
    with pytest.raises(cj.DataError, match=message):
        expand(data)


def test_dates_and_numbers_are_not_mixed():
    with pytest.raises(cj.DataError, match="all be dates"):
        expand(cj.datasets.stanford_heart(), end="age")


@pytest.mark.parametrize("codes", [(1, 2), ("alive", "dead")])
@pytest.mark.parametrize("storage", [None, "category"])
def test_other_codes_of_the_event_are_kept(codes, storage):
    data, named = cj.datasets.stanford_heart(), dict(enumerate(codes))
    other = data.assign(died=pd.Series(data.died.map(named), dtype=storage))
    found = expand(other, censored=codes[0]).died
    assert found.tolist() == expand(data).died.map(named).tolist()


def test_an_event_that_is_never_0_is_noticed():
    data = cj.datasets.stanford_heart()
    with pytest.warns(cj.CausalWarning, match="as 1 may in R"):
        expand(data.assign(died=data.died + 1))
    with pytest.raises(cj.DataError, match="censored="):
        expand(data.assign(died=data.died.map({0: "alive", 1: "dead"})))
