"""The rules by which columns become the data of an analysis, for data frames and studies alike.

A data frame removes the rows that it does not use, and works in NumPy. A study keeps every row,
gives those ones no weight, and works in compiled code. So each rule here is a function of arrays
of either kind, and of how many times each row counts. Neither side may have a copy of its own.
"""

from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

Values = Array | NDArray[Any]

UNKNOWN = -1  # among the codes of what is prescribed, or of whether a person stays


def _library(values: Values) -> ModuleType:
    return jnp if isinstance(values, Array) else np


def _least_in_group(values: Values, groups: Values) -> Any:
    """Give each row the least value of its group. The groups' codes are below the number of rows.

    The code −1 serves for the rows whose group is unknown.
    """
    least = _library(values).full(len(values) + 1, np.inf)
    if isinstance(least, Array):
        return least.at[groups].min(values)[groups]
    np.minimum.at(least, groups, values)
    return least[groups]


def _any_in_group(marked: Values, groups: Values) -> Any:
    return _least_in_group(_library(marked).where(marked, 0.0, 1.0), groups) == 0


def group_codes(labels: Values) -> Any:
    """Number the distinct values of a column of numbers, from 0."""
    if isinstance(labels, Array):
        return jnp.unique(labels, return_inverse=True, size=len(labels))[1]
    return np.unique(labels, return_inverse=True)[1]


def row_weights(counts: Values, sampling_weights: Values) -> Any:
    """Multiply the rows' counts by their sampling weights, rescaled to a mean of one.

    The scale of the sampling weights then affects no criterion or bandwidth.
    """
    xp = _library(sampling_weights)
    largest = xp.abs(sampling_weights).max()
    each = sampling_weights / xp.where(largest > 0, largest, 1)
    present = counts * (each > 0)
    mean = (each * present).sum() / xp.maximum(present.sum(), 1)
    return counts * each / xp.where(mean > 0, mean, 1)


def treated_as_one(arms: Values, treated: int) -> Any:
    """Swap two codes of the arms, so that the `treated` arm has the code 1."""
    xp = _library(arms)
    return xp.where(arms == treated, 1, xp.where(arms == 1, treated, arms))


def location_and_spread(
    values: Values, counts: Values | None, center: bool | float, scale: bool | float, ddof: float
) -> tuple[Any, Any]:
    """Return what a formula's center() or scale() subtracts, and what it then divides by.

    Each is estimated if its argument is True, left out if that is False, and otherwise as given.
    """
    xp = _library(values)
    location: Any = 0 if center is False else center
    if center is True:
        location = xp.average(values, axis=0, weights=counts)
    if scale is not True:
        return location, 1 if scale is False else scale
    size = len(values) if counts is None else counts.sum()
    mean_square = xp.average((values - location) ** 2, axis=0, weights=counts)
    return location, xp.sqrt(mean_square * size / (size - ddof))


def in_used_strata(strata: Values, is_used: Values) -> Any:
    """Mark the rows whose stratum has a used row. The other strata have no part in a variance."""
    return _any_in_group(is_used, strata)


def without_idle_clusters(weights: Values, clusters: Values, is_idle: Values) -> Any:
    """Give no weight to a cluster on none of whose rows the estimate depends.

    It would otherwise add a degree of freedom, though it carries no information.
    """
    return weights * _any_in_group(~is_idle & (weights > 0), clusters)


def first_period(marked: Values, person: Values, period: Values) -> Any:
    """Give each row the first period in which its person has a marked row, or infinity."""
    xp = _library(period)
    return _least_in_group(xp.where(marked & ~xp.isnan(period), period, np.inf), person)


def under_strategy(
    t: Values,
    prescribed: Values | None,
    grace: int,
    excused: Values | None,
    person: Values,
    period: Values,
) -> tuple[Any, Any, Any]:
    """Return what a strategy prescribes, its free rows, and each person's first deviation.

    The periods count from 1. The natural course has nothing `prescribed`. A row that is not free
    counts as a deviation if its prescription is `UNKNOWN`, or if `excused` is neither 0 nor 1.
    """
    xp = _library(period)
    if prescribed is None:
        return xp.zeros_like(t), xp.ones(len(t), bool), xp.full(len(t), np.inf)
    free = period <= grace
    if grace:
        free = free & (period <= first_period(t == prescribed, person, period))
    if excused is not None:
        free = free | (excused == 1)
        prescribed = xp.where((excused == 0) | (excused == 1), prescribed, UNKNOWN)
    return prescribed, free, first_period(~free & (t != prescribed), person, period)


def staying_responses(
    is_followed: Values,
    has_event: Values,
    is_blank: Values,
    goes_on: Values,
    period: Values,
) -> tuple[Any, Any]:
    """Say of each row whether its event is seen, and whether its person then has a next row.

    Each is 1, 0, or `UNKNOWN` where the row says nothing of dropout. That is so after an event, and
    in the last period. It is so of rows that no strategy follows, if no such row has a next one:
    the data were then cut at the deviations.
    """
    xp = _library(period)
    informs = is_followed | (goes_on & ~is_followed).any()
    may_leave = informs & ~has_event & ~is_blank & (period < period.max())
    seen, stays = xp.where(informs, ~is_blank, UNKNOWN), xp.where(may_leave, goes_on, UNKNOWN)
    return seen.astype(np.int8), stays.astype(np.int8)


def stand_ins_for_dropout(is_gap: Values, has_event: Values, period: Values) -> Any:
    """Choose each row's source, for a column that only the model of dropout uses.

    That model omits the rows of events and of the last period, so a gap there does not matter. It
    gets a value from another row, since every design matrix must be complete.
    """
    xp = _library(period)
    is_omitted = has_event | (period == xp.where(xp.isnan(period), -np.inf, period).max())
    return xp.where(is_gap & is_omitted, is_gap.argmin(), xp.arange(len(period)))


def steps_reached(known: Values) -> Any:
    """Count each row's treatments up to its last. A row with an outcome has reached them all.

    `known` has a column for each treatment and then the outcome, which says if a row has it.
    """
    columns = known.shape[1]
    return (known * np.arange(1, columns + 1)[None]).max(axis=1).clip(1, columns - 1)


def stand_ins_for_step(has_reached: Values, is_complete: Values) -> Any:
    """Choose each row's source, for the columns that are first used at one step of a sequence.

    Those who left before it have no weight there, but need valid values. They take those of the
    people who stayed, each in turn, so that the columns keep their distributions.
    """
    xp = _library(has_reached)
    is_donor = has_reached & is_complete
    is_donor = xp.where(is_donor.any(), is_donor, has_reached)
    own, donors = xp.arange(len(is_donor)), xp.argsort(~is_donor, stable=True)
    return xp.where(has_reached, own, donors[own % xp.maximum(is_donor.sum(), 1)])
