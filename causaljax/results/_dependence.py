"""How the estimates of subgroups are related, when each group was analysed by itself."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from causaljax._errors import DataError, listing
from causaljax._runtime import in_float64
from causaljax.engine._predictions import correlation_of
from causaljax.frames._columns import Floats, as_text
from causaljax.frames._levels import Coded
from causaljax.frames._rows import Rows
from causaljax.frames._survey import Survey
from causaljax.inference._sampling import Sampling
from causaljax.results._estimate import Estimate

_NO_TEST = "So their estimates are not independent, and they cannot be tested or contrasted."


@in_float64
def correlation_between(groups: Coded, estimates: Mapping[int, Estimate]) -> Floats:
    """Return the correlations that shared clusters induce, or refuse any other overlap.

    The `estimates` are keyed by their groups' places among the levels.
    """
    each = [one._weighting.first.rows for one in estimates.values()]
    for place, rows in zip(estimates, each, strict=True):
        _check_own_rows(groups, place, rows)
    clusters = [_labels(rows, rows.roles.strata, rows.roles.cluster) for rows in each]
    if not _overlap(clusters):
        if _overlap([_labels(rows, None, rows.roles.person) for rows in each]):
            raise _sharing_people(groups)
        return np.eye(len(each))
    if any(one._by_cluster is None for one in estimates.values()):
        if each[0].roles.cluster == each[0].roles.person:
            raise _sharing_people(groups)
        raise DataError(
            f"The groups of {groups.name!r} share clusters, and their correlation is unknown for "
            f"pooled estimates, or for a Statistic that is not smooth. {_NO_TEST} With "
            "imputations, call cj.by_group on each data set, and pool those results."
        )
    totals = pd.concat(map(_by_cluster, estimates.values(), clusters), axis=1).fillna(0)
    units, ones = np.arange(len(totals)), np.ones(len(totals))
    strata = None if each[0].roles.strata is None else totals.index.codes[0]  # type: ignore[attr-defined]
    sampling = Sampling(units, None if strata is None else np.asarray(strata, int))  # type: ignore[arg-type]
    return correlation_of(totals.to_numpy(), Survey(ones, ones, units, sampling))


def _check_own_rows(groups: Coded, place: int, rows: Rows) -> None:
    if groups.name not in rows.source:
        return
    used = set(map(as_text, rows.raw(groups.name).unique()))
    if as_text(groups.levels[place]) in used and (
        others := [v for k, v in enumerate(groups.levels) if k != place and as_text(v) in used]
    ):
        raise DataError(
            f"The analysis of {groups.names[place]} also used the rows with {listing(others)}. "
            f"{_NO_TEST} Check that the function analyses the rows that it is given, and not the "
            "whole data."
        )


def _sharing_people(groups: Coded) -> DataError:
    return DataError(
        f"Some people are in several groups of {groups.name!r}. {_NO_TEST} Make the groups from "
        "each person's value at baseline."
    )


def _labels(rows: Rows, stratum: Hashable | None, unit: Hashable | None) -> pd.MultiIndex | None:
    """Label each row by its stratum and its cluster or person, if it has one."""
    if unit is None:
        return None
    outer = np.zeros(len(rows)) if stratum is None else rows.raw(stratum).astype(object)
    return pd.MultiIndex.from_arrays([outer, rows.raw(unit).astype(object)])


def _overlap(labels: list[pd.MultiIndex | None]) -> bool:
    distinct = [set(each.unique()) for each in labels if each is not None]
    return len(set().union(*distinct)) < sum(map(len, distinct))


def _by_cluster(one: Estimate, labels: pd.MultiIndex | None) -> "pd.Series[float]":
    """Return each cluster's influence, under its label."""
    codes = one._weighting.first.solved.problem.survey.clusters
    assert codes is not None
    assert labels is not None
    assert one._by_cluster is not None
    present, first_rows = np.unique(codes, return_index=True)
    return pd.Series(one._by_cluster[present], labels[first_rows])
