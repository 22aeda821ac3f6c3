"""Survival curves with their pointwise bands, as a table and as a figure."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from causaljax.frames._columns import Floats
from causaljax.results._estimated import Quantity
from causaljax.results._follow_up import pointwise
from causaljax.results._time_axis import TimeAxis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LONGEST_NAME = 20  # of an arm with its column, beyond which the legend's title has the column
_FEWEST_STEPS = 8  # of a band
_MOST_STEPS, _MOST_ROBUST_STEPS = 2048, 24  # of a drawn curve


def band_times(axis: TimeAxis, until: float = np.inf) -> Floats:
    """Choose as many times as a band can afford."""
    first = axis.samples[0]
    if first.summary.is_robust:
        return axis.event_times(_MOST_ROBUST_STEPS, until)
    return axis.event_times(max(first.band_size, _FEWEST_STEPS), until)


def curve_table(axis: TimeAxis, times: Floats, kind: str) -> pd.DataFrame:
    """Tabulate each arm's "survival" or "risk" at those of the times at which it is known."""
    first, names = axis.samples[0], (kind, "se", "ci_low", "ci_high", "at_risk")
    values = *pointwise(axis.samples, times, kind), axis.at_risk(times)
    tables = []
    for k, (level, limit) in enumerate(zip(first.arms.shown, axis.limits, strict=True)):
        columns = {name: column[:, k] for name, column in zip(names, values, strict=True)}
        table = pd.DataFrame({"arm": level, "time": times + first.origin} | columns)
        tables.append(table[times <= limit])
    return pd.concat(tables, ignore_index=True)


def draw_curves(
    axis: TimeAxis,
    table: pd.DataFrame,
    kind: str,
    until: float,
    at_risk: str | None,
    ax: "Axes | None",
) -> "Axes":
    """Draw the bands of a `curve_table`. Each curve ends with its own arm's follow-up."""
    from causaljax import plots

    first, ends = axis.samples[0], axis.ends + axis.samples[0].origin
    by_arm = (rows for _, rows in table.groupby("arm", sort=False))
    bands = [rows[rows.time <= end] for rows, end in zip(by_arm, ends, strict=True)]
    curves = [band.set_index("time")[kind] for band in bands]
    if in_steps := not (first.summary.is_robust or axis.is_by_period):
        times = axis.event_times(_MOST_STEPS, until)
        values = np.mean([sample.curves(times, kind) for sample in axis.samples], axis=0)
        curves = [pd.Series(values[:, k], times)[times <= end] for k, end in enumerate(ends)]
    is_brief = not axis.is_by_period and max(map(len, first.arms.names)) <= _LONGEST_NAME
    names = first.arms.names if is_brief else first.arms.levels
    what = "Survival free of any event" if first.summary.competing else "Survival"
    if kind == "risk":
        what = f"Risk of {first.event}"
    target = first.estimated(Quantity.RISK).target

    def counts(ticks: Floats) -> Floats:
        return axis.at_risk(ticks - first.origin, weighted=at_risk == "weighted")

    return plots.survival(
        {names[arm]: curve for arm, curve in zip(first.arms.order, curves, strict=True)},
        bands,
        None if at_risk is None else counts,
        f"{first.time_name} (days)" if first.is_in_days else first.time_name,
        f"{what} ({target}),\nwith {100 * first.level:g}% pointwise bands",
        in_steps,
        ax,
        heading="At risk, weighted" if at_risk == "weighted" else "At risk",
        legend=None if is_brief else str(first.arms.name),
        until=None if until == np.inf else until + first.origin,
    )
