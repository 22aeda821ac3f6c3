"""Estimates side by side: those of any analyses, and those of one analysis in each subgroup."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from causaljax._errors import DataError, NotEstimableError, about, check_choice, listing, warn
from causaljax.frames._columns import Mask, as_frame, check_names
from causaljax.frames._levels import Coded, code_levels
from causaljax.frames._problem import known_to_be_constant
from causaljax.frames._rows import Roles, select_rows
from causaljax.results._collection import ByColumns, Collection
from causaljax.results._estimate import Estimate
from causaljax.results._estimated import ByStatistic
from causaljax.results._labelled import Estimates
from causaljax.results._subgroups import of_separate_analyses

_ONE_NUMBER = (
    "That is a result of cj.estimate, or one number from another analysis, such as "
    "curves.log_hazard_ratio(1, 0), curves.risk(5).contrast(1, 0) or means.contrast('b', 'a')."
)


def collect(estimates: Mapping[Any, Estimate]) -> Collection:
    """Put estimates from any analyses in one table and one forest plot.

    They may differ in their outcome, data, method, estimand and time. They must be of one quantity,
    such as all risk ratios, since they share an axis.

    Args:
        estimates: A dict from each row's label to its estimate, such as a result of `estimate`, or
            `curves.log_hazard_ratio(1, 0)`.

    Returns:
        The estimates, with `to_frame()`, `table2()` and `plot()`.

    Raises:
        DataError: The estimates are of unlike quantities.
    """
    if not isinstance(estimates, Mapping) or not estimates:
        raise DataError("collect takes a dict from labels to estimates, as in {'Death': result}.")
    if len(set(map(str, estimates))) < len(estimates):
        raise DataError(f"Some of the labels {listing(estimates)} would be printed alike.")
    labels_by_kind: dict[str, list[Any]] = {}
    # Only its author knows what a Statistic's number is, so it goes with anything but a ratio.
    for label, one in estimates.items():
        if not isinstance(one, Estimate):
            raise DataError(
                f"{label!r} is a {_kind(one)}, and collect needs one estimate. {_ONE_NUMBER}"
            )
        if not isinstance(one._estimated.by, ByStatistic) or one._estimated.is_logarithm:
            labels_by_kind.setdefault(one._estimated.kind, []).append(label)
    logs = [label for label, one in estimates.items() if one._estimated.is_logarithm]
    if logs and (plain := [label for label in estimates if label not in logs]):
        labels_by_kind.setdefault(estimates[plain[0]]._estimated.kind, plain)
    if len(labels_by_kind) > 1:
        kinds = "; ".join(
            f"the {kind} in {listing(each, 3)}" for kind, each in labels_by_kind.items()
        )
        raise DataError(
            f"These estimates are of unlike quantities, which cannot share an axis: {kinds}. "
            "Collect each quantity by itself."
        )
    return Collection(estimates)


def by_group(
    data: Any,
    by: Hashable | list[Hashable],
    analysis: Callable[[Any], Estimate],
    *,
    missing: str = "raise",
) -> Any:
    """Run any analysis within each level of a column, and test whether the estimates differ.

    If the groups share clusters, the test allows for that. If they share people, it is refused. A
    group that has no estimate, for lack of events or of follow-up, is shown as not estimable.

    Args:
        data: A pandas or polars data frame.
        by: The name of the column whose levels are the groups, or a list of names. Each column of
            a list divides all the rows in its own way.
        analysis: A function that takes the rows of one group and returns one estimate, such as
            `lambda rows: cj.survival(rows, ...).log_hazard_ratio(1, 0)`.
        missing: "raise" refuses rows that have no value of `by`. "drop" leaves them out of that
            column's groups.

    Returns:
        For one column, `Estimates` labelled by level, as from `subgroups`. For a list, a
        `Collection` of all the groups: `result[column]` is that column's `Estimates`, and
        `result.test()` has a row for each column's interaction.

    Raises:
        DataError: The data or an option cannot be used.
        ConvergenceError: A fit has no solution.
    """
    check_choice("missing", missing, ("raise", "drop"))
    if not callable(analysis):
        raise DataError(
            "analysis must be a function of one group's rows, such as "
            "lambda rows: cj.estimate(rows, 'treated', 'outcome', model)."
        )
    frame = as_frame(data)
    is_several = isinstance(by, list | tuple | pd.Index) and not (
        isinstance(by, tuple) and by in frame
    )
    names: list[Any] = list(by) if is_several else [by]  # type: ignore[arg-type]
    if not names or any(name is None for name in names):
        raise DataError("Name the column of the groups with by=.")
    check_names(frame, names)
    # Every column is checked first, so that no analysis is lost to a mistake in the last.
    divisions = {}
    for name in names:
        rows = select_rows(frame, Roles(treatment=None, by=name), [], missing)
        groups = code_levels(rows, name, "group")
        codes = np.asarray(rows.series(groups.values, "", np.nan), np.float64)
        divisions[name] = groups._replace(values=codes)

    def of_rows(inside: Mask) -> dict[str | None, Estimate]:
        is_polars = hasattr(data, "get_columns")
        rows = data.filter(inside) if is_polars else frame[inside].copy()
        return {None: _one_estimate(analysis(rows))}

    columns: dict[Hashable, Estimates] = {}
    for name, groups in divisions.items():
        columns[name] = of_separate_analyses(groups, in_each_group(groups, of_rows)[None])
    _check_alike([one for groups in columns.values() for one in groups._each()])
    return ByColumns(columns) if is_several else columns[names[0]]


def in_each_group(
    groups: Coded, analyse: Callable[[Mask], dict[str | None, Estimate]]
) -> dict[Any, list[Estimate]]:
    """Analyse each group's rows, and list the groups' estimates under each name that those have.

    A group that has no estimate gets a stand-in, unless all are so.
    """
    results, failures = {}, {}
    for code, name in enumerate(groups.names):
        try:
            with about(f"Subgroup {name}"), known_to_be_constant(groups.name):
                results[name] = analyse(groups.values == code)
        except NotEstimableError as error:
            failures[name] = error
    if not results:
        raise next(iter(failures.values()))
    first = next(iter(results.values()))
    for name, failure in failures.items():
        warn(reason := f"{failure} That group is not estimable, and is left out of the test.")
        results[name] = {key: one._without_value(reason) for key, one in first.items()}
    return {key: [results[name][key] for name in groups.names] for key in first}


def _one_estimate(returned: object) -> Estimate:
    if not isinstance(returned, Estimate) or returned._estimated.subgroups is not None:
        raise DataError(
            f"The analysis returned a {_kind(returned)}, not one estimate. {_ONE_NUMBER}"
        )
    return returned


def _check_alike(estimates: list[Estimate]) -> None:
    first = estimates[0]
    for other in estimates:
        is_same = other._estimated.pools_with(first._estimated) and other._level == first._level
        if not is_same or other._estimated.labels != first._estimated.labels:
            titles = (f"{e._estimated.title}, at the level {e._level:g}" for e in (first, other))
            raise DataError(f"Every group must estimate one thing, unlike: {'; '.join(titles)}.")


def _kind(value: object) -> str:
    return "set of estimates" if isinstance(value, Estimates) else type(value).__name__
