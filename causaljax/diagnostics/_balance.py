"""Balance and effective sample sizes."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from causaljax.frames._columns import Floats

_ROUNDING = 1e-7  # in an SD, as a share of the range
DENOMINATORS = {None: "pooled SD", 1: "treated SD", 0: "control SD"}


def effective_size(weights: Any, counts: Any = 1) -> Any:
    """Kish's (Σw)² / Σw², where a row's weight is shared among its `counts` copies."""
    return weights.sum() ** 2 / (weights @ (weights / counts))


class RowWeights(NamedTuple):
    """The treatment, with its rows' weights before and after weighting, and their frequencies."""

    t: Floats
    before: Floats
    after: Floats
    counts: Floats

    def of_pair(self, first: int, second: int) -> tuple[Any, "RowWeights"]:
        """Select the rows of two arms, and recode those arms as 0 and 1."""
        rows = ((self.t == first) | (self.t == second)) & (self.before > 0)
        rows = slice(None) if rows.all() else np.flatnonzero(rows)
        return rows, RowWeights(1.0 * (self.t[rows] == second), *(part[rows] for part in self[1:]))

    def observing(self, column: Floats) -> tuple[Floats, "RowWeights"]:
        """Keep the rows in which a column is not NaN. If that is all, it returns itself."""
        if not (is_missing := np.isnan(column)).any():
            return column, self
        return column[~is_missing], RowWeights(*(part[~is_missing] for part in self))

    def size(self, weights: Floats, arm: int | None = None) -> float:
        own = weights if arm is None else weights * (self.t == arm)
        return float(effective_size(own, self.counts))


def _shares(rows: RowWeights, weights: Floats) -> tuple[Floats, Floats]:
    """Return each row's share of its arm's weight, as (2, n), and each arm's Bessel correction."""
    in_arm = rows.t.__array_namespace__().stack([1 - rows.t, rows.t]) * weights
    shares = in_arm / in_arm.sum(axis=1, keepdims=True)
    return shares, 1 - (shares**2 / rows.counts).sum(axis=1)


def arm_shares(rows: RowWeights) -> dict[str, tuple[Floats, Floats]]:
    return {"before": _shares(rows, rows.before), "after": _shares(rows, rows.after)}


class Standardised(NamedTuple):
    """One covariate's `smd` and the arms' `variances`, each "before" and "after" weighting."""

    smd: dict[str, Any]
    variances: dict[str, Any]
    sd: Any
    is_of_arm: Any  # whether `sd` is that of the target arm, and not the pooled one
    is_binary: Any
    varies: Any


def standardise(column: Any, stages: Any, arm: int | None, present: Any = True) -> Standardised:
    """Compare the arms' means in NumPy or in JAX. `stages` come from `arm_shares`.

    A variance is the sample one, or p(1 − p) for a column with two values in the `present` rows.
    """
    xp = column.__array_namespace__()
    low, high = (
        column.min(where=present, initial=np.inf),
        column.max(where=present, initial=-np.inf),
    )
    binary = xp.all((column == low) | (column == high), where=present)
    centred = column - xp.where(low < high, column.sum() / max(len(column), 1), low)
    means = {stage: shares @ centred for stage, (shares, _) in stages.items()}
    variances = {
        stage: xp.maximum(shares @ centred**2 - means[stage] ** 2, 0) / xp.where(binary, 1, bessel)
        for stage, (shares, bessel) in stages.items()
    }
    before = variances["before"]
    own = arm is not None and before[arm] > 1e-14 * before.sum()
    sd = xp.sqrt(xp.where(own, before[arm or 0], before.mean()))
    sd = xp.where(sd > _ROUNDING * (high - low), sd, 0)  # if each arm has a value of its own
    smd = {stage: xp.where(low < high, (m[1] - m[0]) / sd, 0) for stage, m in means.items()}
    return Standardised(smd, variances, sd, own, binary, low < high)


