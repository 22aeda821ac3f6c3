"""Stopping each setting of a study once its Monte Carlo standard errors are small enough."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from causaljax._errors import DataError, check_between, check_choice, listing, warn
from causaljax.simulation._performance import COMPARED, SHARES

_FIRST_LOOK, _GROWTH, _ROUNDED_TO = 100, 1.2, 50  # replicates
_LONGEST_LEAP = 4  # times the replicates so far


def checked_precision(precision: Any) -> dict[str, float]:
    if not isinstance(precision, Mapping) or not precision:
        raise DataError("precision is a dict of Monte Carlo SEs, such as {'coverage': 0.005}.")
    for name, bound in precision.items():
        check_choice("A key of precision", name, COMPARED)
        check_between(f"precision[{name!r}]", bound, 0, math.inf)
    return dict(precision)


def next_look(at_least: float, most: int) -> int:
    """Return the first of some fixed counts of replicates that is so large.

    Only those are looked at, so that batches, workers and interruptions decide nothing.
    """
    count = _FIRST_LOOK
    while count < min(at_least, most):
        count = _ROUNDED_TO * math.ceil(_GROWTH * count / _ROUNDED_TO)
    return min(count, most)


def shortfalls(summary: pd.DataFrame, precision: Mapping[str, float], settings: int) -> list[float]:
    """For each setting, how many times its replicates it needs. At most 1 means that it is done."""
    ratios = {}
    for name, bound in precision.items():
        mcse = summary[f"{name}_mcse"]
        if name in SHARES:  # a share of 0 or 1 so far would seem to be known exactly
            count = summary.replicates - summary.failed
            share = (summary[name] * count + 2) / (count + 4)
            mcse = np.maximum(mcse, np.sqrt(share * (1 - share) / count))
        if mcse.isna().all() and (summary.failed < summary.replicates - 1).any():
            raise DataError(
                f"precision= names {name}, which this study does not measure. Bias and RMSE need a "
                "truth, and coverage and power a variance, such as variance='auto'."
            )
        ratios[name] = (mcse / bound) ** 2
    worst = pd.DataFrame(ratios).max(axis=1).fillna(0).to_numpy()
    return worst.reshape(settings, -1).max(axis=1).tolist()


def next_counts(counts: list[int], needs: list[float], most: int) -> list[int]:
    """Leap over the looks that are plainly too early, since each costs some time."""
    return [
        count
        if need <= 1
        else next_look(max(count + 1, count * min(need / 1.2, _LONGEST_LEAP)), most)
        for count, need in zip(counts, needs, strict=True)
    ]


def warn_if_short(keys: list[dict[str, Any]], needs: list[float], most: int) -> None:
    if short := [own for own, need in zip(keys, needs, strict=True) if need > 1]:
        warn(
            f"{most:,} replicates do not reach the precision in {listing(short, 4)}. That would "
            f"take about {most * max(needs):,.0f}."
        )
