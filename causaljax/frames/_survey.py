"""Sampling weights, frequencies, clusters and strata, as the arrays that the variances take."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from causaljax._errors import DataError, listing
from causaljax.frames._columns import Floats, tidy_levels, unusable
from causaljax.frames._roles import code_frequency, code_labels, code_weights
from causaljax.frames._row_rules import in_used_strata, row_weights
from causaljax.frames._rows import Removal, Rows
from causaljax.inference._sampling import ClustersAre, Sampling


class Survey(NamedTuple):
    """How the used rows were sampled."""

    weights: Floats  # the sampling weights times the counts
    counts: Floats  # the frequencies, or ones
    clusters: NDArray[np.intp] | None
    sampling: Sampling  # with strata, it also lists their units outside the used rows

    @property
    def cluster_count(self) -> int | None:
        if self.clusters is None:
            return None
        return int(np.count_nonzero(np.bincount(self.clusters, self.weights)))

    def totals_by_cluster(self, values: Floats) -> Floats | None:
        """Sum the columns of (n, k) values within clusters, unless those are only people."""
        if self.clusters is None or self.sampling.clusters_are is ClustersAre.PEOPLE:
            return None
        return np.column_stack([np.bincount(self.clusters, column) for column in values.T])


def survey_of(rows: Rows) -> Survey:
    roles, n = rows.roles, len(rows)
    counts = np.ones(n) if roles.frequency is None else code_frequency(rows.raw(roles.frequency))
    weights = counts
    if roles.weights is not None:
        weights = row_weights(counts, code_weights(rows.raw(roles.weights)))

    names = {
        role: name
        for role in ("strata", "cluster", "frequency")
        if (name := getattr(roles, role)) is not None
    }
    positions = rows.positions
    if roles.strata is not None:
        known = ~np.logical_or.reduce([unusable(rows.source[name]) for name in names.values()])
        known &= ~rows.removed.get(
            Removal.CONTINUED, np.False_
        )  # part of another row, and not a unit
        if roles.frequency is not None:
            known &= code_frequency(rows.source[roles.frequency]) > 0
        positions = np.concatenate([positions, np.flatnonzero(known & ~rows.used)])
    codes: dict[str, Any] = {
        role: (code_frequency if role == "frequency" else code_labels)(
            rows.source[name].iloc[positions]
        )
        for role, name in names.items()
    }
    if roles.strata is not None:
        codes = _nested(codes, n)
        _check_strata(codes, rows.source[roles.strata].iloc[positions], n)
    clusters = codes["cluster"][:n] if "cluster" in codes else None
    if clusters is not None and np.ptp(clusters) == 0:
        raise DataError(
            f"The cluster column {roles.cluster!r} has one value. At least two clusters are needed."
        )
    return Survey(weights, counts, clusters, Sampling(**codes, clusters_are=roles.clusters_are))


def _nested(codes: dict[str, Any], n: int) -> dict[str, Any]:
    """Number the clusters within their strata, and leave out strata that have no used row."""
    if "cluster" in codes:
        pairs = codes["strata"] * len(codes["strata"]) + codes["cluster"]
        codes["cluster"] = pd.factorize(pairs)[0]
    kept = in_used_strata(codes["strata"], np.arange(len(codes["strata"])) < n)
    codes = {role: values[kept] for role, values in codes.items()}
    if "cluster" in codes:
        codes["cluster"] = pd.factorize(codes["cluster"])[0]
    return codes


def _check_strata(codes: dict[str, Any], labels: "pd.Series[Any]", n: int) -> None:
    strata, unit = codes["strata"], "cluster" if "cluster" in codes else "row"
    if unit == "cluster":
        sizes = np.bincount(strata[np.unique(codes["cluster"], return_index=True)[1]])
    else:
        sizes = np.bincount(strata, codes.get("frequency"))
    if (lonely := sizes[strata[:n]] < 2).any():
        raise DataError(
            f"The strata {listing(tidy_levels(labels.iloc[:n][lonely].unique().tolist()))} of "
            f"{labels.name!r} have only one {unit}, so their variance cannot be estimated. Merge "
            "each with a similar stratum. To study a subpopulation, keep the other rows and give "
            "them a weight of zero."
        )