@np.errstate(divide="ignore", invalid="ignore")
def mean_differences(
    columns: Iterable[tuple[str, Floats]], rows: RowWeights, arm: int | None
) -> pd.DataFrame:
    """Tabulate standardised differences and variance ratios, before and after weighting.

    Both differences are divided by the SD before weighting: that of `arm`, or else the pooled one.
    A column with NaN is compared among the other rows.
    """
    usual, names, records, missing = arm_shares(rows), [], [], []
    for name, whole in columns:
        column, observed = rows.observing(whole)
        stages = usual if observed is rows else arm_shares(observed)
        smd, variances, sd, own, binary, _ = standardise(column, stages, arm)
        record: dict[str, Any] = {f"smd_{stage}": float(value) for stage, value in smd.items()}
        for stage, (control, treated) in variances.items():
            record[f"variance_ratio_{stage}"] = np.nan if binary else treated / control
        record["mean_control"], record["mean_treated"] = stages["after"][0] @ column
        record["mean_control_before"], record["mean_treated_before"] = stages["before"][0] @ column
        record |= {"sd": float(sd), "denominator": DENOMINATORS[arm if own else None]}
        if observed is not rows and len(np.unique(observed.t)) < 2:
            record = {key: value for key, value in record.items() if key.startswith("mean")}
        names.append(name)
        records.append(record)
        missing.append(_share_missing(rows, observed))
    table = pd.DataFrame(records, pd.Index(names, name="covariate"), columns=_COLUMNS)
    return table.assign(share_missing=missing) if any(missing) else table


def _share_missing(rows: RowWeights, observed: RowWeights) -> float:
    return 0.0 if observed is rows else float(1 - observed.before.sum() / rows.before.sum())


_COLUMNS = [
    "smd_before",
    "smd_after",
    "variance_ratio_before",
    "variance_ratio_after",
    "mean_control",
    "mean_treated",
    "sd",
    "denominator",
    "mean_control_before",
    "mean_treated_before",
]


def _ks_distances(column: Floats, contrasts: Floats) -> Floats:
    """The largest gap between the arms' distribution functions, under each row of `contrasts`."""
    is_lowest = column == column.min()
    if np.all(is_lowest | (column == column.max())):  # an indicator needs no sort
        return np.abs(contrasts @ is_lowest) * ~is_lowest.all()
    order = np.argsort(column)
    is_last = np.diff(column[order]) != 0  # of a run of equal values
    return np.abs(contrasts.take(order[:-1], axis=1).cumsum(axis=1)[:, is_last]).max(axis=1)


@np.errstate(divide="ignore", invalid="ignore")
def balance_table(
    columns: Iterable[tuple[str, Floats]], rows: RowWeights, arm: int | None
) -> pd.DataFrame:
    """Add the Kolmogorov-Smirnov distances to the table of `mean_differences`."""

    def contrasts(own: RowWeights) -> Floats:
        return np.stack([shares[1] - shares[0] for shares, _ in arm_shares(own).values()])

    columns, usual = list(columns), contrasts(rows)
    table, distances = mean_differences(columns, rows, arm), np.full((len(columns), 2), np.nan)
    for k, (_, whole) in enumerate(columns):
        column, observed = rows.observing(whole)
        if len(column):
            distances[k] = _ks_distances(column, usual if observed is rows else contrasts(observed))
    table.insert(4, "ks_before", distances[:, 0])
    table.insert(5, "ks_after", distances[:, 1])
    return table


@np.errstate(divide="ignore", invalid="ignore")
def correlation_table(columns: list[tuple[str, Floats]], rows: RowWeights) -> pd.DataFrame:
    """Each covariate's weighted correlation with a continuous treatment, where it is not NaN."""

    def correlation(t: Floats, column: Floats, weights: Floats) -> float:
        (spread, shared), (_, other) = np.cov(t, column, aweights=weights)
        return float(shared / np.sqrt(spread * other)) if np.ptp(column) else 0.0

    records, missing = [], []
    for _, whole in columns:
        column, own = rows.observing(whole)
        records.append([correlation(own.t, column, w) for w in (own.before, own.after)])
        missing.append(_share_missing(rows, own))
    names = pd.Index([name for name, _ in columns], name="covariate")
    table = pd.DataFrame(records, names, ["correlation_before", "correlation_after"])
    return table.assign(share_missing=missing) if any(missing) else table
